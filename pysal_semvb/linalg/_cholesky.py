"""Sparse Cholesky factors that analyse a pattern once and refactor it many times."""

from typing import Protocol

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._optional import has_cholmod
from .._types import Array

# Below this size of connected block there is too little fill for supernodes to pay.
SUPERNODAL_BLOCK = 1000
# Every diagonal entry here is at least one, so a smaller pivot is rounding error around zero.
LEAST_PIVOT = 1e-14
NOT_DEFINITE = (
    "The spatial filter is singular to working precision at a value that the fit tried. "
    "Row-standardise w, or cap its largest weights, and look for a spatial trend that x leaves "
    "out."
)


class Cholesky(Protocol):
    """The factor of a positive definite matrix whose pattern never changes."""

    def refactor(self, values: Array) -> Array:
        """Factorise the matrix whose upper triangle holds `values`, in CSC order.

        Returns D of LDL'. It may raise an ArithmeticError in place of a pivot that is not positive.
        """

    def solve(self, rows: Array) -> Array:
        """Solve for each row of a 2-D array. Several threads may do so at once."""


class Qdldl:
    """Simplicial LDL' factor: always installed, and fastest when there is little fill."""

    def __init__(self, upper: sparse.csc_array) -> None:
        self._upper = sparse.csc_matrix(upper, dtype=float, copy=True)
        self._solver: qdldl.Solver = None

    def refactor(self, values: Array) -> Array:
        if not values.size:
            return values
        self._upper.data[:] = values
        if self._solver is None:
            try:
                self._solver = qdldl.Solver(self._upper, upper=True)
            except RuntimeError as error:
                raise ArithmeticError(str(error)) from error
        else:
            # `update` ignores failure, which only the pivots show.
            self._solver.update(self._upper, upper=True)
        return self._solver.factors()[1]

    def solve(self, rows: Array) -> Array:
        solved = np.empty(rows.shape)
        if rows.size:
            for target, row in zip(solved, rows, strict=True):
                target[:] = self._solver.solve(row)
        return solved


class FactorisationError(np.linalg.LinAlgError, ArithmeticError):
    """A matrix that had to be positive definite was not, whichever back end found it."""

    def __init__(self, message: str = NOT_DEFINITE) -> None:
        super().__init__(message)


def factorise(cholesky: Cholesky, values: Array) -> float:
    """Refactor, and return the log-determinant. No solve ever sees a factor that failed."""
    try:
        pivots = cholesky.refactor(values)
    except ArithmeticError as error:
        raise FactorisationError from error
    if not ((pivots > LEAST_PIVOT) & (pivots < np.inf)).all():
        raise FactorisationError
    return float(np.log(pivots).sum())


def analyse(upper: sparse.csc_array) -> Cholesky:
    """Return the faster installed back end for this upper-triangular pattern."""
    if has_cholmod() and _typical_block(upper) > SUPERNODAL_BLOCK:
        from ._cholmod import Cholmod

        return Cholmod(upper)
    return Qdldl(upper)


def _typical_block(upper: sparse.csc_array) -> float:
    """Return the size of the connected block that holds a random row."""
    sizes = np.bincount(connected_components(upper.T, directed=False)[1]).astype(float)
    return float(sizes @ sizes / max(upper.shape[0], 1))
