import sys
import warnings

import cases
import numpy as np
import oracles
import pytest
import spreg
from scipy.special import logsumexp

from pysal_semvb import (
    ApproximationWarning,
    ConvergenceWarning,
    IdentificationWarning,
    ML_Error_MAR,
    Priors,
    VB_Error_MAR,
    VB_Error_MNAR,
    datasets,
)

# Shift in sd, and error in width.
LIMITS = {
    "exact": (0.04, 0.03),
    "hvb": (0.04, 0.03),
    "hvb-nob": (0.25, 0.2),
    "hvb-g": (0.25, 0.2),
    "hmc": (0.2, 0.12),
}


@pytest.fixture(scope="module")
def reference():
    case = cases.make_case(cases.rook(14))
    draws = oracles.flat_prior_draws(case.y, case.x, case.w)
    return case, draws, oracles.mixed_conditional(case.y, case.x, case.w, draws[:400])


@pytest.mark.slow
@pytest.mark.parametrize("method", LIMITS)
def test_each_method_reaches_the_dense_posterior(reference, method):
    case, draws, (mean, sd) = reference
    model = case.fit(
        method=method, priors=cases.FLAT, **({"block_size": 10} if method == "hvb-g" else {})
    )
    assert model.converged
    assert np.less(cases.distances(model.sample(100_000, seed=0), draws), LIMITS[method]).all()
    imputed = model.imputed[model.missing]
    assert np.sqrt(np.mean(((imputed["mean"] - mean) / sd) ** 2)) < 0.05
    assert np.sqrt(np.mean((imputed["sd"] / sd - 1) ** 2)) < 0.04
    dense = oracles.log_likelihood(
        case.y, case.x, case.w, model.betas[:3, 0], model.lam, model.sig2.item()
    )
    assert model.logll == pytest.approx(dense, abs=0.01)
    assert ("sd from the exact posterior" in model.summary) == method.startswith("hvb-")
    if method == "hmc":
        assert model.diagnostics["ess"] >= 1111 and model.diagnostics["r_hat"] <= 1.01
        assert all(word in model.summary for word in ("R-hat", "ESS", "Divergences"))
        assert model.to_arviz().posterior["beta"].shape == (2, model.n_iter, 3)


@pytest.mark.parametrize(("w", "lam"), [(cases.nearest(100), 0.7), (cases.rook(10), -0.6)])
def test_exact_table_shows_the_skew(w, lam):
    case = cases.make_case(w, lam=lam)
    draws = oracles.flat_prior_draws(case.y, case.x, case.w, size=400_000)
    table = case.fit(method="exact", priors=cases.FLAT, level=0.9).posterior
    expected = np.quantile(draws, [0.05, 0.5, 0.95], axis=0).T
    width = (expected[:, 2:] - expected[:, :1]) / 3.3
    assert np.abs((table[["lower", "median", "upper"]] - expected) / width).max(axis=None) < 0.03
    np.testing.assert_allclose(table["mean"][1:], draws.mean(axis=0)[1:], rtol=0.005)
    np.testing.assert_allclose(table["sd"][1:], draws.std(axis=0)[1:], rtol=0.01)


def test_a_checkerboard_leaves_the_sign_of_lambda_open_and_the_default_holds_both():
    black = np.flatnonzero(np.indices((20, 20)).sum(axis=0) % 2)
    case = cases.make_case(cases.rook(20), lam=0.85, gaps=black)
    assert (case.fit(method="exact").sample(20_000, seed=0)["lambda"] > 0).mean() == pytest.approx(
        0.5, abs=0.02
    )
    model = case.fit()
    assert (model.sample(20_000, seed=0)["lambda"] > 0).mean() == pytest.approx(0.5, abs=0.02)
    assert model.output["prob"].iloc[-1] > 0.9


@pytest.mark.parametrize(("side", "lam"), [(5, 0.5), (12, 0.97), (30, 0.5)])
@pytest.mark.filterwarnings("ignore::pysal_semvb.BoundaryWarning")
def test_the_default_is_the_exact_posterior(side, lam):
    case = cases.make_case(cases.rook(side), lam=lam)
    model, exact = case.fit(max_iter=1), case.fit(method="exact").posterior
    assert model.converged and "Gaussian" not in model.summary
    assert (model.posterior - exact).abs().div(exact["sd"], axis=0).max(axis=None) < 0.01
    np.testing.assert_allclose(model.trace.iloc[-1, :-1], model.posterior["mean"])


