"""Noise of each row's own: y = signal + noise. Its variance is the nugget.

It is integrated out row by row, so it costs no factor. `engine/_gaussian.py` passes on to the
signal what is left of the sites on y.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from .._types import Array
from ..parameters._densities import HalfCauchyRatio, Normal, PriorDensity
from ..parameters._hyperparameters import Variance
from ..parameters._links import EDGE
from ..parameters._parameter import Entries, Hyperparameter, Stage
from ._likelihood import Likelihood
from ._sites import Match, Moments
from ._tilted import Tilted

# No eigenvalue of M is much above this, since W has radius one.
LARGEST_EIGENVALUE = 4.0
# A level of zero is computed at this one, where the noise is far below any rounding in the data.
LEAST_LEVEL = 1e-8
# Noise with this share of sigma² changes a variance by about as much, and costs it six digits.
FAINT = 1e-6
# Covariates move the log of a variance no farther. Beyond it a row's noise is as good as none or as
# endless, and the climb's first steps could overflow at a wild covariate.
FARTHEST_LOG = 18.0


class Nugget(Variance):
    """The noise's variance, whose entry is the log of kappa: its ratio to the variance `base`.

    Its score is the normal one of a half-Cauchy ratio of sds. The base's score is then that of the
    two variances' sum, which is what `n_known` rows fix.
    """

    def __init__(self, name: str, prior: PriorDensity, base: Variance, n_known: int) -> None:
        super().__init__(name, prior, base.unit, "log_kappa", Stage.NOISE, reads=(base,))
        # A prior that is tighter fixes one of them instead, and then the other must drop out of the
        # sum, or the posterior is a thin curved ridge.
        self.base, self._shares = base, 1 / (1 + 2 / np.square([prior.sd, base.prior.sd]) / n_known)

    def at_score(self, score: Array) -> tuple[Array, Array | float]:
        # A half-Cauchy ratio is the tangent of a uniform angle.
        angle = EDGE * np.pi / 2 * ndtr(score)
        log_slope = np.log(EDGE * np.sqrt(2 * np.pi) / np.sin(2 * angle)) - score**2 / 2
        return 2 * np.log(np.tan(angle)), log_slope

    def adjust(self, theta: Entries) -> float:
        theta[self.base] -= np.log(self._shares[0] + self._shares[1] * np.exp(theta[self]))
        return 0.0

    def add_log_prior(self, theta: Entries, gradient: Entries) -> Array | float:
        if isinstance(self.prior, HalfCauchyRatio):
            return super().add_log_prior(theta, gradient)
        value, slope = self.prior.rest(theta[self] + theta[self.base])
        gradient[self] += slope
        gradient[self.base] += slope
        return value


class SeparateNugget(Nugget):
    """Where rows share the base's values, the data fix the nugget itself, and not the sum.

    So each of the two variances has a score of its own.
    """

    def at_score(self, score: Array) -> tuple[Array, Array | float]:
        return Variance.at_score(self, score)

    def adjust(self, theta: Entries) -> float:
        theta[self] -= theta[self.base]
        return 0.0


class NoiseSlope(Hyperparameter):
    """The slope of the noise's log variance in the (n,) `scores` of a covariate with this sd."""

    def __init__(self, name: str, scores: Array, sd: float) -> None:
        group = "nugget_x", "noise_covariate"
        super().__init__(name, Normal(), stage=Stage.NOISE_SLOPES, slope=1 / sd, group=group)
        self.covariate = scores


class NoNoise(Likelihood):
    """Each response is its signal."""

    slopes: Sequence[NoiseSlope] = ()
    recordable: Array | bool = True

    def variances(self, theta: Entries, n_rows: int) -> Array:
        """Return the noise's in so many leading rows, for one theta or a stack."""
        return np.zeros((*theta.array.shape[:-1], n_rows))

    def typical_ratios(self, weights: Array, thetas: Entries) -> Array:
        """Return each row's variance over sigma², if it has one, as is typical of some thetas."""
        return np.empty(0)

    def typical_relative(self, weights: Array, thetas: Entries) -> Array | float:
        """Return likewise each row's variance over the nugget."""
        return 1.0


