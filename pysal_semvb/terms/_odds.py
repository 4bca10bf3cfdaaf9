"""A term in the log-odds of absence, by which gaps cluster for reasons other than the response."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr

from .._types import Array
from ..parameters._densities import ExponentialSd
from ..parameters._hyperparameters import LEAST_SD, Correlation, Variance
from ..parameters._parameter import Entries, Stage
from ._spatial import Spatial
from ._term import Term

# A term with a lower lambda could pass for the logistic noise, and would then scale with psi.
LEAST_LAMBDA = 0.5
# The prior mean of its shocks' sd, in log-odds.
MEAN_SD = 1.0
# On a planar map, a unit's squared covariances with the others add up to about this, times
# (lambda sd²)² / (1 - lambda)³.
COVARIANCES = 0.4
# Beyond this exponential quantile, about 3.5 in the score, a strength grows as this power of it.
CLEAR, GROWTH = 8.0, 3.0
# A start is found among these scores, the last of which is a strength of two million.
SCORES = np.linspace(-3, 30, 100)


class OddsCorrelation(Correlation):
    """The term's lambda, of which the data say as much as the term has `strength`."""

    def __init__(self, name: str, radius: float, strength: float) -> None:
        super().__init__(name, radius=radius, stage=Stage.SELECTION_TERM, least=LEAST_LAMBDA)
        # A weak term is likelier to have a low lambda, where more variances are possible.
        self.first_scores, self._strength = [np.tanh(np.log(strength) / 4) * 3 / 4], strength

    def first_curvature(self, n_rows: int) -> Mapping[str, float]:
        return {self.key: 1 + self._strength}


class OddsVariance(Variance):
    """The variance of the shocks of a spatial term in the log-odds, beside its `lam`.

    Most gaps hardly cluster, and the data then only cap the variance, at a height that falls with
    lambda. So the score is that of the term's *strength*: the variance over its standard error at
    zero. That is about normal under such a cap, and beyond it too. A climb starts at
    `strength`. `information` is the mean that a unit's rows have on its log-odds.
    """

    def __init__(
        self, name: str, lam: Correlation, strength: float, information: float, n_units: int
    ) -> None:
        super().__init__(name, ExponentialSd(MEAN_SD), stage=lam.stage)
        self._lam, self._strength, self._information, self._n = lam, strength, information, n_units
        self.first_scores = [float(np.interp(np.log(strength), self.at_score(SCORES)[0], SCORES))]

    def at_score(self, score: Array) -> tuple[Array, Array]:
        # The root of the strength starts in step with an exponential quantile, as the sd's prior
        # is flat at zero. The strength itself, which the likelihood is normal in, then follows
        # the score.
        above = log_ndtr(-score)
        quantile, powers = LEAST_SD - above, (2, -1.5, GROWTH - 0.5)
        bases = quantile, 1 + quantile, CLEAR + quantile
        entry = sum(power * np.log(base) for power, base in zip(powers, bases, strict=True))
        slope = sum(power / base for power, base in zip(powers, bases, strict=True))
        log_slope = np.log(slope / np.sqrt(2 * np.pi)) - above - score**2 / 2
        return entry - powers[2] * np.log(CLEAR), log_slope

    def adjust(self, theta: Entries) -> float:
        lam, n = self._lam.value(theta[self._lam]), self._n
        squares = COVARIANCES * lam**2 / (1 - lam + 1 / n) ** 3
        theta[self] -= np.log(MEAN_SD**-2 + self._information * np.sqrt(n * squares / 2))
        return 0.0

    def first_curvature(self, n_rows: int) -> Mapping[str, float]:
        return {self.key: 1 + self._strength / 3}


class OddsTerm(Term):
    """Each row's log-odds have the value of its `unit`. No signal has, so the `design` is zero."""

    is_in_signal = False

    def __init__(self, name: str, space: Spatial, unit: Array, variance: Variance) -> None:
        super().__init__(name, [space], [unit], variance)
        self.design = sparse.csr_array(self.design.shape, dtype=np.float64)
