"""A quick look along the whole of psi_y, for peaks that a fit near one of them cannot see.

It profiles a stand-in for the model that needs no solves: independent units, with the neighbours'
residuals and absence as further covariates. docs/mathematics.md says why that is enough.
"""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, log_expit, logsumexp

from ..._types import Array
from ...linalg._logistic import weighted_gram
from ...model._model import Model
from .._logistic import instruments

# psi_y times the stand-in's sd: from a gentle slope to all but a threshold.
RUNGS = 0.25 * 1.5 ** np.arange(11)
# How far the stand-in may misjudge a peak, in log density: some, and more for each given unit.
MARGIN, MARGIN_PER_UNIT = 10.0, 0.01
# Skew can win back at most about this much for each given unit, so a deeper valley ends the look.
MOST_GAIN_PER_UNIT = 0.25
# This many units show the profile's shape as well as any number.
MOST_UNITS = 20_000
# Newton's method stops when it expects to gain less log density than this.
ENOUGH_GAIN, MOST_STEPS = 0.1, 30
# A gap with this share of its neighbours absent is inside a hole.
SURROUNDED = 0.99
LOGISTIC_VARIANCE = np.pi**2 / 3


@cache
def _log_chance(kappa: float) -> CubicSpline:
    """Return ``a -> log E[logistic(a + kappa Z)]``, for a standard normal Z."""
    a = np.linspace(-12, 12, 81) * np.sqrt(1 + kappa**2 / LOGISTIC_VARIANCE)
    z = np.linspace(-10, 10, 201)
    heights = logsumexp(log_expit(a[:, None] + kappa * z) - z**2 / 2, axis=1)
    return CubicSpline(a, heights - logsumexp(-(z**2) / 2))


