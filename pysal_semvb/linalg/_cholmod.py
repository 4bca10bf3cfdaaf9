"""The optional CHOLMOD back end, as shipped in cvxopt's wheels."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cvxopt
import numpy as np
from cvxopt import cholmod
from scipy import sparse

from .._types import Array

# One call into CHOLMOD at a time: its options are module-wide, and its BLAS is not thread-safe.
_LOCK = threading.Lock()


class Cholmod:
    """Supernodal LL' factor: fastest when there is much fill, or many right-hand sides."""

    def __init__(self, upper: sparse.csc_array) -> None:
        columns = np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
        self._upper = cvxopt.spmatrix(
            1.0, cvxopt.matrix(upper.indices.astype(np.int64)), cvxopt.matrix(columns), upper.shape
        )
        with _supernodal():
            self._factor = cholmod.symbolic(self._upper, uplo="U")

    def refactor(self, values: Array) -> None:
        self._upper.V = cvxopt.matrix(values)
        with _supernodal():
            cholmod.numeric(self._upper, self._factor)

    def solve(self, rows: Array) -> Array:
        with _LOCK:
            solver = _block_solver()
            if solver is not None and len(rows) > 1:
                return solver.solve(self._factor, rows)
            columns = cvxopt.matrix(rows.T)
            cholmod.solve(self._factor, columns)
        return np.asarray(columns).T

    def log_determinant(self) -> float:
        with _supernodal():
            return 2 * float(np.log(np.asarray(cholmod.diag(self._factor))).sum())


@contextmanager
def _supernodal() -> Iterator[None]:
    """Set the module-wide option that `cholmod.diag` needs, and put the user's back."""
    with _LOCK:
        saved = dict(cholmod.options)
        cholmod.options["supernodal"] = 2
        try:
            yield
        finally:
            cholmod.options.clear()
            cholmod.options.update(saved)


class _Dense(ctypes.Structure):
    """CHOLMOD's `cholmod_dense`: a column-major matrix."""

    _fields_ = (
        *((name, ctypes.c_size_t) for name in ("nrow", "ncol", "nzmax", "d")),
        *((name, ctypes.c_void_p) for name in ("x", "z")),
        *((name, ctypes.c_int) for name in ("xtype", "dtype")),
    )


class _BlockSolver:
    """CHOLMOD's own solve for many right-hand sides.

    cvxopt solves one column at a time, and so reads the whole factor from memory for each. The
    library underneath reads it once for all of them, which is several times faster.
    """

    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        # `cholmod_common` is opaque here; the buffer is several times its size in any release.
        self._common = ctypes.create_string_buffer(1 << 15)
        library.cholmod_l_start(self._common)
        self._capsule_pointer = ctypes.PYFUNCTYPE(
            ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p
        )(("PyCapsule_GetPointer", ctypes.pythonapi))

    def solve(self, factor: Any, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows, dtype=float)
        solved = np.empty_like(rows)
        given, result = (
            _Dense(*rows.shape[::-1], rows.size, rows.shape[1], array.ctypes.data, None, 1, 0)
            for array in (rows, solved)
        )
        workspaces = [ctypes.c_void_p(), ctypes.c_void_p()]
        # A result of the right shape is written in place, so CHOLMOD never frees our array.
        succeeded = self._library.cholmod_l_solve2(
            0,
            ctypes.c_void_p(self._capsule_pointer(factor, b"CHOLMOD FACTOR D U")),
            ctypes.byref(given),
            None,
            ctypes.byref(ctypes.pointer(result)),
            None,
            *map(ctypes.byref, workspaces),
            self._common,
        )
        for workspace in workspaces:
            self._library.cholmod_l_free_dense(ctypes.byref(workspace), self._common)
        if not succeeded:
            raise MemoryError("CHOLMOD ran out of memory while solving.")
        return solved


@cache
def _block_solver() -> _BlockSolver | None:
    """Return the block solver, or None for a build that we do not know or cannot call into."""
    library = ctypes.CDLL(cholmod.__file__)
    known = cvxopt.__version__.startswith("1.3.") and ctypes.sizeof(ctypes.c_void_p) == 8
    return _BlockSolver(library) if known and hasattr(library, "cholmod_l_solve2") else None
