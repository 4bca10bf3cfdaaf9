"""The working scale of the responses: their distance from a trend, in units of its errors' sd."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .._types import Array
from ..linalg._curves import Curve
from ..parameters._parameter import Entries, Hyperparameter


@dataclass(frozen=True)
class Scale:
    """The (n,) `trend` and the `sd`, on the scale of the model. Here that is the users' own.

    Values lie along the last axis, and may be those of the leading rows alone.
    """

    is_linear: ClassVar[bool] = True
    trend: Array
    sd: float = 1.0

    @property
    def curves(self) -> tuple[Curve, ...]:
        """The transform's curve, if there is one."""
        return ()

    @property
    def shape(self) -> tuple[Hyperparameter, ...]:
        """The hyperparameters of that curve."""
        return ()

    def at(self, theta: Entries) -> "Scale":
        """Return the scale under one theta."""
        return self

    def of_rows(self, rows: Array) -> Self:
        """Return the scale of some rows alone."""
        return replace(self, trend=self.trend[rows])

    def through(self, y: Array) -> tuple[Array, Array]:
        """Return the users' responses on the scale of the model, and the slopes of that map."""
        return y, np.broadcast_to(1.0, y.shape)

    def expected(self, values: Array) -> Array:
        """Return values on the scale of the model with any transform or link undone."""
        return values

    def to_response(self, values: Array) -> Array:
        """Return working values on the scale of the model. A row without a trend is a residual."""
        return self.trend[: values.shape[-1]] + self.sd * values

    def to_working(self, values: Array) -> Array:
        """Invert `to_response`."""
        return (values - self.trend[: values.shape[-1]]) / self.sd

    def to_users(self, values: Array) -> Array:
        """Return working values in the users' units."""
        return self.expected(self.to_response(values))

    def from_users(self, y: Array, rows: slice | None = None) -> Array:
        """Return responses as working values, for these `rows` or else the leading ones."""
        return (self.through(y)[0] - self.trend[rows or slice(y.shape[-1])]) / self.sd


@dataclass(frozen=True, kw_only=True)
class LinkScale(Scale):
    """The model is for a link of the rates."""

    is_linear: ClassVar[bool] = False
    inverse_link: Callable[[Array], Array]

    def expected(self, values: Array) -> Array:
        return self.inverse_link(values)


@dataclass(frozen=True, kw_only=True)
class CurvedScale(Scale):
    """The model is for the responses through a fixed `curve`."""

    is_linear: ClassVar[bool] = False
    curve: Curve

    @property
    def curves(self) -> tuple[Curve, ...]:
        return (self.curve,)

    def through(self, y: Array) -> tuple[Array, Array]:
        values, slopes = self.curve.with_slopes(y)
        return values, slopes

    def expected(self, values: Array) -> Array:
        return self.curve.inverse(values)


@dataclass(frozen=True, kw_only=True)
class LearnedScale(CurvedScale):
    """The curve has a `skew` and a `tail`. The trend and the sd stay those of its first shape."""

    skew: Hyperparameter
    tail: Hyperparameter

    @property
    def shape(self) -> tuple[Hyperparameter, ...]:
        return self.skew, self.tail

    def at(self, theta: Entries) -> "LearnedScale":
        skew, log_tail = (float(theta[each]) for each in self.shape)
        return replace(self, curve=self.curve.shaped(skew, log_tail))
