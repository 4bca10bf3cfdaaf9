"""Sets data that were hidden beside their rows' distributions, which are mixtures over nodes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logsumexp

from .._types import Array
from ..likelihoods._absence import logistic_tilt
from ..likelihoods._bounds import interval_tilt
from ..likelihoods._marginals import TabulatedMarginals
from ..likelihoods._scale import Scale
from ..likelihoods._tables import Mixtures
from ..likelihoods._tilted import Tilted
from ..likelihoods.counts._bands import CountBands
from ..likelihoods.counts._marginals import CountMarginals
from ..likelihoods.counts._tilts import count_tilt

# Gauss and Hermite's three points, which carry a normal's moments to a nearby curve's scale.
SCORES, SHARES = np.sqrt(3) * np.array([[-1.0], [0.0], [1.0]]), np.array([1, 4, 1]) / 6
SIDES = np.array([[-1.0], [1.0]])
# Two normals differ by at most this share of the variance, in their means and in their variances,
# so that each keeps some. These halvings find the first to three digits.
MOST_SPLIT, HALVINGS = 0.45, 20
# The step, in log-odds, of the difference that gives a skew.
STEP = 1e-3


class Blend(NamedTuple):
    """Each row's `log_density` at its datum, and its (2, rows) `tails` below and above that.

    Before any limits, its working response has the first four moments of an even mixture of two
    normals, whose `means` and `variances` are (2, rows).
    """

    log_density: Array
    tails: Array
    means: Array
    variances: Array

    @classmethod
    def of(cls, weights: Array, found: Array) -> "Blend":
        """Mix what a judge `found` at m nodes, under (m, rows) or (m, 1) weights."""

        def mixed(values: Array) -> Array:
            return np.asarray((weights * values).sum(axis=0))

        log_densities, below, above, means, variances, thirds = found.swapaxes(0, 1)
        away = means - (mean := mixed(means))
        variance = mixed(variances + away**2)
        third = mixed(thirds + away * (3 * variances + away**2))
        fourth = mixed(3 * variances**2 + away**2 * (6 * variances + away**2)) - 3 * variance**2
        shift, change = _two_normals(third / variance**1.5, fourth / variance**2)
        return cls(
            logsumexp(log_densities, axis=0, b=weights),
            np.array([mixed(below), mixed(above)]),
            mean + SIDES * shift * np.sqrt(variance),
            variance * (1 - shift**2 + SIDES * change),
        )


def _two_normals(skewness: Array, excess: Array) -> tuple[Array, Array]:
    """Return how far the means and the variances of two halves lie from those of the whole.

    With those a and d, the skewness is 3ad and the excess kurtosis 3d² - 2a⁴. Halving finds a².
    """
    square, step = np.zeros(len(excess)), MOST_SPLIT
    for _ in range(HALVINGS):
        trial = square + (step := step / 2)
        square = np.where(2 * trial**3 + excess * trial < skewness**2 / 3, trial, square)
    change = np.sqrt(np.clip((excess + 2 * square**2) / 3, 0, MOST_SPLIT**2))
    return np.sqrt(square), np.copysign(change, skewness)


@dataclass(frozen=True)
class Judge:
    """Some `rows` of a model on this `scale`, their data `y`, and the (2, rows) `limits` of those.

    The limits are what is known of a datum while it is hidden. Both are in the users' units.
    """

    rows: Array
    scale: Scale
    y: Array
    limits: Array

    def at_node(self, node: Tilted) -> Array:
        """Return (6, rows): the log density, the two tails, and three moments of the response."""
        raise NotImplementedError

    def scores(self, blend: Blend) -> tuple[Array, Array]:
        """Return each datum's log density or log probability, and twice its smaller tail."""
        return blend.log_density, np.minimum(2 * blend.tails.min(axis=0), 1)

    def forecasts(self, blend: Blend, ends: Array, levels: Array) -> tuple[Array, Array]:
        """Return rows of means, `ends` and sds, and the quantiles at some `levels`."""
        raise NotImplementedError


