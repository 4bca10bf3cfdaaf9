"""The spatial filter A = I - lambda W: the pieces of A'A, log|A|, and solutions."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._types import Array
from ._precision import Precision
from ._threads import in_threads, tasks_at_once

# Values of lambda that agree to this many decimals differ by rounding alone.
LAMBDA_DIGITS = 13


def filter_pieces(w: sparse.csr_array, size: int) -> list[sparse.csr_array]:
    """Return the three pieces of the leading block of M = A'A."""
    columns = w[:, :size]
    corner = columns[:size]
    pieces = [sparse.eye_array(size, format="csr"), (corner + corner.T).tocsr()]
    if w.nnz > w.shape[0] ** 2 / 4:
        # W is as good as dense already, and a sparse product would take minutes.
        dense = columns.toarray()
        return [*pieces, sparse.csr_array(dense.T @ dense)]
    return [*pieces, columns.T.tocsr() @ columns]


def filter_weights(lam: float) -> tuple[float, float, float]:
    """Return the weights of those pieces."""
    return 1.0, -lam, lam**2


class LogDeterminant:
    """Exact values of log|I - lam W|, each computed once."""

    def __init__(self, w: sparse.csr_array, max_gb: float) -> None:
        self._scales: Array | None
        similar, self._scales = _similarity(w) or (None, None)
        self._w = w
        self._power = 0.5 if similar is None else 1.0
        size = w.shape[0]
        pieces = filter_pieces(w, size) if similar is None else [sparse.eye_array(size), similar]
        self._matrix = Precision(pieces, max_gb)
        self._known: dict[float, float] = {}

    def _weights(self, lam: float) -> tuple[float, ...]:
        # Estimates of lambda that differ by rounding alone then share one factorisation.
        return filter_weights(round(lam, LAMBDA_DIGITS))[: len(self._matrix.pieces)]

    def __call__(self, lam: float) -> float:
        """Return the log-determinant at `lam`."""
        if lam not in self._known:
            self._known[lam] = self._power * self._matrix.log_determinant(self._weights(lam))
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
        with self._matrix.factorised(self._weights(lam)) as factor:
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
