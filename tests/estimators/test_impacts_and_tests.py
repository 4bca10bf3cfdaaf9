"""Impacts outside the lag model's own fit, and Wald's tests, beside dense algebra and spreg."""

import cases
import numpy as np
import oracles
import pytest
from matplotlib import pyplot
from spreg.diagnostics_sp import comfac_test
from spreg.regimes import _chow_run

from pysal_semvb import (
    ML_Error_MAR,
    ML_Lag_MAR,
    Panel,
    VB_Error_MAR,
    VB_Error_MNAR,
    datasets,
    sensitivity,
)

ROOK = cases.rook(10).full()[0]
UNEVEN = cases.nearest(100) * np.linspace(0.5, 1.5, 100)[:, None]


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(ML_Error_MAR, {}), (VB_Error_MAR, {}), (VB_Error_MNAR, {"psi_y": 0.2})],
)
@pytest.mark.parametrize(("w", "slx_lags"), [(ROOK, 1), (UNEVEN, 3)])
def test_an_error_models_impacts_are_sums_of_its_coefficients(estimator, options, w, slx_lags):
    case = cases.make_case(w, lam=0.4, missing=0.1)
    model = estimator(case.y, case.x[:, 1:], w, slx_lags, [True, False], **options)
    lagged = [1, *range(3, 3 + slx_lags)]
    sums = np.zeros((6, len(model.betas)))
    sums[:3, lagged] = np.transpose([oracles.impacts(w, 0, each) for each in np.eye(len(lagged))])
    sums[[3, 5], 2] = 1
    np.testing.assert_allclose(model.impacts["mean"], sums @ model.betas[:, 0], atol=1e-9)
    np.testing.assert_allclose(model.impacts["sd"], np.diag(sums @ model.vm @ sums.T) ** 0.5)
    assert "SPATIAL DURBIN ERROR MODEL IMPACTS" in model.summary
    if estimator is ML_Error_MAR:
        ends = model.impacts["mean"].to_numpy() + np.outer([-1.96, 1.96], model.impacts["sd"])
    else:
        draws = model.sample(50_000, seed=0).to_numpy()[:, : len(model.betas)]
        ends = np.quantile(draws @ sums.T, [0.025, 0.975], axis=0)
        np.testing.assert_allclose(model.impacts.iloc[3], model.posterior.loc["var_2"], 1e-5)
    errors = np.abs(model.impacts[["lower", "upper"]].to_numpy().T - ends)
    assert (errors <= 0.05 * model.impacts["sd"].to_numpy()).all()


def test_an_error_model_has_impacts_only_with_lags(houses, base):
    assert base.impacts is None and base.chow is None and "IMPACTS" not in base.summary
    with pytest.raises(ValueError, match="the coefficients are the effects"):
        base.plot_impacts()
    assert len(cases.fit_houses(*houses, slx_lags=1).plot_impacts()) == 2
    pyplot.close("all")
    assert sensitivity(base, [0.0]).impacts is None


@pytest.mark.parametrize("lag", [True, False])
def test_sensitivity_follows_the_impacts(lag):
    case = cases.make_case(ROOK, lag=lag, psi_y=0.3)
    result = sensitivity(case.fit(psi_y=0.3, slx_lags=1), [-0.5, 0.5])
    rows, own = result.impacts.query("psi_y == 0.5"), case.fit(psi_y=0.5, slx_lags=1).impacts
    assert rows["parameter"].tolist()[:3] == ["var_1, direct", "var_1, indirect", "var_1, total"]
    columns = ["mean", "sd", "lower", "upper"]
    np.testing.assert_allclose(rows[columns], own[columns], 1e-6)
    assert "var_2, indirect" in result.tipping_points.index
    assert len(result.plot()) == result.table["parameter"].nunique()
    (panel,) = result.plot("var_1, total")
    assert panel.lines[0].get_ydata()[1] == rows["mean"].iloc[2]
    pyplot.close("all")


