"""What a panel's unit effects absorb of x and y, which are measured from the units' means.

`NoUnitMeans` is a cross-section, or a panel with one constant, and `UnitMeans` overrides it.
"""

import numpy as np

from ..._types import Array
from ...terms._effects import UnitEffects
from ...terms._term import Term
from .._problem import Problem

# The sd of a unit effect's prior, which is flat for every purpose: in residual sd; and for counts,
# about the pooled log rate.
EFFECT_SD, COUNT_EFFECT_SD = 1e3, 5.0


class NoUnitMeans:
    """The (observed,) `shares` say how much of each response any effects leave to the likelihood.

    `log_constant` makes that the density of orthonormal contrasts within each unit.
    """

    log_constant = 0.0
    shares: Array | float = 1.0

    def __init__(self, n: int) -> None:
        self._n = n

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
        return []


class UnitMeans(NoUnitMeans):
    """A free constant for each unit of a panel, whose cells are in this `order`."""

    def __init__(self, problem: Problem, order: Array, observed: slice) -> None:
        assert problem.panel is not None
        super().__init__(len(order))
        self._problem, self._is_flat = problem, problem.counts is None
        self._unit, self._observed = problem.panel.unit[order], observed
        self._sizes = np.bincount(self._unit[observed], minlength=len(problem.panel.ids))
        # A prior that is flat on the users' scale takes one observation's Jacobian from each unit.
        self.shares = 1 - self.mean_variances()[observed]
        if self._is_flat:
            sizes = self._sizes[self._sizes > 0]
            self.log_constant = float(np.log(2 * np.pi * EFFECT_SD**2 * sizes).sum() / 2)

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
        variances = np.where(known, (EFFECT_SD if self._is_flat else COUNT_EFFECT_SD) ** 2, 1)
        x_means = problem.unit_means(np.nan_to_num(problem.design.values))
        return [UnitEffects(self._unit, variances, known, x_means, self._centres(y, y_centre))]


def unit_means_of(problem: Problem, order: Array, observed: slice) -> NoUnitMeans:
    """Return those of a problem whose rows are in this `order`."""
    return UnitMeans(problem, order, observed) if problem.has_effects else NoUnitMeans(len(order))
