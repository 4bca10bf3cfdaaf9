"""A model as EP sees it: a Gaussian field, noise on each unit, and sites."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from ..._types import Array
from ...linalg._threads import in_threads, tasks_at_once
from ...model._model import Model
from ._field import Field
from ._sites import IntervalSites, LogisticSites, Sites

Result = TypeVar("Result")
# A sweep holds about this many bytes for each unit and coefficient, beside its factor.
BYTES_PER_VALUE = 32


class LatentModel:
    """The latent values are z for the first `size` units, and the responses y of the gaps.

    Each response is its z plus noise. Without a nugget that noise is zero, and only gaps have a z.
    The sites on the responses come first, and then those on the log-odds of being absent.
    """

    def __init__(self, model: Model) -> None:
        outcome, box, selection = model.outcome, model.box, model.selection
        self.model, self.layout, self.n_gaps = model, model.layout, outcome.n_missing
        self.field = Field(outcome, outcome.gaps if model.noise is None else model.noise.units)
        self.size = self.field.units.size
        self.on_responses: Sites = IntervalSites(box.rows, box.lower[box.rows], box.upper[box.rows])
        self.on_odds: Sites = LogisticSites(slice(0), np.empty(0))
        self.x_miss, self.known_part = np.empty((0, 0)), np.empty(0)
        if selection is not None:
            self.on_odds = LogisticSites(slice(outcome.n), selection.sign)
            self.x_miss = np.ascontiguousarray(selection.x)
            # What psi_y multiplies in the log-odds, but for a gap's own response.
            self.known_part = selection.offset + outcome.complete(0.0)
        self.n_response_sites = box.n_bounded
        self.resolutions = np.repeat(
            [self.on_responses.resolution, self.on_odds.resolution],
            [box.n_bounded, len(self.x_miss)],
        )

    def first_sites(self) -> Array:
        """Return (2, sites) parameters from which EP can start."""
        return np.hstack([self.on_responses.start(), self.on_odds.start()])

    def tilt(self, mean: Array, variance: Array) -> Array:
        """Return what `Sites.tilt` does, for all the sites."""
        cut = self.n_response_sites
        own = self.on_responses.tilt(mean[:cut], variance[:cut])
        return np.concatenate([own, self.on_odds.tilt(mean[cut:], variance[cut:])], axis=1)

    def noise(self, theta: Array) -> Array:
        """Return the (size,) variances of the noise."""
        return np.zeros(self.size) if self.model.noise is None else self.model.noise.variance(theta)

    def psi_y(self, theta: Array) -> float:
        """Return the response's coefficient in the log-odds, which is zero under MAR."""
        return 0.0 if self.model.selection is None else self.model.selection.slope(theta).item()

    def map(self, work: Callable[[int], Result], nodes: Iterable[int]) -> list[Result]:
        """Work on each node, in as many threads as repay and have room for a factor each."""
        n, count = self.model.outcome.n, len(self.layout.coefficients)
        size = self.field.precision.bytes + BYTES_PER_VALUE * n * count
        return in_threads(work, nodes, tasks_at_once(n, size))
