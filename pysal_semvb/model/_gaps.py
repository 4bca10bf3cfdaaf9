"""How unknown responses enter the errors, which is the same in every process."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import Factor, Precision, precision_terms
from ..linalg._rows import apply

# Up to this many entries of M_uu's triangle for each link of W_u, M_uu itself multiplies faster.
MOST_ENTRIES_PER_LINK = 2.5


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

    def multiply(self, lam: Array | float, values: Array) -> Array:
        """Return M_uu v."""
        if self._terms is None:
            return self.gather(lam, self.spread(lam, values))
        # Sparse products are quickest with a row for each unit.
        (linear, quadratic), columns, lam = (
            self._terms,
            np.ascontiguousarray(values.T),
            np.transpose(lam),
        )
        result = quadratic @ columns
        result *= lam
        result -= linear @ columns
        result *= lam
        result += columns
        return np.ascontiguousarray(result.T)

    @cached_property
    def _terms(self) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """M_uu's two terms, unless they have so many entries that A_u itself is quicker."""
        few = self.precision.pattern.nnz < MOST_ENTRIES_PER_LINK * self.columns.nnz
        return precision_terms(self.w, self.size) if few else None
