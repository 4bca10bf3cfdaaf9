"""The distributions of counts that share totals, under those totals exactly.

EP takes the rest of a sum for normal, which a few counts are not. So at each node the members'
responses get normal priors that are independent but for one common factor. Those *stand in* for the
joint prior: under EP's sites they give each count the same mean and variance. The counts' real
likelihoods then take the sites' place, and a convolution imposes the sum. That is exact for
independent responses.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from ..._types import Array
from ...linalg._threads import in_threads
from .._tables import Marginals
from ._bands import CountBands
from ._convolution import REACH, given_sum

# A count's table leaves out about this much of each node's tail. It reaches half a variance
# farther, for the sake of a long tail's moments.
LOST_MASS = 1e-5
# The total leaves the factor so little room that these two scores integrate it as well as five.
SCORES = (-1, 1)
# Means that are moved to add up may meet their bounds, and the rest is then shared out again.
SHARING_ROUNDS = 10


class StandIns(NamedTuple):
    """For each member at one node, its stand-in's `mean`, `variance` and `loading` on the factor.

    The rest is what EP found: its response's mean `y`, its `expected` count and `scatter`, and its
    total's `multiplier`.
    """

    mean: Array
    variance: Array
    loading: Array
    y: Array
    expected: Array
    scatter: Array
    multiplier: Array


def shared_counts(
    bands: CountBands, nodes: Array, weights: Array, levels: Array, thresholds: Array
) -> tuple[Marginals, Array]:
    """Return the members' marginals, and their chances of passing the `thresholds`.

    `nodes` is (m, 7, members), with each node's `StandIns`.
    """
    (rows, starts), own = bands.members, StandIns(*np.swapaxes(nodes, 0, 1))
    (size, *ends), (low, high) = bands.of_rows(rows), bands.within_reach
    offset, mean = bands.offset[rows], weights @ own.expected
    variance = weights @ (own.scatter + (own.expected - mean) ** 2)
    sd = np.hypot(np.sqrt(own.variance), own.loading)
    reach = -ndtri(np.minimum(LOST_MASS / weights, 0.5))[:, None] * sd
    least = _expected((own.y - reach).min(axis=0) + offset, size, high)
    most = _expected((own.y + reach + sd**2 / 2).max(axis=0) + offset, size, high)
    mean = np.clip(mean, low, high)
    below = np.maximum(mean - least, 0) + REACH * np.sqrt(least + 1)
    above = np.maximum(most - mean, 0) + REACH * np.sqrt(most + 1)
    members = np.array([mean, variance, below, above, size, *ends, thresholds])
    cavities = np.vstack(
        [np.stack([own.mean + offset + at * own.loading, own.variance], axis=1) for at in SCORES]
    )
    weights, tilts = (
        np.tile(weights / len(SCORES), len(SCORES)),
        np.vstack([own.multiplier] * len(SCORES)),
    )

    def work(place: int) -> Array:
        part = slice(starts[place], starts[place + 1])
        tables = members[:, part].copy(), weights, cavities[..., part].copy()
        return given_sum(bands.sums[place], *tables, tilts[:, part.start].copy(), levels)

    found = np.vstack(in_threads(work, range(len(bands.sums)))).T
    marginals = Marginals(_added_up(bands, *found[:2]), found[1], np.clip(found[3:], low, high))
    return marginals, np.where(thresholds < low, 1, np.where(thresholds < high, found[2], 0))


def _expected(eta: Array, size: Array, most: Array) -> Array:
    """Return the counts' means, or the `most` that they can be."""
    of_poisson = np.exp(np.minimum(eta, np.log(most)))
    return np.where(size == np.inf, of_poisson, np.minimum(size.clip(max=1e300) * expit(eta), most))


def _added_up(bands: CountBands, mean: Array, variance: Array) -> Array:
    """Share out what coarse lattices leave of each total by variance, as a slight tilt would."""
    group, (low, high) = bands.group[bands.members[0]], bands.within_reach
    for _ in range(SHARING_ROUNDS):
        lack = (bands.sums - np.bincount(group, mean))[group]
        free = (variance + 1e-12) * np.where(lack > 0, mean < high, mean > low)
        moves = lack * free / np.maximum(np.bincount(group, free), 1e-300)[group]
        mean = np.clip(mean + moves, low, high)
    return mean
