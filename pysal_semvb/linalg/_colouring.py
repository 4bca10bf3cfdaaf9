"""Splits a graph's nodes into few sets within which no two are linked."""

import numpy as np
from scipy import sparse

from .._types import Array

# Its multiples are spread evenly over the unit interval, so they order the nodes as chance would.
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2


def independent_sets(links: sparse.sparray) -> list[Array]:
    """Return maximal independent sets that hold every node once, by Luby's method.

    `links` must be symmetric. Its diagonal is ignored.
    """
    count = links.shape[0]
    priority = np.argsort(np.arange(count) * GOLDEN_RATIO % 1)
    first, second = sparse.triu(links, 1).nonzero()
    first_wins = priority[first] > priority[second]
    winner, loser = np.where(first_wins, first, second), np.where(first_wins, second, first)
    waiting, sets = np.ones(count, bool), []
    while waiting.any():
        chosen = _maximal_set(waiting.copy(), winner, loser)
        sets.append(np.flatnonzero(chosen))
        waiting &= ~chosen
        winner, loser = _links_among(waiting, winner, loser)
    return sets


def _maximal_set(free: Array, winner: Array, loser: Array) -> Array:
    """Choose each free node that no free neighbour beats, until none is left."""
    chosen = np.zeros(len(free), bool)
    while free.any():
        unbeaten = free.copy()
        unbeaten[loser] = False
        chosen |= unbeaten
        free &= ~unbeaten
        free[loser[unbeaten[winner]]] = False
        winner, loser = _links_among(free, winner, loser)
    return chosen


def _links_among(nodes: Array, winner: Array, loser: Array) -> tuple[Array, Array]:
    kept = nodes[winner] & nodes[loser]
    return winner[kept], loser[kept]
