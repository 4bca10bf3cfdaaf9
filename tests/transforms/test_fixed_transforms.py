"""A fixed transform is the fit of the transformed response, read back in the user's units."""

import warnings
from dataclasses import replace

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit, logit

from pysal_semvb import (
    InputWarning,
    ML_Error_MAR,
    ML_Lag_MAR,
    VB_Error_MAR,
    compare,
    cross_predict,
    cross_validate,
    sensitivity,
    summary_table,
)

# Each transform, its inverse and its slope.
CURVES = {
    "log": (np.log, np.exp, lambda y: 1 / y),
    "sqrt": (np.sqrt, np.square, lambda y: 0.5 / np.sqrt(y)),
    "logit": (logit, expit, lambda y: 1 / y / (1 - y)),
}


def pair(name, bounded=False, **design):
    """A case on the transform's scale, and the same in the user's units."""
    case = cases.make_case(cases.rook(10), **design)
    shift = 8 if name == "sqrt" else 0
    y = shift + (case.y - np.nanmean(case.y)) / 3
    case = replace(case, y=y)
    if bounded:
        case = cases.censored(case, np.flatnonzero(y > shift + 0.8), lower=shift + 0.8)
    back = CURVES[name][1]
    bounds = case.bounds and tuple(np.where(np.isinf(s), s, back(s)) for s in case.bounds)
    return case, replace(case, y=back(case.y), bounds=bounds)


def assert_is_the_same_fit(found, expected, name):
    _, back, slope = CURVES[name]
    np.testing.assert_allclose(found.betas, expected.betas, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(found.vm, expected.vm, rtol=1e-4, atol=1e-8)
    for own, theirs in [(found.imputed, expected.imputed), (found.smoothed, expected.smoothed)]:
        if theirs is not None:
            np.testing.assert_allclose(
                own[["lower", "upper"]], back(theirs[["lower", "upper"]]), 1e-5
            )
    np.testing.assert_allclose(found.impute(3, seed=0), back(expected.impute(3, seed=0)), 1e-5)
    np.testing.assert_allclose(found.predy, back(expected.predy), 1e-5)
    np.testing.assert_allclose(found.u, found.y - found.predy)
    jacobian = np.nansum(np.log(slope(found.y)))
    assert found.logll == pytest.approx(expected.logll + jacobian, abs=1e-4)


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {}),
        ({"lag": True}, {"slx_lags": 1}),
        ({"bounded": True}, {"nugget": True}),
        ({"psi_y": 0.5, "bounded": True}, {"psi_y": 1.0}),
    ],
)
def test_it_is_the_fit_of_the_transformed_response(name, design, options):
    transformed, own = pair(name, **design)
    assert_is_the_same_fit(own.fit(transform=name, **options), transformed.fit(**options), name)


@pytest.mark.parametrize("estimator", [VB_Error_MAR, ML_Error_MAR, ML_Lag_MAR])
@pytest.mark.parametrize("name", ["log", "logit"])
def test_standard_errors_follow_the_slope_at_the_estimate(estimator, name):
    (transformed, own), se = pair(name), np.linspace(0, 0.2, 100)
    x, slope = own.x[:, 1:], CURVES[name][2](own.y)
    found = estimator(own.y, x, own.w, se=se / slope, transform=name)
    assert_is_the_same_fit(found, estimator(transformed.y, x, own.w, se=se), name)


@pytest.mark.parametrize("method", ["exact", "hvb-nob"])
@pytest.mark.slow
def test_other_methods_take_it_too(method):
    (transformed, own), options = pair("log"), {"tol": 0.2} if method != "exact" else {}
    found = own.fit(transform="log", method=method, **options)
    assert_is_the_same_fit(found, transformed.fit(method=method, **options), "log")


@pytest.mark.parametrize("sd", [0.1, 1.0, 3.0])
def test_under_maximum_likelihood_the_moments_are_a_lognormals_however_wide_it_is(sd):
    case = cases.make_case(cases.rook(10), sd=sd)
    logs = ML_Error_MAR(case.y, case.x[:, 1:], case.w).imputed
    found = ML_Error_MAR(np.exp(case.y), case.x[:, 1:], case.w, transform="log").imputed
    mean = np.exp(logs["mean"] + logs["sd"] ** 2 / 2)
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-3)
    np.testing.assert_allclose(found["sd"], mean * np.sqrt(np.expm1(logs["sd"] ** 2)), rtol=2e-3)


def test_the_mean_is_the_dense_posteriors():
    case = cases.make_case(cases.rook(10), sd=0.8)
    model, means = replace(case, y=np.exp(case.y)).fit(transform="log"), []
    for values in model.sample(2000, seed=0).to_numpy():
        mean, spread = oracles.conditional(case.y, case.x, case.w, values[:3], *values[3:])
        means.append(np.exp(mean + spread.diagonal() / 2))
    np.testing.assert_allclose(model.imputed["mean"][model.missing], np.mean(means, axis=0), 0.025)


