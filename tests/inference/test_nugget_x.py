"""Noise whose variance follows covariates, against dense algebra."""

from functools import cache

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax
from term_oracles import on_map

from pysal_semvb import (
    ML_Error_MAR,
    VB_Error_MAR,
    VB_Lag_MAR,
    compare,
    cross_predict,
)

W, FITTED = cases.nearest(220, 5), 200
NAMES = ["CONSTANT", "x1", "lambda", "sigma2", "nugget", "nugget_z"]


@cache
def _table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x1": rng.normal(size=220), "z": rng.normal(5, 2, 220)})
    table["size"], table["zone"] = np.exp(table["z"]), rng.choice(["east", "west"], 220)
    table["relative"] = rng.uniform(0.5, 2, 220)
    u = np.linalg.cholesky(on_map(W, 0.85)) @ rng.normal(size=220)
    table["true"] = (
        1 + table["x1"] + 0.6 * u + rng.normal(size=220) * np.exp(0.3 * (table["z"] - 5))
    )
    return table.assign(y=table["true"].mask(rng.random(220) < 0.2))


def table():
    return _table().copy()


@cache
def fitted(estimator=VB_Error_MAR, **options):
    return estimator.from_formula("y ~ x1", table(), W, **{"nugget_x": "z"} | options)


def moments(values, data, w=W, relative=1.0):
    """Return the responses' mean and covariance, given the parameters in the order of NAMES."""
    constant, slope, lam, sigma2, nugget, gamma = values
    noise = nugget * relative * np.exp(gamma * (data["z"] - data["z"][data["y"].notna()].mean()))
    return constant + slope * data["x1"].to_numpy(), sigma2 * on_map(w, lam) + np.diag(noise)


def log_likelihood(values, data, relative=1.0):
    (mean, covariance), seen = moments(values, data, relative=relative), data["y"].notna()
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    scores = np.linalg.solve(root, data["y"][seen] - mean[seen])
    return stats.norm.logpdf(scores).sum() - np.log(root.diagonal()).sum()


def conditional(values, data):
    (mean, covariance), seen = moments(values, data), data["y"].notna().to_numpy()
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    variance = covariance.diagonal() - np.vecdot(gain, covariance[:, seen])
    return mean + gain @ (data["y"][seen] - mean[seen]), variance


@pytest.mark.parametrize("options", [{}, {"nugget": "relative"}], ids=["alone", "relative"])
def test_maximum_likelihood_is_at_the_peak_of_the_dense_likelihood(options):
    model, data = fitted(ML_Error_MAR, **options), table()
    estimates = model._estimates.table
    relative = data["relative"] / stats.gmean(data["relative"][data["y"].notna()]) if options else 1
    assert list(estimates.index) == NAMES
    assert model.logll == pytest.approx(log_likelihood(estimates["mean"], data, relative), abs=1e-5)
    slopes = oracles.finite_gradient(
        lambda at: log_likelihood(at, data, relative), estimates["mean"].to_numpy()
    )
    assert np.abs(slopes * estimates["sd"]).max() < 0.01


@pytest.mark.slow
def test_the_posterior_and_the_imputations_are_those_of_the_documented_priors():
    model, data = fitted(), table()
    seen = data[data["y"].notna()]

    def unbounded(values):
        return np.c_[values[:, :2], np.arctanh(values[:, 2]), values[:, 3:5] ** 0.5, values[:, 5]]

    own = unbounded(model.sample(5000, seed=0).to_numpy())
    proposal = stats.multivariate_t(own.mean(axis=0), 1.2 * np.cov(own.T), 6, seed=0)
    points = proposal.rvs(8000)
    points = points[(points[:, 3:5] > 0).all(axis=1)]
    draws = np.c_[points[:, :2], np.tanh(points[:, 2]), points[:, 3:5] ** 2, points[:, 5]]
    y_sd, level = seen["y"].std(ddof=0), draws[:, 0] + draws[:, 1] * data["x1"].mean()
    priors = np.log1p(-(draws[:, 2] ** 2)) - points[:, 3:5].sum(axis=1) / y_sd
    priors += stats.norm.logpdf(draws[:, 5] * seen["z"].std(ddof=0))
    priors += stats.norm.logpdf(level, seen["y"].mean(), 2.5 * y_sd)
    weights = softmax(
        [log_likelihood(each, data) for each in draws] + priors - proposal.logpdf(points)
    )
    true = np.quantile(draws, [0.025, 0.5, 0.975], axis=0, weights=weights, method="inverted_cdf")
    errors = np.abs(model.posterior[["lower", "median", "upper"]].T - true) / model.posterior["sd"]
    assert errors.loc["median"].max() < 0.07 and errors.max(axis=None) < 0.25
    chosen = np.random.default_rng(0).choice(draws, 1000, p=weights)
    means, variances = np.array([conditional(each, data) for each in chosen]).swapaxes(0, 1)[
        ..., model.missing
    ]
    sd, found = np.sqrt(variances.mean(axis=0) + means.var(axis=0)), model.imputed[model.missing]
    assert np.abs((found["mean"] - means.mean(axis=0)) / sd).max() < 0.03
    np.testing.assert_allclose(found["sd"], sd, rtol=0.025)