def test_the_elbo_of_the_exact_posterior_is_the_evidence():
    case = cases.make_case(cases.rook(8))
    priors = Priors(beta=(0, 5), log_sigma2=(0, 2))
    seen, terms = ~np.isnan(case.y), []
    y, x = case.y[seen], case.x[seen]
    for lam in np.linspace(-0.975, 0.975, 40):
        spread = oracles.covariance(case.w, lam, 1)[np.ix_(seen, seen)]
        for log_sigma2 in np.linspace(-2, 3, 51):
            total = np.exp(log_sigma2) * spread + 25 * x @ x.T
            misfit = np.linalg.slogdet(2 * np.pi * total)[1] + y @ np.linalg.solve(total, y)
            terms.append(-(misfit + log_sigma2**2 / 4 + np.log(8 * np.pi)) / 2)
    evidence = logsumexp(terms) + np.log(0.1 / 40)
    assert case.fit(priors=priors).trace["elbo"].iloc[-1] == pytest.approx(evidence, abs=0.005)


def test_joint_vb_shows_the_published_bias_and_says_so():
    gdf, w = datasets.simulate(900, n_covariates=2, seed=0)
    with pytest.warns(ApproximationWarning):
        model = VB_Error_MAR(gdf["y"], gdf[["x1", "x2"]], w, method="jvb", seed=0)
    assert model.converged
    assert model.lam < 0.3 and model.sig2.item() > 1.6
    assert "pulls lambda towards zero" in " ".join(model.summary.split())
    assert model.trace["elbo"].tail(500).mean() > model.trace["elbo"].head(20).mean()
    spread = model.impute(2000, seed=0)[model.missing].std(axis=1)
    assert (spread / model.imputed["sd"]).mean() == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["jvb", "hvb-g", "exact", "hmc"])
def test_with_nothing_missing_the_methods_agree(method):
    case = cases.make_case(cases.rook(14), missing=0)
    model = case.fit(method=method)
    assert model.n_missing == 0 and (model.impute(2)[1] == case.y).all()
    assert np.less(
        cases.distances(model.sample(50_000, 0), case.fit().sample(50_000, 0)), 0.15
    ).all()


@pytest.mark.slow
def test_a_lagging_gibbs_chain_is_not_called_converged():
    case = cases.make_case(cases.rook(14), lam=0.9, missing=0.75)
    with pytest.warns(UserWarning) as caught:
        model = case.fit(method="hvb-g", block_size=1, n_sweeps=1, tol=0.2)
    assert not model.converged and any("lags behind" in str(each.message) for each in caught)


def test_the_papers_settings_are_obeyed(reference):
    with pytest.warns(ConvergenceWarning):
        model = reference[0].fit(
            method="hvb-g", block_size=30, n_sweeps=2, n_factors=1, max_iter=50
        )
    assert (model.diagnostics["largest_block"], model.diagnostics["sweeps"], model.n_iter) == (
        30,
        2,
        50,
    )
    assert model.acceptance == 1


@pytest.mark.parametrize(("method", "max_iter"), [("hvb-nob", 5), ("jvb", 300), ("hmc", 30)])
def test_a_fit_cut_short_says_so(reference, method, max_iter):
    with pytest.warns(UserWarning) as caught:
        model = reference[0].fit(method=method, max_iter=max_iter)
    assert ConvergenceWarning in [warning.category for warning in caught]
    assert not model.converged and model.n_iter == max_iter
    assert "did not converge" in model.summary and "NOT converged" in repr(model)


def test_hmc_without_its_extra_names_the_install_command(reference, monkeypatch):
    monkeypatch.setitem(sys.modules, "nutpie", None)
    with pytest.raises(ImportError, match=r'pip install "pysal_semvb\[hmc\]"'):
        reference[0].fit(method="hmc")


@pytest.mark.filterwarnings("ignore:Method 'bounded'", "ignore::DeprecationWarning")  # spreg's own
@pytest.mark.parametrize("options", [{}, {"slx_lags": 2, "slx_vars": [False, True]}])
def test_maximum_likelihood_on_complete_data_is_spregs(options):
    w = cases.rook(12)
    case = cases.make_case(w, missing=0)
    data = (case.y[:, None], case.x[:, 1:], w)
    ours, theirs = ML_Error_MAR(*data, **options), spreg.ML_Error(*data, **options)
    assert ours.name_x == theirs.name_x and (ours.n, ours.k) == (theirs.n, theirs.k)
    names = "betas lam sig2 logll aic schwarz vm vm1 std_err z_stat "
    names += "predy u e_filtered pr2 utu mean_y std_y"
    for name in names.split():
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name)), name
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), 1e-5, 1e-5, err_msg=name
        )
    assert list(ours.output) == list(theirs.output)
    bayes = VB_Error_MAR(*data, seed=0, **options)
    assert (np.abs(bayes.betas - theirs.betas)[:, 0] < 0.3 * theirs.std_err).all()


