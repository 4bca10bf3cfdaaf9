"""The missingness mechanism: a logistic model for which responses are absent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from .._types import Array
from ..linalg._compiled import compiled
from ..linalg._products import weighted_gram
from ..linalg._threads import by_rows
from ..parameters._densities import Normal
from ..parameters._parameter import Entries, Hyperparameter, Parameter, Stage
from ._likelihood import Likelihood, Move, match_sites
from ._mills import MILLS_SCALE, MILLS_SERIES, ROOT_2PI
from ._sites import Match, Moments, RowFactors, cavity_distribution, match_moments
from ._steps import TermInOdds, Walk, centre_of
from ._tilted import Tilted

# The logistic curve is this mixture of probits to within 2e-9 (Monahan and Stefanski 1992).
PROBIT_SHARES, PROBIT_SLOPES = np.array(
    [
        [0.003246343272134, 1.365340806296348],
        [0.051517477033972, 1.059523971016916],
        [0.195077912673858, 0.830791313765644],
        [0.315569823632818, 0.650732166639391],
        [0.274149576158423, 0.508135425366489],
        [0.131076880695470, 0.396313345166341],
        [0.027912418727972, 0.308904252267995],
        [0.001449567805354, 0.238212616409306],
    ]
).T.copy()
# One over the most information that an outcome has on its log-odds.
RESOLUTION = 4.0
# psi_y's unit is never more than its prior's sd over this, so that the prior is no cliff.
UNITS_IN_PRIOR = 2.0
# Besides zero, asinh(psi_y) starts this far out on each side: at eight log-odds for each sd, beyond
# the valley that parts a threshold from weak selection. Skewed errors put that valley near four.
FAR_START = 2.8
# Below this unit of psi_y, its prior settles it whatever the errors' shape, or covariates outside
# x_miss do, which move y far more than the errors. The starts then close in.
LEAST_UNIT = 0.5
# Where y leaves less variance of the log-odds open, flattening the curve is as good as exact.
LEAST_LEFT = 0.05
# So many tilts take about two milliseconds.
ROWS_FOR_THREAD = 10_000
# For the first sites, an unknown response has this variance, and the log-odds at least the second.
FIRST_VARIANCE, LEAST_FIRST_VARIANCE = 0.7, 0.01
# Their Newton's steps have a prior with this precision, and stop at this gain for each row.
FIRST_STEPS, FIRST_RIDGE, NEAR_ENOUGH = 8, 1.0, 1e-3
GROUP = ("psi", "selection")


class ResponseSlope(Hyperparameter):
    """psi_y, for responses whose working unit is `sd`. Its score is asinh, in its natural unit.

    That is the psi_y that spreads the log-odds by one sd, with the `offset` that goes with y. Its
    prior `is_stated` if the user gave it.
    """

    is_loose = True

    def __init__(
        self, name: str, prior: Normal, sd: float, offset: Array, is_stated: bool = False
    ) -> None:
        super().__init__(name, prior, key="psi_y", stage=Stage.SELECTION, slope=1 / sd, group=GROUP)
        self._unit = 1 / np.hypot(np.sqrt(1 + offset.var()), UNITS_IN_PRIOR / prior.sd)
        far = FAR_START * min(1.0, self._unit / LEAST_UNIT)
        self.first_scores, self.is_stated = [0.0, far, -far], is_stated

    def at_score(self, score: Array) -> tuple[Array, Array]:
        return self._unit * np.sinh(score), np.log(self._unit * np.cosh(score))


@dataclass(frozen=True)
class LogOdds:
    """The rows' second predictor, x psi_x + psi_y (y + offset). `x` is (n, p), or has no rows.

    psi_y is the sum of `fixed` and of any that are `estimated`. The model's field adds any term.
    """

    x: Array
    offset: Array
    estimated: tuple[ResponseSlope, ...] = ()
    fixed: float = 0.0

    def slope(self, theta: Entries) -> Array:
        """Return psi_y, with a last axis of length one."""
        slopes = np.full((*theta.array.shape[:-1], 1), self.fixed)
        for each in self.estimated:
            slopes += theta[each][..., None]
        return slopes


NO_ODDS = LogOdds(np.empty((0, 0)), np.empty(0))


class Absence(Likelihood):
    """P(absent) = logistic(`odds`). Its `parameters` are psi_x and then psi_y.

    The (n,) `sign` is 1 for an absent response, -1 for a given one, and 0 for a row that takes no
    part.
    """

    is_gaussian = False

    def __init__(self, odds: LogOdds, sign: Array, parameters: tuple[Parameter, ...]) -> None:
        self.odds, self.sign, self.parameters, self.psi_x = odds, sign, parameters, parameters[0]

    def logit(self, theta: Entries, y: Array, rows: slice) -> Array:
        """Return the log-odds of being absent, for the responses `y` of some rows."""
        logit = self.odds.slope(theta) * (y + self.odds.offset[rows])
        logit += theta[self.psi_x] @ self.odds.x[rows].T
        return logit

    def log_density(self, theta: Entries, y: Array, gradient: Entries, in_y: Array) -> Array:
        """Return the log probability given all of `y`. Add its slopes in theta and in y."""
        against = odds_against(self.logit(theta, y, slice(None)), self.sign)
        total = 1 + against
        surprise = np.divide(against, total, out=against)
        surprise *= self.sign
        gradient[self.psi_x] += surprise @ self.odds.x
        for each in self.odds.estimated:
            gradient[each] += np.vecdot(surprise, y) + surprise @ self.odds.offset
        in_y += surprise[..., : in_y.shape[-1]] * self.odds.slope(theta)
        return np.asarray(-np.log(total, out=total).sum(axis=-1))

    def start(self) -> Array:
        # The quadratic expansion at even odds. From flat sites, updating all at once diverges.
        return np.array([np.abs(self.sign) / 4, self.sign / 2])

    def start_at(self, theta: Entries, origin: Array, n_unknown: int) -> Array:
        """Fit psi_x as if the unknown responses were independent, which needs no factor."""
        x, slope, psi_x = self.odds.x, self.odds.slope(theta).item(), np.zeros(self.psi_x.size)
        known, spread = slope * (origin + self.odds.offset), np.full(len(x), LEAST_FIRST_VARIANCE)
        spread[:n_unknown] += slope**2 * FIRST_VARIANCE
        # The curvature vanishes at extreme log-odds, so the steps are held to their own scale.
        reach, ridge = np.sqrt(1 + np.mean(spread + known**2)), np.eye(len(psi_x)) / (1 + slope**2)
        for _ in range(FIRST_STEPS):
            _, first, second = tilt = self.tilt(mean := x @ psi_x + known, spread)
            pull = first @ x - FIRST_RIDGE * ridge @ psi_x
            step = np.linalg.solve(
                weighted_gram(x, -second.clip(max=0)) + FIRST_RIDGE * ridge, pull
            )
            if step @ pull < NEAR_ENOUGH * len(x):
                break
            psi_x += step * min(1, reach / np.linalg.norm(step))
        return match_moments(mean, 0 * tilt[1:], mean, spread, tilt, 0.0)[0]

    def tilt(self, mean: Array, variance: Array) -> Array:
        """Return what `ResponseSites.tilt` does, for cavities of the log-odds."""

        def work(rows: slice) -> Array:
            return logistic_tilt(mean[rows], variance[rows], self.sign[rows])

        return np.hstack(by_rows(work, len(mean), ROWS_FOR_THREAD))

    def add_factors(self, sites: Array, factors: RowFactors) -> None:
        factors.on_odds = sites

    def match(self, sites: Array, moments: Moments) -> Match:
        return match_sites(self.tilt, moments.odds[0], moments.odds[1], sites, RESOLUTION)

    def score(self, theta: Entries, moments: Moments, match: Match, gradient: Entries) -> float:
        y, surprise, rows = moments.y, match.tilt[1], slice(moments.y.shape[1])
        for each in self.odds.estimated:
            gradient[each] += surprise @ (self.odds.offset + moments.origin) + surprise[rows] @ y[0]
            gradient[each] -= match.present[0, rows] @ y[2]
        return 0.0

    def add_pulls(self, theta: Entries, match: Match, pulls: Array) -> None:
        pulls += self.odds.slope(theta) * match.tilt[1]

    def shape(self, sites: Array, moments: Moments, tilted: Tilted) -> None:
        table, count, with_y = tilted.table, moments.y.shape[1], moments.y[2]
        (tau, nu), odds = sites[:, :count], moments.odds[:, :count]
        mean, variance = cavity_distribution(odds[0], odds[1], sites[:, :count])
        covariance = with_y * (1 + tau * variance)
        table[2] -= covariance * (nu - tau * odds[0])
        table[3] += tau * with_y * covariance
        slope = covariance / table[3]
        # Given y, what is left open of the log-odds flattens the curve (MacKay 1992).
        left = np.maximum(variance - slope * covariance, 0)
        scale = self.sign[:count] / np.sqrt(1 + np.pi / 8 * left)
        # The flattened curve's tails are too long, so each distribution is moved to its true mean.
        moved = left > LEAST_LEFT
        true = logistic_tilt(mean, variance, self.sign[:count] * moved)[1]
        found = logistic_tilt(scale * mean, scale**2 * (variance - left), 1.0 * moved)[1]
        table[4], table[5] = scale * (mean - slope * table[2]), scale * slope
        table[2] += (shift := covariance * (true - scale * found))
        table[4] -= table[5] * shift

    def leave_out(self, theta: Entries, sites: Array, moments: Moments, table: Array) -> None:
        rows, slope = slice(moments.y.shape[1], None), self.odds.slope(theta)
        mean, variance = cavity_distribution(moments.odds[0], moments.odds[1], sites)
        scale = (self.sign / np.sqrt(1 + np.pi / 8 * variance))[rows]
        table[4:, rows] = scale * (mean - slope * moments.origin)[rows], scale * slope

    def prepare_steps(self, walk: Walk, draws: Sequence[tuple[Self, Entries]]) -> list[Move]:
        y, rows = walk.state.y, slice(walk.state.y.shape[1])
        slope = np.array([self.odds.slope(theta) for _, theta in draws])
        if (term := walk.in_odds) is None:
            at_zero = self.sign[rows] * [self.logit(theta, 0 * y[0], rows) for _, theta in draws]
            return [partial(_slice, y, at_zero, self.sign[rows] * slope, walk.slices, walk.rng)]
        pairs = zip(draws, walk.origins, strict=True)
        known = np.array([self.logit(theta, origin, slice(None)) for (_, theta), origin in pairs])

        def move() -> None:
            odds = known.copy()
            odds[:, rows] += slope * y
            _step_term(term, odds, self.sign, walk.rng)
            at_zero = self.sign[rows] * (known[:, rows] + term.state.z[:, term.seen[rows]])
            _slice(y, np.ascontiguousarray(at_zero), self.sign[rows] * slope, walk.slices, walk.rng)

        return [move]


def odds_against(logit: Array, sign: Array) -> Array:
    """Return the odds against what happened, capped where they would overflow."""
    exponent = logit * -sign
    return np.exp(np.minimum(exponent, 700, out=exponent), out=exponent)


@compiled(any_order=True)
def logistic_tilt(mean: Array, variance: Array, sign: Array) -> Array:
    """Tilt by expit(sign * s). A sign of zero is no site."""
    result, count = np.zeros((3, len(mean))), len(PROBIT_SLOPES)
    slopes, inverses, ratios = np.empty(count), np.empty(count), np.empty(count)
    for i in range(len(mean)):
        if sign[i] == 0:
            continue
        # As expit(s) = exp(s) expit(-s), the far tail mirrors the near one, where probits fit.
        centre = sign[i] * mean[i]
        mirrored = centre < -variance[i] / 2
        at = -(centre + variance[i]) if mirrored else centre
        for j in range(count):
            slopes[j] = PROBIT_SLOPES[j] / math.sqrt(1 + PROBIT_SLOPES[j] ** 2 * variance[i])
            inverses[j], ratios[j] = 1 / (slopes[j] * abs(at) + MILLS_SCALE), 0.0
        # As `mills_ratio`, but with the probits side by side, which is twice as quick.
        for coefficient in MILLS_SERIES:
            for j in range(count):
                ratios[j] = ratios[j] * (1 - 2 * MILLS_SCALE * inverses[j]) + coefficient
        # The sums are in units of exp(-shift), lest they underflow.
        shift, mass, first, second = (slopes[-1] * min(at, 0.0)) ** 2 / 2, 0.0, 0.0, 0.0
        for j in range(count):
            density = PROBIT_SHARES[j] / ROOT_2PI * math.exp(shift - (slopes[j] * at) ** 2 / 2)
            tail = density * ratios[j] * inverses[j]
            mass += tail if at < 0 else PROBIT_SHARES[j] - tail
            first += density * slopes[j]
            second -= density * slopes[j] ** 3 * at
        first /= mass
        result[0, i] = math.log(mass) - shift + (centre + variance[i] / 2 if mirrored else 0.0)
        result[1, i] = sign[i] * (1 - first if mirrored else first)
        result[2, i] = second / mass - first * first
    return result


@compiled(any_order=True)
def _slice(
    y: Array, intercept: Array, slope: Array, slices: Array, rng: np.random.Generator
) -> None:
    """Draw a slice under each y's expit(intercept + slope y), which is a bound (Neal 2003)."""
    for draw in range(y.shape[0]):
        for i in range(y.shape[1]):
            rate = slope[draw, i]
            if rate != 0:
                odds, depth = intercept[draw, i] + rate * y[draw, i], rng.standard_exponential()
                depth += max(-odds, 0.0) + math.log1p(math.exp(-abs(odds)))
                edge = (-depth - math.log(-math.expm1(-depth)) - intercept[draw, i]) / rate
                if rate > 0:
                    slices[0, draw, i] = min(edge, y[draw, i])
                else:
                    slices[1, draw, i] = max(edge, y[draw, i])


@compiled(any_order=True)
def _step_term(term: TermInOdds, odds: Array, sign: Array, rng: np.random.Generator) -> None:
    """Propose each value from its prior given the others, and accept it as its rows say.

    The rows' (draws, n) `odds` are without the term.
    """
    state = term.state
    for draw in range(len(odds)):
        for unit in range(len(term.starts) - 1):
            old, sd = state.z[draw, state.first + unit], math.sqrt(state.own[draw, unit])
            new, ratio = centre_of(state, draw, unit) + sd * rng.standard_normal(), 1.0
            for i in term.rows[term.starts[unit] : term.starts[unit + 1]]:
                ratio *= 1 + math.exp(min(-sign[i] * (odds[draw, i] + old), 300.0))
                ratio /= 1 + math.exp(min(-sign[i] * (odds[draw, i] + new), 300.0))
            if rng.random() < ratio:
                state.z[draw, state.first + unit] = new
