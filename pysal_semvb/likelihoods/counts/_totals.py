"""EP's sites for the counts that share a total, each a factor in a response and its count."""

from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from ..._types import Array
from .._sums import LATTICE_VARIANCE, Totals
from ._counts import CountBands
from ._tilts import band_moments, tilted_moments

# Newton's steps for a first multiplier are at most one, and stop at this error in sd of the sum.
MOST_STEPS, SUM_ERROR = 60, 1e-3
# The least variance of a count, lest a total that its bounds all but fix have none.
LEAST_VARIANCE = 1e-6
# Whole numbers can scatter more than the rest of their sum allows. A count's own variance is then
# held to this many times the rest's.
MOST_VARIANCE_RATIO = 10.0
# From a response's posterior mean, these Newton's steps reach its mode given one count.
LAPLACE_STEPS = 4


class Cavities(NamedTuple):
    """Each member's y without its site and its total, and how the rest of that weighs its count.

    The weight is exp(-(count - centre + fall y)² / (2 spread)).
    """

    mean: Array
    variance: Array
    centre: Array
    fall: Array
    spread: Array


class Matched(NamedTuple):
    """The members' new sites on y, their totals' columns, and the mismatches of both.

    `log_evidence` is as from `match_moments`. A total can widen a y, but a negative precision could
    not be factorised. `widening` is the precision that the sites would have had to give up.
    """

    sites: Array
    totals: Array
    mismatch: Array
    log_evidence: float
    widening: Array


def first_totals(bands: CountBands, near: Array) -> Array:
    """Return the totals' columns for responses `near` some values.

    Each count has its share of the total, give or take its own size, whatever its y. A line through
    so rough a guess could throw y far off.
    """
    rows = bands.members[0]
    group, eta = bands.group[rows], (near + bands.offset)[rows]
    limits, multipliers = (bands.size[rows], bands.low[rows], bands.high[rows]), 0.0 * bands.sums
    tilted = band_moments(eta, *limits)[:2]
    for _ in range(MOST_STEPS):
        total, spread = (np.bincount(group, each) for each in tilted)
        if ((total - bands.sums) ** 2 <= SUM_ERROR**2 * spread).all():
            break
        multipliers += np.clip((total - bands.sums) / (spread + LEAST_VARIANCE), -1, 1)
        tilted = band_moments(eta - multipliers[group], *limits)[:2]
    return Totals.as_sites(tilted[0], 0 * eta, 1 + tilted[0] ** 2)


