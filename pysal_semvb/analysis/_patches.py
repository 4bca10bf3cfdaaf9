"""Measures how deep gaps lie among their neighbours, and cuts patches that lie as deep."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .._types import Array

GAP_FOLDS = 5
# A patch has about this many units for each squared step of its radius. Each is tried, since the
# right one depends on the weights and on the holes' shapes.
PATCH_SIZES = np.geomspace(0.2, 30, 12)
# Remoteness is measured by the shortest path and by a random walk, with these weights. The walk
# counts for more, since it feels a patch that hangs on the rest by a few links.
SHARES = np.array([0.25, 0.75])
# A walk leaves a hole in a few steps for each squared step of its radius.
STEPS_PER_AREA, MOST_STEPS = 6, 600
LEVELS = np.linspace(0.025, 0.975, 20)
NO_GAPS = 'folds="gaps" imitates the gaps, but there are none. Give a number of folds.'


def steps_from_seen(links: sparse.csr_array, seen: Array) -> Array:
    """Return each unit's steps from a seen one, or the most plus one if it has no path."""
    steps = dijkstra(links, indices=np.flatnonzero(seen), min_only=True)
    return np.where(np.isfinite(steps), steps, steps[np.isfinite(steps)].max(initial=0) + 1)


def patch_labels(
    links: sparse.csr_array, seen: Array, gaps: Array, rng: np.random.Generator
) -> Array:
    """Tile the map, and deal out the tiles, so that hidden units lie as deep as the real gaps."""
    if not gaps.any():
        raise ValueError(NO_GAPS)
    walk = sparse.csr_array(sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links)
    depths = steps_from_seen(links, seen)
    radii = _radii(links, depths)[gaps]
    steps = int(min(STEPS_PER_AREA * np.quantile(radii, LEVELS[-1]) ** 2, MOST_STEPS))

    def remoteness(hidden: list[Array]) -> Array:
        """Return quantiles of how far some sets of hidden units lie from the seen ones."""
        direct = [steps_from_seen(links, seen & ~rows)[rows] for rows in hidden]
        wandering = [_walk_lengths(walk, ~seen | rows, steps)[rows] ** 0.5 for rows in hidden]
        return np.quantile(
            np.log([np.concatenate(direct), np.concatenate(wandering)]), LEVELS, axis=1
        )

    wanted = remoteness([gaps])

    def misfit(labels: Array) -> float:
        hidden = [seen & (labels == label) for label in np.unique(labels[seen])]
        return (
            np.inf
            if len(hidden) < 2
            else float(np.abs(remoteness(hidden) - wanted).mean(axis=0) @ SHARES)
        )

    sizes = [np.ones(1), *(size * radii**2 for size in PATCH_SIZES)]
    return min((_deal(_tiles(links, each, rng), seen, rng) for each in sizes), key=misfit)


def _walk_lengths(walk: sparse.csr_array, unseen: Array, steps: int) -> Array:
    """Return how long a random walk from each unit takes to reach a seen one, up to `steps`."""
    within, lengths = walk[unseen][:, unseen], np.zeros(len(unseen))
    left, total = np.ones(within.shape[0]), np.ones(within.shape[0])
    for _ in range(steps):
        left = within @ left
        total += left
    lengths[unseen] = total
    return lengths


def _radii(links: sparse.csr_array, depths: Array) -> Array:
    """Return the greatest depth that each unit reaches by going only deeper: its hole's radius."""
    radii, links = depths.copy(), links.tocoo()
    inner = (depths[links.row] > depths[links.col]) & (depths[links.col] > 0)
    deep, shallow = links.row[inner], links.col[inner]
    order = np.argsort(-depths[deep], kind="stable")
    for step in np.split(order, np.flatnonzero(np.diff(depths[deep][order])) + 1):
        np.maximum.at(radii, shallow[step], radii[deep[step]])
    return radii


def _tiles(links: sparse.csr_array, sizes: Array, rng: np.random.Generator) -> Array:
    """Return each unit's tile. Each of `sizes` covers about an equal part of the map."""
    n = links.shape[0]
    sizes = np.clip(sizes, 1, max(n / GAP_FOLDS, 1))

    def around_seeds(size: Array | float) -> Array:
        # Seeds are taken at even steps of chance, so that their number does not vary.
        order = rng.permutation(n)
        chance = np.broadcast_to(1 / size, n)[order].cumsum() + rng.random()
        seeds = order[np.diff(np.floor(chance), prepend=0) > 0]
        nearest = dijkstra(links, indices=seeds, min_only=True, return_predecessors=True)[2]
        return np.unique(np.where(nearest < 0, np.arange(n), nearest), return_inverse=True)[1]

    regions = around_seeds(np.quantile(sizes, LEVELS[-1]))
    count = regions.max() + 1
    return around_seeds(np.quantile(sizes, (rng.permutation(count) + 0.5) / count)[regions])


def _deal(tiles: Array, seen: Array, rng: np.random.Generator) -> Array:
    """Return each unit's fold. Tiles go round the folds from the largest down, to even them out."""
    counts = np.bincount(tiles, seen)
    rank = np.argsort(np.argsort(-(counts + rng.random(len(counts)))))
    return np.asarray(1 + rank[tiles] % GAP_FOLDS)