@dataclass(frozen=True)
class ResponseJudge(Judge):
    """The data are responses, or estimates of them with these standard errors."""

    se: Array | float = 0.0

    def at_node(self, node: Tilted) -> Array:
        scale, (centre, own, intercept, slope) = (
            node.scale.of_rows(self.rows),
            node.table[2:, self.rows],
        )
        y, stretch = scale.from_users(self.y), scale.through(self.y)[1] / scale.sd
        # A row that was recorded is more likely to have a value at which rows are.
        (mass, pull, bend), (_, _, further) = (
            logistic_tilt(intercept + slope * centre + step, slope**2 * own, 1.0 * (slope != 0))
            for step in (0, STEP)
        )
        mean, variance = centre + own * slope * pull, own * (1 + own * slope**2 * bend)
        third = (own * slope) ** 3 * (further - bend) / STEP
        errors = (self.se * stretch) ** 2
        true = centre + own / (own + errors) * (y - centre)
        density = -((y - centre) ** 2 / (own + errors) + np.log(2 * np.pi * (own + errors))) / 2
        density += np.log(stretch) + np.where(slope, log_expit(intercept + slope * true) - mass, 0)
        # An estimate may lie beyond its true value's limits.
        lower, upper = np.where(errors > 0, [[-np.inf], [np.inf]], scale.from_users(self.limits))
        whole, *parts = (
            interval_tilt(mean, variance + errors, *ends)[0]
            for ends in (
                (lower, upper),
                (lower, np.maximum(y, lower + 1e-12)),
                (np.minimum(y, upper - 1e-12), upper),
            )
        )
        if scale.shape:
            values = scale.to_users(mean + SCORES * variance**0.5)
            moved = self.scale.of_rows(self.rows).from_users(values)
            mean = SHARES @ moved
            variance, third = (SHARES @ (moved - mean) ** 2, third + SHARES @ (moved - mean) ** 3)
        return np.array([density - whole, *np.exp(parts - whole), mean, variance, third])

    def forecasts(self, blend: Blend, ends: Array, levels: Array) -> tuple[Array, Array]:
        scale, nodes = self.scale.of_rows(self.rows), []
        for mean, variance in zip(blend.means, blend.variances, strict=True):
            nodes.append(node := Tilted.normal(mean, variance, scale))
            node.limits = scale.from_users(self.limits)
            _, pull, bend = interval_tilt(mean, variance, *node.limits)
            node.table[:2] = mean + variance * pull, variance * (1 + variance * bend)
        marginals = TabulatedMarginals(Mixtures(scale, nodes, np.full(2, 0.5)))
        columns = marginals.summaries(ends)[0].in_users_units(scale, float(np.ptp(ends)))
        return columns, marginals.quantiles(levels) if len(levels) else columns[:0]


@dataclass(frozen=True)
class CountJudge(Judge):
    """The data are counts with these `sizes` and `offsets`, and none lies in any `skipped` band."""

    sizes: Array
    offsets: Array
    skipped: tuple[float, float] | None

    def _log_mass(self, mean: Array, variance: Array, low: Array, high: Array) -> Array:
        found, some = np.full(len(mean), -np.inf), (low <= high) & (low < np.inf)
        parts = mean + self.offsets, variance, self.sizes, low, high
        found[some] = count_tilt(*(each[some] for each in parts))[0]
        return found

    def at_node(self, node: Tilted) -> Array:
        """Tails take several times as long as the rest, so they are left to the blend."""
        mean, variance = node.table[2:4, self.rows]
        found = np.zeros((6, len(mean)))
        found[0], found[3:5] = self._log_mass(mean, variance, self.y, self.y), (mean, variance)
        return found

    def scores(self, blend: Blend) -> tuple[Array, Array]:
        """Half of the count's own probability goes to each tail."""
        (first, last), (low, high) = self.skipped or (np.inf, np.inf), self.limits

        def log_mass(start: Array, stop: Array) -> Array:
            parts = (start, np.minimum(stop, first - 1)), (np.maximum(start, last + 1), stop)
            halves = zip(blend.means, blend.variances, strict=True)
            found = [self._log_mass(*half, *each) for half in halves for each in parts]
            return np.asarray(np.logaddexp.reduce(found) - np.log(2))

        parts = [log_mass(low, self.y - 1), log_mass(self.y + 1, high), log_mass(self.y, self.y)]
        whole = np.logaddexp.reduce(parts)
        below, above, own = np.exp(parts - whole)
        tails = np.array([below, above]) + own / 2
        return super().scores(blend._replace(log_density=blend.log_density - whole, tails=tails))

    def forecasts(self, blend: Blend, ends: Array, levels: Array) -> tuple[Array, Array]:
        count, scale = len(self.y), self.scale.of_rows(self.rows)
        (low, high), groups = self.limits, np.full(count, -1)
        bands = CountBands(self.sizes, self.offsets, low, high, groups, np.empty(0))
        nodes = [Tilted.normal(*half, scale) for half in zip(*blend[2:], strict=True)]
        marginals = CountMarginals(bands, scale.trend, count, nodes, np.full(2, 0.5))
        return count_forecasts(marginals, np.full(count, True), self.skipped, ends, levels)


def count_forecasts(
    marginals: CountMarginals,
    wanted: Array,
    skipped: tuple[float, float] | None,
    ends: Array,
    levels: Array,
) -> tuple[Array, Array]:
    """Return what `Judge.forecasts` does, for the gaps that are `wanted`."""
    both = np.r_[ends, levels]
    found = marginals.forecasts(np.sort(both), wanted, skipped)
    quantiles = found.quantiles[both.argsort().argsort()][:, wanted]
    columns = np.vstack([found.mean[wanted], quantiles[:2], np.sqrt(found.variance[wanted])])
    return columns, quantiles[2:]
