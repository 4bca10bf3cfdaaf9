"""Quantiles of parameters that are normal around each of many weighted points."""

import numpy as np

from ..._types import Array
from .._posterior import mixture_quantiles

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
        offsets = means[:, varies] - self._centre
        spread = np.sqrt(weights @ offsets**2) + np.finfo(float).tiny
        bins = _bins(offsets / spread, MEAN_BINS, MEAN_BIN_WIDTH) * SD_BINS
        bins += _bins(log_sds - weights @ log_sds, SD_BINS, SD_BIN_WIDTH)
        shape = (MEAN_BINS * SD_BINS, len(spread))
        places, each = (bins * shape[1] + np.arange(shape[1])).ravel(), weights[:, None]
        masses, sums, squares = (
            np.bincount(places, values.ravel(), np.prod(shape)).reshape(shape)
            for values in (
                np.broadcast_to(each, offsets.shape),
                each * offsets,
                each * (offsets**2 + np.exp(2 * log_sds)),
            )
        )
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


def _bins(values: Array, count: int, width: float) -> Array:
    return np.clip(values / width + count / 2, 0, count - 1).astype(int)
