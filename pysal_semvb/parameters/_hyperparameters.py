"""The hyperparameters that terms have: correlations and variances."""

import numpy as np
from scipy.special import erfc, erfcinv, log_ndtr, ndtr, ndtri_exp

from .._types import Array
from ._densities import ExponentialSd, PriorDensity, Uniform
from ._links import SLOPE, Exponential, Probit
from ._parameter import Entries, Hyperparameter, Stage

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


class LastingVariance(Variance):
    """That of constants beside an AR(1), whose `shocks` and `phi` can pass for them.

    The data fix the variance of the changes between periods, and the correlation r that both parts
    together give successive periods. So those two get the scores of the shocks and of phi. This
    one's says what share q of the way from r down to -1 phi lies.
    """

    def __init__(
        self, name: str, prior: PriorDensity, shocks: Variance, phi: Hyperparameter
    ) -> None:
        super().__init__(name, prior, shocks.unit)
        self._shocks, self._phi = shocks, phi

    def at_score(self, score: Array) -> tuple[Array, Array | float]:
        # Near zero the root of q is in step with the sd, whose prior is flat there.
        root = LEAST_SD + (1 - 2 * LEAST_SD) * ndtr(score)
        return root**2, np.log((1 - 2 * LEAST_SD) * np.sqrt(2 / np.pi) * root) - score**2 / 2

    def adjust(self, theta: Entries) -> Array:
        q, t = theta[self].copy(), theta[self._phi].copy()
        # These are 1 - r and 1 + r, and then the same for phi.
        below, above = erfc(SLOPE * t), erfc(-SLOPE * t)
        rise, fall = above * (1 - q), below + above * q
        theta[self._phi] = np.where(fall < 1, erfcinv(fall), -erfcinv(rise)) / SLOPE
        theta[self] = theta[self._shocks] + np.log(q * above / below / fall)
        theta[self._shocks] += np.log(rise)
        return np.log((1 - q) / q + 2 / below) + SLOPE**2 * (theta[self._phi] ** 2 - t**2)
