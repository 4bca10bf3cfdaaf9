"""The spatial term of the selection equation, against dense algebra, and as users meet it."""

import warnings
from functools import cache

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax
from selection_oracles import DenseSelection
from term_oracles import Dense, on_map

from pysal_semvb import (
    IdentificationWarning,
    Panel,
    Random,
    SemvbWarning,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MNAR,
    cross_predict,
    datasets,
    sensitivity,
    summary_table,
)
from pysal_semvb.engine._coefficients import given
from pysal_semvb.engine._coordinates import Coordinates
from pysal_semvb.integrator._nodes import Need
from pysal_semvb.results._recipe import Recipe

W = cases.rook(4).full()[0]
# Each kind's rows for a unit, and its options.
KINDS = {
    "plain": (1, {}),
    "fixed": (1, {"psi_y": 0.6}),
    "nugget": (1, {"nugget": True}),
    "se": (1, {"se": "se"}),
    "se and nugget": (1, {"se": "se", "nugget": True}),
    "lag": (1, {"lag": True}),
    "lag and nugget": (1, {"lag": True, "nugget": True}),
    "CAR": (1, {"structure": "car"}),
    "groups": (1, {"random": "group"}),
    "strata": (3, {"unit": "unit"}),
    "strata and groups": (3, {"unit": "unit", "random": "group"}),
    "strata and se": (3, {"unit": "unit", "se": "se"}),
    "panel": (3, {"panel": Panel("unit", "period", effects=False)}),
    "lag panel": (3, {"panel": Panel("unit", "period", effects=False), "lag": True}),
}


def small(kind, monkeypatch, **further):
    """Return a model that is not fitted, a theta, the table, and the oracle's model."""
    (count, options), rng = KINDS[kind], np.random.default_rng(0)
    period, unit = np.divmod(np.arange(count * len(W)), len(W))
    table = pd.DataFrame({"unit": unit, "period": period, "group": unit * 7 % 3})
    table["x1"], table["se"] = rng.normal(size=len(unit)), rng.uniform(0.3, 0.8, len(unit))
    table["y"] = (4 + table["x1"] + rng.normal(size=len(unit))).mask(rng.random(len(unit)) < 0.4)
    options, found = options | further, []
    is_lag = options.pop("lag", False)

    def stop(recipe, *_):
        found.append(recipe.model())
        raise StopIteration

    monkeypatch.setattr(Recipe, "solve", stop)
    with pytest.raises(StopIteration):
        estimator = VB_Lag_MNAR if is_lag else VB_Error_MNAR
        estimator.from_formula("y ~ x1", table, W, spatial_selection=True, **options)
    theta = 0.5 * np.cos(np.arange(found[0].layout.size) ** 2)
    theta[found[0].layout.loose] = 0.9
    terms = {"group": {"by": ["group"]}} if "random" in options else {}
    dense = Dense(W, terms, options.get("structure", "sar"), is_lag, "panel" in options)
    return found[0], theta, table if "se" in options else table.drop(columns="se"), dense


def at_theta(model, theta):
    treat, need = given(theta[model.layout.coefficients]), Need(0 * model.layout.hyper_places)
    return cases.evidence_of(model).fixed_points(theta[None], lambda _: treat, needs=[need])[0]


def oracle(model, theta, table, dense):
    values = dict(zip(model.layout.names, model.parameters.natural(theta), strict=True))
    return DenseSelection(dense, values, table)


@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_and_the_moments_are_those_of_dense_propagation(kind, monkeypatch):
    model, theta, table, dense = small(kind, monkeypatch)
    found, (height, mean, covariance) = (
        at_theta(model, theta),
        oracle(model, theta, table, dense).propagated(),
    )
    assert found.settled and found.height + model.log_jacobian == pytest.approx(height, abs=1e-5)
    rows, (y, variance) = model.rows.order[: model.n_unknown], found.values.tilted.table[:2]
    np.testing.assert_allclose(model.scale.to_response(y), mean[rows], atol=1e-5)
    np.testing.assert_allclose(model.scale.sd**2 * variance, covariance[rows, rows], atol=1e-5)
    own = slice(-len(W), None)
    np.testing.assert_allclose(found.values.shared.means[own], mean[own], atol=1e-5)
    np.testing.assert_allclose(
        found.values.shared.variances[own], covariance.diagonal()[own], atol=1e-5
    )


