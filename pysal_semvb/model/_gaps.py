"""How unknown responses enter the errors of one period, which is the same in every process."""

from contextlib import AbstractContextManager

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._filter import filter_weights
from ..linalg._precision import Factor, Precision
from ..linalg._rows import apply


class GapColumns:
    """A_u, the leading columns of A = I - lambda W, given the `precision` M_uu = A_u'A_u."""

    def __init__(self, w: sparse.csr_array, precision: Precision) -> None:
        self.precision, self.size, self.rows = precision, precision.size, slice(precision.size)
        self.columns = w[:, self.rows]
        self.transposed = self.columns.T.tocsr()

    def factorised(self, lam: float) -> AbstractContextManager[Factor]:
        """Lend the factor of M_uu."""
        return self.precision.factorised(filter_weights(lam))

    def lag_back(self, values: Array) -> Array:
        """Return W_u' v."""
        return apply(self.transposed, values)

    def spread(self, lam: Array | float, values: Array) -> Array:
        """Return A_u v, a value for every row."""
        result = apply(self.columns, values)
        result *= -lam
        result[..., self.rows] += values
        return result

    def gather(self, lam: Array | float, errors: Array) -> Array:
        """Return A_u' e, a value for each of these rows."""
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
