"""Refuses weights too dense even to form M = A'A. Its factor is checked when it is analysed."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._types import Array
from ...linalg._symbolic import check_size

MAX_FACTOR_GB = 4.0
# Links of W and entries of M's triangle are each held several times over.
BYTES_PER_LINK, BYTES_PER_ENTRY_OF_M = 120, 100
# Enough rows of M to tell its size to about a tenth.
SAMPLED_ROWS = 100


def check_link_count(matrix: Any, max_gb: float) -> None:
    """Refuse a matrix too large even to copy: M's triangle has an entry for every two links."""
    n_links = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    check_size(int(n_links) * (BYTES_PER_LINK + BYTES_PER_ENTRY_OF_M / 2), max_gb)


def check_pattern_size(
    w: sparse.csr_array, links: sparse.csr_array, order: Array, max_gb: float
) -> None:
    """Refuse weights for which M is predicted to exceed the limit, from rows across the map."""
    n = w.shape[0]
    sample = order[np.linspace(0, n - 1, min(n, SAMPLED_ROWS)).astype(int)]
    pattern = w.astype(bool)
    reached = pattern[:, sample].T.tocsr() @ pattern + links[sample]
    # All the neighbours of one unit are linked in M, and a sample may miss a hub.
    hub = float(np.diff(w.indptr).max())
    entries = n + max(reached.nnz * n / len(sample), hub**2) / 2
    check_size(w.nnz * BYTES_PER_LINK + entries * BYTES_PER_ENTRY_OF_M, max_gb)
