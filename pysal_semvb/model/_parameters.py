"""The unconstrained vector theta that every algorithm works on, and its map to users' units.

Theta holds, in order: k coefficients, t (lambda through a probit), log sigma² and, under MNAR,
the selection coefficients with the response's last.
"""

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


def from_lambda(lam: float) -> float:
    """Invert `to_lambda`."""
    return float(np.clip(erfinv(np.clip(lam / EDGE, -1, 1)) / SLOPE, -T_LIMIT, T_LIMIT))


def lambda_slope(t: Any) -> Any:
    """Return the derivative of `to_lambda`."""
    return EDGE * np.exp(-((SLOPE * t) ** 2))


@dataclass(frozen=True)
class Affine:
    """The map ``theta -> matrix @ theta + shift``."""

    matrix: Array
    shift: Array

    def __call__(self, theta: Array) -> Array:
        """Map one vector, or each row of a stack."""
        return theta @ self.matrix.T + self.shift

    def with_last_fixed(self, value: float) -> "Affine":
        """Return the map of the other entries when the last is held at `value`."""
        return Affine(self.matrix[:, :-1], self.shift + value * self.matrix[:, -1])


@dataclass(frozen=True)
class Parameters:
    """Theta's meaning: an affine map to the users' scale, then links for lambda and sigma²."""

    k: int
    linear: Affine
    radius: float

    @property
    def size(self) -> int:
        """Length of theta."""
        return self.linear.matrix.shape[1]

    def link(self, values: Array) -> Array:
        """Apply the links, which are increasing and so carry quantiles over."""
        values = values.copy()
        values[..., self.k] = to_lambda(values[..., self.k]) / self.radius
        values[..., self.k + 1] = np.exp(values[..., self.k + 1])
        return values

    def jacobian(self, theta: Array) -> Array:
        """Return the derivative of `natural` at one theta."""
        slopes = np.ones(len(self.linear.shift))
        slopes[self.k] = lambda_slope(theta[self.k]) / self.radius
        slopes[self.k + 1] = self.natural(theta)[self.k + 1]
        return slopes[:, None] * self.linear.matrix

    def natural(self, theta: Array) -> Array:
        """Return the parameters in the users' units."""
        return self.link(self.linear(theta))