@pytest.mark.parametrize("selects", [None, 1.0])
@pytest.mark.parametrize("lag", [False, True])
def test_the_gradient_is_exact_with_bounds_and_selection(lag, selects):
    case = cases.make_case(cases.nearest(24), gaps=[0, 1, 9], psi_y=selects, lag=lag)
    model = cases.censored(case, [1], lower=case.truth + 0.5).model(nugget_x=["var_2", "var_1"])
    evidence, point = cases.evidence_of(model), 0.5 * np.cos(model.layout.hyper_places)
    slopes = oracles.finite_gradient(lambda at: cases.node_at(evidence, at).height, point, 1e-4)
    np.testing.assert_allclose(cases.node_at(evidence, point).gradient, slopes, atol=5e-5)


@pytest.mark.slow
def test_names_values_and_expressions_give_one_fit():
    data, expected = table(), fitted().posterior.to_numpy()
    shuffled = data[["z"]].sample(frac=1, random_state=0)
    models = {
        "nugget_np.log(size)": fitted(nugget_x="np.log(size)"),
        "nugget_noise_1": VB_Error_MAR(data["y"], data[["x1"]], W, nugget_x=data["z"].to_numpy()),
        "nugget_z": VB_Error_MAR(data["y"], data[["x1"]], W, nugget_x=shuffled, align="index"),
    }
    for name, model in models.items():
        assert model.posterior.index[-1] == name
        np.testing.assert_allclose(model.posterior, expected, atol=1e-6)
    by_name = VB_Lag_MAR(data["y"], data[["x1", "z"]], W, nugget_x=["z"])
    by_value = VB_Lag_MAR(data["y"], data[["x1", "z"]], W, nugget_x=data["z"])
    pd.testing.assert_frame_equal(by_name.posterior, by_value.posterior)
    pd.testing.assert_frame_equal(data, _table())


def test_the_slope_is_in_the_covariates_units_and_the_nugget_at_its_mean():
    data = table()
    moved = VB_Error_MAR(data["y"], data[["x1"]], W, nugget_x=100 * data["z"] + 7).posterior
    moved.loc["nugget_z"] *= 100
    np.testing.assert_allclose(moved, fitted().posterior, atol=1e-6)
    assert "multiplies the nugget by the exponential of 'nugget_z'" in " ".join(
        fitted().summary.split()
    )


def _first():
    w = W[:FITTED, :FITTED] + 0.0
    return table()[:FITTED], table()[FITTED:], w / w.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("how", ["column", "expression", "term", "values", "named values"])
@pytest.mark.slow
def test_new_units_get_the_noise_that_their_covariates_imply(how):
    (old, new, w), given = _first(), {}
    formula = "y ~ x1 + z" if how == "term" else "y ~ x1"
    nugget_x = {"expression": "np.log(size)", "values": old["z"], "named values": old["z"]}.get(
        how, "z"
    )
    given = {"values": {"nugget_x": new["z"].to_numpy()}, "named values": {"nugget_x": "z"}}.get(
        how, {}
    )
    model = VB_Error_MAR.from_formula(formula, old, w, nugget_x=nugget_x)
    found, draws = model.predict(new, W, **given), model.sample(300, seed=0)
    whole = pd.concat([old, new.assign(y=np.nan)])
    slopes = draws.pop("z") if how == "term" else np.zeros(len(draws))
    parts = [
        np.add(
            conditional(each, whole.assign(y=whole["y"] - slope * whole["z"])),
            np.outer([slope, 0], whole["z"]),
        )
        for each, slope in zip(draws.to_numpy(), slopes, strict=True)
    ]
    means, variances = np.array(parts).swapaxes(0, 1)[..., FITTED:]
    np.testing.assert_allclose(found["sd"], np.sqrt(variances.mean(0) + means.var(0)), rtol=0.05)
    assert found["sd"].max() > 1.5 * found["sd"].min()


