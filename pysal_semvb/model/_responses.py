"""What the data say of single responses, before and after any transform."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._types import Array
from ..linalg._curves import Curve

# A first shape stays within this many of its default prior's sd. It is rounded to these decimals,
# so that every process builds the same working scale.
FARTHEST_SHAPE, SHAPE_DECIMALS = 3.0, 3
# The step of the differences that give its curvature, which is at least that prior's.
STEP = 0.01


class Transformed(NamedTuple):
    """`Responses` on the scale of the model, and the sum of the log slopes at `y`."""

    y: Array
    se: Array | None
    limits: Array
    log_jacobian: float


@dataclass(frozen=True)
class Responses:
    """The observed `y` with any standard errors, and the (2, unknown) limits of the others."""

    y: Array
    se: Array | None
    limits: Array

    def through(self, curve: Curve | None) -> Transformed:
        """Apply a curve. Standard errors follow its slope at the estimate."""
        if curve is None:
            return Transformed(self.y, self.se, self.limits, 0.0)
        y, slopes = curve.with_slopes(self.y)
        se = None if self.se is None else self.se * slopes
        return Transformed(y, se, curve(self.limits), float(np.log(slopes).sum()))


class FirstShape(NamedTuple):
    """The (skew, log tail) that suits a least-squares fit, and minus the Hessian there.

    `growth` is the slope of the log residual variance in those two, and `bend` its Hessian.
    """

    shape: Array
    curvature: Array
    growth: Array
    bend: Array

    @classmethod
    def of(cls, curve: Curve, y: Array, x: Array) -> "FirstShape":
        """Find it for the observed `y`, on whose rows `x` is orthogonal with unit mean square."""

        def fit(shape: Array) -> Array:
            """Return minus the log posterior, and the log residual variance."""
            values, slopes = curve.shaped(*shape).with_slopes(y)
            values = (values - curve.median) / curve.spread
            log_variance = np.log(np.mean((values - x @ (values @ x / len(y))) ** 2))
            cost = (len(y) * log_variance + shape @ shape) / 2 - np.log(slopes).sum()
            return np.array([cost, log_variance])

        limits = [(-FARTHEST_SHAPE, FARTHEST_SHAPE)] * 2
        best = minimize(lambda shape: fit(shape)[0] / len(y), np.zeros(2), bounds=limits).x
        best = best.round(SHAPE_DECIMALS)
        grid = np.array([fit(best + STEP * (np.array(at) - 1)) for at in np.ndindex(3, 3)])
        grid = grid.T.reshape(2, 3, 3)
        slopes = np.array(np.gradient(grid, STEP, axis=(1, 2), edge_order=2))
        hessians = np.array(np.gradient(slopes, STEP, axis=(2, 3)))[..., 1, 1]
        sizes, axes = np.linalg.eigh(hessians[..., 0])
        return cls(best, axes * np.maximum(sizes, 1) @ axes.T, slopes[:, 1, 1, 1], hessians[..., 1])

    def log_variance(self, shapes: Array) -> Array:
        """Return roughly how much the log residual variance is larger at (..., 2) other shapes."""
        moves = shapes - self.shape
        return moves @ self.growth + np.vecdot(moves @ self.bend, moves) / 2