def test_the_common_factor_is_tested_on_the_lagged_covariates():
    case = cases.make_case(ROOK, missing=0.1)
    model = ML_Lag_MAR(case.y, case.x[:, 1:], ROOK, 1, [False, True])
    own = np.ix_([2, 3, 4], [2, 3, 4])
    expected = comfac_test(model.rho, model.betas[[2]], model.betas[[3]], model.vm[own])
    assert model.cfh_test == pytest.approx(expected)
    assert "would lag 'var_1' too" in " ".join(model.summary.split())


def test_a_durbin_model_that_does_not_contain_the_error_model_says_so():
    case = cases.make_case(ROOK, missing=0.1)

    def said(w, **options):
        return " ".join(ML_Lag_MAR(case.y, case.x[:, 1:], w, 1, **options).summary.split())

    assert "would lag" not in said(case.w)
    assert "would lag the constant" in said(1.0 * (case.w > 0))
    assert "would lag the regimes" in said(case.w, regimes=np.arange(100) < 50)


@pytest.mark.slow
def test_with_periods_dummies_unlagged_the_common_factor_test_keeps_its_size():
    probs = []
    for seed in range(30):
        long, w = datasets.simulate(64, periods=4, beta=[1, 1], lam=0.5, missing=0.1, seed=seed)
        options = {"slx_lags": 1, "slx_vars": "x1", "panel": Panel("unit", "period", False, False)}
        model = ML_Lag_MAR.from_formula("y ~ x1 + C(period)", long, w, spat_impacts=None, **options)
        probs.append(model.cfh_test[1])
    assert np.mean(np.array(probs) < 0.05) < 0.2 and 0.3 < np.median(probs) < 0.7
    assert "Common Factor" in model.summary and "would lag" not in model.summary


@pytest.mark.parametrize("estimator", [ML_Error_MAR, ML_Lag_MAR, VB_Error_MAR])
def test_chows_test_is_spregs(estimator):
    case = cases.make_case(ROOK, missing=0.1, lag=estimator is ML_Lag_MAR)
    regimes = np.arange(100) % 3
    y = case.y + 1.5 * (regimes == 2) * case.x[:, 1]
    model = estimator(y, case.x[:, 1:], ROOK, regimes=regimes)
    joint, regi = _chow_run(3, 1, 0, 3, model.betas, model.vm)
    assert model.chow.joint == pytest.approx(joint)
    np.testing.assert_allclose(model.chow.regi, regi, 1e-6, 1e-12)
    assert model.chow.regi[:, 1].argmin() == 1 and model.chow.joint[1] < 0.01
    text = " ".join(model.summary.partition("CHOW TEST")[2].split())
    assert f"var_1 2 {regi[1, 0]:.5f}" in text and f"Global test 6 {joint[0]:.5f}" in text


@pytest.mark.parametrize("by", ["unit", "period"])
def test_under_unit_effects_chows_test_is_of_the_slopes_and_of_any_shift(by):
    long, w = datasets.simulate(64, periods=4, beta=[1, 1], missing=0.1, seed=0)
    panel = Panel("unit", "period", serial=False)
    model = ML_Error_MAR.from_formula("y ~ x1", long, w, panel=panel, regimes=long[by] % 2)
    contrast = np.subtract(
        *(np.array(model.name_x) == name for name in ("0_x1", "1_x1")), dtype=float
    )
    statistic = (contrast @ model.betas[:, 0]) ** 2 / (contrast @ model.vm @ contrast)
    assert model.chow.regi[-1, 0] == pytest.approx(statistic)
    if by == "unit":
        assert model.chow.regi.shape == (1, 2) and model.chow.joint[0] == pytest.approx(statistic)
        return
    assert model.chow.regi[0, 0] == pytest.approx(model.z_stat[1][0] ** 2)
    shifted = long.assign(y=long["y"] + 5 * (long[by] % 2))
    model = ML_Error_MAR.from_formula("y ~ x1", shifted, w, panel=panel, regimes=long[by] % 2)
    assert model.chow.joint[1] < 1e-4 < model.chow.regi[1, 1]
