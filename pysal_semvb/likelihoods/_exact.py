"""Responses that were recorded as they are.

They have no site. Without noise they are conditioned away, and with it `Noise` is their density.
"""

from typing import Self

from .._types import Array
from ._likelihood import Likelihood
from ._scale import Scale


class ExactResponses(Likelihood):
    """The responses `y` of the last rows, in the users' units. `values` are the working ones."""

    def __init__(self, y: Array, scale: Scale) -> None:
        self._y, self.rows = y, slice(len(scale.trend) - len(y), None)
        self.values = scale.from_users(y, self.rows)

    def on(self, scale: Scale) -> Self:
        return type(self)(self._y, scale)

    def record(self, responses: Array) -> None:
        responses[self.rows] = self.values