@pytest.mark.parametrize("name", ["sqrt", "logit"])
def test_other_means_are_those_of_quadrature(name):
    transformed, own = pair(name)
    normal = ML_Error_MAR(transformed.y, own.x[:, 1:], own.w).imputed
    found = ML_Error_MAR(own.y, own.x[:, 1:], own.w, transform=name).imputed
    for row in np.flatnonzero(normal["missing"])[:5]:
        density = stats.norm(*normal.iloc[row, :2]).pdf
        mean = integrate.quad(lambda z, f=density: CURVES[name][1](z) * f(z), -9, 15, points=[0, 8])
        assert found["mean"][row] == pytest.approx(mean[0], rel=1e-4)


def test_under_bounds_selection_and_a_nugget_the_moments_are_those_of_the_draws():
    model = pair("log", bounded=True, psi_y=0.5)[1].fit(transform="log", nugget=True, psi_y=1.0)
    filled = model.impute(4000, seed=0)[model.missing].to_numpy().T
    assert (cases.imputation_errors(model, filled) < [0.04, 0.06, 0.15]).all()
    errors = (model.smooth(4000, seed=0).mean(axis=1) - model.smoothed["mean"]) / model.smoothed[
        "sd"
    ]
    assert np.sqrt(np.mean(errors**2)) < 0.04


def test_predictions_and_omitted_rows_are_in_the_users_units():
    transformed, own = pair("log")
    x = own.x[:, 1:].copy()
    x[np.flatnonzero(~np.isnan(own.y))[0]] = np.nan
    w = own.w[:90, :90] / own.w[:90, :90].sum(axis=1, keepdims=True)
    found, logs = (
        VB_Error_MAR(y[:90], x[:90], w, missing_x="omit", transform=name)
        for y, name in [(own.y, "log"), (transformed.y, None)]
    )
    np.testing.assert_allclose(found.imputed["upper"], np.exp(logs.imputed["upper"]))
    draws = logs.predict_draws(x[90:], own.w, 100_000, seed=0)
    found, logs = found.predict(x[90:], own.w), logs.predict(x[90:], own.w)
    # The log of the mean is a sum over the cumulants, of which the first two are exact.
    further = draws.skew(axis=1) * logs["sd"] ** 3 / 6 + draws.kurt(axis=1) * logs["sd"] ** 4 / 24
    expected = np.exp(logs["mean"] + logs["sd"] ** 2 / 2 + further)
    np.testing.assert_allclose(found["mean"], expected, 1e-3)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("log", 0, r"is zero in rows 'r3' .*bounds=\(None, limit\).*family=\"poisson\""),
        ("log", -1, r"is negative in rows 'r3' \(-1 .*missing_values.*\"flexible\""),
        ("sqrt", -1, "is negative in rows 'r3'"),
        ("logit", 1, r"is 0 or 1 in rows 'r3'.*bounds.*family=\"binomial\""),
        ("logit", 55, "is above one in rows 'r3'.*Divide percentages"),
        ("Log", 1, "transform, unless it is None, must be"),
        (np.log, 1, "transform, unless it is None, must be"),
    ],
)
def test_a_value_outside_the_range_is_named_with_its_mend(name, value, message):
    case = pair("logit")[1]
    y = pd.Series(case.y, [f"r{row}" for row in range(100)]).mask(np.arange(100) == 3, value)
    with pytest.raises(ValueError, match=message):
        VB_Error_MAR(y, case.x[:, 1:], case.w, transform=name)


def test_counts_and_impossible_bounds_are_refused():
    case = pair("logit")[1]
    with pytest.raises(ValueError, match="Counts take no transform"):
        case.fit(transform="log", family="poisson")
    with pytest.raises(ValueError, match=r"upper bound is -0\.5 in rows.*do not transform them"):
        case.fit(transform="log", bounds=(None, -0.5))
    with pytest.raises(ValueError, match="lower bound is 1 in rows"):
        case.fit(transform="logit", bounds=(1, None))
    with pytest.raises(ValueError, match="fit 'dep_var' perfectly"):
        replace(case, y=np.exp(case.x[:, 1])).fit(transform="log")


def test_bounds_that_the_range_implies_are_none():
    case = pair("logit")[1]
    cases.assert_same_fit(case.fit(transform="logit", bounds=(0, 1)), case.fit(transform="logit"))
    case.y[case.y < 0.3] = np.nan
    fits = (case.fit(transform="log", bounds=(lower, 0.3)) for lower in (0, None))
    cases.assert_same_fit(*fits, 1e-9)


def test_a_square_root_takes_zeros_and_never_goes_below_them():
    case = cases.make_case(cases.rook(10))
    roots = np.maximum(case.y + 1, 0)
    with pytest.warns(InputWarning, match="bottom code|cannot be negative"):
        plain, untransformed = (replace(case, y=y).fit() for y in (roots, roots**2))
    model = replace(case, y=roots**2).fit(transform="sqrt")
    np.testing.assert_allclose(model.betas, plain.betas)
    np.testing.assert_allclose(model.imputed["lower"], plain.imputed["lower"].clip(0) ** 2)
    assert np.isfinite(model.logll) and "only between fits with the square root" in model.summary
    table = summary_table({"root": model, "none": untransformed})
    assert table.loc[("Criteria compare within", "value")].tolist() == ["A", "B"]


