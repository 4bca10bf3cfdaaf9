"""The hyperparameters that terms have: correlations and variances."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from .._types import Array
from ._densities import ExponentialSd, PriorDensity, Uniform
from ._links import Exponential, Probit
from ._parameter import Hyperparameter, Stage

# The least sd, over its exponential prior's mean. Below it, integrating the latent values out would
# cancel all the digits of the coefficients' precision.
LEAST_SD = 1e-5


class Correlation(Hyperparameter):
    """A value between `least` and 1, which users get over `radius`. Its entry is its own score.

    `working` is the link to the value itself.
    """

    def __init__(
        self,
        name: str,
        prior: Uniform | None = None,
        radius: float = 1.0,
        key: str | None = None,
        stage: Stage = Stage.TERMS,
        least: float = -1.0,
    ) -> None:
        link = Probit(radius, least)
        super().__init__(name, prior or Uniform(), key=key, stage=stage, link=link)
        self.radius, self.working, self.is_signed = radius, Probit(1.0, least), least < 0

    def value(self, entry: Array) -> Array:
        return self.working(entry)


class Variance(Hyperparameter):
    """A variance, whose entry is its logarithm. Users get it times the square of `unit`.

    Under an exponential prior its score is the normal one, and otherwise it is the entry.
    """

    is_signed = False

    def __init__(
        self,
        name: str,
        prior: PriorDensity,
        unit: float = 1.0,
        key: str | None = None,
        stage: Stage = Stage.TERMS,
        reads: tuple[Hyperparameter, ...] = (),
    ) -> None:
        link, shift, self.unit = Exponential(), 2 * np.log(unit), unit
        super().__init__(name, prior, key=key, stage=stage, link=link, shift=shift, reads=reads)

    def under(self, prior: PriorDensity) -> "Variance":
        """Return the same variance with another prior."""
        return Variance(self.names[0], prior, self.unit, self.key, self.stage)

    def at_score(self, score: Array) -> tuple[Array, Array | float]:
        if not isinstance(self.prior, ExponentialSd):
            return score, 0.0
        above = log_ndtr(-score)
        log_slope = np.log(np.sqrt(2 / np.pi) / (LEAST_SD - above)) - above - score**2 / 2
        return 2 * np.log(self.prior.mean_sd * (LEAST_SD - above)), log_slope

    def start_at(self, value: float) -> None:
        """Let the climbs begin at this working value."""
        self.first_scores = [self.score_of(np.log(value))[0]]

    def score_of(self, entry: float) -> tuple[float, float]:
        """Return the score at an entry, and its slope there."""
        if not isinstance(self.prior, ExponentialSd):
            return entry, 1.0
        sd = np.exp(entry / 2) / self.prior.mean_sd
        score = -float(ndtri_exp(-sd))
        return score, float(sd / 2 * np.exp(score**2 / 2 - sd) * np.sqrt(2 * np.pi))
