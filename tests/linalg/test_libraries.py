"""What we assume of qdldl, cvxopt and threadpoolctl, and what happens where it does not hold."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import pytest
from scipy import sparse

from pysal_semvb.inputs import _size
from pysal_semvb.linalg import _cholesky, _cholmod
from pysal_semvb.linalg._cholesky import FactorisationError
from pysal_semvb.linalg._precision import Precision, precision_terms

PAIR = sparse.csr_array([[0.0, 1.0], [1.0, 0.0]])


@pytest.mark.parametrize("used_before", [False, True])
@pytest.mark.parametrize("lam", [1.0, 1.5, np.nan], ids=["singular", "indefinite", "NaN"])
def test_a_failed_factorisation_raises_our_error_and_spoils_nothing(backend, lam, used_before):
    precision = Precision(PAIR)
    if used_before:
        precision.log_determinant(0.5)
    with pytest.raises(FactorisationError, match=r"singular.*Row-standardise") as caught:
        precision.factorised(lam).__enter__()
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with precision.factorised(0.5) as factor:
        np.testing.assert_allclose(factor.solve(np.ones(2)), 2)


def test_a_matrix_that_only_rounding_keeps_from_singular_is_refused(backend):
    w = sparse.csr_array(cases.rook(3).sparse)
    with pytest.raises(FactorisationError):
        Precision(*precision_terms(w, 9)).log_determinant(1.0)


def test_the_size_limit_counts_what_qdldl_copies(houses, monkeypatch):
    assert cases.fit_houses(*houses, max_factor_gb=3e-4).converged
    monkeypatch.setattr(_size, "has_cholmod", lambda: False)
    with pytest.raises(ValueError, match=r"too dense.*pysal_semvb\[cholmod\]"):
        cases.fit_houses(*houses, max_factor_gb=3e-4)


def run_python(code, **environment):
    prelude = "from pysal_semvb import VB_Error_MAR, datasets\n"
    return subprocess.run(
        [sys.executable, "-c", prelude + code],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        check=True,
    )


def test_a_cvxopt_that_does_not_import_leaves_qdldl_to_fit(tmp_path):
    (tmp_path / "cvxopt.py").write_text("raise OSError('libblas is missing')")
    code = (
        "gdf, w = datasets.simulate(1600, n_covariates=1, seed=0)\n"
        "for _ in range(2): print(VB_Error_MAR(gdf.y, gdf.x1, w).converged)"
    )
    result = run_python(code, PYTHONPATH=str(tmp_path))
    assert result.stdout.split() == ["True", "True"]
    assert result.stderr.count("libblas is missing") == 1


def test_the_limit_on_threads_covers_a_blas_that_only_a_later_fit_needs():
    code = (
        "import threadpoolctl\n"
        "from pysal_semvb.linalg._threads import _controller\n"
        "gdf, w = datasets.simulate(100, n_covariates=1, missing=0.2, seed=0)\n"
        "VB_Error_MAR(gdf.y, gdf.x1, w)\n"
        "import cvxopt.cholmod\n"
        "print(len(_controller().info()), len(threadpoolctl.threadpool_info()))"
    )
    controlled, loaded = run_python(code).stdout.split()
    assert controlled == loaded != "0"


@pytest.mark.parametrize("fault", ["platform", "version", "symbols", "answer"])
def test_ctypes_is_used_only_where_it_is_known_and_right(fault, monkeypatch):
    if _cholmod._known_library() is None:
        pytest.skip("This build of cvxopt is not one that we call into.")
    assert _cholmod._block_solver.__wrapped__() is not None
    patch = {
        "platform": (sys, "platform", "darwin"),
        "version": (_cholmod, "KNOWN_CHOLMOD", 5),
        "symbols": (_cholmod.ctypes, "CDLL", lambda path: object()),
        "answer": (_cholmod._BlockSolver, "solve", lambda self, factor, rows: rows),
    }
    monkeypatch.setattr(*patch[fault])
    assert _cholmod._block_solver.__wrapped__() is None


def test_threads_share_one_qdldl_factor():
    matrix = sparse.eye_array(2500) - 0.2 * sparse.csr_array(cases.rook(50).sparse > 0)
    upper = sparse.triu(matrix, format="csc").sorted_indices()
    factor, rows = _cholesky.Qdldl(upper), np.random.default_rng(0).normal(size=(8, 50, 2500))
    factor.refactor(upper.data)
    with ThreadPoolExecutor(4) as pool:
        solved = np.vstack(list(pool.map(factor.solve, rows)))
    np.testing.assert_allclose(solved @ matrix, np.vstack(rows), atol=1e-10)
