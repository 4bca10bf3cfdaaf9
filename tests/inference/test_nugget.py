"""The nugget, against dense algebra, and with sites that change nothing."""

import pickle
import warnings
from dataclasses import replace

import cases
import numpy as np
import oracles
import pytest
from scipy.optimize import minimize

from pysal_semvb import (
    BoundaryWarning,
    IdentificationWarning,
    ML_Error_MAR,
    Priors,
    VB_Error_MAR,
    VB_Error_MNAR,
    datasets,
    sensitivity,
)

LEVELS = [0.025, 0.5, 0.975]


def dense_likelihood(case, values):
    variances = (values[4], values[5] * case.nugget)
    return oracles.log_likelihood(case.y, case.x, case.w, values[:3], values[3], variances)


def errors_in_sd(table, draws):
    """Return the errors in each column's mean, sd and two ends."""
    expected = np.c_[
        draws.mean(axis=0), draws.std(axis=0), np.quantile(draws, LEVELS[::2], axis=0).T
    ]
    return np.abs(table[["mean", "sd", "lower", "upper"]].to_numpy() - expected) / expected[:, 1:2]


@pytest.fixture(scope="module")
def case():
    return cases.noisy(cases.make_case(cases.rook(16), lam=0.8, missing=0.25), 1.5, 0.7)


@pytest.fixture(scope="module")
def exact(case):
    return case.fit()


@pytest.mark.parametrize(
    ("w", "variance", "spread"), [(cases.rook(14), 0, 0), (cases.nearest(200), 1.5, 1.0)]
)
@pytest.mark.parametrize("method", ["hvb", "exact"])
@pytest.mark.slow
def test_the_posterior_is_the_dense_one_even_piled_at_zero(w, variance, spread, method):
    case = cases.noisy(cases.make_case(w, lam=0.6, missing=0.2), variance, spread)
    draws, z = oracles.nugget_draws(case.y, case.x, case.w, case.nugget)
    model = case.fit(method=method, priors=cases.FLAT)
    assert model.converged and list(model.posterior.index[3:]) == ["lambda", "sigma2", "nugget"]
    found = np.quantile(model.sample(100_000, seed=0), LEVELS, axis=0)
    sd = draws.std(axis=0)
    # The oracle's lambda lies on a grid whose step is a fifth of its sd.
    for own in (found, model.posterior[["lower", "median", "upper"]].to_numpy().T):
        assert (np.abs(own - np.quantile(draws, LEVELS, axis=0)) / sd).max() < 0.17
    assert (errors_in_sd(model.posterior, draws)[:, :2] < 0.04).all()
    assert (errors_in_sd(model.smoothed, z).mean(axis=0) < [0.03, 0.03, 0.12, 0.12]).all()
    noise = np.random.default_rng(1).normal(size=z.shape) * np.sqrt(draws[:, -1:] * case.nugget)
    filled = (z + noise)[:, model.missing]
    assert (cases.imputation_errors(model, filled) < [0.03, 0.03, 0.06]).all()
    totals = model.impute(300, seed=0)[model.missing].sum()
    assert totals.std() == pytest.approx(filled.sum(axis=1).std(), rel=0.15)
    assert model.logll == pytest.approx(dense_likelihood(case, model.posterior["mean"].to_numpy()))


@pytest.mark.parametrize(("spread", "missing"), [(0, 0.3), (1.0, 0.3), (0, 0)])
@pytest.mark.slow
def test_maximum_likelihood_is_the_dense_maximum(spread, missing):
    case = cases.noisy(cases.make_case(cases.rook(16), lam=0.95, missing=missing), 4.0, spread)
    model = ML_Error_MAR(
        case.y, case.x[:, 1:], case.w, nugget=case.nugget if spread else True, seed=0
    )
    table = model._estimates.table
    found = table["mean"].to_numpy()
    assert model.converged and model.logll == pytest.approx(dense_likelihood(case, found), abs=1e-7)
    assert model.aic == pytest.approx(2 * 4 - 2 * model.logll)

    def cost(scores):
        return -dense_likelihood(case, found + scores * table["sd"].to_numpy())

    assert np.abs(minimize(cost, np.zeros(6), method="BFGS", tol=1e-3).x).max() < 0.01
    curvature = oracles.finite_gradient(
        lambda at: oracles.finite_gradient(cost, at, 0.01), np.zeros(6), 0.01
    )
    np.testing.assert_allclose(np.diag(np.linalg.inv(curvature)), 1, atol=0.04)
    variances = (found[4], found[5] * case.nugget)
    mean = oracles.conditional(case.y, case.x, case.w, found[:3], found[3], variances)[0]
    np.testing.assert_allclose(model.imputed["mean"][model.missing], mean, atol=1e-7)
    np.testing.assert_allclose(table["median"], found)


def test_a_maximum_at_no_nugget_is_the_plain_fit():
    case = cases.make_case(cases.rook(12))
    # Errors that are smoother than the model's would call for a negative nugget.
    y = np.where(np.isnan(case.y), np.nan, case.truth + case.w @ (case.truth - case.x @ [3, 1, -2]))
    plain, model = (ML_Error_MAR(y, case.x[:, 1:], case.w, nugget=each) for each in (False, True))
    assert (
        model.logll == pytest.approx(plain.logll, abs=1e-3) and "estimate is zero" in model.summary
    )
    np.testing.assert_allclose(model.betas, plain.betas, atol=2e-3)
    assert np.isfinite(model.impute(5, seed=0)).all(axis=None)


