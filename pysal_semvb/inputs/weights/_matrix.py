"""Reads any kind of spatial weights. The only module that knows libpysal's types."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackError, eigs, eigsh

from ..._types import Array
from ..._warnings import InputWarning
from ...linalg._symbolic import check_size
from .._map import Weights
from .._messages import listing
from ._labels import compare_labels, differences, is_default, match

MAX_FACTOR_GB = 4.0
# Links of W and entries of M's triangle are each held several times over.
BYTES_PER_LINK, BYTES_PER_ENTRY_OF_M = 120, 100
# Enough rows of M to tell its size to about a tenth.
SAMPLED_ROWS = 100


def read_weights(w: Any) -> tuple[Any, pd.Index]:
    """Return the caller's own matrix, sparse or dense, and the id of each of its rows."""
    from libpysal.graph import Graph
    from libpysal.weights import WSP, W

    ids = None
    if isinstance(w, Graph):
        matrix, ids = w.sparse, w.unique_ids
    elif isinstance(w, W | WSP):
        matrix, ids = w.sparse, w.id_order
    elif isinstance(w, pd.DataFrame):
        matrix, ids = _read_frame(w)
    elif sparse.issparse(w):
        matrix = w
    elif isinstance(w, np.ndarray | list):
        matrix = np.asarray(w)
    else:
        raise TypeError(
            f"w must be a libpysal W, WSP or Graph, or a sparse or dense matrix, "
            f"not {type(w).__name__}. Build one with libpysal.graph.Graph.build_contiguity(gdf)."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"w must be a square matrix of real numbers, but has shape {matrix.shape} "
            f"and type {matrix.dtype}."
        )
    return matrix, pd.RangeIndex(matrix.shape[0]) if ids is None else pd.Index(ids)


def label_warnings(w: Any) -> list[InputWarning]:
    """Warn of a square frame whose columns could be paired with its rows only by position."""
    if not isinstance(w, pd.DataFrame) or is_default(w.index) or is_default(w.columns):
        return []
    if w.columns.equals(w.index) or match(w.index, w.columns) is not None:
        return []
    return [
        InputWarning(
            f"The columns of w were taken to be in the order of its rows, though {_strays(w)}. "
            "Give both the same labels: w.set_axis(w.index, axis=1) if that order is right."
        )
    ]


def _read_frame(w: pd.DataFrame) -> tuple[Array, pd.Index]:
    """Put a frame's columns in the order of its rows. A CSV file makes only their labels text."""
    numeric = all(kind.kind in "biuf" for kind in w.dtypes)
    matrix = w.to_numpy(float, na_value=np.nan) if numeric else w.to_numpy()
    if w.shape[0] != w.shape[1]:
        return matrix, w.index
    columns = match(w.index, w.columns)
    if columns is not None:
        return matrix[:, columns], w.index
    if compare_labels(w.index, w.columns) == "other order":
        raise ValueError(
            f"The rows and columns of w are in different orders and cannot be matched: "
            f"{_strays(w)}. Give both the same unique ids."
        )
    return matrix, w.columns if is_default(w.index) else w.index


def _strays(w: pd.DataFrame) -> str:
    return differences("its index", w.index, "its header", w.columns)


def prepare_weights(matrix: Any, ids: pd.Index, rows: Array | None, max_gb: float) -> Weights:
    """Copy and check the matrix. Row i of the result is row ``rows[i]`` of the original."""
    check_link_count(matrix, max_gb)
    own = sparse.csr_array(matrix, dtype=float, copy=True)
    own.sum_duplicates()
    own.eliminate_zeros()
    own.indices, own.indptr = own.indices.astype(np.int32), own.indptr.astype(np.int32)
    _check_values(own, ids)
    if rows is not None:
        own = own[rows][:, rows].sorted_indices()
    links = own.astype(bool)
    links = (links + links.T).tocsr()
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    check_pattern_size(own, links, order, max_gb)

    sums = np.abs(own).sum(axis=1)
    linked = sums[sums > 0]
    equal_sums = own.data.min() > 0 and np.ptp(linked) < 1e-6 * linked.max()
    standardised = bool(equal_sums and abs(linked.max() - 1) < 1e-6)
    radius = 1.0 if standardised else linked.max() if equal_sums else spectral_radius(own)
    return Weights(own, float(radius), standardised, order)


def _check_values(matrix: sparse.csr_array, ids: pd.Index) -> None:
    if not np.isfinite(matrix.data).all():
        links = matrix.tocoo()
        units = np.unique(links.row[~np.isfinite(links.data) & (links.row != links.col)])
        if not len(units):
            raise ValueError(
                f"w is infinite or NaN on its diagonal, for units "
                f"{listing(ids[~np.isfinite(matrix.diagonal())])}, as 1 / distance is from a unit "
                "to itself. Set the diagonal to zero before any row-standardising, with "
                "numpy.fill_diagonal(w, 0) for an array."
            )
        raise ValueError(
            f"w has infinite or NaN weights for units {listing(ids[units])}. Inverse distances "
            "are infinite between duplicate points: merge or move those points, or cap the weights."
        )
    if matrix.diagonal().any():
        raise ValueError(
            f"w has a non-zero diagonal: units {listing(ids[matrix.diagonal() != 0])} are their "
            "own neighbours, as in kernel weights. Set the diagonal to zero, with "
            "libpysal.weights.fill_diagonal(w, 0) or graph.assign_self_weight(0)."
        )
    if matrix.nnz == 0:
        raise ValueError(
            "w links no units, so no spatial dependence can be estimated. Use a wider distance "
            "band, or nearest neighbours."
        )


def spectral_radius(matrix: sparse.csr_array) -> float:
    """Return the spectral radius or, where Arnoldi's method cannot find it, an upper bound."""
    # Only links on cycles bear on the eigenvalues. The others make them too sensitive to find.
    component = connected_components(matrix, connection="strong")[1]
    cyclic = matrix.copy()
    cyclic.data *= np.repeat(component, np.diff(matrix.indptr)) == component[matrix.indices]
    cyclic.eliminate_zeros()
    # Without cycles the radius is zero, and every lambda is valid; keep the range finite.
    return _radius_of_cycles(cyclic) if cyclic.nnz else float(np.abs(matrix).sum(axis=1).max())


def _radius_of_cycles(matrix: sparse.csr_array) -> float:
    n = matrix.shape[0]
    sizes, vector = np.abs(matrix), np.ones(n)
    bound = sizes.sum(axis=1).max()
    for _ in range(50):
        # Any positive vector bounds the radius (Collatz-Wielandt); iterating tightens the bound.
        image = sizes @ vector
        bound = min(bound, (image / vector).max())
        vector += image / image.max() * vector.max()
    if n <= 20:  # ARPACK needs more rows than Lanczos vectors.
        found = np.abs(np.linalg.eigvals(matrix.toarray())).max()
    else:
        solve = eigsh if (matrix != matrix.T).nnz == 0 else eigs
        start = vector * (1 + np.sin(np.arange(n)) / 100)
        try:
            values = solve(
                matrix / bound, 1, v0=start, tol=1e-7, maxiter=min(300, 5 + 2_000_000 // n)
            )[0]
        except ArpackError:
            return float(bound)
        found = bound * np.abs(values).max()
    # Weights of both signs can cancel to a radius of zero too.
    return float(min(found, bound) if found > 1e-6 * bound else sizes.sum(axis=1).max())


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