@pytest.mark.filterwarnings("ignore:Method 'bounded'", "ignore::DeprecationWarning")  # spreg's own
def test_regimes_have_spregs_names_and_the_likelihood_of_their_design():
    w, regimes = cases.rook(12), np.where(np.arange(144) < 60, "b", "a")
    case = cases.make_case(w, missing=0)
    data, options = (case.y[:, None], case.x[:, 1:], w), {"slx_lags": 1, "regimes": list(regimes)}
    ours = ML_Error_MAR(*data, **options)
    assert ours.name_x == spreg.ML_Error(*data, **options).name_x
    lagged = np.hstack([case.x, case.w @ case.x[:, 1:]])
    design = np.hstack([lagged * (regimes == name)[:, None] for name in "ab"])
    beta, lam, _ = oracles.maximum_likelihood(case.y, design, case.w)
    np.testing.assert_allclose(ours.betas[:, 0], np.r_[beta, lam], atol=1e-6)
    bayes = VB_Error_MAR(*data, seed=0, **options)
    assert (np.abs(bayes.betas - ours.betas)[:, 0] < 0.4 * ours.std_err).all()


def test_maximum_likelihood_on_the_election_data_is_spatialregs():
    gdf, w = datasets.load_elect80()
    model = ML_Error_MAR(gdf["log_turnout"], gdf.filter(like="z_"), w)
    found = [model.lam, model.sig2.item(), model.logll, model.betas[0, 0]]
    np.testing.assert_allclose(found, [0.723995, 0.01122686, 2373.1323, -0.567085], rtol=2e-6)


@pytest.mark.parametrize("w", [cases.rook(10), cases.nearest(100)])
def test_maximum_likelihood_with_gaps_is_the_dense_maximum(w):
    case = cases.make_case(w)
    model = ML_Error_MAR(case.y, case.x[:, 1:], case.w, seed=0)
    beta, lam, sigma2 = oracles.maximum_likelihood(case.y, case.x, case.w)
    point = np.r_[beta, lam, sigma2]
    np.testing.assert_allclose(np.r_[model.betas[:, 0], model.sig2[0]], point, rtol=1e-5)

    def height(values):
        return oracles.log_likelihood(case.y, case.x, case.w, values[:3], *values[3:])

    assert model.logll == pytest.approx(height(point), abs=1e-5)
    curvature = oracles.finite_gradient(
        lambda at: oracles.finite_gradient(height, at, 1e-4), point, 1e-4
    )
    np.testing.assert_allclose(model.vm, np.linalg.inv(-curvature)[:4, :4], rtol=2e-3, atol=1e-6)
    mean, spread = oracles.conditional(case.y, case.x, case.w, beta, lam, sigma2)
    np.testing.assert_allclose(model.imputed["mean"][model.missing], mean, atol=1e-4)
    assert 1.01 < np.mean(model.imputed["sd"][model.missing] / np.sqrt(np.diag(spread))) < 1.1
    assert "CONFIDENCE INTERVALS" in model.summary and "posterior" not in model.summary


def checkerboard(side, lam, seen=0, seed=0):
    """Hide the black squares, but for the first few."""
    black = np.flatnonzero(np.indices((side, side)).sum(axis=0) % 2)
    return cases.make_case(cases.rook(side), lam=lam, gaps=black[seen:], seed=seed)


@pytest.mark.parametrize(("side", "lam", "seen"), [(12, 0.7, 0), (20, -0.8, 0), (12, 0.8, 1)])
def test_maximum_likelihood_warns_where_lambda_and_its_opposite_fit_alike(side, lam, seen):
    case = checkerboard(side, lam, seen)
    with pytest.warns(IdentificationWarning, match=r"lambda = -0\.\d+ and lambda = 0\.\d+"):
        model = ML_Error_MAR(case.y, case.x[:, 1:], case.w)
    assert "equally well" in " ".join(model.summary.split())
    positive = case.fit(method="exact", priors=Priors(logit_lambda=(2, 1)))
    assert positive.posterior.loc["lambda", "median"] > 0.5


def test_enough_observed_neighbours_settle_the_sign_in_silence():
    case = checkerboard(20, 0.7, seen=40)
    assert ML_Error_MAR(case.y, case.x[:, 1:], case.w).lam == pytest.approx(0.7, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "options", [{"method": "hmc", "max_iter": 50}, {"psi_y": 0.0, "max_iter": 40}]
)
def test_no_method_shows_one_sign_of_lambda_in_silence(options, seed):
    case = checkerboard(20, 0.85)
    estimator = VB_Error_MNAR if "psi_y" in options else VB_Error_MAR
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = estimator(case.y, case.x[:, 1:], case.w, seed=seed, **options)
    lower, upper = model.posterior.loc["lambda", ["lower", "upper"]]
    warned = any("equally well" in str(each.message) for each in caught)
    assert warned or (lower < -0.8 and upper > 0.8)