def test_new_units_need_values_that_the_fit_had_as_values():
    old, new, w = _first()
    model = VB_Error_MAR(old["y"], old[["x1"]], w, nugget_x=np.log(old["size"]))
    with pytest.raises(ValueError, match="follows 'size', so pass the new units' values too"):
        model.predict(new, W)
    with pytest.raises(ValueError, match="nugget_x has 2 columns, but the fit had 'size'"):
        model.predict(new, W, nugget_x=np.ones((20, 2)))
    with pytest.raises(ValueError, match="'size' is missing in rows 200"):
        model.predict(new, W, nugget_x=new["z"].mask(new.index == 200))
    with pytest.raises(ValueError, match="In the fit, nugget_x was not given"):
        VB_Error_MAR(old["y"], old[["x1"]], w).predict(new, W, nugget_x=new["z"])


def test_categories_get_a_slope_for_each_level_but_the_first():
    old, new, w = _first()
    model = VB_Error_MAR.from_formula("y ~ x1", old, w, nugget_x=["zone", "z"])
    assert list(model.posterior.index[-2:]) == ["nugget_zone_west", "nugget_z"]
    assert model.predict(new, W).notna().all(axis=None)
    with pytest.raises(ValueError, match="'zone' is 'north'"):
        model.predict(new.assign(zone="north"), W)


@pytest.mark.slow
def test_cross_validation_uses_it():
    model = fitted()
    for folds in ("loo", 3):
        found = cross_predict(model, folds)
        assert found["sd"].corr(table()["z"], method="spearman") > 0.8
    scores = compare({"plain": fitted(nugget_x=None, nugget=True), "z": model}, "loo")["log_score"]
    assert scores["z"] > scores["plain"]


def test_the_check_for_unequal_variances_advises_it_and_is_then_content():
    data = table()
    plain = VB_Error_MAR(data["y"], data[["x1", "z"]], W, nugget=True)
    assert "Try nugget_x=['z']." in " ".join(plain.summary.split())
    model = VB_Error_MAR(data["y"], data[["x1", "z"]], W, nugget_x=["z"])
    assert (
        model.residual_checks["prob"].min() > 0.01 and "Nugget" not in model.residual_checks.index
    )


def test_counts_may_be_overdispersed_by_a_covariate():
    rng, data = np.random.default_rng(0), table()
    counts = rng.poisson(np.exp(4 + 0.3 * data["true"]))
    slope = VB_Error_MAR(
        counts, data[["x1"]], W, family="poisson", nugget_x=data["z"]
    ).posterior.loc["nugget_z"]
    assert 0 < slope["lower"] < 0.6 < slope["upper"]


def test_a_wild_covariate_overflows_nothing():
    data = table()
    wild = data["z"].mask(data.index == data["y"].isna().argmax(), 1e7)
    model = VB_Error_MAR(data["y"], data[["x1"]], W, nugget_x=wild)
    np.testing.assert_allclose(model.posterior, fitted().posterior, atol=1e-3)
    assert np.isfinite(model.imputed["sd"]).all()


@pytest.mark.parametrize(
    ("nugget_x", "message"),
    [
        (lambda data: ["x2"], "nugget_x names 'x2', which is not exactly one of the columns"),
        (lambda data: 1.0 * data["y"].isna(), "'y' does not vary where 'y' is observed"),
        (lambda data: data[["z"]].assign(twice=2 * data["z"]), "'z', 'twice' are collinear"),
        (lambda data: data["z"].mask(data.index == 3), "'z' is missing .* in rows 3"),
        (lambda data: data["z"][:100], "y has 220 rows but nugget_x has 100"),
        (lambda data: np.cos(np.outer(data["z"], range(1, 9))), "limit is 10.*fewer covariates"),
    ],
)
def test_covariates_that_cannot_serve_are_refused(nugget_x, message):
    data = table()
    with pytest.raises(ValueError, match=message):
        VB_Error_MAR(data["y"], data[["x1"]], W, nugget_x=nugget_x(data))


def test_a_row_without_the_covariate_can_be_omitted():
    data = table()
    model = VB_Error_MAR(
        data["y"], None, W, nugget_x=data["z"].mask(data.index == 3), missing_x="omit"
    )
    assert np.flatnonzero(model.omitted).tolist() == [3] and model.converged
