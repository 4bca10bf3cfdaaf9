"""A panel's process: the errors of each period's filter A are an AR(1), and units have effects.

With K the filter in time, the shocks are K A (y - effects) less the design's part. The unknown
vector holds some cells' responses, and then the effects.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Array
from ..inputs._map import Cells
from ..inputs.columns._size_limits import check_panel_size
from ..linalg._precision import Inverse, Precision
from ..linalg._rows import apply
from ._gaps import GapColumns


class Periods:
    """The (n,) `unit` of each cell in the model's order, and its neighbours in time.

    `variances` are those of the effects' priors, and are empty if there are no effects.
    """

    def __init__(self, cells: Cells, order: Array, variances: Array) -> None:
        self.unit, period = cells.unit[order], cells.period[order]
        self.serial, self.variances, self.n_units = cells.serial, variances, len(cells.ids)
        self.grid = np.empty((cells.n_periods, self.n_units), int)
        self.grid[period, self.unit] = np.arange(len(order))
        self.is_first, self.is_last = period == 0, period == cells.n_periods - 1
        # At either end a cell stands for the neighbour that it lacks.
        self.previous = self.grid[period - ~self.is_first, self.unit]
        self.following = self.grid[period + ~self.is_last, self.unit]

    def own_weights(self, phi: Array | float) -> Array:
        """Return K's diagonal, which gives the first period's errors the stationary variance."""
        return np.where(self.is_first, np.sqrt(1 - phi**2), 1.0)

    def earlier(self, rows: Array) -> Array:
        """Return each cell's value of the period before, and zero in the first."""
        return rows[..., self.previous] * ~self.is_first

    def unfiltered(self, phi: float, shocks: Array) -> Array:
        """Return inverse(K) times each row."""
        errors = shocks / self.own_weights(phi)
        for before, now in zip(self.grid[:-1], self.grid[1:], strict=True):
            errors[..., now] += phi * errors[..., before]
        return errors

    def squared_terms(self) -> list[sparse.sparray]:
        """Return the terms of K'K, whose weights are 1, -phi and phi²."""
        n, later = len(self.unit), np.flatnonzero(~self.is_first)
        shift = sparse.csr_array((np.ones(len(later)), (later, self.previous[later])), (n, n))
        inner = sparse.diags_array(1.0 * ~(self.is_first | self.is_last), format="csr")
        return [sparse.eye_array(n, format="csr"), shift + shift.T, inner][
            : 3 if self.serial else 1
        ]


class PanelGaps(GapColumns):
    """As `GapColumns`, for the first `size` cells and then any effects, with K A in A's place."""

    def __init__(
        self, w: sparse.csr_array, size: int, max_gb: float, periods: Periods, effects: bool = True
    ) -> None:
        super().__init__(w, size, max_gb)
        self.periods, n = periods, w.shape[0]
        self.variances = periods.variances[: None if effects else 0]
        self._own = sparse.eye_array(n, size, format="csr")
        if len(self.variances):
            of_units = sparse.csr_array((-np.ones(n), (np.arange(n), periods.unit)))
            self._own = sparse.hstack([self._own, of_units], format="csr")
        self.columns = w @ self._own
        self.transposed, self._own_back = self.columns.T.tocsr(), self._own.T.tocsr()

    def resized(self, size: int, effects: bool = True) -> "PanelGaps":
        return PanelGaps(self.w, size, self.max_gb, self.periods, effects)

    @cached_property
    def precision(self) -> Precision:
        """The nine terms of K'K times M, with the cross-section's two first."""
        terms = []
        for in_time in self.periods.squared_terms():
            own, lagged = in_time @ self._own, in_time @ self.columns
            mixed = self._own_back @ lagged
            terms += [mixed + mixed.T, self.transposed @ lagged, self._own_back @ own]
        # Every precision has the identity already.
        terms[2] = terms[2] - sparse.eye_array(terms[2].shape[0])
        units = np.r_[self.periods.unit[self.rows], np.arange(len(self.variances))]
        precision = Precision(terms[0], terms[1], np.inf, terms[2:], units if len(units) else None)
        check_panel_size(precision.bytes, self.max_gb)
        return precision

    def time_weights(self, phi: float) -> Array:
        return np.array([[1, -phi, phi**2], [0, -1, 2 * phi]])[:, : 3 if self.periods.serial else 1]

    def _further_weights(self, lam: float, phi: float) -> Array:
        return np.outer(self.time_weights(phi)[0], [-lam, lam**2, 1]).ravel()[2:]

    def traces(self, inverse: Inverse) -> Array:
        traces = np.r_[inverse.linear, inverse.quadratic, inverse.further].reshape(-1, 3)
        traces[0, 2] += inverse.diagonal.sum()
        return traces[:, [2, 0, 1]]

    def add_own(self, errors: Array, values: Array) -> None:
        errors += apply(self._own, values)

    def own_part(self, errors: Array) -> Array:
        return apply(self._own_back, errors)

    def in_time(self, phi: Array | float, errors: Array) -> Array:
        return self.periods.own_weights(phi) * errors - phi * self.periods.earlier(errors)

    def back_in_time(self, phi: Array | float, shocks: Array) -> Array:
        later = shocks[..., self.periods.following] * ~self.periods.is_last
        return self.periods.own_weights(phi) * shocks - phi * later

    def time_slope(self, phi: float, errors: Array) -> Array:
        return -self.periods.earlier(errors) - self.periods.is_first * errors * phi / np.sqrt(
            1 - phi**2
        )

    def time_determinant(self, phi: float) -> tuple[float, float]:
        count = self.periods.n_units
        return count * np.log1p(-(phi**2)) / 2, -count * phi / (1 - phi**2)
