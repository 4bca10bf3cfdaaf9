"""Estimates of the responses, with known sampling errors: estimate = y + N(0, variance)."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from .._types import Array
from ..parameters._parameter import Entries
from ._likelihood import DataErrors, Move, ResponseSites
from ._scale import Scale
from ._sites import Match, Moments, cavity_distribution
from ._steps import Walk
from ._tilted import Tilted


class SurveyEstimates(ResponseSites):
    """The `estimates` of the last rows, in the users' units, and their working `variance`.

    `values` are the working estimates. The sites are the likelihood itself.
    """

    rows: slice
    is_gaussian = True

    def __init__(self, estimates: Array, variance: Array, scale: Scale) -> None:
        self.estimates, self.variance = estimates, variance
        self.rows = slice(len(scale.trend) - len(estimates), None)
        self.values = scale.from_users(estimates, self.rows)

    def on(self, scale: Scale) -> Self:
        return type(self)(self.estimates, self.variance, scale)

    def record(self, responses: Array) -> None:
        responses[self.rows] = self.values

    def start(self) -> Array:
        return np.array([1 / self.variance, self.values / self.variance])

    def resume(self, sites: Array) -> Array:
        return self.start()

    def tilt(self, mean: Array, variance: Array) -> Array:
        total, error = variance + self.variance, self.values - mean
        log_density = -(error**2 / total + np.log(2 * np.pi * total)) / 2
        return np.array([log_density, error / total, -1 / total])

    def match(self, sites: Array, moments: Moments) -> Match:
        # A cavity that is all but flat, as beside a unit's effect, would only blur the sites.
        found = super().match(sites, moments)
        return found._replace(sites=sites, mismatch=0 * found.mismatch)

    def shape(self, sites: Array, moments: Moments, tilted: Tilted) -> None:
        """Leave the sites in the cavities, where they are exact."""

    def leave_out(self, theta: Entries, sites: Array, moments: Moments, table: Array) -> None:
        table[2:4, self.rows] = cavity_distribution(table[2, self.rows], table[3, self.rows], sites)

    def prepare_steps(self, walk: Walk, draws: Sequence[tuple[Self, Entries]]) -> list[Move]:
        walk.estimates[0, :, self.rows] = 1 / self.variance
        walk.estimates[1, :, self.rows] = [own.values for own, _ in draws]
        return []

    def errors(self, y: Array, data: Array, rng: np.random.Generator) -> DataErrors:
        sds = np.sqrt(self.variance)
        return DataErrors(self.rows, (self.values - y[self.rows]) / sds, sds)
