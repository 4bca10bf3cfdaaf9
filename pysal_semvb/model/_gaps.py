"""How unknown responses enter the errors, which is the same in every process."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import Factor, Precision, precision_terms
from ..linalg._rows import apply


class Gaps:
    """A_u, the columns of A = I - lambda W for the first `size` units, and M_uu = A_u'A_u.

    A factor of M_uu that would take more than `max_gb` is refused.
    """

    def __init__(self, w: sparse.csr_array, size: int, max_gb: float) -> None:
        self.w, self.size, self.rows, self.max_gb = w, size, slice(size), max_gb
        self.columns = w[:, :size]
        self.transposed = self.columns.T.tocsr()

    @cached_property
    def precision(self) -> Precision:
        """M_uu."""
        return Precision(*precision_terms(self.w, self.size), self.max_gb)

    def lag(self, values: Array) -> Array:
        """Return W_u v."""
        return apply(self.columns, values)

    def lag_back(self, values: Array) -> Array:
        """Return W_u' v."""
        return apply(self.transposed, values)

    def spread(self, lam: Array | float, values: Array) -> Array:
        """Return A_u v, a value for every unit."""
        result = self.lag(values)
        result *= -lam
        result[..., self.rows] += values
        return result

    def gather(self, lam: Array | float, errors: Array) -> Array:
        """Return A_u' e, a value for each of these units."""
        result = self.lag_back(errors)
        result *= -lam
        result += errors[..., self.rows]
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
