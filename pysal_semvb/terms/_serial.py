"""A stationary AR(1) in time: u(t) = phi u(t - 1) + e(t), whose shocks e have variance one."""

import numpy as np
from scipy import sparse

from .._types import Array
from ..parameters._hyperparameters import Correlation
from ._structure import Filter


class Serial(Filter):
    """The values of `size` periods. Without a `phi` they are independent, and have one piece."""

    def __init__(self, size: int, phi: Correlation | None = None) -> None:
        self.size, self.hyperparameters = size, () if phi is None else (phi,)
        self._n_pieces = 1 + 2 * len(self.hyperparameters)
        self._earlier = sparse.eye_array(size, k=-1, format="csr")
        self._first = sparse.csr_array(([1.0], ([0], [0])), (size, size))

    def pieces(self) -> list[sparse.sparray]:
        inner = self._earlier.T @ self._earlier - self._first
        pieces = [sparse.eye_array(self.size), self._earlier + self._earlier.T, inner]
        return pieces[: self._n_pieces]

    def weights(self, phi: float = 0.0) -> Array:
        return np.array([1, -phi, phi**2])[: self._n_pieces]

    def log_determinant(self, phi: float = 0.0) -> float:
        return float(np.log1p(-(phi**2)))

    def root(self, coefficient: float) -> sparse.csr_array:
        # The first period's value has the stationary variance.
        shrunk = (1 - np.sqrt(1 - coefficient**2)) * self._first
        return sparse.eye_array(self.size, format="csr") - shrunk - coefficient * self._earlier

    def root_slope(self, coefficient: float) -> sparse.csr_array:
        return self._earlier + coefficient / np.sqrt(1 - coefficient**2) * self._first

    def solve(self, coefficient: float, rows: Array) -> Array:
        values = rows.copy()
        values[:, 0] /= np.sqrt(1 - coefficient**2)
        for period in range(1, self.size):
            values[:, period] += coefficient * values[:, period - 1]
        return values


class MarginalSerial(Serial):
    """The values themselves have variance one, which the data fix better than the shocks'.

    Its filter's methods are still those of `Serial`, and so are right up to a factor.
    """

    def weights(self, phi: float = 0.0) -> Array:
        return super().weights(phi) / (1 - phi**2)

    def log_determinant(self, phi: float = 0.0) -> float:
        return (1 - self.size) * super().log_determinant(phi)

    def shocks(self, rows: Array, *values: float) -> Array:
        return super().shocks(rows, *values) / np.sqrt(1 - sum(values) ** 2)
