"""How unknown responses enter the errors, which is the same in every process."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import Factor, Inverse, Precision, precision_terms
from ..linalg._rows import apply


class GapColumns:
    """A_u, the columns of A = I - lambda W for the first `size` units, and M_uu = A_u'A_u.

    A factor of M_uu that would take more than `max_gb` is refused. The methods that take `phi`
    are the seam for a panel's filter in time, of which one period has none. `variances` are those
    of the priors of any unit effects, which follow the units among the unknown values.
    """

    def __init__(self, w: sparse.csr_array, size: int, max_gb: float) -> None:
        self.w, self.size, self.rows, self.max_gb = w, size, slice(size), max_gb
        self.columns = w[:, :size]
        self.transposed, self.variances = self.columns.T.tocsr(), np.empty(0)

    def resized(self, size: int, effects: bool = True) -> "GapColumns":
        """Return the same for another number of units, with or without any effects."""
        return GapColumns(self.w, size, self.max_gb)

    @cached_property
    def precision(self) -> Precision:
        """M_uu."""
        return Precision(*precision_terms(self.w, self.size), self.max_gb)

    def factorised(
        self, lam: float, phi: float, extra: Array | None
    ) -> AbstractContextManager[Factor]:
        """Lend the precision's factor, with a further diagonal."""
        return self.precision.factorised(lam, extra, further=self._further_weights(lam, phi))

    def _further_weights(self, lam: float, phi: float) -> Array:
        return np.empty(0)

    def time_weights(self, phi: float) -> Array:
        """Return the (2, t) weights of the precision's terms in time, and their slopes in phi."""
        return np.array([[1.0], [0.0]])

    def traces(self, inverse: Inverse) -> Array:
        """Return the (t, 3) traces, by term in time and then by that of 1, -lambda and lambda²."""
        return np.array([[inverse.diagonal.sum(), inverse.linear, inverse.quadratic]])

    def time_determinant(self, phi: float) -> tuple[float, float]:
        """Return the log-determinant of the filter in time, and its slope in phi."""
        return 0.0, 0.0

    def in_time(self, phi: Array | float, errors: Array) -> Array:
        """Return the shocks behind each row of errors."""
        return errors

    def back_in_time(self, phi: Array | float, shocks: Array) -> Array:
        """Apply the transpose of `in_time`."""
        return shocks

    def time_slope(self, phi: float, errors: Array) -> Array:
        """Return the derivative of `in_time` in phi."""
        return 0 * errors

    def add_own(self, errors: Array, values: Array) -> None:
        """Add to each row of errors what the unknown values add to them at lambda = 0."""
        errors[..., self.rows] += values

    def own_part(self, errors: Array) -> Array:
        """Apply the transpose of `add_own`."""
        return errors[..., self.rows]

    def lag(self, values: Array) -> Array:
        """Return W_u v."""
        return apply(self.columns, values)

    def lag_back(self, values: Array) -> Array:
        """Return W_u' v."""
        return apply(self.transposed, values)

    def spread(self, lam: Array | float, values: Array, phi: float = 0.0) -> Array:
        """Return A_u v, a value for every unit."""
        result = self.lag(values)
        result *= -lam
        self.add_own(result, values)
        return self.in_time(phi, result)

    def gather(self, lam: Array | float, errors: Array, phi: float = 0.0) -> Array:
        """Return A_u' e, a value for each of these units."""
        errors = self.back_in_time(phi, errors)
        result = self.lag_back(errors)
        result *= -lam
        result += self.own_part(errors)
        return result

    def project_off(self, lam: float, factor: Factor, rows: Array) -> None:
        """Take from each of the (r, n) `rows` its regression on A_u, given M_uu's factor."""
        # With a row for each unit, one pass over W serves all r vectors.
        columns = np.ascontiguousarray(rows.T)
        gathered = self.transposed @ columns
        gathered *= -lam
        gathered += columns[self.rows]
        loadings = factor.solve_columns(gathered)
        columns[self.rows] -= loadings
        loadings *= lam
        columns += self.columns @ loadings
        rows[:] = columns.T
