"""Joint draws of the responses, or of the smoothed values, in the users' units and row order."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..closed_form._imputation import DirectCompleter
from ..engine._completer import NodeCompleter
from ..engine._draws import Draws
from ..linalg._threads import own_threads
from ..methods.paper._joint_vb import JointCompleter
from ..record._fit import TakeGaps
from ._solution import Solution

# They give an sd to 5%.
DRAWS_FOR_TOTAL = 200


@dataclass(frozen=True)
class JointDraws:
    """The draws of a solution's `imputed` values or, with `smooth`, of its `smoothed` ones."""

    solution: Solution
    smooth: bool = False

    def stream(self, size: int, rng: np.random.Generator, take: TakeGaps) -> None:
        """Hand the draws of all n units over a few at a time, perhaps in several threads."""
        solution, model = self.solution, self.solution.model
        completer = solution.fit.imputation.completer

        def take_gaps(rows: Array | slice, thetas: Array, gaps: Array) -> None:
            take(rows, thetas, solution.with_gaps(model.to_users(gaps)))

        def take_draws(rows: Array, draws: Draws) -> None:
            take(rows, draws.thetas, self._read(draws))

        with own_threads(solution.settings.n_threads):
            if not (self.smooth or len(model.missing_rows)):
                take_gaps(slice(size), solution.fit.posterior.draw(size, rng), np.empty((size, 0)))
            elif isinstance(completer, NodeCompleter):
                completer.stream(model, size, rng, take_draws)
            else:
                assert isinstance(completer, DirectCompleter | JointCompleter)
                completer.stream(model, size, rng, take_gaps)

    def _read(self, draws: Draws) -> Array:
        solution, model = self.solution, self.solution.model
        if not self.smooth:
            gaps = draws.recorded[:, : len(model.missing_rows)]
            return solution.with_gaps(gaps if model.counts else model.to_users(gaps, draws.thetas))
        values = draws.y if model.indirect else draws.z
        return solution.all_units(model.to_users(values, draws.thetas))

    def kept(
        self, size: int, rng: np.random.Generator, units: Array | slice = slice(None)
    ) -> tuple[Array, Array]:
        """Return (size, parameters) thetas, and the (size, units) values of some units."""
        thetas = np.empty((size, self.solution.model.layout.size))
        kept = np.empty((size, len(self.solution.problem.index[units])))

        def take(rows: Array | slice, own: Array, values: Array) -> None:
            thetas[rows], kept[rows] = own, values[:, units]

        self.stream(size, rng, take)
        return thetas, kept


def sd_of_total(solution: Solution, rng: np.random.Generator) -> float:
    """Return the sd of the responses' sum. It needs no draws if that is linear at some nodes."""
    completer, model = solution.fit.imputation.completer, solution.model
    if isinstance(completer, NodeCompleter) and model.curve is None:
        counted = solution.padded(1.0 * solution.problem.recordable, 0)[model.missing_rows]
        with own_threads(solution.settings.n_threads):
            return float(model.scale * np.sqrt(completer.variance_of_sum(model, counted)))
    totals = np.empty(DRAWS_FOR_TOTAL)

    def take(rows: Array | slice, _: Array, values: Array) -> None:
        totals[rows] = np.nansum(values, axis=1)

    JointDraws(solution).stream(DRAWS_FOR_TOTAL, rng, take)
    return float(totals.std(ddof=1))