def test_maximum_likelihood_warns_where_its_standard_errors_mislead():
    case = cases.make_case(cases.rook(20), lam=0.05)
    with pytest.warns(IdentificationWarning) as caught:
        ML_Error_MAR(case.y, case.x[:, 1:], case.w, nugget=True, seed=0)
    assert any("hardly tell the nugget" in str(each.message) for each in caught)
    assert any("lambda from -0.99 to 0.99" in str(each.message) for each in caught)


def test_a_prior_on_the_nugget_is_in_the_users_units(case):
    model = replace(case, y=100 * case.y).fit(priors=Priors(log_nugget=(np.log(5000), 0.01)))
    logs = np.log(model.sample(20_000, seed=0)["nugget"])
    assert logs.mean() == pytest.approx(np.log(5000), abs=0.005)
    assert logs.std() == pytest.approx(0.01, rel=0.15)


def test_units_do_not_matter(case, exact):
    moved = replace(case, y=1e4 * case.y + 7, nugget=50 * case.nugget).fit()
    np.testing.assert_allclose(moved.posterior.iloc[4:] / 1e8, exact.posterior.iloc[4:], rtol=0.02)
    np.testing.assert_allclose(
        (moved.smoothed["mean"] - 7) / 1e4, exact.smoothed["mean"], atol=0.01
    )


def assert_near(model, exact):
    assert model.converged
    draws = model.sample(50_000, 0).iloc[:, :6], exact.sample(50_000, 0)
    assert np.less(cases.distances(*draws), [0.1, 0.1]).all()
    for own, true in [(model.smoothed, exact.smoothed), (model.imputed, exact.imputed)]:
        columns, sd = ["mean", "sd", "lower", "upper"], true["sd"].where(true["sd"] > 1e-3)
        errors = (own[columns] - true[columns]).div(sd, axis=0).abs().mean()
        assert (errors < [0.05, 0.05, 0.15, 0.15]).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 108))
def test_on_a_small_map_a_bound_that_never_binds_leaves_the_constants_interval(seed):
    frame, w = datasets.simulate(cases.rook(10), beta=[1, 1, 1], missing=0.2, seed=seed)
    given, far = (frame["y"], frame[["x1", "x2"]], w), frame["y"].min() - 3 * frame["y"].std()
    with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
        fits = [
            VB_Error_MAR(*given, nugget=True, **options).posterior.iloc[0]
            for options in [{"bounds": (far, np.inf)}, {"method": "exact"}]
        ]
    bounded, exact = (fit["upper"] - fit["lower"] for fit in fits)
    assert bounded == pytest.approx(exact, rel=0.05)


def test_selection_that_ignores_y_gives_the_mar_posterior(case, exact):
    assert_near(replace(case, psi_y=0.0).fit(psi_y=0), exact)


def test_a_tight_prior_on_psi_y_gives_it_too(case, exact):
    model = replace(case, psi_y=0.0).fit(priors=Priors(psi={"psi_dep_var": (0, 0.01)}))
    assert_near(pickle.loads(pickle.dumps(model)), exact)


def test_narrow_bands_are_as_good_as_observations():
    whole = cases.noisy(cases.make_case(cases.rook(16), lam=0.7, missing=0.1), 0)
    rows = np.flatnonzero(~np.isnan(whole.y))[::5]
    model = cases.censored(whole, rows, whole.y - 0.01, whole.y + 0.01).fit()
    assert_near(model, whole.fit())
    draws = model.impute(5, seed=0).iloc[rows].sub(whole.y[rows], axis=0)
    assert (draws.abs() <= 0.0100001).all(axis=None)


@pytest.mark.filterwarnings("ignore:.*The gaps cluster")  # The top rows are left without any.
def test_a_gap_without_a_variance_is_not_imputed_and_takes_no_part_in_selection(case):
    gaps = np.flatnonzero(np.isnan(case.y))
    relative = case.nugget.copy()
    relative[gaps[:30]] = [np.nan, np.inf] * 15
    model = VB_Error_MNAR(
        case.y, case.x[:, 1:], case.w, nugget=relative, x_miss=[], psi_y=0, seed=0
    )
    for values in (model.imputed["mean"], model.imputed["sd"], model.impute(1, seed=0)[0]):
        assert np.flatnonzero(values.isna()).tolist() == gaps[:30].tolist()
    assert np.isfinite(model.smoothed).all(axis=None) and "get no imputation" in model.summary
    assert model.psi[0, 0] == pytest.approx(np.log((len(gaps) - 30) / (256 - len(gaps))), abs=0.04)
    assert np.isfinite(model.e_filtered[~model.missing]).all()
    table = sensitivity(model, [0]).table.set_index("parameter")
    assert table.loc["mean_y", "mean"] == pytest.approx(model.imputed["mean"].mean(), abs=0.01)


def test_lambda_near_one_warns_only_if_it_presses_on_the_bound():
    case = cases.noisy(cases.make_case(cases.rook(40), lam=0.99), 10.0)
    assert case.fit().posterior.loc["lambda", "upper"] > 0.99
    with pytest.warns(BoundaryWarning):
        replace(case, y=case.y + 5.0 * (np.arange(1600) // 40)).fit()
