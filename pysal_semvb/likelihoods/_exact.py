"""Responses that were recorded as they are.

They have no site. Without noise they are conditioned away, and with it `Noise` is their density.
"""

from typing import Self

from .._types import Array
from ..parameters._parameter import Entries
from ._likelihood import Likelihood
from ._scale import Scale
from ._sites import Moments


class ExactResponses(Likelihood):
    """The responses `y` of the last rows, in the users' units. `values` are the working ones."""

    def __init__(self, y: Array, scale: Scale) -> None:
        self._y, self.rows = y, slice(len(scale.trend) - len(y), None)
        self.values = scale.from_users(y, self.rows)

    def on(self, scale: Scale) -> Self:
        return type(self)(self._y, scale)

    def record(self, responses: Array) -> None:
        responses[self.rows] = self.values

    def leave_out(self, theta: Entries, sites: Array, moments: Moments, table: Array) -> None:
        """Take each response's noise out of its signal's marginal, so there must be some."""
        (mean, variance), noise = moments.signal[:, self.rows], moments.noise[self.rows]
        growth = noise / (noise - variance)
        table[2:4, self.rows] = self.values + growth * mean, growth * noise
