"""The factor, its solves and its selected inverse, against dense algebra."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu

from pysal_semvb.linalg import _precision
from pysal_semvb.linalg._cholesky import FactorisationError
from pysal_semvb.linalg._filter import filter_pieces, filter_weights
from pysal_semvb.linalg._precision import Precision
from pysal_semvb.linalg._threads import own_threads

PAIR = sparse.csr_array([[0.0, 1.0], [1.0, 0.0]])
KINDS = ["empty", "disconnected", "random", "dense", "hubs", "map"]


def random_links(kind, size, rng):
    chance, points = rng.random((size, size)), rng.random((size, 2))
    groups, hubs = rng.integers(1 + size // 4, size=size), np.arange(size) % 60 == 7
    return {
        "empty": chance < 0,
        "disconnected": (groups[:, None] == groups) & (chance < 0.5),
        "random": chance * size < 3,
        "dense": chance < 0.9,
        "hubs": hubs[:, None] | (chance * size < 1),
        "map": ((points[:, None] - points) ** 2).sum(axis=2) * size < 5,
    }[kind]


def random_term(kind, size, rng):
    """A symmetric matrix whose norm is under one."""
    term = random_links(kind, size, rng) * rng.normal(size=(size, size))
    term += term.T
    return term / (1e-9 + np.abs(term).sum(axis=1).max(initial=0))


def one_link(links, **options):
    """The matrices I - lambda links."""
    return Precision([sparse.eye_array(links.shape[0]), links, 0 * links], **options)


def map_precision(size, **options):
    return Precision(filter_pieces(sparse.csr_array(cases.rook(size).sparse), size**2), **options)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=25)
@given(
    size=st.integers(0, 12) | st.integers(13, 220),
    count=st.sampled_from([0, 1, 2, 13, 40, 170]),
    has_quadratic=st.booleans(),
    has_extra=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_the_factor_equals_dense_algebra(kind, size, count, has_quadratic, has_extra, seed):
    rng, identity = np.random.default_rng(seed), np.eye(size)
    linear, quadratic = random_term(kind, size, rng), random_term(kind, size, rng) * has_quadratic
    lam, extra = rng.uniform(-0.6, 0.6), rng.exponential(size=size) * has_extra
    dense = identity - lam * linear + lam**2 * quadratic + np.diag(extra)
    inverse, columns = np.linalg.inv(dense), rng.normal(size=(size, count))
    pieces = [sparse.eye_array(size), sparse.csr_array(linear), sparse.coo_array(quadratic)]
    precision, weights = Precision(pieces), filter_weights(lam)

    def assert_close(found, expected):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11, strict=True)

    with precision.factorised(weights, extra if has_extra else None) as factor:
        assert_close(factor.log_determinant, np.linalg.slogdet(dense)[1])
        assert_close(factor.solve_columns(columns), inverse @ columns)
        assert_close(factor.solve(columns.T), columns.T @ inverse)
        assert_close(factor.solve(extra), inverse @ extra)
        root = factor.correlate(identity)
        assert_close(root @ root.T, inverse)
        assert_close(factor.correlate(columns), root @ columns)
        assert_close(factor.inverse_diagonal(), inverse.diagonal())
    rows, columns = precision.pattern.tocoo().coords
    np.testing.assert_array_equal(precision.places(columns, rows), range(len(rows)))
    with precision.factorised_from(dense[rows, columns]) as factor:
        assert_close(factor.selected_inverse(), inverse[rows, columns])


def test_a_factor_in_two_lanes_is_right_and_the_same_on_any_number_of_threads():
    precision, rng = map_precision(110), np.random.default_rng(0)
    a = sparse.eye_array(110**2) - 0.8 * cases.rook(110).sparse
    oracle, columns = splu(sparse.csc_array(a.T @ a)), rng.normal(size=(110**2, 5))
    some = rng.choice(110**2, 40, replace=False)
    units, found = sparse.eye_array(110**2, format="csc")[:, some].toarray(), []
    for threads in (1, 2):
        with own_threads(threads), precision.factorised(filter_weights(0.8)) as factor:
            assert all(map(len, factor._cholesky._upwards))
            solved = factor.solve_columns(columns), factor.solve(columns[:, 0])
            drawn = factor.correlate(columns)
            found.append((factor.log_determinant, *solved, drawn, factor.inverse_diagonal()))
    np.testing.assert_equal(*found)
    log_determinant, many, one, drawn, variances = found[0]
    assert log_determinant == pytest.approx(np.log(np.abs(oracle.U.diagonal())).sum(), rel=1e-11)
    np.testing.assert_allclose(many, oracle.solve(columns), atol=1e-10)
    np.testing.assert_allclose(one, many[:, 0], atol=1e-10)
    np.testing.assert_allclose((a @ drawn).T @ (a @ drawn), columns.T @ columns, atol=1e-7)
    np.testing.assert_allclose(variances[some], oracle.solve(units)[some].diagonal(), rtol=1e-10)


def test_a_huge_diagonal_pins_its_units_and_spoils_no_other():
    precision, pinned = map_precision(15), np.arange(225) % 3 == 0
    a = np.eye(225) - 0.9 * cases.rook(15).full()[0]
    with precision.factorised(filter_weights(0.9), 1e30 * pinned) as factor:
        variances = factor.inverse_diagonal()
    np.testing.assert_allclose(variances[pinned], 1e-30, rtol=1e-12)
    free = np.linalg.inv((a.T @ a)[np.ix_(~pinned, ~pinned)])
    np.testing.assert_allclose(variances[~pinned], free.diagonal(), rtol=1e-10)


def test_inverting_uses_up_the_factor():
    precision = one_link(PAIR)
    with precision.factorised(filter_weights(0.5)) as factor:
        factor.inverse_diagonal()
        for use in (factor.solve, factor.solve_columns, factor.correlate):
            with pytest.raises(RuntimeError, match="overwrites"):
                use(np.eye(2))
        with pytest.raises(RuntimeError, match="overwrites"):
            factor.inverse_diagonal()
    with precision.factorised(filter_weights(0.5)) as factor:
        np.testing.assert_allclose(factor.solve(np.ones(2)), 2)


def test_arrays_of_the_wrong_length_never_reach_a_kernel():
    precision = one_link(PAIR)
    with pytest.raises(ValueError, match="do not match"):
        precision.log_determinant(filter_weights(0.5), np.ones(1))
    with (
        precision.factorised(filter_weights(0.5)) as factor,
        pytest.raises(ValueError, match="length 2"),
    ):
        factor.solve_columns(np.ones((1, 2)))


@pytest.mark.parametrize("size", [2, 60], ids=["loops", "LAPACK"])
@pytest.mark.parametrize("used_before", [False, True])
@pytest.mark.parametrize("lam", [1.0, 1.5, np.nan], ids=["singular", "indefinite", "NaN"])
def test_a_failed_factorisation_raises_our_error_and_spoils_nothing(size, lam, used_before):
    precision = one_link(sparse.csr_array((1 - np.eye(size)) / (size - 1)))
    if used_before:
        precision.log_determinant(filter_weights(0.5))
    with pytest.raises(FactorisationError, match=r"singular.*Row-standardise") as caught:
        precision.log_determinant(filter_weights(lam))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with precision.factorised(filter_weights(0.5)) as factor:
        np.testing.assert_allclose(factor.solve(np.ones(size)), 2)


def test_a_matrix_that_only_rounding_keeps_from_singular_is_refused():
    with pytest.raises(FactorisationError):
        map_precision(3).log_determinant(filter_weights(1.0))


def test_the_limit_applies_to_the_exact_size():
    size = map_precision(20).bytes
    with map_precision(20, max_gb=(size + 1) / 1e9).factorised(filter_weights(0.5)) as factor:
        own = factor._cholesky
        assert sum(each.nbytes for each in (own._panels, own._rooms[0], own._stack)) == size
    with pytest.raises(ValueError, match=r"too dense.*max_factor_gb"):
        map_precision(20, max_gb=(size - 1) / 1e9).log_determinant(filter_weights(0.5))


def test_a_network_with_enormous_fill_is_refused_at_once():
    assert map_precision(3).bytes  # Compiling must not be timed.
    n, rng = 100_000, np.random.default_rng(0)
    links = sparse.coo_array((np.ones(5 * n), rng.integers(n, size=(2, 5 * n))), shape=(n, n))
    start = time.process_time()
    with pytest.raises(ValueError, match="too dense"):
        one_link(links + links.T, max_gb=0.5).log_determinant(filter_weights(0.01))
    assert time.process_time() - start < 20


def test_the_order_keeps_the_fill_of_a_map_low():
    # A band would hold 200 floats for each unit.
    assert map_precision(100).bytes < 8 * 120 * 100**2


def test_threads_share_one_analysis_and_get_the_same_bits(monkeypatch):
    analyse, calls = _precision.analyse, []
    monkeypatch.setattr(_precision, "analyse", lambda *given: calls.append(1) or analyse(*given))
    precision, columns = map_precision(40), np.random.default_rng(0).normal(size=(1600, 5))

    def work(lam):
        with precision.factorised(filter_weights(lam)) as factor:
            return np.column_stack([factor.solve_columns(columns), factor.inverse_diagonal()])

    grid = np.linspace(-0.9, 0.9, 16)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(work, grid))
        with precision.factorised(filter_weights(grid[0])) as factor:
            for solved in pool.map(factor.solve_columns, [columns] * 16):
                np.testing.assert_array_equal(solved, together[0][:, :-1])
    precision.release()
    assert not precision._idle
    np.testing.assert_array_equal(together, [work(lam) for lam in grid])
    assert len(calls) == 1


def test_a_used_precision_can_be_pickled():
    precision = map_precision(5)
    expected = precision.log_determinant(filter_weights(0.5))
    assert pickle.loads(pickle.dumps(precision)).log_determinant(filter_weights(0.5)) == expected
