"""Known totals of counts. The sites of a count that shares one are on its response and on itself.

Beside a factor on y, they say that given y the count is a + b y, plus noise of variance r. A total
is then a Gaussian observation of a weighted sum of the responses.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.special import digamma, polygamma

from ..._types import Array
from ...parameters._parameter import Entries
from .._likelihood import Likelihood, Move
from .._sites import Match, Moments, RowFactors
from .._steps import Walk
from .._sums import Sums
from .._tilted import Tilted
from ._bands import CountBands
from ._steps import exchange, exchange_with_responses, start_sums
from ._tilts import band_moments, first_sites, tilted_moments

# A sum of whole numbers meets its total as if to within this variance, at which a normal density's
# peak is one. Without it, EP drives the counts of a small group to certainty.
LATTICE_VARIANCE = 1 / (2 * np.pi)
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


class SharedTotals(Likelihood):
    """The sums of some `bands`, whose responses are expected to lie `near` some values."""

    is_gaussian = False

    def __init__(self, bands: CountBands, near: Array) -> None:
        self.bands, (self.rows, self._starts) = bands, bands.members
        self._near, self._own, self.n_sums = (
            near[self.rows],
            bands.of_rows(self.rows),
            len(bands.sums),
        )

    def start(self) -> Array:
        """Give each count its share of the total, give or take its own size, whatever its y.

        A line through so rough a guess could throw y far off.
        """
        bands, rows = self.bands, self.rows
        group, eta, limits = bands.group[rows], self._near + bands.offset[rows], self._own
        tilted, multipliers = band_moments(eta, *limits)[:2], 0.0 * bands.sums
        for _ in range(MOST_STEPS):
            total, spread = (np.bincount(group, each) for each in tilted)
            if ((total - bands.sums) ** 2 <= SUM_ERROR**2 * spread).all():
                break
            multipliers += np.clip((total - bands.sums) / (spread + LEAST_VARIANCE), -1, 1)
            tilted = band_moments(eta - multipliers[group], *limits)[:2]
        on_y = first_sites(self._near, bands.offset[rows], *limits)
        return _as_sites(on_y, tilted[0], 0 * eta, 1 + tilted[0] ** 2)

    def add_factors(self, sites: Array, factors: RowFactors) -> None:
        bands, (on_y, a, b, r) = self.bands, _from_sites(sites)
        factors.on_responses[:, self.rows] += on_y
        line = np.zeros((2, len(bands.group)))
        line[:, self.rows] = a, b
        noise = np.bincount(bands.group[self.rows], r) + LATTICE_VARIANCE
        factors.sums = Sums(np.maximum(bands.group, 0), line[0], line[1], bands.sums, noise)

    def match(self, sites: Array, moments: Moments) -> Match:
        return Members(self.bands, sites, moments).match()

    def shape(self, sites: Array, moments: Moments, tilted: Tilted) -> None:
        cavities = np.array(Members(self.bands, sites, moments).for_marginals())
        tilted.table[2:4, self.rows], tilted.from_total = cavities[:2], cavities[2:]

    def prepare_steps(self, walk: Walk, draws: Sequence[tuple[Self, Entries]]) -> list[Move]:
        """Give each draw counts with these sums. They then take turns with the responses."""
        bands, rows, state = self.bands, self.rows, walk.state
        limits = np.array([bands.offset[rows], *self._own])
        for draw, y in enumerate(state.y):
            eta = y[rows] + limits[0]
            counts, tilts = start_sums(eta, *self._own, self._starts, bands.sums, walk.rng)
            # A large count leaves its y no room to miss the total, and single steps would be slow.
            own, noise = state.own[draw, rows], state.noise[draw, rows]
            firmness = counts * (1 - counts / limits[1])
            moves = -tilts * firmness**2 * (own + noise) / (1 + (firmness * (own + noise)) ** 2)
            y[rows] += moves * (own + noise)
            state.z[draw, state.first + rows] += moves * own
            walk.limits[:, draw, rows] = counts
        return [partial(self._exchange, walk, limits)]

    def _exchange(self, walk: Walk, limits: Array) -> None:
        rows, starts = self.rows, self._starts
        for draw, y in enumerate(walk.state.y):
            counts = walk.limits[0, draw, rows]
            exchange(counts, y[rows] + limits[0], *self._own, starts, walk.rng)
            exchange_with_responses(walk.state, draw, counts, rows, limits, starts, walk.rng)
            walk.limits[:, draw, rows] = counts


def _as_sites(on_y: Array, a: Array, b: Array, r: Array) -> Array:
    """Put r above a and b, so that a mixture of sites with no positive r gives up both."""
    return np.hstack([on_y, [r, a], [r, b]])


def _from_sites(sites: Array) -> tuple[Array, Array, Array, Array]:
    on_y, (r, a), (_, b) = np.hsplit(sites, 3)
    return on_y, a, b, r


class Members:
    """The counts that share totals, at one sweep."""

    def __init__(self, bands: CountBands, sites: Array, moments: Moments) -> None:
        self._bands, self.rows = bands, (rows := bands.members[0])
        self._mean, self._variance = mean, variance = moments.y[:2, rows]
        (tau, nu), a, b, r = _from_sites(sites)
        self._tau, self._nu, self._line = tau, nu, (a, b, r)
        multiplier, covariance, own = moments.multipliers[:, rows]
        self._counts = a + b * mean - r * multiplier
        # Each row's own terms come out of its joint precision with the multiplier.
        determinant = variance * own - covariance**2
        precision = np.maximum(own / determinant - tau, LEAST_VARIANCE / variance)
        fall = -covariance / determinant - b
        spread = np.maximum(-variance / determinant - r, LEAST_VARIANCE)
        centre = a + (b + fall) * mean - (r + spread) * multiplier
        shift = (b + fall) * multiplier - nu + tau * mean
        self.cavities = Cavities(mean + shift / precision, 1 / precision, centre, fall, spread)

    def match(self) -> Match:
        """Give the Gaussian each member's tilted moments, as far as that leaves it a precision."""
        bands, rows, (mean, variance, centre, fall, spread) = self._bands, self.rows, self.cavities
        offset, limits = bands.offset[rows], bands.of_rows(rows)
        known = np.array([mean + offset, variance, *limits, centre + fall * offset, fall, spread])
        log_mass, information, pull, count, slope, scatter = tilted_moments(known)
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
        log_evidence, sites = (
            float(np.sum(log_mass + own / 2)),
            _as_sites(np.array([tau, nu]), a, b, r),
        )
        # A total can widen a y, for which its site would need a negative precision.
        surplus = np.pad([widening, widening * at], [(0, 0), (0, 2 * len(at))])
        return Match(
            sites, mismatch.ravel(), log_evidence, excess=surplus if widening.any() else None
        )

    def for_marginals(self) -> Cavities:
        """Return the cavities under the exact totals, since nothing feeds back from them.

        Each count of a pair is weighed without its partner's band. Its own band holds the partner
        to that already, and twice over would narrow it by a fifth.
        """
        bands, (own, other), (a, b, r) = self._bands, self._bands.pairs, self._line
        centres = self.cavities.centre.copy()
        spreads = np.maximum(self.cavities.spread - LATTICE_VARIANCE, LEAST_VARIANCE)
        partners = self.rows[other]
        mean, variance = self.cavities.mean[other], self.cavities.variance[other]
        count = np.clip(self._counts[other], bands.low[partners], bands.high[partners])
        size = bands.size[partners]
        # The partner's log probability, as its slope and information at `count`: first as it was.
        narrowed = 1 / (1 / variance + self._tau[other])
        expected = a[other] + b[other] * narrowed * (mean / variance + self._nu[other])
        was, y = 1 / (r[other] + b[other] ** 2 * narrowed), self._mean[other]
        # Then by Laplace's method.
        for _ in range(LAPLACE_STEPS):
            average, information = band_moments(y + bands.offset[partners], size, count, count)[2:]
            width = 1 / (information + 1 / variance)
            y = y + np.clip(width * (count - average - (y - mean) / variance), -1, 1)
        failures = size - count + 1
        rise = y + bands.offset[partners] - digamma(count + 1)
        rise += np.where(np.isfinite(size), digamma(failures), 0)
        rise -= width**2 * information * (1 - 2 * average / size) / 2
        exact = polygamma(1, count + 1) + polygamma(1, failures)
        now = np.maximum(exact - width, exact / (1 + variance / exact) / 2)

        at, fallen = (
            bands.sums[bands.group[partners]] - count,
            (self.cavities.fall * self._mean)[own],
        )
        pull = (centres[own] - fallen - at) / spreads[own] + was * (expected - count) - rise
        spreads[own] = 1 / np.maximum(1 / spreads[own] - was + now, now / 2)
        centres[own] = at + pull * spreads[own] + fallen
        return self.cavities._replace(centre=centres, spread=spreads)
