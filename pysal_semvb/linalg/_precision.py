"""Sparse matrices that are polynomials in lambda, with their factors."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._types import Array
from ._cholesky import Cholesky
from ._pattern import upper_triangles
from ._symbolic import Analysis, analyse
from ._threads import in_threads, tasks_at_once

# Values of lambda that agree to this many decimals differ by rounding alone.
LAMBDA_DIGITS = 13


class Inverse(NamedTuple):
    """An inverse's (size,) diagonal, and the traces of its products with the terms."""

    diagonal: Array
    linear: float
    quadratic: float
    further: Array


class Factor:
    """The factor of one matrix, for as long as its ``with`` block lasts.

    Threads may share it to solve, but not to invert.
    """

    def __init__(self, cholesky: Cholesky, precision: "Precision") -> None:
        self._cholesky, self._precision = cholesky, precision
        self.size, self.log_determinant = precision.size, cholesky.log_determinant

    def solve(self, rows: Array) -> Array:
        """Solve for one (size,) vector, or for each row of an (r, size) stack."""
        solved = self._cholesky.solve(np.atleast_2d(rows).T)
        return np.ascontiguousarray(solved.T).reshape(rows.shape)

    def solve_columns(self, columns: Array) -> Array:
        """Solve for each column of a (size, r) array, which needs no transposing."""
        return self._cholesky.solve(columns)

    def correlate(self, noise: Array) -> Array:
        """Turn (size, r) standard normals into r draws whose covariance is the inverse."""
        return self._cholesky.correlate(noise)

    def selected_inverse(self) -> Array:
        """Return the inverse's entries on the precision's `pattern`. This overwrites the factor."""
        return self._cholesky.selected_inverse()

    def invert(self) -> Inverse:
        """Return the inverse's diagonal and traces. This overwrites the factor."""
        return self._precision.summarise(self.selected_inverse())

    def close(self) -> None:
        """Let go of the storage, so that a late use fails and cannot read another matrix."""
        del self._cholesky


class Precision:
    """The matrices ``I - lam * linear + lam**2 * quadratic + diag(extra)``, on one pattern.

    The pattern is analysed once, on first use, for all threads. Storage for a factor is lent to
    one owner at a time, and then reused.

    Parameters
    ----------
    linear, quadratic : (size, size) sparse arrays
        The terms, which are symmetric.
    max_gb
        A factor that would be larger is refused with a ValueError.
    further : list of (size, size) sparse arrays
        More symmetric terms, whose weights `factorised` is given.
    groups : (size,) array, optional
        Labels of rows that may be best eliminated together, as a unit's periods are.
    """

    def __init__(
        self,
        linear: sparse.sparray,
        quadratic: sparse.sparray | None = None,
        max_gb: float = np.inf,
        further: Sequence[sparse.sparray] = (),
        groups: Array | None = None,
    ) -> None:
        self.size, self.max_gb, self._groups = linear.shape[0], max_gb, groups
        self.pattern, self._terms = upper_triangles(
            [linear] if quadratic is None else [linear, quadratic, *further]
        )
        self._on_diagonal = self.pattern.indptr[1:] - 1
        self._diagonals = np.zeros((2 + len(further), self.size))
        self._diagonals[: len(self._terms)] = self._terms[:, self._on_diagonal]
        self._analysis: Analysis | None = None
        self._lock = threading.Lock()
        # Storage that nobody owns, with the weights of the matrix whose factor it still holds.
        self._idle: list[tuple[Cholesky, tuple[float, ...] | None]] = []

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is large and can be made again, and the lock."""
        return {**vars(self), "_analysis": None, "_idle": [], "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @property
    def analysis(self) -> Analysis:
        """The symbolic analysis."""
        with self._lock:
            if self._analysis is None:
                self._analysis = analyse(self.pattern, self.max_gb, self._groups)
            return self._analysis

    @property
    def bytes(self) -> int:
        """The exact size of one factor with its work space."""
        return self.analysis.bytes

    def release(self) -> None:
        """Free the storage that is not lent out. The analysis is kept."""
        self._idle.clear()

    @contextmanager
    def factorised(
        self,
        lam: float,
        extra: Array | None = None,
        *,
        square: float | None = None,
        further: Iterable[float] = (),
    ) -> Iterator[Factor]:
        """Lend the factor at `lam`. `square` stands in for ``lam**2``, if given."""
        weights = (-lam, lam**2 if square is None else square, *further)
        wanted = weights if extra is None else None
        try:
            # `pop` is atomic, so two threads never get the same storage.
            cholesky, held = self._idle.pop()
        except IndexError:
            cholesky, held = Cholesky(self.analysis), None
        if wanted is None or wanted != held:
            diagonal = np.ones(self.size) if extra is None else np.add(extra, 1, dtype=float)
            cholesky.factorise(np.dot(weights[: len(self._terms)], self._terms), diagonal)
        factor = Factor(cholesky, self)
        try:
            yield factor
        finally:
            factor.close()
        # After an error, other threads may still be solving, so the storage is not reused.
        self._idle.append((cholesky, wanted if cholesky.holds_factor else None))

    def log_determinant(
        self, lam: float, extra: Array | None = None, *, square: float | None = None
    ) -> float:
        """Return the log-determinant of one of the matrices."""
        with self.factorised(lam, extra, square=square) as factor:
            return factor.log_determinant

    def summarise(self, entries: Array) -> Inverse:
        """Return the diagonal and the traces of an inverse with these entries on `pattern`."""
        diagonal = entries.take(self._on_diagonal)
        # Each entry off the diagonal stands for two.
        traces = -(self._diagonals @ diagonal)
        traces[: len(self._terms)] += 2 * (self._terms @ entries)
        return Inverse(diagonal, float(traces[0]), float(traces[1]), traces[2:])


def precision_terms(w: sparse.csr_array, size: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the two terms of the leading block of M = (I - lam W)'(I - lam W)."""
    columns = w[:, :size]
    corner = columns[:size]
    linear = (corner + corner.T).tocsr()
    if w.nnz > w.shape[0] ** 2 / 4:
        # W is as good as dense already, and a sparse product would take minutes.
        dense = columns.toarray()
        return linear, sparse.csr_array(dense.T @ dense)
    return linear, columns.T.tocsr() @ columns


