"""Fixed effects: a free constant for each unit of a panel, or for each period."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ._independent import Independent
from ._term import Term


class UnitEffects(Term):
    """The constants of each row's `unit`, under wide priors with these (units,) `variances`.

    The data tell of the `identified` ones. They go with the covariates less their (units, k)
    `x_means`, and with y less the (units,) `centres`, both in the users' units.
    """

    NAME, is_added_to_y, is_net_of_covariates = "unit effects", True, True

    def __init__(
        self, unit: Array, variances: Array, identified: Array, x_means: Array, centres: Array
    ) -> None:
        super().__init__(self.NAME, [Independent(len(variances), variances)], [unit])
        self.identified, self.n_fixed = identified, int(identified.sum())
        self._x_means, self._centres = x_means, centres

    def baseline(self, spread: Callable[[Array], Array]) -> tuple[Array, Array]:
        means = np.empty(self._x_means.T.shape)
        means[:, self.seen] = spread(self._x_means.T[:, self.seen])
        return self._centres, means


class PeriodEffects(Term):
    """The constants of each row's `period`, under wide priors with this `variance`.

    The data tell of the `identified` ones. The first of those is the base, since the constant or
    the unit effects set the level.
    """

    NAME, is_added_to_y = "period effects", True

    def __init__(self, period: Array, variance: float, identified: Array) -> None:
        base = np.arange(len(identified)) == identified.argmax()
        is_free = identified & ~base
        structure = Independent(len(identified), np.where(is_free, variance, 1.0))
        super().__init__(self.NAME, [structure], [period], slopes=1.0 * is_free[period])
        self.identified, self.base, self.n_fixed = identified, base, int(is_free.sum())
