"""The Jacobian that turns a density of the working responses into one of the users'."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from .._types import Array
from ..parameters._densities import Normal
from ..parameters._hyperparameters import Variance
from ..parameters._links import IDENTITY, Exponential
from ..parameters._parameter import Entries, Hyperparameter, Stage
from ._likelihood import Likelihood
from ._scale import Scale

# A variance grows about as the square of a change of shape. So the quadratic that stands for its
# logarithm is followed only this far, and then gives way to a logarithm.
TRUSTED_CHANGE = 3.0


class Transform(Likelihood):
    """The scale's slopes at the recorded responses `y`. It has the parameters of any learned curve.

    Each response counts by its entry of `shares`. Fixed `slopes` take the place of the scale's.
    """

    def __init__(
        self,
        y: Array,
        scale: Scale,
        shares: Array | float = 1.0,
        log_constant: float = 0.0,
        slopes: Array | None = None,
    ) -> None:
        self._given, self.parameters = (y, shares, log_constant), scale.shape
        self.slopes = (scale.through(y)[1] if slopes is None else slopes) / scale.sd
        self.log_jacobian = float(np.sum(shares * np.log(self.slopes)) + log_constant)

    def on(self, scale: Scale) -> Self:
        y, shares, log_constant = self._given
        return type(self)(y, scale, shares, log_constant)


class FirstShape(NamedTuple):
    """The (skew, log tail) that suits a least-squares fit, and minus the Hessian there.

    `growth` is the slope of the log residual variance in those two, and `bend` its Hessian.
    """

    shape: Array
    curvature: Array
    growth: Array
    bend: Array

    def log_variance(self, shapes: Array) -> Array:
        """Return roughly how much the log residual variance is larger at (..., 2) other shapes."""
        moves = shapes - self.shape
        change = moves @ self.growth + np.vecdot(moves @ self.bend, moves) / 2
        near = np.clip(change, -TRUSTED_CHANGE, TRUSTED_CHANGE)
        return near + np.arcsinh(change - near)


class Shape(Hyperparameter):
    """One of a curve's two parameters, at this `place` in the `first` shape."""

    is_signed, KEYS = False, ("skew", "log_tail")

    def __init__(self, name: str, prior: Normal, first: FirstShape, place: int) -> None:
        link = Exponential() if place else IDENTITY
        super().__init__(name, prior, key=self.KEYS[place], stage=Stage.CURVE, link=link)
        self._first, self._place, self.first_scores = first, place, [first.shape[place]]

    def first_curvature(self, n_rows: int) -> Mapping[str, float]:
        return dict(zip(self.KEYS, self._first.curvature[self._place], strict=True))


class Tail(Shape):
    """The second. What the shape does to the `variances` is taken out of their scores."""

    def __init__(
        self, name: str, prior: Normal, first: FirstShape, skew: Shape, *variances: Variance
    ) -> None:
        super().__init__(name, prior, first, 1)
        self._skew, self._variances = skew, variances

    def adjust(self, theta: Entries) -> float:
        shapes = np.stack([theta[self._skew], theta[self]], axis=-1)
        for variance in self._variances:
            theta[variance] += self._first.log_variance(shapes)
        return 0.0
