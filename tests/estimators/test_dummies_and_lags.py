"""Dummies, their spatial lags, and what the results say of them."""

import cases
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from pysal_semvb import (
    BoundaryWarning,
    IdentificationWarning,
    InputWarning,
    ML_Error_MAR,
    ML_Lag_MAR,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MAR,
)


def panel(periods, seed=0):
    rng, w = np.random.default_rng(seed), np.kron(np.eye(periods), cases.rook(10).full()[0])
    unit = np.tile(np.arange(100), periods)
    x = pd.DataFrame({"x": rng.normal(size=len(w)), "unit": pd.Categorical(unit)})
    shocks = x.x + rng.normal(size=100)[unit] + rng.normal(size=len(w))
    return np.linalg.solve(np.eye(len(w)) - 0.5 * w, shocks), x, w


def test_unit_dummies_bias_a_lag_models_posterior_by_what_the_warning_says():
    given = panel(3)
    with pytest.warns(
        IdentificationWarning, match="too low.*Use ML_Lag_MAR, which is free"
    ) as caught:
        posterior = VB_Lag_MAR(*given)
    maximum = ML_Lag_MAR(*given)
    stated = float(str(caught[0].message).partition("about ")[2].split()[0])
    assert stated == pytest.approx((maximum.rho - posterior.rho) / posterior.std_err[-1], rel=0.3)
    assert "too low" not in maximum.summary
    assert VB_Lag_MAR(*panel(15)).converged


def test_dummies_for_neighbours_bias_maximum_likelihood_too(survey):
    df, w = survey
    x = df[["x", "rooms"]].assign(block=pd.Categorical(df.index // 3))
    with pytest.warns(IdentificationWarning, match="fewer dummies.*in ML_Lag_MAR the bias is"):
        VB_Lag_MAR(df.y, x, w)
    assert "rho is too low" in ML_Lag_MAR(df.y, x, w).summary


def test_maximum_likelihood_notes_that_many_dummies_shrink_its_errors(survey):
    df, w = survey
    summary = ML_Error_MAR(df.y, df[["x"]].assign(group=pd.Categorical(df.index % 36)), w).summary
    assert "standard errors are too small: by about 26% and 14%" in " ".join(summary.split())
    assert "too small" not in ML_Error_MAR(df.y, df.x, w).summary


@pytest.mark.parametrize("term", ["zone", "C(zone)"])
@pytest.mark.filterwarnings("ignore:The gaps cluster")  # They lie in stripes.
def test_a_factor_is_named_as_a_whole(survey, term):
    df, w = survey
    data = df.assign(zone=df.zone.mask(df.rooms > 9, "South"), y=df.y.mask(df.index % 3 == 0))
    formula, levels = f"y ~ x + {term} + x:rooms", [f"{term}[T.North]", f"{term}[T.South]"]
    for names in (["zone"], [term], levels):
        found = ML_Error_MAR.from_formula(formula, data, w, slx_lags=1, slx_vars=names)
        assert found.name_x[5:-1] == [f"W_{level}" for level in levels]
        np.testing.assert_allclose(found.x[:, -1], w.sparse @ (data.zone == "South"))
    found = VB_Error_MNAR.from_formula(formula, data, w, x_miss=["zone"], psi_y=0)
    assert list(found.posterior.index[-3:-1]) == [f"psi_{level}" for level in levels]


def test_slx_vars_without_lags_warns(survey):
    df, w = survey
    with pytest.warns(InputWarning, match="slx_lags is 0"):
        ML_Error_MAR(df.y, df[["x", "rooms"]], w, slx_vars=["x"])


def test_lagged_dummies_that_are_collinear_point_to_slx_vars():
    y, x, w = panel(3)
    x = x[["x"]].assign(year=pd.Categorical(np.arange(300) // 100))
    with pytest.raises(ValueError, match=r"'W_year_1'.*slx_vars"):
        ML_Lag_MAR(y, x, w, slx_lags=1)
    assert ML_Lag_MAR(y, x, w, slx_lags=1, slx_vars=["x"]).converged


def test_advice_never_names_what_the_fit_has():
    rng, w = np.random.default_rng(0), cases.rook(30).full()[0]
    x, inverse = rng.normal(size=900), np.linalg.inv(np.eye(900) - 0.6 * w)
    y = inverse @ (4 * x + inverse @ rng.normal(size=900))
    plain, durbin = (" ".join(VB_Lag_MAR(y, x, w, slx_lags=n).summary.split()) for n in (0, 1))
    assert "Try slx_lags=1 or the error" in plain and "Try the error model" in durbin
    y, size = x + rng.standard_t(3, 900) + inverse @ rng.normal(size=900), rng.uniform(1, 2, 900)
    plain, sized = (" ".join(VB_Error_MAR(y, x, w, nugget=n).summary.split()) for n in (True, size))
    assert "1 / size" in plain and "not normal" in sized and "1 / size" not in sized


def test_a_lag_models_residuals_are_plotted_against_values_on_the_scale_of_y():
    case = cases.make_case(cases.rook(12), lag=True, missing=0)
    model = case.fit()
    expected = model.rho * case.w @ case.y + case.x @ model.betas[:-1, 0]
    model.predy[:] = 0
    points = model.plot_residuals()[1].collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(points[:, 0]), np.sort(expected))
    pyplot.close("all")


@pytest.mark.parametrize(("standardised", "lags"), [(True, 0), (True, 2), (False, 1)])
def test_impacts_at_a_bound_that_is_no_pole_equal_dense_algebra(standardised, lags):
    rng = np.random.default_rng(1)
    points, x = rng.random((144, 2)), rng.normal(size=144)
    w = 1 / (np.linalg.norm(points[:, None] - points, axis=-1) + np.diag(np.full(144, np.inf)))
    w /= w.sum(axis=1, keepdims=True) if standardised else np.linalg.eigvalsh(w)[-1]
    y = np.linalg.solve(np.eye(144) + 1.6 * w, x + rng.normal(size=144) / 2)
    with pytest.warns(BoundaryWarning):
        model = ML_Lag_MAR(y, x, w, slx_lags=lags)
    powers = sum(beta * np.linalg.matrix_power(w, n) for n, beta in enumerate(model.betas[1:-1, 0]))
    effects = np.linalg.solve(np.eye(144) - model.rho * w, powers)
    direct, _, total = model.impacts["mean"]
    assert [direct, total] == pytest.approx([effects.trace() / 144, effects.sum() / 144], abs=1e-3)
    assert model.impacts["sd"].iloc[0] == pytest.approx(model.std_err[1], rel=0.2)
    assert model.converged
