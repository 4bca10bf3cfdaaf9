"""Sparse Cholesky factors that analyse a pattern once and refactor it many times."""

import threading
from importlib.util import find_spec
from typing import Protocol

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._types import Array

# Below this size of connected block there is too little fill for supernodes to pay.
SUPERNODAL_BLOCK = 1000


class Cholesky(Protocol):
    """The factor of a positive definite matrix whose pattern never changes."""

    def refactor(self, values: Array) -> None:
        """Factorise the matrix whose upper triangle holds `values`, in CSC order."""

    def solve(self, rows: Array) -> Array:
        """Solve for each row of a 2-D array."""

    def log_determinant(self) -> float:
        """Return the log-determinant of the matrix."""


class Qdldl:
    """Simplicial LDL' factor: always installed, and fastest when there is little fill."""

    def __init__(self, upper: sparse.csc_array) -> None:
        self._upper = sparse.csc_matrix(upper, dtype=float, copy=True)
        self._solver: qdldl.Solver = None
        self._workspace_lock = threading.Lock()

    def refactor(self, values: Array) -> None:
        self._upper.data[:] = values
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
        elif values.size:
            self._solver = qdldl.Solver(self._upper, upper=True)

    def solve(self, rows: Array) -> Array:
        solved = np.empty(rows.shape)
        if rows.size:
            with self._workspace_lock:
                for target, row in zip(solved, rows, strict=True):
                    target[:] = self._solver.solve(row)
        return solved

    def log_determinant(self) -> float:
        if self._solver is None:
            return 0.0
        pivots = self._solver.factors()[1]
        if not (pivots > 0).all():
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        return float(np.log(pivots).sum())


def analyse(upper: sparse.csc_array) -> Cholesky:
    """Return the faster installed back end for this upper-triangular pattern."""
    if find_spec("cvxopt") is not None and _typical_block(upper) > SUPERNODAL_BLOCK:
        from ._cholmod import Cholmod

        return Cholmod(upper)
    return Qdldl(upper)


def _typical_block(upper: sparse.csc_array) -> float:
    """Return the size of the connected block that holds a random row."""
    sizes = np.bincount(connected_components(upper.T, directed=False)[1]).astype(float)
    return float(sizes @ sizes / max(upper.shape[0], 1))
