"""Sparse matrices that are weighted sums of fixed pieces, with their factors."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from ._cholesky import Cholesky
from ._pattern import upper_triangles
from ._symbolic import TOO_DENSE, Analysis, analyse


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

    def inverse_diagonal(self) -> Array:
        """Return the inverse's diagonal. This overwrites the factor."""
        return self.selected_inverse().take(self._precision.on_diagonal)

    def close(self) -> None:
        """Let go of the storage, so that a late use fails and cannot read another matrix."""
        del self._cholesky


class Precision:
    """The weighted sums of some symmetric sparse `pieces`, which it keeps on one `pattern`.

    The pattern is analysed once, on first use, for all threads. Storage for a factor is lent to
    one owner at a time, and then reused.

    Parameters
    ----------
    pieces : list of (size, size) sparse arrays
        They are kept as the rows of one array, with a column for each entry of the pattern.
    max_gb, message
        A factor that would be larger is refused, with a ValueError that has this message.
    groups : (size,) array, optional
        Labels of rows that may be best eliminated together, as a unit's periods are.
    links : list of (size, size) sparse arrays
        Further entries that the pattern must hold.
    """

    def __init__(
        self,
        pieces: Sequence[sparse.sparray],
        max_gb: float = np.inf,
        groups: Array | None = None,
        links: Sequence[sparse.sparray] = (),
        message: str = TOO_DENSE,
    ) -> None:
        self.size, self.max_gb, self._message = pieces[0].shape[0], max_gb, message
        self._groups = groups
        self.pattern, self.pieces = upper_triangles(pieces, links)
        self.on_diagonal = self.pattern.indptr[1:] - 1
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
                self._analysis = analyse(self.pattern, self.max_gb, self._groups, self._message)
            return self._analysis

    @property
    def bytes(self) -> int:
        """The exact size of one factor with its work space."""
        return self.analysis.bytes

    def release(self) -> None:
        """Free the storage that is not lent out. The analysis is kept."""
        self._idle.clear()

    def places(self, rows: Array, columns: Array) -> Array:
        """Return where some entries, of either triangle, lie among those of the pattern."""
        places = self.on_diagonal[rows].astype(np.int64)
        if (apart := rows != columns).any():
            lengths, pairs = np.diff(self.pattern.indptr), np.sort([rows[apart], columns[apart]], 0)
            keys = np.arange(self.size, dtype=np.int64).repeat(lengths) * self.size
            wanted = pairs[1].astype(np.int64) * self.size + pairs[0]
            places[apart] = (keys + self.pattern.indices).searchsorted(wanted)
        return places

    def factorised(
        self, weights: Iterable[float], extra: Array | None = None
    ) -> AbstractContextManager[Factor]:
        """Lend the factor of the pieces with these weights, plus any `extra` diagonal."""
        weights = tuple(weights)
        return self._lend(lambda: weights @ self.pieces, extra, weights if extra is None else None)

    def factorised_from(self, values: Array) -> AbstractContextManager[Factor]:
        """Lend the factor of any matrix, given its entries on the pattern."""
        return self._lend(lambda: values, None, None)

    @contextmanager
    def _lend(
        self, values: Callable[[], Array], extra: Array | None, wanted: tuple[float, ...] | None
    ) -> Iterator[Factor]:
        try:
            # `pop` is atomic, so two threads never get the same storage.
            cholesky, held = self._idle.pop()
        except IndexError:
            cholesky, held = Cholesky(self.analysis), None
        if wanted is None or wanted != held:
            cholesky.factorise(values(), np.zeros(self.size) if extra is None else extra)
        factor = Factor(cholesky, self)
        try:
            yield factor
        finally:
            factor.close()
        # After an error, other threads may still be solving, so the storage is not reused.
        self._idle.append((cholesky, wanted if cholesky.holds_factor else None))

    def log_determinant(self, weights: Iterable[float], extra: Array | None = None) -> float:
        """Return the log-determinant of one of the matrices."""
        with self.factorised(weights, extra) as factor:
            return factor.log_determinant
