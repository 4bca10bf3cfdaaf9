"""What `to_arviz` holds beside the posterior."""

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
import xarray

from pysal_semvb import SemvbWarning, VB_Error_MAR
from pysal_semvb.estimators import _bayesian


@pytest.mark.parametrize("engine", [False, True])
def test_each_draw_of_the_gaps_goes_with_its_parameters(engine):
    case = cases.make_case(cases.rook(6), missing=0.6)
    options = {"bounds": (None, np.nanmax(case.y) + 12)} if engine else {}
    data = case.fit(**options).to_arviz(400, seed=0)
    gaps, scores = data.posterior_predictive["y"].to_numpy().reshape(400, -1), []
    parts = (
        data.posterior[name].to_numpy().reshape(400, -1) for name in ("beta", "lambda", "sigma2")
    )
    for own, beta, lam, sigma2 in zip(gaps, *parts, strict=True):
        mean, covariance = oracles.conditional(case.y, case.x, case.w, beta, lam[0], sigma2[0])
        scores.append(np.linalg.solve(np.linalg.cholesky(covariance), own - mean))
    # Draws that were paired at random would have a variance of 1.5 or more.
    assert np.var(scores) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(144),
        pd.Index([f"tract {unit}" for unit in range(144)]),
        pd.MultiIndex.from_product([range(12), list("abcdefghijkl")]),
    ],
)
def test_one_file_keeps_the_response_and_the_gaps_in_their_own_units(houses, index, tmp_path):
    df, w = houses
    y = df["price"].set_axis(index)
    model = VB_Error_MAR(y, df[["rooms"]].to_numpy(), w, transform="log", align="position")
    model.to_arviz(1000, seed=0).to_netcdf(str(tmp_path / "fit.nc"), engine="h5netcdf")
    observed, gaps, posterior = (
        xarray.load_dataset(tmp_path / "fit.nc", group=name, engine="h5netcdf")
        for name in ("observed_data", "posterior_predictive", "posterior")
    )
    np.testing.assert_array_equal(observed["y"], y)
    assert [*map(str, gaps["unit"].to_numpy())] == [*map(str, index[model.missing])]
    imputed = model.imputed[model.missing]
    errors = (gaps["y"].mean(["chain", "draw"]) - imputed["mean"].to_numpy()) / imputed["sd"].values
    assert np.abs(errors).max() < 0.13 and gaps["draw"].equals(posterior["draw"])


def test_a_large_map_gets_fewer_draws_of_the_gaps_and_a_complete_one_none(
    base, houses, monkeypatch
):
    monkeypatch.setattr(_bayesian, "GAP_VALUES", 144 * 40)
    data = base.to_arviz(400)
    assert data.posterior_predictive["y"].shape == (4, 10, base.n_missing)
    assert data.posterior["lambda"].shape == (4, 100)
    data = VB_Error_MAR(base.imputed["mean"], None, houses[1]).to_arviz(16)
    assert not hasattr(data, "posterior_predictive") and data.observed_data["y"].size == 144


@pytest.mark.parametrize("method", ["jvb", "hmc"])
def test_other_methods(houses, method):
    with pytest.warns(SemvbWarning):
        model = cases.fit_houses(*houses, method=method, max_iter=50)
    data = model.to_arviz(40, seed=0)
    gaps = data.posterior_predictive["y"]
    assert np.isfinite(gaps).all() and gaps.shape[2] == model.n_missing
    shared = np.isin(gaps["draw"], data.posterior["draw"])
    assert shared.all() if method == "jvb" else not shared.any()