@pytest.mark.parametrize("kind", ["plain", "nugget", "strata"])
def test_propagation_is_near_the_exact_answer(kind, monkeypatch):
    model, theta, table, dense = small(kind, monkeypatch)
    found, (height, draws, weights) = (
        at_theta(model, theta),
        oracle(model, theta, table, dense).exact(),
    )
    assert found.height + model.log_jacobian == pytest.approx(height, abs=0.05)
    levels, draws = np.array([0.025, 0.5, 0.975]), draws[:, model.missing_rows]
    own = model.family.marginals(model.scale, [found.values.tilted], np.ones(1)).quantiles(levels)
    true = np.quantile(draws, levels, axis=0, weights=weights, method="inverted_cdf")
    assert np.abs((own - true) / draws.std(axis=0)).max() < 0.06


FURTHER = [{}, {"transform": "flexible", "bounds": (None, "np.where(unit < 4, 4.5, np.nan)")}]


@pytest.mark.parametrize("further", FURTHER, ids=["alone", "with bounds and a curve"])
@pytest.mark.parametrize("kind", ["plain", "fixed", "lag and nugget", "strata and groups", "panel"])
def test_the_gradient_is_exact_with_the_coefficients_integrated_out(kind, further, monkeypatch):
    model = small(kind, monkeypatch, **further)[0]
    evidence, point = cases.evidence_of(model), 0.4 * np.cos(model.layout.hyper_places)
    slopes = oracles.finite_gradient(lambda at: cases.node_at(evidence, at).height, point, 1e-4)
    np.testing.assert_allclose(cases.node_at(evidence, point).gradient, slopes, atol=1e-4)


@pytest.mark.parametrize("kind", ["plain", "fixed"])
def test_lambda_is_uniform_from_a_half_and_the_sd_exponential(kind, monkeypatch):
    model = small(kind, monkeypatch)[0]
    points = np.zeros((400 * 700, len(model.layout.hyperparameters)))
    points[:, -2:] = np.stack(
        np.meshgrid(np.linspace(-5, 5, 400), np.linspace(-5, 30, 700)), -1
    ).reshape(-1, 2)
    thetas = (coordinates := Coordinates(model.layout))(points)
    weights = softmax(model.prior.evaluate(thetas)[0] + coordinates.log_jacobian(points))
    lam, variance = model.parameters.natural(thetas)[:, -2:].T
    levels = np.array([0.1, 0.5, 0.9])
    for values, law in [(lam, stats.uniform(0.5, 0.5)), (variance**0.5, stats.expon())]:
        np.testing.assert_allclose(weights @ (values[:, None] < law.ppf(levels)), levels, atol=0.01)


@cache
def patchy(side=20, psi_y=0.0, sd=1.0, seed=0):
    """Return a table whose gaps cluster, with the term's true values, and its weights."""
    rng, w = np.random.default_rng(seed), cases.rook(side).full()[0]
    u, term = (np.linalg.cholesky(on_map(w, lam)) @ rng.normal(size=len(w)) for lam in (0.7, 0.9))
    table = pd.DataFrame({"x1": rng.normal(size=len(w)), "term": sd * term})
    table["true"] = 1 + table["x1"] + u
    odds = -1 + table["term"] + psi_y * (table["true"] - 1)
    return table.assign(y=table["true"].mask(rng.random(len(w)) < expit(odds))), w


@cache
def fitted(**options):
    options = {"x_miss": [], "spatial_selection": True} | options
    return VB_Error_MNAR.from_formula("y ~ x1", *patchy(psi_y=0.8), **options)


def test_results_list_the_term_last_and_map_where_response_is_poor():
    model, table = fitted(), patchy(psi_y=0.8)[0]
    names = ["psi_CONSTANT", "psi_y", "lambda[selection]", "sigma2[selection]"]
    assert model.converged and list(model.posterior.index[-4:]) == names
    np.testing.assert_allclose(model.psi[:, 0], model.posterior["mean"][names[:2]])
    assert model.posterior.loc["psi_y", "lower"] < 0.8 < model.posterior.loc["psi_y", "upper"]
    values = model.random_effects["selection"]
    assert values.index.equals(table.index) and values["mean"].corr(table["term"]) > table[
        "y"
    ].isna().corr(table["term"])
    assert table["term"].between(values["lower"], values["upper"]).mean() > 0.9
    assert "SPATIAL SELECTION" in model.title and "Log-odds, over the map" in model.summary
    rows = summary_table({"a": model}).index.get_level_values(0).unique()
    assert [each for each in rows if each in names] == names


