"""Maps from the unbounded entries of theta to parameters with a range."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erf, erfinv

from .._types import Array

# Lambda stays this share of the way to its bound, so that no matrix is ever singular.
EDGE = 1 - 1e-5
# Beyond this t, lambda is constant to working precision.
T_LIMIT = 5.0
# Makes lambda equal t near zero.
SLOPE = np.sqrt(np.pi) / 2


def to_lambda(t: Any) -> Any:
    """Return lambda for weights of spectral radius one.

    A probit link, where the source paper has a logit: it makes a uniform lambda a normal t, so that
    a posterior cut off by lambda's bound is still close to Gaussian.
    """
    return EDGE * erf(SLOPE * t)


def from_lambda(lam: Any) -> Any:
    """Invert `to_lambda`."""
    return np.clip(erfinv(np.clip(lam / EDGE, -1, 1)) / SLOPE, -T_LIMIT, T_LIMIT)


def lambda_slope(t: Any) -> Any:
    """Return the derivative of `to_lambda`."""
    return EDGE * np.exp(-((SLOPE * t) ** 2))


class Link:
    """An increasing map, which therefore carries quantiles over. This one is the identity."""

    def __call__(self, values: Array) -> Array:
        """Return the parameter in the users' units."""
        return values

    def slope(self, values: Array) -> Array:
        """Return the derivative."""
        return np.ones(np.shape(values))

    def inverse(self, values: Array) -> Array:
        """Undo the map."""
        return values


@dataclass(frozen=True)
class Probit(Link):
    """From t to a correlation between `least` and one, over the weights' spectral radius."""

    radius: float
    least: float = -1.0

    def __call__(self, values: Array) -> Array:
        return ((1 + self.least) + (1 - self.least) * to_lambda(values)) / (2 * self.radius)

    def slope(self, values: Array) -> Array:
        return (1 - self.least) * lambda_slope(values) / (2 * self.radius)

    def inverse(self, values: Array) -> Array:
        return from_lambda((2 * self.radius * values - (1 + self.least)) / (1 - self.least))


class Exponential(Link):
    """From the logarithm of a variance to the variance."""

    def __call__(self, values: Array) -> Array:
        return np.exp(values)

    slope = __call__

    def inverse(self, values: Array) -> Array:
        return np.log(values)


IDENTITY = Link()
