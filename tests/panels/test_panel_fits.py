"""Panels beside dense algebra and spreg, and with every other option."""

import pickle
import warnings
from contextlib import nullcontext
from itertools import product

import cases
import libpysal
import numpy as np
import oracles
import pandas as pd
import pytest
import spreg
from panel_cases import make_grid, without
from scipy import linalg, stats

from pysal_semvb import (
    InputWarning,
    ML_Error_MAR,
    ML_Lag_MAR,
    Panel,
    Priors,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MAR,
    VB_Lag_MNAR,
    datasets,
)

PANEL = Panel("unit", "period")


def ragged(lag, effects, serial, periods=6):
    """A panel with a skipped period and, in an error model, absent rows."""
    grid = make_grid(periods=periods, lag=lag, effects=effects, serial=serial)
    absent = (not lag) & grid.table["y"].isna() & (grid.table["unit"] < 8)
    return without(grid, (absent | (grid.table["year"] == 2002)).to_numpy())


@pytest.mark.parametrize(
    ("lag", "effects", "serial", "nugget"), [*product([False, True], repeat=4)]
)
def test_the_likelihood_is_that_of_the_dense_contrasts(lag, effects, serial, nugget):
    grid = ragged(lag, effects, serial)
    model = grid.fit(nugget=nugget, tol=0.1)
    found, seen = model.posterior["mean"], grid.seen
    spatial, phi = found["rho" if lag else "lambda"], found.get("phi", 0)
    x, dummies, spread = grid.dense(spatial, phi, found["sigma2"], found.get("nugget", 0))
    contrasts = linalg.null_space(dummies[seen].T) if effects else np.eye(seen.sum())
    errors = (grid.table["y"] - x @ found.iloc[: x.shape[1]])[seen] @ contrasts
    density = stats.multivariate_normal(cov=contrasts.T @ spread[np.ix_(seen, seen)] @ contrasts)
    assert model.logll == pytest.approx(density.logpdf(errors), abs=1e-3)


def with_options(name, lag):
    """Return a panel, an estimator and its options."""
    grid = make_grid(12, 4, lag=lag)
    table, estimator, options = grid.table, None, {}
    if name in ("poisson", "totals", "binomial"):
        rates, rng = np.exp(1 + table["truth"] / 4), np.random.default_rng(0)
        counts = pd.Series(rng.poisson(rates), table.index).clip(upper=40)
        table["y"] = counts.mask(counts.between(1, 3))
        options = {"family": "poisson", "bounds": (1, 3), "nugget": name == "poisson"}
        options |= (
            {"totals": ("year", counts.groupby(table["year"]).sum())} if name == "totals" else {}
        )
        options |= {"family": "binomial", "exposure": 40} if name == "binomial" else {}
    elif name == "se":
        options = {"se": "0.1 * (unit % 3)", "bounds": ("np.floor(truth)", "np.ceil(truth)")}
    elif name == "selection":
        estimator = VB_Lag_MNAR if lag else VB_Error_MNAR
        options = {"nugget": True, "priors": Priors(psi=(0, 1), logit_phi=(1, 1))}
    elif name == "flexible":
        table[["y", "truth"]] = np.exp(table[["y", "truth"]] / 8)
        options = {"transform": "flexible", "bounds": ("0.9 * truth", "1.2 * truth")}
    return grid, estimator, options


NAMES = ["plain", "poisson", "binomial", "se", "selection", "flexible"]


