"""What a panel's period effects absorb, and the checks that follow from that."""

import numpy as np
from scipy import sparse

from ..._types import Array
from .._messages import Remarks, listing
from .._problem import Problem
from ..columns._estimability import absorbed_columns

# Rounding leaves an eigenvalue that should be zero far below this share of the largest.
SINGULAR = 1e-10


class PeriodDummies:
    """The (n, p) `dummies` of the periods that have a free effect, on the informative rows.

    `gram` has their products, once any unit effects are taken out of them.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.panel is not None
        self._problem, period, rows = problem, problem.panel.period, problem.informative
        free = np.flatnonzero(problem.known_periods)[1:]
        self.dummies = _indicators(period, rows, problem.panel.n_periods)[:, free]
        gram = self.dummies.T @ self.dummies
        if problem.has_effects:
            units = _indicators(problem.unit, rows, len(problem.panel.ids))
            visits = units.T @ self.dummies
            gram -= visits.T @ (visits / np.maximum(units.sum(axis=0), 1)[:, None])
        self.gram = gram.toarray()

    def taken_from(self, values: Array) -> Array:
        """Return (n, c) values, which lack what any unit effects absorb, less what these do."""
        effects = np.linalg.solve(self.gram, self.dummies.T @ values)
        return values - self._problem.within(self.dummies @ effects)


def _indicators(level: Array, rows: Array, count: int) -> sparse.csr_array:
    return sparse.csr_array((1.0 * rows, (np.arange(len(level)), level)), (len(level), count))


def beyond_effects(problem: Problem, values: Array) -> Array:
    """Return what no free effect absorbs of (n, c) values, on the informative rows."""
    values = problem.within(values)
    if problem.has_period_effects:
        values = PeriodDummies(problem).taken_from(values)
    return values[problem.informative]


def check_period_effects(problem: Problem, remarks: Remarks) -> None:
    """Refuse effects that the data cannot tell from the rest, and name periods that have none."""
    if (cells := problem.panel) is None or not cells.period_effects:
        return
    sizes = np.linalg.eigvalsh(PeriodDummies(problem).gram)
    if len(sizes) and sizes[0] <= SINGULAR * max(sizes[-1], 1):
        raise ValueError(
            "Some periods share no observed unit with the others, so their effects cannot be told "
            'from the units\'. Pass Panel(..., effects="random"), or leave period_effects out.'
        )
    x = beyond_effects(problem, problem.design.standardised()[0])
    free = len(x) - len(sizes) - (problem.known_units.sum() if problem.has_effects else 0)
    if free < x.shape[1] + 3:
        raise ValueError(
            f"Too few observations: the effects take up all but {free} of the {len(x)} observed "
            f"values of {problem.name_y!r}. Use more units, or leave period_effects out."
        )
    absorbed = absorbed_columns(x)[0] & (problem.design.constants == 0)
    if absorbed.any():
        raise ValueError(
            f"The period effects absorb {listing(np.array(problem.design.names)[absorbed], 20)}, "
            "or a combination of those, which changes alike in every unit. Leave that out of x."
        )
    if unknown := [
        own for step, own in cells.clock.labels.items() if not problem.known_periods[step]
    ]:
        remarks.notes.append(
            f"No response fixes the level of {listing(unknown)}, so there is no period effect "
            "there, and no imputation. Random(serial=time), in their place, would estimate it."
        )
