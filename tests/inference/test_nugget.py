"""The nugget, against dense algebra, and its sampled fits against its exact ones."""

import pickle
import warnings
from dataclasses import replace

import cases
import numpy as np
import oracles
import pytest
from libpysal.weights import lat2W
from scipy.optimize import minimize

from pysal_semvb import (
    ApproximationWarning,
    BoundaryWarning,
    IdentificationWarning,
    ML_Error_MAR,
    Priors,
    VB_Error_MAR,
    VB_Error_MNAR,
    datasets,
    sensitivity,
)
from pysal_semvb.inference._fit import Run, Tuning
from pysal_semvb.inference._warp import Warp
from pysal_semvb.inference.default._noisy_score import NoisyScore
from pysal_semvb.linalg._surface import Surface
from pysal_semvb.model._joint import JointDensity
from pysal_semvb.samplers._noisy_gibbs import NoisyChains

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


@pytest.mark.parametrize(
    ("psi_y", "log_kappa"), [(None, 0.0), (1.0, -0.5), (1.0, -7.0), (1.0, -41.0)]
)
def test_the_sampled_gradient_is_unbiased(psi_y, log_kappa):
    case = cases.three_kinds_of_gap(cases.nearest(24), psi_y)
    case = replace(case, nugget=cases.noisy(case, 1, 0.7).nugget)
    model, seen = case.model(Priors()), ~np.isnan(case.y)
    theta = np.array([0.2, -0.1, 0.1, 0.9, -0.3, log_kappa, 0.3, 0.4, 1.3])[: model.layout.size]

    def dense(point):
        values = model.parameters.natural(point)
        given = (
            case.y,
            case.x,
            case.w,
            values[:3],
            values[3],
            (values[4], values[5] * case.nugget),
        )
        psi = None if psi_y is None else values[6:]
        height = np.log(oracles.boxed_conditional(*given, case.bounds, case.x_miss, psi, 24)[0])
        if psi is not None:
            height += oracles.selection_log_likelihood(False, case.y[seen], case.x_miss[seen], psi)
        return height + oracles.log_likelihood(*given) + model.prior.evaluate(point)[0]

    thetas = np.vstack([np.tile(theta, (3000, 1)), np.tile(0.8 * theta, (1000, 1))])
    run = Run(Tuning(), 1e-7, 0.95, np.random.default_rng(0), lambda: None)
    score = NoisyScore(JointDensity(model, 1e-6), NoisyChains(model, np.zeros(3), 4000), run, False)
    gradients = [score(thetas) for _ in range(8)][-1][:3000]
    error = np.abs(gradients.mean(axis=0) - oracles.finite_gradient(dense, theta))
    # At a vanishing nugget its own entry has no noise, which leaves the oracle's own error.
    assert (error < np.maximum(4 * gradients.std(axis=0) / np.sqrt(3000), 1e-4)).all()


@pytest.mark.parametrize("log_kappa", [12.0, 24.0])
def test_the_gradient_holds_where_the_nugget_dwarfs_the_process(log_kappa):
    case = cases.noisy(cases.make_case(cases.rook(10), lam=0.6, missing=0.25), 1.5, 0.7)
    model, theta = case.model(Priors()), np.array([0.1, -0.1, 0.1, -0.4, -log_kappa, log_kappa])

    def dense(point):
        values = model.parameters.natural(point)
        return dense_likelihood(case, values) + model.prior.evaluate(point)[0]

    # Most chains have an ordinary nugget, so their factor is a poor guide for the others.
    thetas = np.vstack([np.tile(theta, (100, 1)), np.tile([0, 0, 0, 0.6, -0.5, 0], (900, 1))])
    run = Run(Tuning(), 1e-7, 0.95, np.random.default_rng(0), lambda: None)
    chains = NoisyChains(model, np.zeros(model.outcome.gaps.size), len(thetas))
    score = NoisyScore(JointDensity(model, 1e-6), chains, run, False)
    score.settle(thetas + 0.7 * np.eye(6)[3])  # Each solve starts from the last, as in a fit.
    gradients = score(thetas)[:100]
    error = np.abs(gradients.mean(axis=0) - oracles.finite_gradient(dense, theta))
    # The solver may err too, by far less than the gradient of about 8 that one sd brings.
    assert (error < 0.5 + 4 * gradients.std(axis=0) / np.sqrt(100)).all()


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
def test_on_a_small_map_the_constant_is_not_much_too_sure_in_silence(seed):
    w = lat2W(10, 10)
    w.transform = "r"
    frame, w = datasets.simulate(w, beta=[1, 1, 1], missing=0.2, seed=seed)
    given = frame["y"], frame[["x1", "x2"]], w
    # A bound that never binds leaves the posterior as it is, but has it sampled.
    far = frame["y"].min() - 3 * frame["y"].std()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = [
            VB_Error_MAR(*given, nugget=True, seed=0, **options).posterior.iloc[0]
            for options in [{"bounds": (far, np.inf)}, {"method": "exact"}]
        ]
    sampled, exact = (fit["upper"] - fit["lower"] for fit in fits)
    assert sampled > 0.75 * exact or ApproximationWarning in [each.category for each in caught]


def test_selection_that_ignores_y_gives_the_mar_posterior(case, exact):
    assert_near(replace(case, psi_y=0.0).fit(psi_y=0), exact)


def test_a_tight_prior_on_psi_y_gives_it_too_through_the_warp(case, exact, monkeypatch):
    monkeypatch.setattr("pysal_semvb.inference.default._sampled.WIDEST_GAUSSIAN", 0)
    model = replace(case, psi_y=0.0).fit(priors=Priors(psi={"psi_dep_var": (0, 0.01)}))
    assert "traced along psi_y" in model.summary
    assert_near(pickle.loads(pickle.dumps(model)), exact)


def test_narrow_bands_are_as_good_as_observations():
    whole = cases.noisy(cases.make_case(cases.rook(16), lam=0.7, missing=0.1), 0)
    rows = np.flatnonzero(~np.isnan(whole.y))[::5]
    model = cases.censored(whole, rows, whole.y - 0.01, whole.y + 0.01).fit()
    assert "traced along the nugget" in model.summary
    assert_near(model, whole.fit())
    draws = model.impute(5, seed=0).iloc[rows].sub(whole.y[rows], axis=0)
    assert (draws.abs() <= 0.0100001).all(axis=None)


def test_a_warps_gradient_includes_its_change_of_volume(exact):
    warp = Warp(exact._parameters.layout, exact._fit.posterior, np.random.default_rng(0))
    point, slopes = np.random.default_rng(1).normal(size=(2, 6))

    def height(at):
        jacobian = oracles.finite_gradient(lambda near: warp(near[None])[0], at, 0.02)
        return slopes @ warp(at[None])[0] + np.linalg.slogdet(jacobian)[1]

    found = warp.pull_back(point[None], slopes[None])[0]
    np.testing.assert_allclose(found, oracles.finite_gradient(height, point, 0.02), atol=0.01)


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


def test_a_surface_meets_the_error_that_it_is_allowed():
    def function(point):
        return np.array([np.log(2 + np.sin(point[0]) * np.tanh(point[1])), point @ point])

    rng = np.random.default_rng(0)
    points, others = rng.uniform(-1, 1, (2, 1500, 2))
    surface = Surface(function, np.ones(2), points[:4])
    while surface.refine(points, np.full(1500, 1e-4)):
        pass
    errors = np.abs(surface(others) - [function(point) for point in others])
    assert len(surface.nodes) < 200 and np.sqrt(np.mean(errors**2, axis=0)).max() < 1e-4
