"""What the rows whose signal is unknown see of the latent values z."""

import numpy as np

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
        first, second = self.design.indices[one], self.design.indices[other]
        self._rows, self._places = np.concatenate(rows), precision.places(first, second)
        self._products = self.design.data[one] * self.design.data[other]
        self._in_both_triangles = self._products * (1 + (one != other))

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
        np.add.at(values, self._places, self._products * precisions[self._rows])

    def variances(self, inverse: Array) -> Array:
        """Return the signals', given the entries of z's covariance."""
        parts = self._in_both_triangles * inverse[self._places]
        return np.bincount(self._rows, parts, self.design.shape[0]).astype(float, copy=False)
