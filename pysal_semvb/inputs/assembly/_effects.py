"""The seam for unit effects in the working scale: what x and y are measured from.

`NoEffects` is a cross-section, or a panel with one constant, and `UnitEffects` overrides it.
"""

import numpy as np

from ..._types import Array
from .._problem import Problem

# The sd of a unit effect's prior, which is flat for every purpose: in residual sd; and for counts,
# about the pooled log rate.
EFFECT_SD, COUNT_EFFECT_SD = 1e3, 5.0


class NoEffects:
    """`count` effects are estimated, under priors with these (units,) `variances`.

    The (observed,) `shares` say how much of each response they leave to the likelihood.
    `log_constant` makes that the density of orthonormal contrasts within each unit.
    """

    count, variances, log_constant = 0, np.empty(0), 0.0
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


class UnitEffects(NoEffects):
    """A free constant for each unit of a panel, whose cells are in this `order`.

    They go with x less its (units, k) `x_means`, and y less the (units,) `levels` that `origin`
    sets.
    """

    def __init__(self, problem: Problem, order: Array, observed: slice) -> None:
        assert problem.panel is not None
        super().__init__(len(order))
        known, self._is_flat = problem.known_units, problem.counts is None
        self._unit, self._observed = problem.panel.unit[order], observed
        self._sizes = np.bincount(self._unit[observed], minlength=len(known))
        self.count = int(known.sum())
        self.x_means = problem.unit_means(np.nan_to_num(problem.design.values))
        # Nothing depends on the effect of a unit that is never observed, so it is held still.
        self.variances = np.where(known, (EFFECT_SD if self._is_flat else COUNT_EFFECT_SD) ** 2, 1)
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

    def origin(self, y: Array, y_centre: float) -> tuple[float, Array]:
        # A prior that is not flat has the one centre, and so must the effects.
        own = (self._sizes > 0) & self._is_flat
        self.levels = np.where(own, self._unit_means(y), y_centre)
        return 0.0, self.levels[self._unit]


def effects_of(problem: Problem, order: Array, observed: slice) -> NoEffects:
    """Return those of a problem whose rows are in this `order`."""
    return UnitEffects(problem, order, observed) if problem.has_effects else NoEffects(len(order))
