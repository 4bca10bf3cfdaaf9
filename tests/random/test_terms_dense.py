"""Every kind of term against dense algebra: the likelihood, its maximum, and all that follows."""

import warnings
from dataclasses import replace
from functools import cache

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
import spreg
from libpysal.weights import full2W
from scipy import stats
from scipy.optimize import minimize
from scipy.special import softmax
from term_cases import CASES, make
from term_oracles import Dense

from pysal_semvb import (
    BoundaryWarning,
    IdentificationWarning,
    ML_Error_MAR,
    ML_Lag_MAR,
    Panel,
    Priors,
    Random,
    VB_Error_MAR,
    datasets,
)
from pysal_semvb.engine._coordinates import Coordinates


@cache
def maximum(name):
    table, w, options, dense = make(name)
    # So few levels may leave a lambda or a phi at the end of its range.
    with warnings.catch_warnings(action="ignore", category=IdentificationWarning):
        warnings.simplefilter("ignore", BoundaryWarning)
        model = (ML_Lag_MAR if dense.is_lag else ML_Error_MAR).from_formula(
            "y ~ x1", table, w, **options
        )
    return model, model._estimates.table["mean"].to_dict()


@pytest.mark.parametrize("name", CASES)
def test_the_estimates_maximise_the_dense_likelihood(name):
    (table, _, _, dense), (model, values) = make(name), maximum(name)
    assert model.converged
    assert model.logll == pytest.approx(dense.log_likelihood(values, table), abs=1e-6)
    for key, value in values.items():
        for moved in (0.98 * value, min(1.02 * value, 0.999 if key[:3] in "lam phi" else np.inf)):
            assert dense.log_likelihood(values | {key: moved}, table) < model.logll + 1e-5, key


@pytest.mark.parametrize("name", CASES)
def test_imputations_and_the_terms_values_are_the_conditional_means(name):
    (table, _, _, dense), (model, values) = make(name), maximum(name)
    mean, gaps = dense.conditional(values, table)[0], table["y"].isna().to_numpy()
    np.testing.assert_allclose(model.imputed["mean"][gaps], mean[gaps], atol=1e-6)
    assert list(model.random_effects) == list(dense.terms)
    right_side = values["CONSTANT"] + values["x1"] * table["x1"].to_numpy()
    for term, found in model.random_effects.items():
        expected = dense.effects(term, values, table, found.index)
        np.testing.assert_allclose(found["mean"], expected, atol=1e-6)
        labels = table[[each or "unit" for each in found.index.names]]
        own = expected.to_numpy()[found.index.get_indexer(labels.set_index([*labels]).index)]
        right_side = right_side + own * dense.loadings(term, table)
    fitted = model.predy_e if dense.is_lag else model.predy
    np.testing.assert_allclose(fitted[:, 0], dense.spread(values, table) @ right_side, atol=1e-5)


@pytest.mark.parametrize("name", [name for name, (kind, *_) in CASES.items() if kind != "units"])
def test_predictions_for_new_levels_and_other_periods_are_the_conditional_means(name):
    (table, w, _, dense), (model, values) = make(name), maximum(name)
    unit, period = np.tile(np.arange(25), 3), np.repeat([1999, 2008, 2009], 25)
    new = pd.DataFrame({"unit": unit, "period": period, "x1": np.cos(unit), "half": unit % 2})
    new["group"] = np.array(["a", "new", "other"])[unit % 3]
    expected = dense.conditional(values, pd.concat([table, new]))[0][len(table) :]
    np.testing.assert_allclose(model.predict(new, w)["mean"], expected, atol=1e-5)


@pytest.mark.parametrize("name", ["spatial slopes", "lag"])
def test_new_units_get_values_of_every_spatial_term(name):
    (table, w, _, dense), (model, values) = make(name), maximum(name)
    n = len(w)
    wider = np.pad(w, (0, 2))
    wider[n, [0, 1, n + 1]], wider[n + 1, [2, n]] = 1 / 3, 1 / 2
    new = pd.DataFrame({"unit": [n, n + 1], "x1": [-1.0, 4.0]}, [n, n + 1])
    expected = replace(dense, w=wider).conditional(values, pd.concat([table, new]))[0][-2:]
    np.testing.assert_allclose(model.predict(new, wider)["mean"], expected, atol=1e-5)


