"""Known totals of counts. The sites of a count that shares one are on its response and on itself.

Beside a factor on y, they say that given y the count is a + b y, plus noise of variance r. A total
is then a Gaussian observation of a weighted sum of the responses.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._types import Array
from ...parameters._parameter import Entries
from .._likelihood import Likelihood, Move
from .._sites import Match, Moments, RowFactors
from .._steps import Walk
from .._sums import Sums
from .._tilted import Tilted
from ._bands import CountBands
from ._shares import StandIns
from ._steps import LEAST_VARIANCE, exchange, exchange_with_responses, start_sums, tilted_to
from ._tilts import band_moments, first_sites, tilted_moments

# A sum of whole numbers meets its total as if to within this variance, at which a normal density's
# peak is one. Without it, EP drives the counts of a small group to certainty.
LATTICE_VARIANCE = 1 / (2 * np.pi)
# The first sites meet each sum to within this many sd.
SUM_ERROR = 1e-3
# Whole numbers can scatter more than a rest of about that variance allows. A count's own variance
# is then held to the first of these times the rest's. That effect dies out as a normal's Fourier
# transform, and leaves the second, beyond which rounding would decide.
MOST_VARIANCE_RATIO, ROUNDING_RATIO = 10.0, 1e8
# The sites describe the counts within about this much of the link. Under a wider prior, as beside a
# free effect, they would carry a total's prediction much too far.
LINEAR_RANGE = 1.0
# A stand-in's variance is scaled this many times, by what its count's variance lacks.
SCALINGS = 10
# Its factor leaves it some variance of its own, which that scaling can then mend.
MOST_CORRELATION = 0.95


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
        shares = tilted_to(eta, limits, group, bands.sums, SUM_ERROR)[0]
        on_y = first_sites(self._near, bands.offset[rows], *limits)
        return _as_sites(on_y, shares, 0 * eta, 1 + shares**2)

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
        members = Members(self.bands, sites, moments)
        mean, variance, centre, fall, spread = members.cavities
        tilted.table[2:4, self.rows] = mean, variance
        tilted.from_total = np.array([centre, fall, spread, *members.stand_ins()])
        multiplier, _, own = moments.multipliers[:, self.rows[self._starts[:-1]]]
        slope, noise = np.add.reduceat(_from_sites(sites)[2:], self._starts[:-1], axis=1)
        precision = np.maximum(-own, 1 / (noise + (LINEAR_RANGE * slope) ** 2))
        tilted.of_sums = np.array([-multiplier / precision, precision**-0.5])

    def prepare_steps(self, walk: Walk, draws: Sequence[tuple[Self, Entries]]) -> list[Move]:
        """Give each draw counts with these sums. They then take turns with the responses."""
        bands, rows, state = self.bands, self.rows, walk.state
        offset, size = bands.offset[rows], bands.size[rows]
        # All the draws' groups are started together.
        sizes, low, high, sums = (np.tile(each, len(draws)) for each in (*self._own, bands.sums))
        starts = np.r_[0, np.tile(np.diff(self._starts), len(draws)).cumsum()]
        eta = state.y[:, rows] + offset
        counts = start_sums(eta.ravel(), sizes, low, high, starts, sums, walk.rng)
        counts = counts.reshape(eta.shape)
        walk.limits[:, :, rows] = counts
        # A large count fixes its y, which single steps would be slow to bring there. The more so,
        # the more of y's distance from the count is drawn afresh.
        free, firmness = state.own[:, rows] + state.noise[:, rows], counts * (1 - counts / size)
        share = 1 - 1 / (1 + (firmness * free) ** 2)
        link = np.log(counts + 0.5) - np.log(np.where(size < np.inf, size - counts + 0.5, 1))
        moves = share * (link - offset - state.y[:, rows])
        moves += np.sqrt(share * (2 - share) / (firmness + 0.5)) * walk.rng.normal(size=moves.shape)
        state.y[:, rows] += moves
        state.z[:, state.first + rows] += moves * state.own[:, rows] / np.where(free, free, 1)
        typical = band_moments(self._near + offset, *self._own)[0]
        return [partial(self._exchange, walk, np.array([offset, *self._own, typical]))]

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
        self._multiplier = multiplier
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
        ripple = np.exp(-2 * np.pi**2 * np.maximum(spread - 2 * LATTICE_VARIANCE, 0))
        least = ripple / MOST_VARIANCE_RATIO + 1 / ROUNDING_RATIO
        r = 1 / np.maximum(1 / np.maximum(scatter, LEAST_VARIANCE) - 1 / spread, least / spread)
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

    def stand_ins(self) -> StandIns:
        """Return priors with one common factor that, under the sites, give the counts' moments."""
        (_, variance, _, fall, spread), (a, b, r) = self.cavities, self._line
        tau, y, multiplier = self._tau, self._mean, self._multiplier
        group, narrowed = self._bands.group[self.rows], 1 / (1 / variance + tau)
        scatter = (r + b**2 * narrowed) * spread + fall**2 * narrowed * r
        scatter /= r + (b + fall) ** 2 * narrowed + spread

        def total(values: Array) -> Array:
            return np.bincount(group, values)[group]

        # The factor has the responses' mean correlation, weighted by their parts in the total.
        part = b * np.sqrt(narrowed)
        pairs = np.maximum(total(part * (total(part) - part)), LEAST_VARIANCE)
        correlation = np.clip(total(b * fall * narrowed) / pairs, 0, MOST_CORRELATION)
        loading, common = np.sqrt(correlation * narrowed), np.sqrt(correlation) * part
        variance = 1 / (1 / (narrowed * (1 - correlation)) - tau)
        for _ in range(SCALINGS):
            own = r + b**2 / (1 / variance + tau)
            rest, shared = total(own) - own + LATTICE_VARIANCE, total(common) - common
            found = (own + common**2) * rest + own * shared**2
            found /= own + rest + total(common) ** 2
            # A count that dwarfs the rest scatters as that does, whatever its own variance is.
            variance = variance * (scatter / found) ** (rest / (own + rest))
        own = total(r + b**2 / (1 / variance + tau)) + LATTICE_VARIANCE
        loading *= (1 + variance * tau) * np.sqrt(own / (own + total(common) ** 2))
        mean, count = (
            y + variance * (tau * y - self._nu + b * multiplier),
            a + b * y - r * multiplier,
        )
        return StandIns(mean, variance, loading, y, count, scatter, multiplier)
