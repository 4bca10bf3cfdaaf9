"""Many coefficients take shortcuts that must not show, and too many are refused at once."""

import tracemalloc
from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
from cases import distances, make_case, rook
from scipy import sparse

from pysal_semvb import Priors, VB_Error_MAR, VB_Error_MNAR
from pysal_semvb.closed_form import _quadrature


@pytest.fixture(scope="module")
def wide():
    case = make_case(rook(16), missing=0.2)
    return replace(case, x=np.c_[case.x, np.random.default_rng(1).normal(size=(256, 57))])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["hvb", "exact"])
def test_sixty_coefficients_have_the_dense_posterior(wide, method):
    model = wide.fit(method=method)
    draws = oracles.flat_prior_draws(wide.y, wide.x, wide.w, 40_000, cells=100)
    shift, width = distances(model.sample(40_000, 0), draws)
    assert shift < 0.1 and width < 0.07 and model.converged


@pytest.mark.parametrize(
    "priors", [Priors(beta={"var_2": (0, 0.05)}), Priors(beta=(0, 30), log_sigma2=(12, 0.01))]
)
def test_priors_that_matter_are_never_taken_for_idle(wide, priors, monkeypatch):
    found = wide.fit(method="exact", priors=priors).posterior
    monkeypatch.setattr(_quadrature, "MANY_COEFFICIENTS", 1000)
    expected = wide.fit(method="exact", priors=priors).posterior
    assert (found - expected).abs().div(expected["sd"], axis=0).max(axis=None) < 0.02


@pytest.mark.slow
def test_too_many_covariates_are_refused_before_they_are_built():
    n, rng = 20_000, np.random.default_rng(0)
    w = sparse.diags_array([np.full(n - 1, 0.5)] * 2, offsets=[-1, 1])
    df = pd.DataFrame({"y": rng.normal(size=n), "x": rng.normal(size=n), "id": np.arange(n) % 5000})
    x, wide = df[["x"]], np.broadcast_to(1.0, (n, 1000))
    tracemalloc.start()
    for fit, message in [
        (lambda: VB_Error_MAR(df["y"], df["id"].astype("category"), w), "5,000 coefficients"),
        (lambda: VB_Error_MAR.from_formula("y ~ C(id)", df, w), "5,000 coefficients"),
        (lambda: VB_Error_MAR(df["y"], x, w, regimes=df["id"] % 600), "1,200 coefficients"),
        (lambda: VB_Error_MAR(df["y"], x, w, regimes=df["id"] % 400, max_factor_gb=1), "1.02 GB"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    with pytest.raises(ValueError, match="x_miss gives 1,001 coefficients, and the limit is 1,000"):
        VB_Error_MNAR(df["y"], x, w, x_miss=wide)


def test_a_nugget_counts_towards_the_memory(wide):
    with pytest.raises(ValueError, match=r"60 coefficients would take about 0\.0325 GB"):
        wide.fit(nugget=True, max_factor_gb=0.02)
    assert wide.fit(max_factor_gb=0.02).converged
