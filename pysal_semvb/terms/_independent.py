"""Values that are independent of each other."""

import numpy as np
from scipy import sparse

from .._types import Array
from ._structure import Structure


class Independent(Structure):
    """Each of `size` values has its own known variance, which by default is one."""

    def __init__(self, size: int, variances: Array | float = 1.0) -> None:
        self.size, self._precisions = size, np.ones(size) / variances

    def pieces(self) -> list[sparse.sparray]:
        return [sparse.diags_array(self._precisions)]

    def weights(self) -> Array:
        return np.ones(1)

    def log_determinant(self) -> float:
        return float(np.log(self._precisions).sum())

    def shocks(self, rows: Array, *values: float) -> Array:
        return rows * np.sqrt(self._precisions)
