from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import pytest
from scipy import linalg, sparse
from threadpoolctl import threadpool_info, threadpool_limits

from pysal_semvb.linalg._colouring import independent_sets
from pysal_semvb.linalg._filter import LogDeterminant, _similarity, filter_pieces, filter_weights
from pysal_semvb.linalg._precision import Precision
from pysal_semvb.linalg._rows import apply, batches
from pysal_semvb.linalg._threads import single_threaded_blas


def scaled_symmetric():
    """Inverse-distance-like weights, row-standardised, in two components and with an island."""
    rng = np.random.default_rng(0)
    links = cases.rook(4).full()[0] > 0
    part = links * rng.uniform(1, 5, links.shape)
    part = (part + part.T) / (part + part.T).sum(axis=1, keepdims=True)
    return linalg.block_diag(part, 0, part[::-1, ::-1])


def unbalanced():
    """A symmetric pattern whose values no scaling of rows makes symmetric."""
    return cases.rook(5).full()[0] * np.random.default_rng(0).uniform(0.2, 1, (25, 25))


@pytest.mark.parametrize("count", [1, 3, 9])
def test_refactored_precision_matches_dense_algebra(count):
    w, rng = cases.nearest(40), np.random.default_rng(0)
    precision = Precision(filter_pieces(sparse.csr_array(w), 25))
    rows = rng.normal(size=(count, 25))
    for lam, extra in [(0.0, None), (0.9, None), (0.9, rng.random(25)), (0.9, None), (-0.5, None)]:
        columns = (np.eye(40) - lam * w)[:, :25]
        dense = columns.T @ columns + (0 if extra is None else np.diag(extra))
        with precision.factorised(filter_weights(lam), extra) as factor:
            np.testing.assert_allclose(factor.solve(rows) @ dense, rows, atol=1e-10)
            assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-10)


def test_a_factor_has_one_owner():
    w = cases.nearest(30)
    precision = Precision(filter_pieces(sparse.csr_array(w), 30))
    first, second = (precision.factorised(filter_weights(lam)) for lam in (0.2, 0.9))
    with first as outer, second as inner:
        for lam, factor in [(0.2, outer), (0.9, inner)]:
            expected = 2 * np.linalg.slogdet(np.eye(30) - lam * w)[1]
            assert factor.log_determinant == pytest.approx(expected)
    with pytest.raises(AttributeError):
        outer.solve(np.ones(30))


def test_threads_that_share_a_log_determinant_get_the_right_values():
    w, grid = cases.nearest(400), np.linspace(-0.9, 0.9, 400)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(LogDeterminant(sparse.csr_array(w), np.inf), grid))
    expected = np.log(1 - grid[:, None] * np.linalg.eigvals(w)).sum(axis=1).real
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("w", "symmetric"),
    [(scaled_symmetric(), True), (unbalanced(), False), (cases.nearest(30), False)],
)
def test_log_determinant(w, symmetric):
    assert (_similarity(sparse.csr_array(w)) is not None) == symmetric
    found = LogDeterminant(sparse.csr_array(w), np.inf)
    for lam in (-0.95, 0.0, 0.4, 0.999):
        assert found(lam) == pytest.approx(np.linalg.slogdet(np.eye(len(w)) - lam * w)[1], abs=1e-8)


@pytest.mark.parametrize("n", [20, 2000])
def test_apply_multiplies_each_row(n):
    matrix = sparse.diags_array([np.arange(n - 1.0)], offsets=[1], format="csr")
    rows = np.random.default_rng(0).normal(size=(3, n))
    np.testing.assert_allclose(apply(matrix, rows)[:, :-1], rows[:, 1:] * np.arange(n - 1))


@pytest.mark.parametrize(("count", "length"), [(1, 0), (33, 10), (100, 5000), (7, 10**7)])
def test_batches_cover_every_row_once(count, length):
    assert [row for part in batches(count, length) for row in range(count)[part]] == list(
        range(count)
    )


def test_overlapping_fits_restore_the_blas_threads():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2):
        before, first, second = threads(), single_threaded_blas(), single_threaded_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert set(threads()) == {1}
        second.__exit__(None, None, None)
        assert threads() == before


@pytest.mark.parametrize("density", [0, 0.05, 1])
def test_independent_sets_hold_each_node_once_and_no_link(density):
    links = np.random.default_rng(0).random((60, 60)) < density
    links |= links.T
    sets = independent_sets(sparse.csr_array(links))
    assert sorted(np.concatenate(sets)) == list(range(60))
    assert not any(np.triu(links[np.ix_(nodes, nodes)], 1).any() for nodes in sets)
    assert len(sets) <= 1 + links.sum(axis=1).max()
