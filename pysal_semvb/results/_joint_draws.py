"""Joint draws of the responses, or of the smoothed values, in the users' units and row order."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..engine._node_record import NodeRecord
from ..linalg._threads import own_threads
from ..record._fit import Draws
from ._solution import Solution

# Is given the numbers of r draws, their (r, parameters) thetas, and their (r, n) values.
TakeValues = Callable[[Array | slice, Array, Array], None]
# They give an sd to 5%.
DRAWS_FOR_TOTAL = 200


@dataclass(frozen=True)
class JointDraws:
    """The draws of a solution's `imputed` values or, with `smooth`, of its `smoothed` ones.

    Unless the first must be `paired` with the second, seed for seed, they can be drawn sooner.
    """

    solution: Solution
    smooth: bool = False
    paired: bool = False

    def stream(self, size: int, rng: np.random.Generator, take: TakeValues) -> None:
        """Hand the draws of all n units over a few at a time, perhaps in several threads."""
        solution, model = self.solution, self.solution.model

        def read(rows: Array | slice, draws: Draws) -> None:
            take(
                rows,
                draws.thetas,
                self._smoothed(draws) if self.smooth else solution.with_gaps(draws.data),
            )

        with own_threads(solution.settings.n_threads):
            completer = solution.fit.imputation.completer
            if self.smooth:
                assert isinstance(completer, NodeRecord)
                completer.stream(model, size, rng, read, with_data=False)
            elif model.n_gaps and isinstance(completer, NodeRecord):
                completer.stream(model, size, rng, read, gaps_only=not self.paired)
            elif model.n_gaps:
                completer.stream(model, size, rng, read)
            else:
                none = np.empty((size, 0))
                read(slice(size), Draws(solution.fit.posterior.draw(size, rng), none, none, none))

    def _smoothed(self, draws: Draws) -> Array:
        model, pairs = self.solution.model, zip(draws.thetas, draws.smoothed, strict=True)
        values = [model.scale.at(model.layout.read(theta)).to_users(own) for theta, own in pairs]
        return self.solution.all_units(np.array(values))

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
    if isinstance(completer, NodeRecord) and model.scale.is_linear:
        counted = solution.padded(1.0 * solution.problem.recordable, 0)[model.missing_rows]
        with own_threads(solution.settings.n_threads):
            return float(model.scale.sd * np.sqrt(completer.variance_of_sum(model, counted)))
    totals = np.empty(DRAWS_FOR_TOTAL)

    def take(rows: Array | slice, _: Array, values: Array) -> None:
        totals[rows] = np.nansum(values, axis=1)

    JointDraws(solution).stream(DRAWS_FOR_TOTAL, rng, take)
    return float(totals.std(ddof=1))
