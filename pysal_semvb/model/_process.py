"""The spatial process: how the complete response gives independent errors e.

Every process has e = Ay - D beta - c, with A = I - lambda W. So the missing responses always have
precision M_uu / sigma², and only the design D and the offset c are the process's own.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._rows import apply


class Process(Protocol):
    """What the algorithms need to know of a process. Vectors lie along the last axis."""

    def errors(self, beta: Array, lam: Array, y: Array) -> tuple[Array, Array]:
        """Return e, and minus its derivative in lambda. `y` may be overwritten."""

    def filtered(self, lam: float, y: Array) -> Array:
        """Return D's columns and then Ay - c, one to a row."""

    def design_product(self, errors: Array, filtered_back: Array) -> Array:
        """Return D'e, given e and A'e."""


@dataclass(frozen=True)
class ErrorProcess:
    """The spatial error model, e = A(y - X beta)."""

    x: Array
    w: sparse.csr_array

    def errors(self, beta: Array, lam: Array, y: Array) -> tuple[Array, Array]:
        y -= beta @ self.x.T
        lagged = apply(self.w, y)
        y -= lam * lagged
        return y, lagged

    def filtered(self, lam: float, y: Array) -> Array:
        rows = np.empty((self.x.shape[1] + 1, len(y)))
        rows[:-1], rows[-1] = self.x.T, y
        for row in rows:
            row -= lam * (self.w @ row)
        return rows

    def design_product(self, errors: Array, filtered_back: Array) -> Array:
        return filtered_back @ self.x
