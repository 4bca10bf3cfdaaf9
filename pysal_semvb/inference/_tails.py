"""Posterior quantiles of each missing response, in memory that does not grow with the draws.

A unit's distribution function is the average of its conditional ones. That average is kept at a few
knots around each end of the interval. The knots are quantiles of a truncated normal guess, and on
probit scales the truth is nearly a straight line in the guess, so interpolation is accurate.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Array
from ..samplers._truncated import TruncatedNormal
from ._variances import FIRST_DRAWS, draws_to_take

# Root-mean-square Monte Carlo error allowed in an end, on the probit scale: in sd, if normal.
# It shrinks with the error that the user allows in an sd.
END_ERROR = 0.07
# Probits from the guessed end. The guess is off by about 0.3 where a unit is in a large hole.
KNOTS = np.array([-0.6, 0.0, 0.6])
# Beyond the outer knots the line is trusted for this many of their spacings.
MOST_EXTRAPOLATION = 2.0


class Tails:
    """The ends of equal-tailed intervals. The first `n_pilot` draws only place the knots."""

    def __init__(self, n_pilot: int, level: float) -> None:
        self.count, self._n_pilot, self._pilot_count = 0, n_pilot, 0
        self._probits = ndtri([(1 - level) / 2, (1 + level) / 2])
        self._pilot: Array | float = 0.0
        self._guess: TruncatedNormal | None = None

    def add(self, given: TruncatedNormal) -> None:
        """Count a stack of every unit's conditional distribution."""
        if self._guess is None:
            self._add_to_pilot(given)
            return
        self.count += len(given.location)
        for end, knot in np.ndindex(self._knots.shape[:2]):
            below = given.cdf(self._knots[end, knot])
            self._sums[end, knot] += below.sum(axis=0)
            if KNOTS[knot] == 0:
                self._squares[end] += np.einsum("ij,ij->j", below, below)

    def _add_to_pilot(self, given: TruncatedNormal) -> None:
        self._pilot += np.array([given.location, given.location**2 + given.scale**2]).sum(axis=1)
        self._pilot_count += len(given.location)
        if self._pilot_count >= self._n_pilot:
            mean, square = np.divide(self._pilot, self._pilot_count)
            # Rounding can swallow the spread of a value that a tiny nugget all but fixes.
            scale = np.sqrt(np.maximum(square - mean**2, given.scale.min(axis=0) ** 2))
            self._guess = TruncatedNormal(mean, scale, given.lower, given.upper)
            self._knots = self._guess.quantile(ndtr(self._probits[:, None] + KNOTS)[..., None])
            self._sums, self._squares = np.zeros(self._knots.shape), np.zeros((2, len(mean)))

    def needed(self, sd_error: float, worth: float) -> float:
        """Return how many draws are enough, if each is `worth` independent ones."""
        if self.count < FIRST_DRAWS:
            return FIRST_DRAWS
        middle = self._sums[:, len(KNOTS) // 2] / self.count
        variance = np.mean(self._squares / self.count - middle**2)
        density = np.exp(-(self._probits[0] ** 2) / 2) / np.sqrt(2 * np.pi)
        return draws_to_take(
            variance / (density * END_ERROR) ** 2, worth, middle.shape[1], sd_error
        )

    def ends(self) -> Array:
        """Return the lower ends in one row, and the upper in another."""
        assert self._guess is not None
        found = ndtri(np.clip(self._sums / self.count, 1e-12, 1 - 1e-12))
        wanted, middle = self._probits[:, None], found[:, 1]
        side = np.where(wanted < middle, -1, 1)
        outer = np.where(side < 0, found[:, 0], found[:, 2])
        share = np.abs(wanted - middle) / np.maximum(np.abs(outer - middle), 1e-12)
        share = np.minimum(share, 1 + MOST_EXTRAPOLATION)
        return self._guess.quantile(ndtr(wanted + side * share * KNOTS[-1]))