@pytest.mark.filterwarnings("ignore::pysal_semvb.SemvbWarning")
@pytest.mark.parametrize(("name", "lag"), [*product(NAMES, [False, True])])
def test_the_gradient_is_exact_with_every_option(name, lag):
    grid, estimator, options = with_options(name, lag)
    model = grid.fit(estimator, max_iter=1, **options)._recipe.model()
    evidence = cases.evidence_of(model)
    point = np.array([0.5, -0.2, 0.4, 0.3, -0.1])[: len(model.layout.hyperparameters)]

    def evaluate(at):
        return cases.node_at(evidence, at)

    slopes = oracles.finite_gradient(lambda at: evaluate(at).height, point, 1e-3)
    np.testing.assert_allclose(evaluate(point).gradient, slopes, atol=2e-3, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::pysal_semvb.IdentificationWarning")
@pytest.mark.parametrize(
    ("name", "lag"), [*zip([*NAMES[1:], "totals"], [False, True] * 3, strict=True)]
)
@pytest.mark.slow
def test_draws_agree_with_the_marginals_under_every_option(name, lag):
    grid, estimator, options = with_options(name, lag)
    model = pickle.loads(pickle.dumps(grid.fit(estimator, **options)))
    draws, uncertain = model.impute(1500, seed=0), model.imputed["sd"] > 0.05
    assert model.converged and draws.index.equals(grid.given) and model.summary
    for table, own in [(model.imputed[uncertain], draws[uncertain])] + (
        [] if model.smoothed is None else [(model.smoothed, model.smooth(1500, seed=0))]
    ):
        table, own = table[table["sd"] > 0], own[table["sd"] > 0]
        assert np.sqrt(np.mean(((own.mean(axis=1) - table["mean"]) / table["sd"]) ** 2)) < 0.08
        assert np.sqrt(np.mean((own.std(axis=1) / table["sd"] - 1) ** 2)) < 0.08
    if name == "totals":
        assert (options["totals"][1] == draws.groupby(grid.long["year"]).sum().T).all(axis=None)


@pytest.fixture(
    scope="module",
    params=[(False, True, True), (True, True, True), (True, False, True), (False, True, False)],
    ids=str,
)
def beside_dense(request):
    """A fit that lacks the last period, and dense draws that forecast it."""
    grid = ragged(*request.param, periods=7)
    without(grid, (grid.table["year"] == 2006).to_numpy())
    return grid, grid.fit(priors=cases.FLAT), *grid.posterior_draws()


def assert_describes(table, draws):
    sd = draws.std(axis=0)
    assert np.sqrt(np.mean(((table["mean"] - draws.mean(axis=0)) / sd) ** 2)) < 0.04
    assert np.sqrt(np.mean((table["sd"] / sd - 1) ** 2)) < 0.04
    ends = table[["lower", "upper"]].to_numpy().T - np.quantile(draws, [0.025, 0.975], axis=0)
    assert np.sqrt(np.mean((ends / sd) ** 2)) < 0.12


@pytest.mark.slow
def test_the_posterior_and_the_effects_are_the_dense_ones(beside_dense):
    grid, model, parameters, effects, _ = beside_dense
    assert max(cases.distances(model.sample(20_000, seed=0), parameters)) < 0.08
    assert ("CONSTANT" in model.name_x) != grid.effects
    if grid.effects:
        # Where phi may be near one their tails are heavy, so the sd is no sure guide.
        low, median, high = np.quantile(effects, [0.025, 0.5, 0.975], axis=0)
        found = model.unit_effects[["lower", "mean", "upper"]].to_numpy().T
        assert np.abs((found - [low, median, high]) / (high - low)).mean() < 0.04
    else:
        assert model.unit_effects is None


def test_imputations_totals_and_forecasts_are_the_dense_ones(beside_dense):
    grid, model, *_, cells = beside_dense
    cells, gaps = pd.DataFrame(cells, columns=grid.table.index), model.imputed[model.missing]
    assert_describes(gaps, cells[gaps.index].to_numpy())
    sums = cells[grid.given].T.groupby(grid.long["unit"] % 3).sum().T
    is_whole = len(grid.long) == np.prod(grid.long[["unit", "year"]].nunique())
    with nullcontext() if is_whole else pytest.warns(InputWarning, match="no total"):
        assert_describes(model.aggregate("unit % 3"), sums.to_numpy())
    new = grid.table.drop(grid.given).sample(frac=1, random_state=0)
    assert_describes(model.predict(new, grid.w), cells[new.index].to_numpy())
    draws = model.predict_draws(new, grid.w, 3000, 0)
    np.testing.assert_allclose(np.corrcoef(draws), cells[new.index].corr(), atol=0.1)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(ML_Error_MAR, "Panel_FE_Error"), (ML_Lag_MAR, "Panel_FE_Lag")]
)
def test_a_balanced_panel_has_spregs_estimates_with_lee_and_yus_variance(ours, theirs):
    grid = make_grid(30, 4, lag=ours is ML_Lag_MAR, serial=False, missing=0)
    model, w = grid.fit(ours), libpysal.weights.full2W(grid.w)
    with warnings.catch_warnings(action="ignore"):
        expected = getattr(spreg, theirs)(
            grid.table[["y"]].to_numpy(), grid.table[["x"]].to_numpy(), w
        )
    np.testing.assert_allclose(model.betas, expected.betas, atol=2e-5)
    assert np.ravel(model.sig2)[0] == pytest.approx(np.ravel(expected.sig2)[0] * 4 / 3, rel=1e-4)
    np.testing.assert_allclose(
        model.u[grid.given.get_indexer(grid.table.index)], expected.u, atol=1e-3
    )


