"""Truncated normal distributions that stay accurate in far tails and in very narrow bands."""

from functools import cached_property

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from .._types import Array

# A bound this many sd on the slack side cuts off nothing in double precision.
SLACK = 9.0
# Across a band this narrow, in sd and in log density, a series beats the closed form's rounding.
NARROW = 0.03
TINY = np.finfo(float).tiny


class TruncatedNormal:
    """An array of normal distributions, each cut to its own bounds, which may be infinite.

    Each is mirrored, if need be, so that its range leans into the left tail, where the normal
    distribution function keeps its relative precision.
    """

    def __init__(self, location: Array, scale: Array, lower: Array, upper: Array) -> None:
        self.location, self.scale, self.lower, self.upper = location, scale, lower, upper
        below, above = (lower - location) / scale, (upper - location) / scale
        self._mirrored = below > -above
        self._signed_scale = np.where(self._mirrored, -scale, scale)
        self._near = np.minimum(np.minimum(above, -below), SLACK)
        self._far = np.minimum(below, -above)

    def columns(self, part: slice) -> "TruncatedNormal":
        """Return some of the distributions, along the last axis."""
        values = (self.location, self.scale, self.lower, self.upper)
        return TruncatedNormal(*(each[..., part] for each in values))

    @cached_property
    def _mass(self) -> tuple[Array, Array]:
        """The log probability below the near end, and the share of it above the far end."""
        below_near = log_ndtr(self._near)
        share = np.ones(below_near.shape)
        if (two_sided := self._far > -np.inf).any():
            gap = log_ndtr(self._far[two_sided]) - below_near[two_sided]
            share[two_sided] = np.maximum(-np.expm1(gap), TINY)
        return below_near, share

    def _from_near_end(self, probability: Array) -> Array:
        below_near, share = self._mass
        return self._unscaled(ndtri_exp(below_near + np.log1p(-probability * share)))

    def _unscaled(self, scores: Array) -> Array:
        # The clip only mends rounding.
        return np.clip(self.location + self._signed_scale * scores, self.lower, self.upper)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw one value from each, by inversion."""
        return self._from_near_end(rng.random(self._near.shape))

    def quantile(self, probability: Array) -> Array:
        """Return the values below which lies this much probability."""
        return self._from_near_end(np.where(self._mirrored, probability, 1 - probability))

    def cdf(self, values: Array) -> Array:
        """Return the probability below `values`."""
        below_near, share = self._mass
        scores = np.minimum((values - self.location) / self._signed_scale, self._near)
        beyond = np.minimum(-np.expm1(log_ndtr(scores) - below_near), share) / share
        return np.where(self._mirrored, beyond, 1 - beyond)

    def moments(self) -> tuple[Array, Array]:
        """Return the means and the variances."""
        near, far = self._near, self._far
        mean = -1 / _mills_ratio(near)
        variance = 1 + mean * (near - mean)
        if (two_sided := far > -np.inf).any():
            mean[two_sided], variance[two_sided] = _band_moments(far[two_sided], near[two_sided])
        return self._unscaled(mean), self.scale**2 * np.clip(variance, 0, 1)


def _mills_ratio(scores: Array) -> Array:
    """Return the probability below each score, over the density there."""
    return np.sqrt(np.pi / 2) * erfcx(scores * -np.sqrt(0.5))


def _band_moments(far: Array, near: Array) -> tuple[Array, Array]:
    """Return the moments of a standard normal between `far` and `near`."""
    middle, width = (far + near) / 2, near - far
    mean, variance = middle * (1 - width**2 / 12), width**2 / 12
    wide = width * np.maximum(-middle, 1) > NARROW
    far, near = far[wide], near[wide]
    # The density at the far end, and the band's mass, both over the density at the near end.
    density = np.exp(width[wide] * middle[wide])
    mass = _mills_ratio(near) - density * _mills_ratio(far)
    mean[wide] = (density - 1) / mass
    variance[wide] = 1 + (far * density - near) / mass - mean[wide] ** 2
    return mean, variance
