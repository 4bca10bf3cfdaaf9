"""What the rows whose signal is unknown see of the latent values z."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import Precision
from ..terms._field import Field


class Pairs(NamedTuple):
    """The pairs of a matrix's entries that share one of its `rows`, each entry with itself too.

    A factor on a row's product with z adds to the precision at their `places`.
    """

    one: Array
    other: Array
    rows: Array
    places: Array


def pairs_in_rows(matrix: sparse.csr_array, precision: Precision) -> Pairs:
    """Return those of a matrix that acts on z."""
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    counts = np.arange(1, matrix.nnz + 1) - matrix.indptr[rows]
    one = np.arange(matrix.nnz).repeat(counts)
    other = one + np.arange(1, len(one) + 1) - counts.cumsum()[one]
    return Pairs(one, other, rows[one], precision.places(*matrix.indices[np.array([one, other])]))


class SignalDesign:
    """A row's signal, less its origin, is ``design @ z + dense @ (beta, 1)``.

    Where the signals are tied, they are the last entries of z, and `dense` has no columns.
    """

    def __init__(self, field: Field, precision: Precision, n_rows: int) -> None:
        self._field, self.design = field, field.design(n_rows)
        pairs = pairs_in_rows(self.design, precision)
        products = self.design.data[pairs.one] * self.design.data[pairs.other]
        starts = pairs.rows.searchsorted(np.arange(n_rows + 1))
        # A row for each signal, and a column for each entry of the precision's upper triangle.
        self._products = sparse.csr_array(
            (products, pairs.places, starts), (n_rows, precision.pattern.nnz)
        )
        self._by_entry, self._on_diagonal = self._products.T, precision.on_diagonal

    def dense(self, origin: Array) -> Array:
        """Return that part, given the rows' origins."""
        n_rows, field = self.design.shape[0], self._field
        return np.empty((n_rows, 0)) if field.is_tied else np.c_[field.x, -origin][:n_rows]

    def of(self, z: Array, dense: Array, coefficients: Array) -> Array:
        """Return the signals, for z and (beta, 1) as columns."""
        if self._field.is_tied:
            return z[self._field.n_shared :]
        return np.asarray(self.design @ z + dense @ coefficients)

    def add_precisions(self, precisions: Array, values: Array) -> None:
        """Add what factors with these precisions on the signals give the `values` of z's."""
        values += self._by_entry @ precisions

    def variances(self, inverse: Array) -> Array:
        """Return the signals', given the entries of z's covariance."""
        in_both_triangles = 2 * inverse
        in_both_triangles[self._on_diagonal] /= 2
        return np.asarray(self._products @ in_both_triangles)