def test_the_error_of_a_zero_under_a_square_root_is_its_own():
    case = cases.make_case(cases.rook(10), missing=0)
    y = np.r_[0, 0.5, (case.y[2:] + 5) ** 2]
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        found = [
            replace(case, y=np.r_[0, least, y[2:]]).fit(transform="sqrt", se=0.1).smoothed.iloc[0]
            for least in (0.5, 1e-8)
        ]
    assert found[0]["upper"] < 1 and found[1]["upper"] == pytest.approx(found[0]["upper"], rel=0.1)


@pytest.fixture(scope="module")
def lognormal():
    case = cases.make_case(cases.rook(14), missing=0.1)
    case = replace(case, y=np.exp(case.y / 3))
    with pytest.warns(InputWarning, match="If it cannot be negative"):
        plain = case.fit()
    return case, {None: plain} | {
        name: case.fit(transform=name) for name in ("sqrt", "log", "flexible")
    }


def test_compare_and_the_likelihood_rank_the_scales_in_the_responses_units(lognormal):
    case, models = lognormal
    scores = compare({str(name): model for name, model in models.items()}, folds=3)
    assert scores.loc["log", "crps"] < scores.loc["sqrt", "crps"] < scores.loc["None", "crps"]
    assert scores.loc["flexible", "crps"] < scores.loc["sqrt", "crps"]
    assert scores.loc["None", "crps_diff"] > 2 * scores.loc["None", "crps_diff_se"]
    assert min(models, key=lambda name: models[name].aic) == "log"
    with pytest.raises(ValueError, match='pass transform="log"'):
        compare({"a": models[None], "b": replace(case, y=np.log(case.y)).fit()})


def test_the_scores_are_those_of_lognormal_forecasts(lognormal):
    (case, models), folds = lognormal, np.arange(196) % 3
    logs = cross_predict(replace(case, y=np.log(case.y)).fit(), folds)
    mean, sd, y = logs["mean"], logs["sd"], np.exp(logs["observed"])
    z, expected = (logs["observed"] - mean) / sd, np.exp(mean + sd**2 / 2)
    # Baran and Lerch (2015).
    tails = stats.norm.cdf(z - sd) + stats.norm.cdf(sd / np.sqrt(2)) - 1
    crps = y * (2 * stats.norm.cdf(z) - 1) - 2 * expected * tails
    scores = cross_validate(models["log"], folds)
    assert scores.loc["spatial", "crps"] == pytest.approx(crps.mean(), rel=5e-3)
    assert scores.loc["spatial", "rmse"] == pytest.approx(
        np.sqrt(np.mean((y - expected) ** 2)), 1e-3
    )
    assert 1 < scores.loc["non-spatial", "crps"] / crps.mean() < 1.4
    assert scores["coverage"].between(0.9, 0.99).all()


def test_forecasts_of_estimates_add_their_errors_to_the_skewed_true_value(lognormal):
    case, se = lognormal[0], np.full(196, 0.02)
    folds = np.arange(196) % 3
    noisy = cross_predict(case.fit(transform="log", se=se * np.nan_to_num(case.y)), folds)
    exact = cross_predict(lognormal[1]["log"], folds)
    np.testing.assert_allclose(noisy.iloc[:, :5], exact.iloc[:, :5], rtol=0.06)


def test_sensitivity_shifts_are_in_the_users_units(lognormal):
    model = lognormal[1]["log"]
    result, total = sensitivity(model, [0.0, 1.0]), model.aggregate(how="mean").iloc[0]
    means = result.table.query("parameter == 'mean_y'").set_index("psi_y")
    assert means.loc[0.0, "mean"] == pytest.approx(total["mean"], abs=0.1 * total["sd"])
    assert means.loc[0.0, "sd"] == pytest.approx(total["sd"], rel=0.25)
    moved = np.ptp(means["mean"]) / model.missing.mean()
    assert result.shifts.loc[1.0, "units"] == pytest.approx(moved)


def test_errors_that_the_logarithm_distorts_are_named():
    case, rng = cases.make_case(cases.rook(20), missing=0.1), np.random.default_rng(1)
    y, se = (
        np.maximum(np.exp(case.y / 5) + rng.normal(0, 0.5, 400), 0.01 + rng.random(400) / 10),
        0.5,
    )
    with pytest.warns(InputWarning, match="shrink with the estimates, on the.*where s is y,"):
        biased = VB_Error_MAR(y, case.x[:, 1:], case.w, se=se, transform="log")
    assert biased.smoothed["mean"][~biased.missing].mean() > 1.02 * np.nanmean(y)
