"""Puts several symmetric sparse matrices on one pattern, so that their sums are sums of arrays."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._types import Array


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
    own = [_lower_triangle(each) for each in pieces]
    union = sparse.eye_array(size, dtype=bool, format="csr")
    for each in [*own, *map(_lower_triangle, links)]:
        union = union + sparse.csr_array(
            (np.ones(each.nnz, bool), each.indices, each.indptr), each.shape
        )
    # By symmetry, a row up to its diagonal is a column of the upper triangle.
    pattern = sparse.csc_array((union.data.copy(), union.indices.copy(), union.indptr), union.shape)
    # SciPy drops zeros from a sum, but with an imaginary part every entry stays.
    imaginary, values = union * 1j, np.empty((len(pieces), pattern.nnz))
    for row, piece in zip(values, own, strict=True):
        row[:] = (imaginary + piece).data.real
    return pattern, values


def _lower_triangle(matrix: sparse.sparray) -> sparse.csr_array:
    """Return it with sorted indices."""
    whole = sparse.csr_array(matrix)
    kept = whole.indices <= np.arange(whole.shape[0], dtype=np.int32).repeat(np.diff(whole.indptr))
    places = np.flatnonzero(kept)
    starts = places.searchsorted(whole.indptr).astype(whole.indptr.dtype)
    lower = sparse.csr_array((whole.data[places], whole.indices[places], starts), whole.shape)
    lower.sum_duplicates()
    return lower
