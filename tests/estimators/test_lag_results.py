"""A lag model's attributes beside spreg's, and its impacts beside dense algebra."""

import warnings

import cases
import numpy as np
import oracles
import pytest
import spreg
from matplotlib import pyplot

from pysal_semvb import ML_Lag_MAR, VB_Lag_MAR

ROOK = cases.rook(10).full()[0]
WITH_ISLANDS = ROOK * np.outer(*[np.arange(100) % 17 != 0] * 2)
WEIGHTS = {
    "rook": (ROOK, 0.6),
    "nearest": (cases.nearest(100), -0.5),
    "binary": (1.0 * (ROOK > 0), 0.22),
    "islands": (WITH_ISLANDS, 0.6),
    "asymmetric": (cases.nearest(100) * np.linspace(1, 5, 100)[:, None], 0.15),
    "none": (ROOK, 0.0),
}


@pytest.mark.parametrize("slx_lags", [0, 1])
def test_complete_data_give_spregs_results(slx_lags):
    w = cases.rook(10)
    case = cases.make_case(w, missing=0, lag=True)
    given = (case.y[:, None], case.x[:, 1:], w, slx_lags)
    options = {"spat_impacts": "full", "spat_diag": True, "name_y": "price"}
    with warnings.catch_warnings(action="ignore"):
        peer = spreg.ML_Lag(*given[:3], slx_lags=slx_lags, **options)
    model = ML_Lag_MAR(*given, **options)
    names = "betas rho std_err vm vm1 sig2 logll aic schwarz predy u predy_e e_pred pr2 pr2_e n k"
    for name in [*names.split(), "utu", *["cfh_test"] * slx_lags]:
        own, expected = (np.asarray(getattr(each, name)) for each in (model, peer))
        np.testing.assert_allclose(own, expected.reshape(own.shape), 1e-5, 1e-5, err_msg=name)
        assert own.shape == expected.shape or expected.size == 1, name
    assert model.name_x == peer.name_x and model.name_x[-1] == "W_price"
    np.testing.assert_allclose(
        model.sp_multipliers["full"], np.ravel(peer.sp_multipliers["full"]), 1e-5
    )
    assert ("Common Factor" in model.summary) == ("DURBIN" in model.summary) == bool(slx_lags)


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("slx_lags", [0, 1, 3])
def test_impacts_are_those_of_dense_algebra(kind, slx_lags):
    w, rho = WEIGHTS[kind]
    case = cases.make_case(w, lam=rho, missing=0.1, lag=True, sd=0.1)
    model = ML_Lag_MAR(case.y, case.x[:, 1:], w, slx_lags, [bool(slx_lags), False])
    beta = model.betas[:-1, 0]
    expected = [oracles.impacts(w, model.rho, each) for each in ([beta[1], *beta[3:]], beta[2:3])]
    np.testing.assert_allclose(model.impacts["mean"], np.ravel(expected), rtol=2e-5, atol=2e-5)
    assert list(model.impacts.index[:3]) == [("var_1", e) for e in ("direct", "indirect", "total")]


def test_intervals_under_maximum_likelihood_follow_the_estimates_covariance():
    case = cases.make_case(ROOK, lag=True, sd=0.3)
    model = ML_Lag_MAR(case.y, case.x[:, 1:], ROOK)
    slopes = oracles.finite_gradient(
        lambda b: oracles.impacts(ROOK, b[3], b[1:2]), model.betas[:, 0]
    )
    sd, table = np.sqrt(np.diag(slopes.T @ model.vm @ slopes)), model.impacts.loc["var_1"]
    np.testing.assert_allclose(table["sd"], sd, rtol=0.03)
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.92 * sd, rtol=0.03)


def test_each_regime_has_impacts_of_its_own():
    case = cases.make_case(ROOK, lag=True, missing=0.1)
    model = ML_Lag_MAR(case.y, case.x[:, 1], ROOK, 1, regimes=np.arange(100) // 50)
    beta = dict(zip(model.name_x, model.betas[:, 0], strict=True))
    expected = oracles.impacts(ROOK, model.rho, [beta["1_var_1"], beta["1_W_var_1"]])
    np.testing.assert_allclose(model.impacts.loc["1_var_1", "mean"], expected, rtol=1e-5)
    assert "A regime's impacts" in model.summary


def test_a_missing_neighbour_enters_through_its_imputed_mean():
    case = cases.make_case(ROOK, lag=True)
    model = case.fit()
    linear = case.x @ model.betas[:-1, 0]
    np.testing.assert_allclose(model.predy[:, 0], linear + model.rho * ROOK @ model.imputed["mean"])
    np.testing.assert_allclose(model.predy_e[:, 0], oracles.reduced(linear, ROOK, model.rho))
    for residuals in (model.u, model.e_pred):
        np.testing.assert_array_equal(np.isnan(residuals[:, 0]), model.missing)


def test_spregs_kinds_of_impact():
    case = cases.make_case(ROOK, lag=True)
    simple, every, none = (case.fit(spat_impacts=kind) for kind in ("simple", "all", None))
    assert simple.impacts["mean"].iloc[0] == pytest.approx(simple.betas[1, 0], rel=0.005)
    assert simple.sp_multipliers["simple"][::2] == pytest.approx((1, 1 / (1 - simple.rho)))
    assert every.impacts.equals(case.fit().impacts) and len(every.sp_multipliers) == 3
    assert none.impacts is None and "IMPACTS" not in none.summary
    with pytest.raises(ValueError, match="has no impacts"):
        none.plot_impacts()


@pytest.mark.parametrize("latex", [False, True])
def test_the_summary_and_the_plot_show_the_table(houses, latex):
    df, w = houses
    df = df.rename(columns={"age": "$age_%"})
    model = VB_Lag_MAR.from_formula("price ~ rooms + `$age_%`", df, w, latex=latex, seed=0)
    row = model.impacts.loc[("rooms", "indirect"), ["lower", "median", "upper"]].to_numpy()
    (line,) = (
        line for line in model.summary.splitlines() if "rooms" in line and "Indirect" in line
    )
    assert all(f"{value:.5f}" in line for value in row)
    assert (r"\$age\_\%" in model.summary) == latex
    axes = model.plot_impacts()
    axes[0].figure.canvas.draw()
    np.testing.assert_allclose(axes[0].collections[0].get_segments()[1][:, 0], row[::2])
    assert len(axes) == 2 and len(model.plot_impacts("rooms")) == 1
    pyplot.close("all")
