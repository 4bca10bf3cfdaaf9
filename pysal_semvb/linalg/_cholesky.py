"""The sparse Cholesky factor of a matrix whose pattern has been analysed."""

import numpy as np

from .._types import Array
from . import _frontal
from ._symbolic import Analysis

NOT_DEFINITE = (
    "The spatial filter is singular to working precision at a value that the fit tried. "
    "Row-standardise w, or cap its largest weights, and look for a spatial trend that x leaves "
    "out."
)


class FactorisationError(np.linalg.LinAlgError, ArithmeticError):
    """A matrix that had to be positive definite was not."""

    def __init__(self, message: str = NOT_DEFINITE) -> None:
        super().__init__(message)


class Cholesky:
    """Storage for one factor at a time. Threads may solve at once, but do nothing else at once.

    Rows keep the matrix's own numbering throughout. Kernels check no bounds, so shapes are checked
    here.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._fronts, self._tallest = analysis.fronts, analysis.tallest
        self._size, self._n_entries = int(self._fronts.width.sum()), len(self._fronts.entries)
        self._panels, self._front, self._stack = map(np.zeros, analysis.storage)
        self.log_determinant, self.holds_factor = np.nan, False

    def factorise(self, values: Array, diagonal: Array) -> None:
        """Factorise a matrix, or raise a FactorisationError.

        Parameters
        ----------
        values : (n_entries,) array
            The upper triangle, in the order of the pattern's data.
        diagonal : (size,) array
            What to add to its diagonal.
        """
        if (values.shape, diagonal.shape) != ((self._n_entries,), (self._size,)):
            raise ValueError("The values do not match the pattern that was analysed.")
        self.log_determinant = _frontal.factorise(
            self._fronts, values, diagonal, self._panels, self._front, self._stack
        )
        self.holds_factor = not np.isnan(self.log_determinant)
        if not self.holds_factor:
            raise FactorisationError

    def solve(self, columns: Array) -> Array:
        """Return the solution for each column of a (size, r) array."""
        x, work = self._prepare(columns)
        if x.shape[1] == 1:
            _frontal.solve_vector(self._fronts, self._panels, x.ravel())
        else:
            _frontal.solve_forward(self._fronts, self._panels, x.ravel(), x.shape[1], work)
            _frontal.solve_backward(self._fronts, self._panels, x.ravel(), x.shape[1], work)
        return x

    def correlate(self, noise: Array) -> Array:
        """Return inverse(L') times a (size, r) array."""
        x, work = self._prepare(noise)
        _frontal.solve_backward(self._fronts, self._panels, x.ravel(), x.shape[1], work)
        return x

    def selected_inverse(self) -> Array:
        """Return the inverse's (n_entries,) values on the pattern, and use up the factor."""
        self._require_factor()
        self.holds_factor, inverse = False, np.empty(self._n_entries)
        _frontal.invert(self._fronts, self._panels, self._front, self._stack, inverse)
        return inverse

    def _prepare(self, columns: Array) -> tuple[Array, Array]:
        """Return a copy to solve in, and work space that no other thread has."""
        self._require_factor()
        if columns.ndim != 2 or len(columns) != self._size:
            raise ValueError(f"Expected columns of length {self._size}, not {columns.shape}.")
        return np.array(columns, float, order="C"), np.empty(self._tallest * columns.shape[1])

    def _require_factor(self) -> None:
        if not self.holds_factor:
            raise RuntimeError("There is no factor to use: inverting overwrites it.")