class LogDeterminant:
    """Exact values of log|I - lam W|, each computed once."""

    def __init__(self, w: sparse.csr_array, max_gb: float) -> None:
        self._scales: Array | None
        similar, self._scales = _similarity(w) or (None, None)
        self._w = w
        self._power = 0.5 if similar is None else 1.0
        linear, quadratic = precision_terms(w, w.shape[0]) if similar is None else (similar, None)
        self._matrix = Precision(linear, quadratic, max_gb)
        self._known: dict[float, float] = {}

    def __call__(self, lam: float) -> float:
        """Return the log-determinant at `lam`."""
        if lam not in self._known:
            self._known[lam] = self._power * self._matrix.log_determinant(lam)
        return self._known[lam]

    def at(self, lams: Iterable[float]) -> Array:
        """Return it at several values, in threads where the map is large enough."""
        return np.array(in_threads(self, lams, tasks_at_once(self._matrix.size, self.bytes)))

    @property
    def bytes(self) -> int:
        """The exact size of one factor with its work space."""
        return self._matrix.bytes

    def release(self) -> None:
        """Free the factor's storage. The analysis and the known values are kept."""
        self._matrix.release()

    @property
    def known(self) -> list[float]:
        """The values of lambda at which it costs nothing, sorted so that threads change nothing."""
        return sorted(self._known)

    def solve(self, lam: float, rows: Array) -> Array:
        """Return inverse(I - lam W) times each row, from the same factor."""
        # Estimates of lambda that differ by rounding alone then share one factorisation.
        lam = round(lam, LAMBDA_DIGITS)
        with self._matrix.factorised(lam) as factor:
            if self._scales is None:
                return factor.solve(rows - lam * (rows @ self._w))
            return factor.solve(rows / self._scales) * self._scales


def _similarity(w: sparse.csr_array) -> tuple[sparse.csr_array, Array] | None:
    """Return a symmetric S and scales s with W = diag(s) S / diag(s), if there are any."""
    w, flipped = w.sorted_indices(), w.T.tocsr()
    if not (
        np.array_equal(w.indptr, flipped.indptr) and np.array_equal(w.indices, flipped.indices)
    ):
        return None
    if (np.sign(w.data) != np.sign(flipped.data)).any():
        return None
    gaps = w.copy()
    gaps.data = np.log(np.abs(w.data)) - np.log(np.abs(flipped.data))
    scales = _integrate_over_forest(w, gaps)
    implied = np.repeat(scales, np.diff(w.indptr)) - scales[w.indices]
    if not np.allclose(gaps.data, implied, rtol=0, atol=1e-9):
        return None
    w.data = w.data * np.exp(-gaps.data / 2)
    return w, np.exp(scales / 2)


def _integrate_over_forest(graph: sparse.csr_array, gaps: sparse.csr_array) -> Array:
    """Return levels whose differences equal `gaps` along a spanning forest of the graph."""
    n = graph.shape[0]
    roots = np.unique(connected_components(graph, connection="strong")[1], return_index=True)[1]
    # One extra node above every root lets a single search cover all components.
    indices = np.append(graph.indices, roots).astype(graph.indices.dtype)
    starts = np.append(graph.indptr, len(indices)).astype(indices.dtype)
    joined = sparse.csr_array((np.ones(len(indices)), indices, starts), shape=(n + 1, n + 1))
    parent = breadth_first_order(joined, n)[1][:n]
    parent[roots] = roots
    levels = gaps[np.arange(n), parent]
    while (parent != parent[parent]).any():
        levels, parent = levels + levels[parent], parent[parent]
    return levels
