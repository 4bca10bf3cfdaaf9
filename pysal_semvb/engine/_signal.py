"""What the rows whose signal is unknown see of the latent values z."""

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import Precision
from ..terms._field import Field


class SignalDesign:
    """A row's signal, less its origin, is ``design @ z + dense @ (beta, 1)``.

    Where the signals are tied, they are the last entries of z, and `dense` has no columns.
    """

    def __init__(self, field: Field, precision: Precision, n_rows: int) -> None:
        self._field, self.design = field, field.design(n_rows)
        # Each pair of values that a row sees is an entry of the precision.
        starts, lengths = self.design.indptr[:-1], np.diff(self.design.indptr)
        pairs = [(a, b) for a in range(lengths.max(initial=1)) for b in range(a + 1)]
        rows = [np.flatnonzero(lengths > a) for a, _ in pairs]
        one, other = (
            np.concatenate(
                [starts[own] + pair[side] for own, pair in zip(rows, pairs, strict=True)]
            )
            for side in (0, 1)
        )
        entries = np.concatenate(rows), precision.places(*self.design.indices[[one, other],])
        products, shape = (
            self.design.data[one] * self.design.data[other],
            (n_rows, precision.pattern.nnz),
        )
        self._products = sparse.csr_array((products, entries), shape).T
        self._both_triangles = sparse.csr_array((products * (1 + (one != other)), entries), shape)

    def dense(self, origin: Array) -> Array:
        """Return that part, given the rows' origins."""
        n_rows, field = self.design.shape[0], self._field
        return np.empty((n_rows, 0)) if field.is_tied else np.c_[field.x, -origin][:n_rows]

    def of(self, z: Array, dense: Array, coefficients: Array) -> Array:
        """Return the signals, for z and (beta, 1) as columns."""
        if self._field.is_tied:
            return z[self._field.n_shared :]
        return np.asarray(self.design @ z + dense @ coefficients)

    def precision(self, precisions: Array) -> Array:
        """Return what factors with these precisions on the signals add to the entries of z's."""
        return np.asarray(self._products @ precisions)

    def variances(self, inverse: Array) -> Array:
        """Return the signals', given the entries of z's covariance."""
        return np.asarray(self._both_triangles @ inverse)