class StandIn:
    """With tau = 1 / sd and b = tau * coefficients, it is concave in (b, tau, psi_x) given kappa.

    kappa is psi_y / tau.
    """

    def __init__(self, model: Model, fill: Array, lam: float) -> None:
        selection, own = model.selection, model.layout.psi
        assert selection is not None
        y, is_absent = model.outcome.complete(fill), selection.sign > 0
        features = np.column_stack([instruments(model, y), model.outcome.w @ is_absent])
        kept = slice(None, None, -(-len(y) // MOST_UNITS))
        given, absent = np.flatnonzero(selection.sign < 0)[kept], np.flatnonzero(is_absent)[kept]
        self.n_given, self._tau = len(given), features.shape[1]
        residuals = np.column_stack([-features[given], y[given]])
        self._squares = residuals.T @ residuals + np.eye(self._tau + 1)
        # Inside a hole no data hold back the last feature's shift, but the process does.
        inside = np.sum(np.abs(features[absent, -1]) > SURROUNDED)
        self._squares[-2, -2] += inside * (1 - abs(lam)) ** 2
        self._given = np.column_stack([(y + selection.offset)[given], selection.x[given]])
        self._absent = np.hstack(
            [features[absent], selection.offset[absent, None], selection.x[absent]]
        )
        # psi_y comes last in the prior, and here it comes before psi_x.
        self._prior = np.roll(model.prior.scores.matrix[own, own], 1, axis=1)
        self._prior_curvature = self._prior.T @ self._prior
        self._prior_shift = model.prior.scores.shift[own]
        direction = np.linalg.inv(self._squares)[-1]
        outcome = direction * np.sqrt(self.n_given / direction[-1])
        self.start = np.r_[outcome, np.zeros(selection.x.shape[1])]

    def allows(self, point: Array) -> bool:
        """Tell whether the point's variance is positive."""
        return bool(point[self._tau] > 0)

    def _evaluate(self, point: Array, kappa: float) -> tuple[float, Array, Array]:
        """Return the log density, its gradient and minus its second derivative."""
        tau, outcome, psi = self._tau, slice(self._tau + 1), slice(self._tau, None)
        factors = np.where(np.arange(len(point)) <= tau, kappa, 1.0)
        scaled, table = point * factors, _log_chance(abs(kappa))
        exact = self._absent @ scaled
        a = np.clip(exact, table.x[0], table.x[-1])
        slope, logit = table(a, 1), self._given @ scaled[psi]
        chance, scores = expit(logit), self._prior @ scaled[psi] + self._prior_shift
        value = (table(a) + slope * (exact - a)).sum() + log_expit(-logit).sum()
        gradient = slope @ self._absent
        gradient[psi] -= chance @ self._given + scores @ self._prior
        curvature = weighted_gram(self._absent, np.maximum(-table(a, 2), 0))
        curvature[psi, psi] += weighted_gram(self._given, chance * (1 - chance))
        curvature[psi, psi] += self._prior_curvature
        gradient, curvature = gradient * factors, curvature * np.outer(factors, factors)

        pull = self._squares @ point[outcome]
        value += self.n_given * np.log(point[tau]) - (pull @ point[outcome] + scores @ scores) / 2
        gradient[outcome] -= pull
        gradient[tau] += self.n_given / point[tau]
        curvature[outcome, outcome] += self._squares
        curvature[tau, tau] += self.n_given / point[tau] ** 2
        return float(value), gradient, curvature

    def climb(self, point: Array, kappa: float) -> tuple[Array, float, float]:
        """Return the best point at `kappa`, its psi_y, and Laplace's log density of kappa."""
        value, gradient, curvature = self._evaluate(point, kappa)
        for _ in range(MOST_STEPS):
            step = np.linalg.solve(curvature, gradient)
            if step @ gradient / 2 < ENOUGH_GAIN:
                break
            while step @ gradient > ENOUGH_GAIN / 100:
                if self.allows(point + step):
                    trial = self._evaluate(point + step, kappa)
                    if trial[0] > value:
                        point, (value, gradient, curvature) = point + step, trial
                        break
                step /= 2
            else:
                break
        return point, float(kappa * point[self._tau]), value - np.linalg.slogdet(curvature)[1] / 2


def profile(stand_in: StandIn) -> tuple[Array, Array]:
    """Return increasing values of psi_y, and the stand-in's log density at them."""
    centre, _, top = stand_in.climb(stand_in.start, 0.0)
    found = {0.0: (0.0, top)}
    for side in (-1, 1):
        point, slope, last = centre, 0 * centre, 0.0
        for kappa in side * RUNGS:
            guess = point + slope * (kappa - last)
            moved, psi_y, height = stand_in.climb(guess if stand_in.allows(guess) else point, kappa)
            point, slope, last = moved, (moved - point) / (kappa - last), kappa
            found[kappa], top = (psi_y, height), max(top, height)
            if height < top - MARGIN - MOST_GAIN_PER_UNIT * stand_in.n_given:
                break
    values, heights = np.array([found[kappa] for kappa in sorted(found)]).T
    return np.maximum.accumulate(values), heights


def rival_peaks(model: Model, fill: Array, theta: Array) -> Array:
    """Return the places of peaks that may matter, other than one on whose slopes `theta` lies.

    `fill` supplies the responses that the selection model counts as given.
    """
    stand_in, psi_y = (
        StandIn(model, fill, model.layout.lam(theta).item()),
        theta[model.layout.psi_y],
    )
    values, heights = profile(stand_in)
    padded, least = np.r_[-np.inf, heights, -np.inf], heights.max() - MARGIN
    least -= MARGIN_PER_UNIT * stand_in.n_given
    peaks = (heights >= padded[:-2]) & (heights >= padded[2:]) & (heights > least)
    right = np.searchsorted(values, psi_y)
    own = int(np.argmax(padded[right : right + 2])) + right - 1
    if heights[own] > least:
        while padded[own + 1] < padded[own : own + 3].max():
            own += int(np.argmax(padded[own : own + 3])) - 1
        peaks[own] = False
    return np.asarray(values[peaks])