def test_a_lambda_keeps_its_value_where_new_units_widen_binary_weights():
    table, w, options, dense = make("spatial slopes")
    binary, new = 1.0 * (w > 0), pd.DataFrame({"unit": [25], "x1": [6.0]})
    model = ML_Error_MAR.from_formula("y ~ x1", table, binary / 3.5, **options)
    wider = np.pad(binary, (0, 1))
    wider[25, 0] = wider[0, 25] = 1
    values, both = model._estimates.table["mean"].to_dict(), pd.concat([table, new])
    expected = replace(dense, w=wider / 3.5).conditional(values, both)[0][-1]
    assert model.predict(new, wider / 3.5)["mean"].item() == pytest.approx(expected, abs=1e-5)


def as_spreg_has_it(table):
    rows = table.sort_values(["period", "unit"])
    return rows[["y"]].to_numpy(), rows[["x1"]].to_numpy()


PANEL = Panel("unit", "period", effects="random", serial=False)
# spreg's error class takes W's eigenvectors for orthonormal, so it needs a symmetric W: a ring.
RING = sum(np.roll(np.eye(40), step, axis=1) for step in (-2, -1, 1, 2)) / 4


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("ours", "theirs", "w"),
    [(ML_Lag_MAR, "Panel_RE_Lag", cases.rook(6).full()[0]), (ML_Error_MAR, "Panel_RE_Error", RING)],
)
def test_maximum_likelihood_is_spregs_random_effects(ours, theirs, w, capsys):
    process = "lag" if ours is ML_Lag_MAR else "error"
    table = datasets.simulate(
        w, periods=6, missing=0, beta=[1, 2], lam=0.4, process=process, seed=0
    )[0]
    model = ours.from_formula("y ~ x1", table, w, panel=PANEL)
    weights = full2W(w)
    weights.transform = "r"
    other = getattr(spreg, theirs)(*as_spreg_has_it(table), weights)
    np.testing.assert_allclose(model.betas, other.betas[:3], atol=1e-4)
    np.testing.assert_allclose(model.sig2, other.sig2, rtol=1e-4)


@pytest.mark.parametrize("estimator", [ML_Error_MAR, ML_Lag_MAR])
def test_two_way_effects_give_lee_and_yus_estimator(estimator):
    w, is_lag = cases.nearest(20, 3), estimator is ML_Lag_MAR
    table = datasets.simulate(w, periods=5, missing=0, beta=[1, 2], rho=0.4, seed=0)[0]
    table["y"] += 100 * np.cos(table["period"])
    panel = Panel("unit", "period", serial=False, period_effects=True)
    model = estimator.from_formula("y ~ x1", table, w, panel=panel)
    in_time, in_space = (np.linalg.eigh(np.eye(n) - 1 / n)[1][:, 1:] for n in (5, 20))
    y, x = (np.kron(in_time, in_space).T @ each for each in as_spreg_has_it(table))

    def cost(values):
        filter_ = np.kron(np.eye(4), np.eye(19) - values[1] * in_space.T @ w @ in_space)
        errors = filter_ @ y - values[0] * (x if is_lag else filter_ @ x)
        height = stats.norm.logpdf(errors, scale=np.exp(values[2] / 2)).sum()
        return -height - np.linalg.slogdet(filter_)[1]

    best = minimize(cost, np.zeros(3), method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(
        [*model.betas[:, 0], np.log(np.ravel(model.sig2)[0])], best.x, atol=1e-4
    )
    assert model.logll == pytest.approx(-best.fun, abs=1e-3)
    effects = model.period_effects
    assert list(effects.index) == [0, 1, 2, 3, 4] and (effects.loc[0] == 0).all()
    assert (np.abs(effects["mean"] - 100 * (np.cos(effects.index) - 1)) <= 4 * effects["sd"]).all()
    assert np.abs(model.u).mean() < 2


@pytest.mark.slow
@pytest.mark.parametrize("sd", [None, 0.05])
def test_the_posterior_is_that_of_importance_sampling_under_the_documented_priors(sd):
    table, w, *_ = make("spatial slopes")
    table, name = table.head(90).assign(y=lambda own: 10 * own["y"]), "x1|spatial"
    dense = Dense(w, {name: {"spatial": True, "slope": "x1"}}, centres={"x1": table["x1"].mean()})
    term = Random(spatial=True, slope="x1", sd=sd)
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit", random=term)
    rng, y_sd, x_sd = np.random.default_rng(0), table["y"].std(ddof=0), table["x1"].std(ddof=0)

    # Correlations are mapped to the line by their logits, and variances by their logarithms.
    least, names = np.array([-1, 0]), list(model.posterior.index)
    is_variance = np.array([0, 0, 0, 1, 1, 0, 1], bool)
    draws = model.sample(5000, seed=1).to_numpy(copy=True)
    draws[:, is_variance] = np.log(draws[:, is_variance])
    draws[:, [2, 5]] = np.log((draws[:, [2, 5]] - least) / (1 - draws[:, [2, 5]]))
    proposal = stats.multivariate_t(draws.mean(axis=0), 1.2 * np.cov(draws.T), df=8, seed=rng)
    points = proposal.rvs(30_000)
    values, shares = (
        np.where(is_variance, np.exp(points.clip(max=12)), points),
        1 / (1 + np.exp(-points[:, [2, 5]])),
    )
    values[:, [2, 5]] = least + (1 - least) * shares.clip(max=1 - 1e-5)
    sds = np.sqrt(values[:, is_variance])
    heights = np.log(shares * (1 - shares)).sum(axis=1) - proposal.logpdf(points)
    heights += (np.log(sds) - sds / [y_sd, y_sd, sd or y_sd / x_sd]).sum(axis=1)
    level = values[:, 0] + values[:, 1] * table["x1"].mean() - table["y"].mean()
    heights -= ((level / 2.5) ** 2 + (values[:, 1] * x_sd / 100) ** 2) / y_sd**2 / 2
    heights += [dense.log_likelihood(dict(zip(names, each, strict=True)), table) for each in values]
    weights, levels = softmax(heights), stats.norm.cdf([-1, 0, 1])
    assert 1 / (weights @ weights) > 3000
    low, median, high = np.quantile(values, levels, 0, weights=weights, method="inverted_cdf")
    found = model.sample(100_000, seed=0).quantile(levels).to_numpy()
    np.testing.assert_allclose(2 * (found[1] - median) / (high - low), 0, atol=0.1)
    np.testing.assert_allclose(found[2] - found[0], high - low, rtol=0.1)


@pytest.mark.parametrize("options", [{}, {"nugget": True, "transform": "flexible"}])
def test_the_coordinates_of_random_effects_beside_an_ar1_have_their_jacobian(options):
    table, w, *_ = make("random effects")
    panel = Panel("unit", "period", "random")
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, panel=panel, tol=0.1, **options)
    layout = model._parameters.layout
    coordinates = Coordinates(layout)
    for point in np.random.default_rng(0).normal(0, 1.2, (5, len(layout.hyper_places))):
        slopes = oracles.finite_gradient(
            lambda at: coordinates(at)[layout.hyper_places], point, 1e-5
        )
        assert coordinates.log_jacobian(point) == pytest.approx(
            np.linalg.slogdet(slopes)[1], abs=1e-5
        )


