"""The exact diagonal of a sparse matrix's inverse, by dense algebra on a narrow band.

In Cuthill and McKee's order the matrix is block tridiagonal. One pass eliminates the blocks, and a
second carries the inverse's own blocks back (Takahashi, Fagan and Chin 1973).
"""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._types import Array
from ._cholesky import FactorisationError

# Smaller blocks would spend their time in Python.
LEAST_BLOCK = 40
# Roughly what a block costs in nanoseconds: once, for each entry, and for the cube of its side.
COSTS = (60_000, 15, 0.25)
# Two dense blocks are kept for each step.
BYTES_PER_ENTRY = 16


class Band:
    """An upper-triangular pattern, cut into blocks of which only neighbours are linked."""

    def __init__(self, upper: sparse.csc_array) -> None:
        self._upper, links = upper, sparse.csr_array(upper + upper.T)
        self._order = reverse_cuthill_mckee(links, symmetric_mode=True)
        self._rank = np.argsort(self._order)
        farthest = np.maximum.reduceat(self._rank[links.indices], links.indptr[:-1])
        reach, edges = np.maximum.accumulate(farthest[self._order]) + 1, [0]
        while (start := edges[-1]) < len(reach):
            edges.append(
                min(max(reach[start - 1] if start else 0, start + LEAST_BLOCK), len(reach))
            )
        self._edges = np.array(edges)
        sides = np.diff(edges).astype(float)
        self.nanoseconds = float(np.dot(COSTS, [len(sides), sides @ sides, (sides**3).sum()]))
        self.bytes = float(BYTES_PER_ENTRY * sides @ sides)

    @cached_property
    def _entries(self) -> tuple[Array, Array, Array, Array]:
        """The pattern's entries sorted by block, their rows and columns, and where blocks start."""
        columns = np.repeat(self._rank, np.diff(self._upper.indptr))
        rows, columns = np.sort([self._rank[self._upper.indices], columns], axis=0)
        order = rows.argsort()
        return order, rows[order], columns[order], np.searchsorted(rows[order], self._edges)

    def inverse_diagonal(self, values: Array) -> Array:
        """Return it for the positive definite matrix whose upper triangle holds `values`."""
        (order, rows, columns, starts), edges = self._entries, self._edges
        values, steps, link = values[order], [], np.empty((0, 0))
        for block, (first, last) in enumerate(pairwise(edges)):
            own, side = slice(*starts[block : block + 2]), last - first
            strip = np.zeros((side, edges[min(block + 2, len(edges) - 1)] - first), order="F")
            strip[rows[own] - first, columns[own] - first] = values[own]
            schur = (
                blas.dsyrk(-1.0, link, 1.0, strip[:, :side], trans=1) if block else strip[:, :side]
            )
            root, failed = lapack.dpotrf(schur)
            if failed:
                raise FactorisationError
            inverse = lapack.dtrtri(root, overwrite_c=True)[0]
            link = inverse.T @ strip[:, side:]
            steps.append((inverse, link))
        diagonals, below = [], np.empty((0, 0))
        while steps:
            inverse, link = steps.pop()
            middle = link @ below @ link.T + np.eye(len(link))
            below = blas.dtrmm(1.0, inverse, blas.dtrmm(1.0, inverse, middle.T), side=1, trans_a=1)
            diagonals.append(below.diagonal().copy())
        return np.concatenate(diagonals[::-1])[self._rank]
