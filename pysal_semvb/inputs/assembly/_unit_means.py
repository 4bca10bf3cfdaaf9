"""What a panel's unit effects absorb of x and y, which are measured from the units' means.

`NoUnitMeans` is a cross-section, or a panel with one constant, and `UnitMeans` overrides it. Either
may have period effects too. A lag model would not absorb x's mean by period, so nothing is measured
from those.
"""

import numpy as np

from ..._types import Array
from ...terms._effects import PeriodEffects, UnitEffects
from ...terms._term import Term
from .._problem import Problem
from ..options._period_effects import PeriodDummies

# The sd of a unit effect's prior, which is flat for every purpose: in residual sd; and for counts,
# about the pooled log rate.
EFFECT_SD, COUNT_EFFECT_SD = 1e3, 5.0


class NoUnitMeans:
    """The (observed,) `shares` say how much of each response any effects leave to the likelihood.

    `log_constant` makes that the density of orthonormal contrasts that no effect changes.
    """

    log_constant = 0.0
    shares: Array | float = 1.0

    def __init__(self, problem: Problem, order: Array, observed: slice) -> None:
        self._problem, self._n, self._observed = problem, len(order), observed
        self._is_flat, self._periods = problem.counts is None, list[PeriodEffects]()
        self._variance = (EFFECT_SD if self._is_flat else COUNT_EFFECT_SD) ** 2
        if (cells := problem.panel) is not None and cells.period_effects:
            self._add_periods(
                PeriodEffects(cells.period[order], self._variance, problem.known_periods)
            )

    def _add_periods(self, term: PeriodEffects) -> None:
        self._periods, dummies = [term], term.design[self._observed]
        # A prior that is flat on the users' scale takes one observation's Jacobian for each effect.
        self.shares = 1 - dummies @ (1 / np.maximum(dummies.sum(axis=0), 1))
        gram = 2 * np.pi * self._variance * PeriodDummies(self._problem).gram
        self.log_constant = float(np.linalg.slogdet(gram)[1] / 2) * self._is_flat

    def period_columns(self) -> Array:
        """Return the (n, p) dummies of any free period effects, less their `means`."""
        dummies = [each.design[:, each.identified & ~each.base].toarray() for each in self._periods]
        columns = np.hstack([np.empty((self._n, 0)), *dummies])
        for column in columns.T:
            column -= self.means(column[self._observed])
        return columns

    def without_effects(self, values: Array) -> Array:
        """Return (observed,) values less their `means`, and then less any period's."""
        values = self.within(values)
        for period in (each.seen[self._observed] for each in self._periods):
            values = values - (np.bincount(period, values) / np.bincount(period).clip(1))[period]
        return values

    def means(self, values: Array) -> Array:
        """Return what the effects absorb of (observed,) values, for each of all n rows."""
        return np.zeros(self._n)

    def mean_variances(self) -> Array:
        """Return the (n,) variances of those `means`, for independent values of variance one."""
        return np.zeros(self._n)

    def within(self, values: Array) -> Array:
        """Return (observed,) values less their `means`."""
        return values

    def origin(self, y: Array, y_centre: float) -> tuple[float, Array]:
        """Return the centre that a constant takes up, and the (n,) levels that the effects do."""
        return y_centre, np.zeros(self._n)

    def terms(self, y: Array, y_centre: float) -> list[Term]:
        """Return the effects, for responses that are measured from that origin."""
        return [*self._periods]


class UnitMeans(NoUnitMeans):
    """A free constant for each unit of a panel, whose cells are in this `order`."""

    def __init__(self, problem: Problem, order: Array, observed: slice) -> None:
        assert problem.panel is not None
        super().__init__(problem, order, observed)
        self._unit = problem.panel.unit[order]
        self._sizes = np.bincount(self._unit[observed], minlength=len(problem.panel.ids))
        self.shares -= self.mean_variances()[observed]
        if self._is_flat:
            sizes = self._sizes[self._sizes > 0]
            self.log_constant += float(np.log(2 * np.pi * self._variance * sizes).sum() / 2)

    def _unit_means(self, values: Array) -> Array:
        sums = np.bincount(self._unit[self._observed], values, len(self._sizes))
        return sums / np.maximum(self._sizes, 1)

    def means(self, values: Array) -> Array:
        return self._unit_means(values)[self._unit]

    def mean_variances(self) -> Array:
        return 1 / np.maximum(self._sizes, 1)[self._unit]

    def within(self, values: Array) -> Array:
        return values - self.means(values)[self._observed]

    def _centres(self, y: Array, y_centre: float) -> Array:
        # A prior that is not flat has the one centre, and so must the effects.
        return np.where((self._sizes > 0) & self._is_flat, self._unit_means(y), y_centre)

    def origin(self, y: Array, y_centre: float) -> tuple[float, Array]:
        return 0.0, self._centres(y, y_centre)[self._unit]

    def terms(self, y: Array, y_centre: float) -> list[Term]:
        problem, known = self._problem, self._problem.known_units
        # Nothing depends on the effect of a unit that is never observed, so it is held still.
        variances = np.where(known, self._variance, 1)
        x_means = problem.unit_means(np.nan_to_num(problem.design.values))
        centres = self._centres(y, y_centre)
        return [UnitEffects(self._unit, variances, known, x_means, centres), *self._periods]


def unit_means_of(problem: Problem, order: Array, observed: slice) -> NoUnitMeans:
    """Return those of a problem whose rows are in this `order`."""
    return (UnitMeans if problem.has_effects else NoUnitMeans)(problem, order, observed)
