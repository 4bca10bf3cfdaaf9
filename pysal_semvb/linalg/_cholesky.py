"""The sparse Cholesky factor of a matrix whose pattern has been analysed."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._types import Array
from . import _frontal
from ._lanes import TRUNK
from ._products import COLUMNS_AT_ONCE, by_columns
from ._symbolic import Analysis
from ._threads import in_threads

Result = TypeVar("Result")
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
        self._shared = analysis.trunk_rows
        self._size, self._n_entries = int(self._fronts.width.sum()), len(self._fronts.entries)
        self._panels, front, self._stack = map(np.zeros, analysis.storage)
        self._rooms = front, front[analysis.tallest[0] ** 2 :], front
        self._upwards = analysis.lanes
        self._downwards = [each[::-1].copy() for each in analysis.lanes]
        self.log_determinant, self.holds_factor = np.nan, False

    def _in_lanes(self, work: Callable[[int], Result]) -> list[Result]:
        return in_threads(work, range(TRUNK)) if len(self._upwards[0]) else []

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

        def work(lane: int) -> float:
            own = self._fronts, self._upwards[lane], self._rooms[lane]
            return _frontal.factorise(*own, values, diagonal, self._panels, self._stack)

        self.log_determinant = sum(self._in_lanes(work)) + work(TRUNK)
        self.holds_factor = not np.isnan(self.log_determinant)
        if not self.holds_factor:
            raise FactorisationError

    def solve(self, columns: Array) -> Array:
        """Return the solution for each column of a (size, r) array."""
        if columns.shape[-1] <= COLUMNS_AT_ONCE:  # That saves a copy.
            return self._solve(columns)
        found = np.empty(columns.shape)

        def work(block: slice) -> None:
            found[:, block] = self._solve(columns[:, block])

        by_columns(work, columns.shape[1])
        return found

    def _solve(self, columns: Array) -> Array:
        x = self._with_copies(columns)
        work = partial(
            self._substitute,
            x,
            self._upwards,
            _frontal.solve_vector_forward,
            _frontal.solve_forward,
        )
        self._in_lanes(work)
        x[self._shared] += x[self._size :]
        work(TRUNK)
        return self._backward(x)

    def correlate(self, noise: Array) -> Array:
        """Return inverse(L') times a (size, r) array."""
        return self._backward(self._with_copies(noise))

    def _backward(self, x: Array) -> Array:
        work = partial(
            self._substitute,
            x,
            self._downwards,
            _frontal.solve_vector_backward,
            _frontal.solve_backward,
        )
        work(TRUNK)
        x[self._size :] = x[self._shared]
        self._in_lanes(work)
        return x[: self._size]

    def _substitute(
        self, x: Array, lanes: list[Array], for_one: Any, for_many: Any, lane: int
    ) -> None:
        if (count := x.shape[1]) == 1:
            for_one(self._fronts, lanes[lane], self._panels, x.ravel())
        else:
            room = np.empty(self._tallest[lane] * count)  # Other threads may be solving too.
            for_many(self._fronts, lanes[lane], room, self._panels, x.ravel(), count)

    def selected_inverse(self) -> Array:
        """Return the inverse's (n_entries,) values on the pattern, and use up the factor."""
        self._require_factor()
        self.holds_factor, inverse = False, np.empty(self._n_entries)

        def work(lane: int) -> None:
            own = self._fronts, self._downwards[lane], self._rooms[lane]
            _frontal.invert(*own, self._panels, self._stack, inverse)

        work(TRUNK)
        self._in_lanes(work)
        return inverse

    def _with_copies(self, columns: Array) -> Array:
        """Return a copy to solve in, followed by zeros for the second lane's rows of the trunk."""
        self._require_factor()
        if columns.ndim != 2 or len(columns) != self._size:
            raise ValueError(f"Expected columns of length {self._size}, not {columns.shape}.")
        x = np.empty((self._size + len(self._shared), columns.shape[1]))
        x[: self._size], x[self._size :] = columns, 0
        return x

    def _require_factor(self) -> None:
        if not self.holds_factor:
            raise RuntimeError("There is no factor to use: inverting overwrites it.")
