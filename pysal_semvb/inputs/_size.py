"""Refuses weights whose factorisation would not fit, before any of it is built."""

from typing import Any

import numpy as np
from scipy import sparse

from .._optional import has_cholmod
from .._types import Array

MAX_FACTOR_GB = 4.0
# Links of W and entries of M's triangle are each held several times over.
BYTES_PER_LINK, BYTES_PER_ENTRY_OF_M = 120, 100
# CHOLMOD holds each entry of the factor as one double. qdldl holds it with its index, and to give
# the pivots copies both, and the index again in 32 bits.
BYTES_IN_CHOLMOD, BYTES_IN_QDLDL = 8, 36


def check_link_count(matrix: Any, max_gb: float) -> None:
    """Refuse a matrix too large even to copy: M's triangle has an entry for every two links."""
    n_links = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    _check(int(n_links) * (BYTES_PER_LINK + BYTES_PER_ENTRY_OF_M / 2), max_gb)


def check_factor_size(
    w: sparse.csr_array, links: sparse.csr_array, order: Array, max_gb: float
) -> None:
    """Refuse weights for which M = A'A and its factor are predicted to exceed the limit."""
    entries, fill = predict_entries(w, links, order)
    size = w.nnz * BYTES_PER_LINK + entries * BYTES_PER_ENTRY_OF_M
    with_cholmod = size + fill * BYTES_IN_CHOLMOD
    if has_cholmod():
        _check(with_cholmod, max_gb)
    else:
        advice = f' With "pysal_semvb[cholmod]" installed, it is {with_cholmod / 1e9:.3g} GB.'
        _check(size + fill * BYTES_IN_QDLDL, max_gb, advice)


def predict_entries(
    w: sparse.csr_array, links: sparse.csr_array, order: Array
) -> tuple[float, float]:
    """Predict the number of entries in one triangle of M, and in its Cholesky factor."""
    n = w.shape[0]
    sample = order[np.linspace(0, n - 1, min(n, 100)).astype(int)]
    pattern = w.astype(bool)
    reached = pattern[:, sample].T.tocsr() @ pattern + links[sample]
    hub = float(np.diff(w.indptr).max())
    entries = n + max(reached.nnz * n / len(sample), hub**2) / 2

    # On a map, dissection gives a factor of about entries * log(n). Without small separators,
    # as in a random network, the widest one is filled densely; the bandwidth measures it.
    rank = np.empty(n, dtype=int)
    rank[order] = np.arange(n)
    linked = np.diff(links.indptr) > 0
    first = np.minimum.reduceat(rank[links.indices], links.indptr[:-1][linked])
    # A unit with one neighbour is eliminated without fill, however far away that neighbour is.
    reach = (rank[linked] - first) * (np.diff(links.indptr)[linked] > 1)
    separator = 2.0 * max(reach.max(), 0)
    return entries, min(entries * np.log2(n) / 1.5 + separator**2 / 2, n * (n + 1) / 2)


def _check(size: float, max_gb: float, advice: str = "") -> None:
    if size > max_gb * 1e9:
        raise ValueError(
            f"w is too dense: factorising it would take about {size / 1e9:.3g} GB or more, above "
            f"the limit of {max_gb:g} GB. Use fewer and nearer neighbours (contiguity, k nearest, "
            "a shorter distance band), or raise max_factor_gb if the machine has the memory."
            + advice
        )