def test_three_periods_of_random_effects_beside_an_ar1_need_few_nodes_and_equal_a_grid():
    """The two trade off along a bent ridge, which the coordinates straighten."""
    table, w = datasets.simulate(100, periods=3, phi=0.5, missing=0, beta=[0, 1], lam=0.0, seed=0)
    priors = Priors(beta=([0, 1], 1e-5), logit_lambda=(0, 1e-3))
    model = VB_Error_MAR.from_formula(
        "y ~ x1", table, w, panel=Panel("unit", "period", "random"), priors=priors
    )
    assert model.converged and model.diagnostics["nodes"] < 150
    errors = (table["y"] - table["x1"]).to_numpy().reshape(3, 100)
    axes = np.linspace(0.5, 1.5, 80), np.linspace(-0.8, 0.98, 140), np.linspace(0.005, 2.2, 110)
    sigma, phi, sd = (each[..., None, None] for each in np.meshgrid(*axes, indexing="ij"))
    covariance = (
        sigma**2 / (1 - phi**2) * phi ** np.abs(np.subtract.outer(*[np.arange(3)] * 2)) + sd**2
    )
    deviance = 100 * np.linalg.slogdet(covariance)[1]
    deviance += (np.linalg.inv(covariance) * (errors @ errors.T)).sum(axis=(-2, -1))
    weights = softmax(-deviance / 2 - (sigma + sd)[..., 0, 0] / table["y"].std(ddof=0))
    for axis, (name, power) in enumerate([("sigma2", 2), ("phi", 1), ("sigma2[unit]", 2)]):
        mass = np.moveaxis(weights, axis, 0).sum(axis=(1, 2))
        expected = np.interp([0.025, 0.5, 0.975], mass.cumsum() - mass / 2, axes[axis] ** power)
        found = model.posterior.loc[name]
        np.testing.assert_allclose(
            found[["lower", "median", "upper"]], expected, atol=0.1 * found["sd"]
        )
