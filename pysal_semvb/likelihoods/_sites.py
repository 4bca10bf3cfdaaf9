"""The seam for whatever concerns one unit: a site, which EP replaces by a Gaussian factor.

That factor is exp(nu s - tau s² / 2), in one linear function s of the latent values. The parameters
of all sites are one (2, sites) array, with tau in the first row and nu in the second.
"""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from .._types import Array
from ..linalg._compiled import compiled
from ._bounds import interval_tilt, logistic_tilt
from .counts._counts import CountBands
from .counts._tilts import band_moments, count_tilt

# No site narrows its cavity's variance below this share, or the cavity could not be recovered.
LEAST_VARIANCE_SHARE = 1e-7
# The most that a band of counts starts with. The curvature at its edge says little of the whole.
BAND_PRECISION = 4.0


class Sites(Protocol):
    """One log-concave factor for each of some units.

    A mismatch of their means is judged against at least the variance `resolution`. Where a marginal
    is far narrower than its site, many small mismatches would otherwise add up unseen.
    """

    resolution: ClassVar[float]

    @property
    def rows(self) -> slice:
        """Those units."""

    def start(self) -> Array:
        """Return their first (2, units) parameters."""

    def tilt(self, mean: Array, variance: Array) -> Array:
        """Return log Z and its two derivatives in the cavities' means, as (3, units)."""


@dataclass(frozen=True)
class IntervalSites:
    """The bounds of some unknown responses."""

    resolution: ClassVar[float] = 0.0
    rows: slice
    lower: Array
    upper: Array

    def start(self) -> Array:
        return np.zeros((2, len(self.lower)))

    def tilt(self, mean: Array, variance: Array) -> Array:
        return interval_tilt(mean, variance, self.lower, self.upper)


@dataclass(frozen=True)
class NormalSites:
    """Estimates of some responses, with their known sampling variances."""

    resolution: ClassVar[float] = 0.0
    rows: slice
    estimate: Array
    variance: Array

    def start(self) -> Array:
        return np.array([1 / self.variance, self.estimate / self.variance])

    def tilt(self, mean: Array, variance: Array) -> Array:
        total, error = variance + self.variance, self.estimate - mean
        log_density = -(error**2 / total + np.log(2 * np.pi * total)) / 2
        return np.array([log_density, error / total, -1 / total])


@dataclass(frozen=True)
class CountSites:
    """What is known of some counts. Each response is expected to lie `near` a value."""

    resolution: ClassVar[float] = 0.0
    rows: slice
    bands: CountBands
    near: Array

    def _limits(self) -> tuple[Array, Array, Array]:
        return self.bands.size[self.rows], self.bands.low[self.rows], self.bands.high[self.rows]

    def start(self) -> Array:
        # The quadratic expansion there. From flat sites, updating all at once diverges.
        eta = self.near + self.bands.offset[self.rows]
        within, spread, mean, variance = band_moments(eta, *self._limits())
        tau = np.maximum(variance - spread, 0)
        low, high = self._limits()[1:]
        share = np.where(low < high, BAND_PRECISION / np.maximum(tau, BAND_PRECISION), 1.0)
        return share * np.array([tau, within - mean + tau * self.near])

    def tilt(self, mean: Array, variance: Array) -> Array:
        # A count that shares a total is left to `SharedCounts`.
        (size, low, high), alone = self._limits(), self.bands.group[self.rows] < 0
        eta = mean + self.bands.offset[self.rows]
        return count_tilt(eta, variance, size, low * alone, np.where(alone, high, size))


@dataclass(frozen=True)
class LogisticSites:
    """Whether each response is absent, given its log-odds. `sign` is as in `Selection`."""

    # One over the most information that an outcome has on its log-odds.
    resolution: ClassVar[float] = 4.0
    rows: slice
    sign: Array

    def start(self) -> Array:
        # The quadratic expansion at even odds. From flat sites, updating all at once diverges.
        return np.array([np.abs(self.sign) / 4, self.sign / 2])

    def tilt(self, mean: Array, variance: Array) -> Array:
        return logistic_tilt(mean, variance, self.sign)


@compiled
def cavity_distribution(mean: Array, variance: Array, sites: Array) -> tuple[Array, Array]:
    """Return the means and variances of the marginals, each without its own site."""
    cavity_mean, cavity_variance = np.empty(len(mean)), np.empty(len(mean))
    for i in range(len(mean)):
        tau, nu = sites[0, i], sites[1, i]
        cavity_variance[i] = variance[i] / max(1 - tau * variance[i], LEAST_VARIANCE_SHARE / 2)
        cavity_mean[i] = mean[i] - cavity_variance[i] * (nu - tau * mean[i])
    return cavity_mean, cavity_variance


@compiled
def match_moments(
    mean: Array,
    sites: Array,
    cavity_mean: Array,
    cavity_variance: Array,
    tilt: Array,
    resolution: Array,
) -> tuple[Array, Array, float]:
    """Return new sites, how far the present ones are from matching, and their part of the evidence.

    The (2, sites) mismatches are those of the mean, in sd, and of the variance, as a share. The
    evidence's part is the sum of log Z plus the log of the marginal over the cavity, at the mean.
    """
    new, mismatch, log_evidence = np.empty(sites.shape), np.empty(sites.shape), 0.0
    for i in range(len(mean)):
        tau, variance = sites[0, i], cavity_variance[i]
        pull, growth = sites[1, i] - tau * mean[i], 1 + tau * variance
        share = min(max(1 + variance * tilt[2, i], LEAST_VARIANCE_SHARE), 1.0)
        new[0, i] = min(max(-tilt[2, i], 0.0) / share, 1 / (LEAST_VARIANCE_SHARE * variance))
        new[1, i] = tilt[1, i] + new[0, i] * (cavity_mean[i] + variance * tilt[1, i])
        mismatch[0, i] = (tilt[1, i] - pull) * np.sqrt(variance * growth + resolution[i])
        mismatch[1, i] = growth / (1 + new[0, i] * variance) - 1
        log_evidence += tilt[0, i] + (np.log(growth) + variance * pull * pull) / 2
    return new, mismatch, log_evidence