def test_the_term_is_in_log_odds_whatever_the_units_of_y():
    table, w = patchy(psi_y=0.8)
    scaled = VB_Error_MNAR(1000 * table["y"], table[["x1"]], w, x_miss=[], spatial_selection=True)
    own, other = (each.random_effects["selection"] for each in (scaled, fitted()))
    np.testing.assert_allclose(own, other, atol=0.02)


def test_with_a_fixed_psi_y_every_result_keeps_its_name():
    model = fitted(psi_y=0.8)
    draws, table = model.sample(4000, seed=0), model.posterior
    assert list(table.index) == list(draws) == list(fitted().posterior.index)
    assert (draws["psi_y"] == 0.8).all() and draws["lambda[selection]"].between(0.5, 1).all()
    np.testing.assert_allclose(draws.median(), table["median"], atol=0.1 * table["sd"].max())
    exported = model.to_arviz(400, seed=0).posterior
    for name in ("lambda[selection]", "sigma2[selection]"):
        assert table.loc[name, "lower"] < exported[name].median() < table.loc[name, "upper"]
    stars = summary_table({"a": model}, stars=True)["a"]
    assert (
        "*" not in stars["lambda[selection]", "estimate"] + stars["sigma2[selection]", "estimate"]
    )


def test_psi_y_of_zero_gives_the_responses_their_fit_under_mar():
    model, other = fitted(psi_y=0.0), VB_Error_MAR.from_formula("y ~ x1", *patchy(psi_y=0.8))
    shifts = (model.posterior - other.posterior).dropna().div(other.posterior["sd"], axis=0)
    assert len(shifts) == 4 and shifts.abs().max(axis=None) < 0.08
    np.testing.assert_allclose(model.imputed["mean"], other.imputed["mean"], atol=0.01)


@pytest.mark.parametrize("options", [{}, {"nugget": True, "psi_y": 2.0}], ids=["plain", "nugget"])
@pytest.mark.slow
def test_draws_agree_with_the_marginals_and_with_the_exact_total(options):
    model = fitted(**options)
    draws, table = model.impute(3000, seed=0)[model.missing], model.imputed[model.missing]
    assert ((draws.mean(axis=1) - table["mean"]) / table["sd"]).pow(2).mean() ** 0.5 < 0.035
    assert (draws.std(axis=1) / table["sd"]).mean() == pytest.approx(1, abs=0.015)
    if "psi_y" in options:
        exact = sensitivity(model, [options["psi_y"]]).table.set_index("parameter").loc["mean_y"]
        assert draws.sum().std() / model.n == pytest.approx(exact["sd"], rel=0.05)


def test_leaving_one_out_is_like_a_refit():
    model = fitted(psi_y=0.8)
    left_out = cross_predict(model, "loo")
    for row in left_out.index[[0, 100, 200]]:
        hidden = model._recipe.hiding(np.arange(model.n) == row)
        refit, own = hidden.solve(np.random.default_rng(0)).imputed().loc[row], left_out.loc[row]
        assert refit["mean"] == pytest.approx(own["mean"], abs=0.05 * own["sd"])
        assert refit["sd"] == pytest.approx(own["sd"], rel=0.03)


def test_a_new_island_is_predicted_by_its_covariates_alone():
    model, w = fitted(psi_y=0.8), np.pad(patchy(psi_y=0.8)[1], (0, 1))
    found, means = model.predict(pd.DataFrame({"x1": [2.0]}), w).iloc[0], model.posterior["mean"]
    assert found["mean"] == pytest.approx(means["CONSTANT"] + 2 * means["x1"], abs=0.01)
    assert found["sd"] == pytest.approx(means["sigma2"] ** 0.5, rel=0.1)


def test_sensitivity_names_clusters_only_if_no_value_explains_them():
    table, w = datasets.simulate(900, mechanism="MNAR", missing=0.4, beta=[0, 1], psi_y=1, seed=0)
    at_random = VB_Error_MAR.from_formula("y ~ x1", table, w)
    with pytest.warns(IdentificationWarning, match="At psi_y=0: The gaps cluster"):
        sensitivity(at_random, [0])
    assert set(sensitivity(at_random, [0, 1]).table["psi_y"]) == {0, 1}


