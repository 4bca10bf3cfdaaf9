"""Helpers for stacks of vectors, stored one vector to a row."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._types import Array
from ._threads import in_threads

# One product for a whole stack saves Python's overhead, which is worth this many entries a row,
# until the rows are so long that transposing them leaves the cache.
OVERHEAD_IN_ENTRIES, LONG_ROW = 750, 4000
# Fewer multiplications take under two milliseconds.
WORTH_THREADS = 1e6


def apply(matrix: sparse.sparray, rows: Array) -> Array:
    """Multiply one vector, or each row of a stack, by a sparse matrix."""
    if rows.ndim == 1 or matrix.shape[0] < min(OVERHEAD_IN_ENTRIES * len(rows), LONG_ROW):
        return np.ascontiguousarray((matrix @ rows.T).T)
    result = np.empty((len(rows), matrix.shape[0]))

    def work(place: int) -> None:
        result[place] = matrix @ rows[place]

    in_threads(work, range(len(rows)), None if matrix.nnz * len(rows) > WORTH_THREADS else 1)
    return result


def batches(count: int, length: int, most: int = 32) -> Iterator[slice]:
    """Split `count` vectors of a given length into stacks that are quick to work on.

    Short vectors are stacked deep to spread Python's overhead. Long ones stop at `most`, enough
    to share a pass over a factor, and stay under the 32 MB above which malloc maps fresh pages.
    """
    length = max(length, 1)
    size = max(1, min(max(most, 2048 * most // length), 3_900_000 // length))
    size = -(-count // -(-count // size))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def orthonormal(x: Array, rows: slice) -> tuple[Array, Array]:
    """Return ``x @ basis``, whose columns are orthogonal with unit mean square on `rows`."""
    triangle = np.linalg.qr(x[rows], mode="r")
    basis = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) * np.sqrt(len(x[rows]))
    return (basis.T @ x.T).T, basis