class SharedCounts:
    """The members at one sweep, given (2, n) moments of y and (2, n) `sites` on it.

    `multipliers` is (3, n): the mean of each unit's, its covariance with y, and its variance, which
    is negative because it is imaginary.
    """

    def __init__(
        self, bands: CountBands, totals: Totals, moments: Array, multipliers: Array, sites: Array
    ) -> None:
        self._bands, self.rows = bands, (rows := bands.members[0])
        self._mean, self._variance = mean, variance = moments[:, rows]
        self._tau, self._nu = tau, nu = sites[:, rows]
        self._line = a, b, r = totals.intercept[rows], totals.slope[rows], totals.variance[rows]
        multiplier, covariance, own = multipliers[:, rows]
        self._counts = a + b * mean - r * multiplier
        # Each unit's own terms come out of its joint precision with the multiplier.
        determinant = variance * own - covariance**2
        precision = np.maximum(own / determinant - tau, LEAST_VARIANCE / variance)
        fall = -covariance / determinant - b
        spread = np.maximum(-variance / determinant - r, LEAST_VARIANCE)
        centre = a + (b + fall) * mean - (r + spread) * multiplier
        shift = (b + fall) * multiplier - nu + tau * mean
        self.cavities = Cavities(mean + shift / precision, 1 / precision, centre, fall, spread)

    def match(self) -> Matched:
        """Give the Gaussian each member's tilted moments, as far as that leaves it a precision."""
        bands, rows, (mean, variance, centre, fall, spread) = self._bands, self.rows, self.cavities
        offset, limits = bands.offset[rows], [bands.size[rows], bands.low[rows], bands.high[rows]]
        units = np.array([mean + offset, variance, *limits, centre + fall * offset, fall, spread])
        log_mass, information, pull, count, slope, scatter = tilted_moments(units)
        precision = 1 / variance + information
        y = mean + pull / precision
        r = 1 / np.maximum(
            1 / np.maximum(scatter, LEAST_VARIANCE) - 1 / spread, 1 / (MOST_VARIANCE_RATIO * spread)
        )
        excess = count + slope * (y - mean) - centre + fall * y
        b = slope + r * (slope + fall) / spread
        a = count + slope * (y - mean) + r * excess / spread - b * y
        wanted = information - (b + fall) ** 2 / (r + spread)
        tau = np.maximum(wanted, 0)
        nu = tau * y + (y - mean) / variance + (b + fall) * excess / spread

        (old_a, old_b, old_r), at, sd = self._line, self._mean, np.sqrt(self._variance)
        moved, tilted = nu - self._nu - (tau - self._tau) * at, (b - old_b) / np.sqrt(r)
        shifted = (a - old_a) / np.sqrt(r) + tilted * at
        mismatch = np.array(
            [moved * sd, (tau - self._tau) * sd**2, shifted, tilted * sd, np.log(r / old_r)]
        )
        left = old_a + (old_b + fall) * at - centre
        own = (at - mean) ** 2 / variance + left**2 / (old_r + spread)
        own += np.log1p(old_r / spread) - np.log(self._variance / variance)
        widening = (tau - wanted) / (precision * self._variance)
        log_evidence = float(np.sum(log_mass + own / 2))
        return Matched(
            np.array([tau, nu]), Totals.as_sites(a, b, r), mismatch, log_evidence, widening
        )

    def for_marginals(self) -> Cavities:
        """Return the cavities under the exact totals, since nothing feeds back from them.

        Each count of a pair is weighed without its partner's band. Its own band holds the partner
        to that already, and twice over would narrow it by a fifth.
        """
        bands, (own, other), (a, b, r) = self._bands, self._bands.pairs, self._line
        centres = self.cavities.centre.copy()
        spreads = np.maximum(self.cavities.spread - LATTICE_VARIANCE, LEAST_VARIANCE)
        units = self.rows[other]
        mean, variance = self.cavities.mean[other], self.cavities.variance[other]
        count = np.clip(self._counts[other], bands.low[units], bands.high[units])
        size = bands.size[units]
        # The partner's log probability, as its slope and information at `count`: first as it was.
        narrowed = 1 / (1 / variance + self._tau[other])
        expected = a[other] + b[other] * narrowed * (mean / variance + self._nu[other])
        was, y = 1 / (r[other] + b[other] ** 2 * narrowed), self._mean[other]
        # Then by Laplace's method.
        for _ in range(LAPLACE_STEPS):
            average, information = band_moments(y + bands.offset[units], size, count, count)[2:]
            width = 1 / (information + 1 / variance)
            y = y + np.clip(width * (count - average - (y - mean) / variance), -1, 1)
        failures = size - count + 1
        rise = y + bands.offset[units] - digamma(count + 1)
        rise += np.where(np.isfinite(size), digamma(failures), 0)
        rise -= width**2 * information * (1 - 2 * average / size) / 2
        exact = polygamma(1, count + 1) + polygamma(1, failures)
        now = np.maximum(exact - width, exact / (1 + variance / exact) / 2)

        at, fallen = bands.sums[bands.group[units]] - count, (self.cavities.fall * self._mean)[own]
        pull = (centres[own] - fallen - at) / spreads[own] + was * (expected - count) - rise
        spreads[own] = 1 / np.maximum(1 / spreads[own] - was + now, now / 2)
        centres[own] = at + pull * spreads[own] + fallen
        return self.cavities._replace(centre=centres, spread=spreads)
