"""The priors that a hyperparameter can have, as densities of its unbounded entry in theta."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from .._types import Array
from ._links import SLOPE


class PriorDensity:
    """A prior. If it is normal it has a finite `sd`, and is taken in with the coefficients'."""

    mean, sd = 0.0, np.inf

    def rest(self, entry: Array) -> tuple[Array | float, Array | float]:
        """Return the log density and its slope, unless it is normal."""
        return 0.0, 0.0


@dataclass(frozen=True)
class Normal(PriorDensity):
    """The entry is normal."""

    mean: float = 0.0
    sd: float = 1.0


class Uniform(PriorDensity):
    """The entry is the probit of a correlation, which is uniform."""

    def rest(self, entry: Array) -> tuple[Array, Array]:
        return -((SLOPE * entry) ** 2) - np.log(2), -2 * SLOPE**2 * entry


@dataclass(frozen=True)
class NormalLogit(Uniform):
    """The entry is the probit of a correlation r, and log((1 + r) / (1 - r)) is normal."""

    centre: float
    spread: float

    def rest(self, entry: Array) -> tuple[Array, Array]:
        value, slope = super().rest(entry)
        up, down = log_ndtr(np.sqrt(2) * SLOPE * entry), log_ndtr(-np.sqrt(2) * SLOPE * entry)
        rise, fall = np.exp(value - up), np.exp(value - down)
        score = (up - down - self.centre) / self.spread
        value = value - up - down - score**2 / 2 - np.log(self.spread * np.sqrt(2 * np.pi))
        return value, slope - rise + fall - score * (rise + fall) / self.spread


@dataclass(frozen=True)
class ExponentialSd(PriorDensity):
    """The entry is the logarithm of a variance, whose root is exponential with this mean."""

    mean_sd: float

    def rest(self, entry: Array) -> tuple[Array, Array]:
        half = entry / 2 - np.log(self.mean_sd)
        return half - np.exp(half) - np.log(2), (1 - np.exp(half)) / 2


class HalfCauchyRatio(PriorDensity):
    """The entry is the logarithm of a ratio of variances, whose root is half-Cauchy."""

    def rest(self, entry: Array) -> tuple[Array, Array]:
        return -np.logaddexp(entry / 2, -entry / 2) - np.log(np.pi), -np.tanh(entry / 2) / 2