class FaintNoise(NoNoise):
    """Too little noise to change any result, which gives every row's signal a marginal."""

    def __init__(self, base: Variance) -> None:
        self._base = base

    def variances(self, theta: Entries, n_rows: int) -> Array:
        return np.multiply.outer(FAINT * np.exp(theta[self._base]), np.ones(n_rows))


class Noise(NoNoise):
    """The rows have the `nugget` times their (n,) `relative` variances, and any `slopes`' factor.

    The `informative` rows tell of it. One that is not `recordable` has no value to impute, and its
    relative variance is a dummy.
    """

    def __init__(
        self,
        nugget: Nugget,
        relative: Array,
        informative: Array | slice = slice(None),
        recordable: Array | bool = True,
        slopes: Sequence[NoiseSlope] = (),
    ) -> None:
        self.nugget, self.slopes, self.relative = nugget, slopes, relative
        self.parameters = (nugget, *slopes)
        self._informative, self.recordable = informative, recordable

    def _logs(self, values: Sequence[Array], n_rows: int) -> Array:
        """Return what slopes of these values add to the leading rows' log variances."""
        pairs = zip(values, self.slopes, strict=True)
        logs = sum(np.multiply.outer(value, each.covariate[:n_rows]) for value, each in pairs)
        return np.asarray(np.clip(logs, -FARTHEST_LOG, FARTHEST_LOG))

    def variances(self, theta: Entries, n_rows: int) -> Array:
        variance = np.exp(theta[self.nugget.base] + theta[self.nugget])
        logs = self._logs(theta.values(self.slopes), n_rows)
        return np.multiply.outer(variance, self.relative[:n_rows]) * np.exp(logs)

    def typical_ratios(self, weights: Array, thetas: Entries) -> Array:
        kappa = np.exp(self.log_kappa(weights @ self.level(thetas[self.nugget])))
        return np.asarray(kappa * self.typical_relative(weights, thetas))

    def typical_relative(self, weights: Array, thetas: Entries) -> Array:
        means = [weights @ thetas[each] for each in self.slopes]
        return self.relative * np.exp(self._logs(means, len(self.relative)))

    @cached_property
    def pivot(self) -> float:
        """The kappa below which the likelihood is a straight line in kappa, and not in its log."""
        return float(1 / (LARGEST_EIGENVALUE * self.relative[self._informative].max()))

    def level(self, log_kappa: Array) -> Array:
        """Return log(1 + kappa / pivot), in which the likelihood is smooth down to kappa = 0."""
        return np.logaddexp(0, log_kappa - np.log(self.pivot))

    def log_kappa(self, level: Array | float) -> Array:
        """Invert `level`."""
        return np.asarray(np.log(self.pivot * np.expm1(np.maximum(level, LEAST_LEVEL))))

    def score(self, theta: Entries, moments: Moments, match: Match, gradient: Entries) -> float:
        y, count = moments.y, moments.y.shape[1]
        # The signal of an exact response is measured from it.
        (mean, variance), noise = moments.signal[:, count:], moments.noise[count:]
        squares, by_row = mean @ (mean / noise), np.r_[y[4], ((mean**2 + variance) / noise - 1) / 2]
        gradient[self.nugget] += by_row.sum()
        gradient[self.nugget.base] += by_row.sum()
        by_row *= np.abs(self._logs(theta.values(self.slopes), len(by_row))) < FARTHEST_LOG
        for each in self.slopes:
            gradient[each] += by_row @ each.covariate
        squares += ((y[0] - moments.signal[0, :count]) ** 2 / moments.noise[:count]).sum()
        return float(np.log(moments.passed).sum() - np.log(2 * np.pi * noise).sum() - squares) / 2

    def shape(self, sites: Array, moments: Moments, tilted: Tilted) -> None:
        y, (mean, variance) = moments.y, moments.signal
        tilted.signal = np.array([moments.origin + mean, variance])
        tilted.noise = np.pad(y[0], (0, len(mean) - y.shape[1])) - mean
        tilted.correlation = y[3] / np.sqrt(y[1] * variance[: y.shape[1]])
