"""What the data say of single responses, before and after any transform."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .._types import Array
from ..inputs.assembly._effects import NoEffects
from ..linalg._curves import Curve

# A first shape stays within this many sd of its prior, or of the default. It is rounded to these
# decimals, so that every process builds the same working scale.
FARTHEST_SHAPE, SHAPE_DECIMALS = 3.0, 3
# The step of the differences that give its curvature, which is at least the default prior's.
STEP = 0.01


class Transformed(NamedTuple):
    """`Responses` on the scale of the model, and the curve's slopes at `y`."""

    y: Array
    slopes: Array
    limits: Array


@dataclass(frozen=True)
class Responses:
    """The observed `y`, and the (2, unknown) limits of the others."""

    y: Array
    limits: Array

    def through(self, curve: Curve | None) -> Transformed:
        """Apply a curve."""
        if curve is None:
            return Transformed(self.y, np.broadcast_to(1.0, len(self.y)), self.limits)
        y, slopes = curve.with_slopes(self.y)
        return Transformed(y, slopes, curve(self.limits))


class FirstShape(NamedTuple):
    """The (skew, log tail) that suits a least-squares fit, and minus the Hessian there.

    `growth` is the slope of the log residual variance in those two, and `bend` its Hessian.
    """

    shape: Array
    curvature: Array
    growth: Array
    bend: Array

    @classmethod
    def of(
        cls,
        curve: Curve,
        y: Array,
        x: Array,
        prior: Array,
        effects: NoEffects,
    ) -> "FirstShape":
        """Find it for the observed `y`, on whose rows `x` is orthogonal with unit mean square.

        `prior` has the (2, 2) means and sds.
        """

        def fit(shape: Array) -> Array:
            """Return minus the log posterior, and the log residual variance."""
            values, slopes = curve.shaped(*shape).with_slopes(y)
            values = effects.within((values - curve.median) / curve.spread)
            log_variance = np.log(np.mean((values - x @ (values @ x / len(y))) ** 2))
            scores = (shape - prior[0]) / prior[1]
            deviance = np.sum(effects.shares * (log_variance - 2 * np.log(slopes)))
            cost = (scores @ scores + deviance) / 2
            return np.array([cost, log_variance])

        limits = prior[0, :, None] + np.outer(
            prior[1].clip(max=1), [-FARTHEST_SHAPE, FARTHEST_SHAPE]
        )
        best = minimize(lambda shape: fit(shape)[0] / len(y), prior[0], bounds=limits).x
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
