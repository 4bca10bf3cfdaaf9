"""Quantiles of parameters that are normal around each of many weighted points."""

import numpy as np

from .._types import Array
from ..linalg._compiled import compiled
from ..linalg._normal_mixtures import mixture_quantiles

# For a coefficient's quantiles, the points' normals merge if they share a bin of the mean, in sd
# of the means, and one of the logarithm of the sd.
MEAN_BINS, MEAN_BIN_WIDTH, SD_BINS, SD_BIN_WIDTH = 41, 0.22, 13, 0.3


class PointMarginals:
    """Each column's distribution over weighted points: normal around them if it `varies`."""

    def __init__(self, weights: Array, means: Array, varies: Array, log_sds: Array) -> None:
        self._varies, self._steps = varies, []
        for values in means.T[~varies]:
            order = values.argsort()
            self._steps.append((weights[order].cumsum() - weights[order] / 2, values[order]))
        self._centre = weights @ means[:, varies]
        offsets = np.ascontiguousarray(means[:, varies] - self._centre)
        spread = np.sqrt(weights @ offsets**2) + np.finfo(float).tiny
        masses, sums, squares = _binned(weights, offsets, spread, log_sds, weights @ log_sds)
        # Each column's bins with mass come first. Where it has fewer, its heaviest fills in.
        order = (-masses).argsort(axis=0)[: (masses > 0).sum(axis=0).max(initial=1)]
        self._masses = np.take_along_axis(masses, order, axis=0)
        order = np.where(self._masses > 0, order, order[0])
        masses, sums, squares = (np.take_along_axis(a, order, 0) for a in (masses, sums, squares))
        self._means = sums / masses
        self._sds = np.sqrt(np.maximum(squares / masses - self._means**2, 1e-14 * spread**2))

    def quantiles(self, levels: Array) -> Array:
        """Return a row for each level."""
        result = np.empty((len(levels), len(self._varies)))
        for column, steps in zip(np.flatnonzero(~self._varies), self._steps, strict=True):
            result[:, column] = np.interp(levels, *steps)
        if self._varies.any():
            found = mixture_quantiles(self._masses, self._means, self._sds, levels)
            result[:, self._varies] = self._centre + found
        return result


@compiled
def _binned(weights: Array, offsets: Array, spread: Array, log_sds: Array, typical: Array) -> Array:
    """Return each bin's mass and two moments, as (3, bins, columns)."""
    sums = np.zeros((3, MEAN_BINS * SD_BINS, len(spread)))
    for i in range(len(weights)):
        for j in range(len(spread)):
            by_mean = offsets[i, j] / spread[j] / MEAN_BIN_WIDTH + MEAN_BINS / 2
            by_sd = (log_sds[i, j] - typical[j]) / SD_BIN_WIDTH + SD_BINS / 2
            place = int(min(max(by_mean, 0), MEAN_BINS - 1)) * SD_BINS
            place += int(min(max(by_sd, 0), SD_BINS - 1))
            sums[0, place, j] += weights[i]
            sums[1, place, j] += weights[i] * offsets[i, j]
            sums[2, place, j] += weights[i] * (offsets[i, j] ** 2 + np.exp(2 * log_sds[i, j]))
    return sums
