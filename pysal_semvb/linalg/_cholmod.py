"""The optional CHOLMOD back end, as shipped in cvxopt's wheels."""

import ctypes
import sys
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
# The major version whose structures `_BlockSolver` has been run against: that of Linux's wheels.
KNOWN_CHOLMOD = 3


class Cholmod:
    """Supernodal LL' factor: fastest when there is much fill, or many right-hand sides."""

    def __init__(self, upper: sparse.csc_array) -> None:
        columns = np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
        self._upper = cvxopt.spmatrix(
            1.0, cvxopt.matrix(upper.indices.astype(np.int64)), cvxopt.matrix(columns), upper.shape
        )
        with _supernodal():
            self._factor = cholmod.symbolic(self._upper, uplo="U")

    def refactor(self, values: Array) -> Array:
        self._upper.V = cvxopt.matrix(values)
        with _supernodal():
            cholmod.numeric(self._upper, self._factor)
            return np.asarray(cholmod.diag(self._factor)).ravel() ** 2

    def solve(self, rows: Array) -> Array:
        return self.solve_with(_block_solver() if len(rows) > 1 else None, rows)

    def solve_with(self, solver: "_BlockSolver | None", rows: Array) -> Array:
        """Solve through the library itself or, without `solver`, through cvxopt."""
        with _LOCK:
            if solver is not None:
                return solver.solve(self._factor, rows)
            columns = cvxopt.matrix(rows.T)
            cholmod.solve(self._factor, columns)
        return np.asarray(columns).T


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
    """Return the block solver on a build that we know, once it has matched cvxopt's own solve."""
    library = _known_library()
    if library is None:
        return None
    upper = sparse.csc_array(np.triu(np.ones((3, 3)) + np.diag([1.0, 2.0, 4.0])))
    trial, solver, rows = Cholmod(upper), _BlockSolver(library), np.arange(6.0).reshape(2, 3)
    trial.refactor(upper.data)
    try:
        agrees = np.allclose(trial.solve_with(solver, rows), trial.solve_with(None, rows))
    except (ValueError, MemoryError):  # The factor's capsule has another name, or was refused.
        return None
    return solver if agrees else None


def _known_library() -> ctypes.CDLL | None:
    """Return CHOLMOD where calling into it is known to be safe. A wrong guess would crash."""
    wide = ctypes.sizeof(ctypes.c_void_p) == 8
    if not (sys.platform == "linux" and wide and cvxopt.__version__.startswith("1.3.")):
        return None
    library = ctypes.CDLL(cholmod.__file__)
    needed = ("version", "start", "solve2", "free_dense")
    if not all(hasattr(library, f"cholmod_l_{name}") for name in needed):
        return None
    version = (ctypes.c_int * 3)()
    library.cholmod_l_version(version)
    return library if version[0] == KNOWN_CHOLMOD else None
