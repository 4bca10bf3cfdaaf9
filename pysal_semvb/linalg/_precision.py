"""Sparse matrices that are polynomials in lambda, with their factors."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._types import Array
from ._banded import Band
from ._cholesky import Cholesky, analyse, factorise

# Values of lambda that agree to this many decimals differ by rounding alone.
LAMBDA_DIGITS = 13


class Factor:
    """The factor of one matrix, for as long as its ``with`` block lasts. Threads may share it."""

    def __init__(self, cholesky: Cholesky, log_determinant: float) -> None:
        self._cholesky, self.log_determinant = cholesky, log_determinant

    def solve(self, rows: Array) -> Array:
        """Solve for one vector, or for each row of a stack."""
        return self._cholesky.solve(np.atleast_2d(rows)).reshape(rows.shape)

    def close(self) -> None:
        """Let go of the storage, so that a late use fails and cannot read another matrix."""
        del self._cholesky


class Precision:
    """The matrices ``I - lam * linear + lam**2 * quadratic + diag(extra)``, on one pattern.

    Storage for a factor is dear to analyse, so it is lent to one owner at a time and then reused.
    """

    def __init__(self, linear: sparse.sparray, quadratic: sparse.sparray | None = None) -> None:
        # Real and imaginary parts put both terms on one pattern, and can never cancel.
        upper = sparse.triu(linear, format="csc") + sparse.eye_array(linear.shape[0], format="csc")
        if quadratic is not None:
            upper = upper + 1j * sparse.triu(quadratic, format="csc")
        upper.sort_indices()
        self._on_diagonal = upper.indptr[1:] - 1
        self._linear = upper.data.real.copy()
        self._linear[self._on_diagonal] = 0
        self._quadratic = upper.data.imag.copy()
        upper.data = np.ones(upper.nnz, dtype=bool)
        self.pattern = upper
        # Storage that nobody owns, with the weights and log-determinant of what it still holds.
        self._idle: list[tuple[Cholesky, tuple[float, float] | None, float]] = []

    def __getstate__(self) -> dict[str, object]:
        """Leave out the storage, which cannot be pickled."""
        return {**vars(self), "_idle": []}

    @contextmanager
    def factorised(
        self, lam: float, extra: Array | None = None, *, square: float | None = None
    ) -> Iterator[Factor]:
        """Lend the factor at `lam`. `square` stands in for ``lam**2``, if given."""
        square = lam**2 if square is None else square
        wanted = (lam, square) if extra is None else None
        try:
            # `pop` is atomic, so two threads never get the same storage.
            cholesky, held, determinant = self._idle.pop()
        except IndexError:
            cholesky, held, determinant = analyse(self.pattern), None, np.nan
        if wanted is None or wanted != held:
            determinant = factorise(cholesky, self._values(lam, square, extra))
        factor = Factor(cholesky, determinant)
        try:
            yield factor
        finally:
            factor.close()
        # After an error, other threads may still be solving, so the storage is not reused.
        self._idle.append((cholesky, wanted, determinant))

    def _values(self, lam: float, square: float, extra: Array | None) -> Array:
        values = self._quadratic * square
        values -= self._linear * lam
        values[self._on_diagonal] += 1 if extra is None else 1 + extra
        return values

    def diagonal(self, lam: float | Array) -> Array:
        """Return the diagonal without `extra`; a column of lambdas gives a row for each."""
        return 1 + lam**2 * self._quadratic[self._on_diagonal]

    @cached_property
    def band(self) -> Band:
        """The pattern as a band, which says what an exact `inverse_diagonal` costs."""
        return Band(self.pattern)

    def inverse_diagonal(self, lam: float, extra: Array | None = None) -> Array:
        """Return the diagonal of one matrix's inverse."""
        return self.band.inverse_diagonal(self._values(lam, lam**2, extra))

    def log_determinant(
        self, lam: float, extra: Array | None = None, *, square: float | None = None
    ) -> float:
        """Return the log-determinant of one of the matrices."""
        with self.factorised(lam, extra, square=square) as factor:
            return factor.log_determinant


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

    def __init__(self, w: sparse.csr_array) -> None:
        self._scales: Array | None
        similar, self._scales = _similarity(w) or (None, None)
        self._w = w
        self._power = 0.5 if similar is None else 1.0
        terms = precision_terms(w, w.shape[0]) if similar is None else (similar,)
        self._matrix = Precision(*terms)
        self._known: dict[float, float] = {}

    def __call__(self, lam: float) -> float:
        """Return the log-determinant at `lam`."""
        if lam not in self._known:
            self._known[lam] = self._power * self._matrix.log_determinant(lam)
        return self._known[lam]

    @property
    def known(self) -> list[float]:
        """The values of lambda at which it costs nothing."""
        return list(self._known)

    def solve(self, lam: float, rows: Array) -> Array:
        """Return inverse(I - lam W) times each row, from the same factor."""
        # Estimates of lambda that differ by rounding alone then share one factorisation.
        lam = round(lam, LAMBDA_DIGITS)
        with self._matrix.factorised(lam) as factor:
            if self._scales is None:
                return factor.solve(rows - lam * (rows @ self._w))
            return factor.solve(rows / self._scales) * self._scales


def symmetric_similar(w: sparse.csr_array) -> sparse.csr_array | None:
    """Return the symmetric matrix similar to W, if W is a symmetric matrix with scaled rows."""
    return (_similarity(w) or (None,))[0]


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