@pytest.mark.parametrize("estimator", [ML_Error_MAR, ML_Lag_MAR])
@pytest.mark.parametrize("nugget", [False, True])
@pytest.mark.slow
def test_maximum_likelihood_is_near_the_posterior_on_a_larger_panel(estimator, nugget):
    lag = estimator is ML_Lag_MAR
    design = {"rho" if lag else "lam": 0.7, "nugget": 0.5 * nugget, "beta": [1, 1], "missing": 0.2}
    long, w = datasets.simulate(100, periods=8, phi=0.6, seed=0, **design)
    ml, vb = (
        each.from_formula("y ~ x1", long, w, panel=PANEL, nugget=nugget)
        for each in (estimator, VB_Lag_MAR if lag else VB_Error_MAR)
    )
    assert (
        (ml._estimates.table["mean"] - vb.posterior["median"]).abs() < 0.5 * vb.posterior["sd"]
    ).all()
    assert (
        (ml.unit_effects["mean"] - vb.unit_effects["mean"]).abs() < 0.3 * vb.unit_effects["sd"]
    ).all()
    truth = long["effect"][:100]
    assert truth.between(vb.unit_effects["lower"], vb.unit_effects["upper"]).mean() > 0.85


def test_three_periods_leave_rho_without_the_bias_of_dummies():
    long, w = datasets.simulate(900, periods=3, rho=0.5, beta=[1, 0.3], missing=0.1, seed=0)
    model = VB_Lag_MAR.from_formula("y ~ x1", long, w, panel=Panel("unit", "period", serial=False))
    assert abs(model.rho - 0.5) < 2 * model.posterior.loc["rho", "sd"] < 0.06


def test_lags_of_x_and_impacts_are_those_within_a_period():
    grid = make_grid(lag=True)
    lagged = grid.table["x"].to_numpy().reshape(5, 16) @ grid.w.T
    grid.table["wx"] = lagged.ravel()
    model, by_hand = grid.fit(slx_lags=1), grid.fit(formula="y ~ x + wx")
    np.testing.assert_allclose(model.betas, by_hand.betas, rtol=1e-6)
    draws = model.sample(2000, seed=0).to_numpy()
    expected = np.median([oracles.impacts(grid.w, each[2], each[:2]) for each in draws], axis=0)
    assert (np.abs(model.impacts["median"] - expected) < 0.1 * model.impacts["sd"]).all()
    assert "Common Factor" in model.summary


@pytest.mark.parametrize("name", ["plain", "poisson", "flexible"])
@pytest.mark.parametrize("lag", [False, True])
def test_the_effects_may_be_the_only_coefficients(name, lag):
    grid, _, options = with_options(name, lag)
    model = grid.fit(formula="y ~ 1", **options)
    assert model.converged and len(model.betas) == 1 and "Units" in model.summary
    assert np.isfinite(model.imputed["mean"]).all() and np.isfinite(model.impute(2)).all(axis=None)


def test_a_fixed_transform_is_the_fit_of_the_transformed_panel():
    grid = make_grid()
    logs = grid.fit()
    grid.table["y"] = np.exp(grid.table["y"])
    model = grid.fit(transform="log")
    np.testing.assert_allclose(model.posterior, logs.posterior, rtol=1e-5)
    np.testing.assert_allclose(model.unit_effects, logs.unit_effects, rtol=1e-5)
    np.testing.assert_allclose(np.log(model.predy), logs.predy, atol=1e-5)


def test_a_learned_curve_is_not_bent_by_the_effects_of_a_short_panel():
    long, w = datasets.simulate(
        900, periods=3, lam=0.5, beta=[1, 1], effects=3, missing=0.1, seed=0
    )
    panel = Panel("unit", "period", serial=False)
    shape = VB_Error_MAR.from_formula(
        "y ~ x1", long, w, panel=panel, transform="flexible"
    ).posterior
    assert (abs(shape["mean"][["skew", "tail"]] - [0, 1]) < 3 * shape["sd"][["skew", "tail"]]).all()


def test_an_estimate_that_is_its_units_only_one_keeps_its_error():
    grid = make_grid()
    grid.table["y"] = grid.table["y"].mask((grid.table["unit"] == 0) & (grid.table["year"] > 2000))
    own = grid.fit(se=0.01).smoothed.loc["r0"]
    assert own["mean"] == pytest.approx(grid.table.loc["r0", "y"], abs=1e-3)
    assert own["sd"] == pytest.approx(0.01, rel=0.02)


def test_a_unit_of_zero_counts_has_no_effect_and_no_rate():
    grid, _, options = with_options("poisson", False)
    grid.table["y"] = grid.table["y"].mask(grid.table["unit"] == 0, 0)
    model, zeros = grid.fit(**options | {"nugget": False}), grid.long["unit"] == 0
    assert "With so few periods" in model.summary and "so few" not in make_grid().fit().summary
    assert model.converged and model.smoothed["mean"].isna().equals(zeros) and 0 < model.pr2 < 1
    assert (model.imputed["mean"][zeros] == 0).all() and "counts of units 0 are" in model.summary