@pytest.mark.slow
def test_sensitivity_adds_the_term_on_request_and_keeps_a_models_own():
    at_random = VB_Error_MAR.from_formula("y ~ x1", *patchy(psi_y=0.8))
    with pytest.warns(IdentificationWarning, match="At psi_y=.*Pass spatial_selection=True"):
        sensitivity(at_random, [0])
    pairs = [
        (sensitivity(at_random, [0.8], spatial_selection=True), fitted(psi_y=0.8, x_miss="x1")),
        (sensitivity(fitted(), [0.8]), fitted(psi_y=0.8)),
    ]
    for found, model in pairs:
        means = found.table.set_index("parameter")["mean"]
        assert list(means.index) == ["CONSTANT", "x1", "lambda", "sigma2", "mean_y"]
        assert means["mean_y"] == pytest.approx(model.imputed["mean"].mean(), abs=1e-6)


@pytest.mark.slow
def test_holes_are_filled_as_under_mar_and_not_with_extremes():
    table, w = patchy()
    row, column = np.divmod(np.arange(400), 20)
    holes = (np.hypot(row - 5, column - 6) < 4.5) | (np.hypot(row - 15, column - 14) < 4)
    data = table["true"].mask(holes), table[["x1"]], w
    with pytest.warns(IdentificationWarning, match=r"form holes.*Pass spatial_selection=True"):
        plain = VB_Error_MNAR(*data, x_miss=[])
    models = plain, VB_Error_MNAR(*data, x_miss=[], spatial_selection=True), VB_Error_MAR(*data)
    extreme, own, at_random = (each.imputed["mean"][holes].mean() for each in models)
    assert abs(own - at_random) < 0.1 and abs(extreme - at_random) > 1


def test_a_random_term_of_the_same_name_keeps_it():
    table, w = patchy(10)
    groups = Random(np.arange(100) % 7, name="selection")
    with warnings.catch_warnings(action="ignore", category=SemvbWarning):
        model = VB_Error_MNAR(table["y"], None, w, psi_y=0, random=groups, spatial_selection=True)
    assert {name: len(each) for name, each in model.random_effects.items()} == {
        "selection": 7,
        "selection_2": 100,
    }


def test_what_is_not_offered_is_refused():
    table, w = patchy(10)
    with pytest.raises(ValueError, match=r'cannot use spatial_selection.*default method="hvb"'):
        VB_Error_MNAR(table["y"], None, w, spatial_selection=True, method="hmc")
    with pytest.raises(TypeError, match="spatial_selection must be True or False"):
        VB_Error_MNAR(table["y"], None, w, spatial_selection="yes")
    with pytest.raises(TypeError, match=r"spatial_selection.*Only the MNAR classes"):
        VB_Error_MAR(table["y"], None, w, spatial_selection=True)


# The check of fits without the term.


def warnings_of(table, w, estimator=VB_Error_MNAR, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator.from_formula("y ~ x1", table, w, x_miss=[], seed=0, **options)
    return [str(each.message) for each in caught if "gaps cluster" in str(each.message)]


@pytest.mark.parametrize(
    "options", [{}, {"psi_y": 0.3}, {"nugget": True}, {"estimator": VB_Lag_MNAR}]
)
def test_gaps_that_cluster_get_one_warning_that_names_the_keyword(options):
    (message,) = warnings_of(*patchy(), **options)
    assert "Pass spatial_selection=True" in message


def test_gaps_that_cluster_only_because_y_does_get_none():
    assert not [each for seed in range(6) for each in warnings_of(*patchy(20, 2.0, 0.0, seed))]


def test_units_that_seldom_respond_count_as_clusters():
    rng, unit = np.random.default_rng(0), np.arange(600) % 100
    table = pd.DataFrame({"x1": rng.normal(size=600), "unit": unit})
    y = table["x1"] + rng.normal(size=100)[unit] + rng.normal(size=600)
    table["y"] = y.mask(rng.random(600) < expit(-1 + 1.5 * rng.normal(size=100)[unit]))
    assert warnings_of(table, cases.rook(10), unit="unit")
