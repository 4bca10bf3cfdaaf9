"""Puts several symmetric sparse matrices on one pattern, so that their sums are sums of arrays."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._types import Array
from ._compiled import in_place


def upper_triangles(
    pieces: Sequence[sparse.sparray], links: Sequence[sparse.sparray] = ()
) -> tuple[sparse.csc_array, Array]:
    """Return the union of the pieces' upper triangles and the diagonal, and their values on it.

    The union holds the entries of any `links` too.

    Returns
    -------
    pattern : (size, size) sparse array of bool
        Its indices are sorted, so each column ends with its diagonal entry.
    values : (n_pieces, pattern.nnz) array
    """
    size = pieces[0].shape[0]
    # By symmetry, a row up to its diagonal is a column of the upper triangle.
    by_rows = [sparse.csr_array(piece) for piece in pieces]
    union = sparse.eye_array(size, dtype=bool, format="csr")
    for piece in [*by_rows, *map(sparse.csr_array, links)]:
        union = union + sparse.csr_array(
            (np.ones(piece.nnz, bool), piece.indices, piece.indptr), piece.shape
        )
    kept = union.indices <= np.repeat(np.arange(size, dtype=np.int32), np.diff(union.indptr))
    union.data = kept
    union.eliminate_zeros()
    union.sort_indices()
    pattern = sparse.csc_array((union.data.copy(), union.indices.copy(), union.indptr), union.shape)

    values, target = np.zeros((len(pieces), pattern.nnz)), _indices(pattern)
    for row, piece in zip(values, by_rows, strict=True):
        data = np.require(piece.data, float, ["C", "W"])
        _add_piece(*_indices(piece), data, *target, row, np.empty(size, np.int64))
    return pattern, values


def _indices(matrix: sparse.sparray) -> tuple[Array, Array]:
    """Return its index arrays in fixed types, so that the kernel is compiled only once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32)


@in_place
def _add_piece(
    starts: Array,
    indices: Array,
    data: Array,
    pattern_starts: Array,
    pattern_indices: Array,
    values: Array,
    place_of: Array,
) -> None:
    """Add a piece's triangle to `values`, which lie on a pattern that holds it."""
    for line in range(len(place_of)):
        for place in range(pattern_starts[line], pattern_starts[line + 1]):
            place_of[pattern_indices[place]] = place
        for entry in range(starts[line], starts[line + 1]):
            if indices[entry] <= line:
                values[place_of[indices[entry]]] += data[entry]
