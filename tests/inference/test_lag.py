"""The lag process under every method and option, against dense algebra."""

from dataclasses import replace

import cases
import numpy as np
import oracles
import pytest

from pysal_semvb import ML_Lag_MAR, Priors, VB_Lag_MAR, VB_Lag_MNAR, compare, sensitivity


def lag_case(w, **design):
    return cases.make_case(w, lag=True, **design)


def maximised(case, **options):
    return ML_Lag_MAR(case.y, case.x[:, 1:], case.w, seed=0, **options)


def dense_likelihood(case, values):
    variances = (values[4], values[5] * case.nugget) if len(values) > 5 else values[4]
    x = oracles.reduced(case.x, case.w, values[3])
    return oracles.log_likelihood(case.y, x, case.w, values[:3], values[3], variances)


def assert_is_the_maximum(case, model):
    """The dense likelihood is flat at the estimates, and curved as their sds say."""
    found, sd = model._estimates.table[["mean", "sd"]].to_numpy().T

    def slopes(at):
        return oracles.finite_gradient(lambda s: dense_likelihood(case, found + s * sd), at, 0.003)

    covariance = -np.linalg.inv(oracles.finite_gradient(slopes, 0 * sd, 0.003))
    assert model.converged and np.abs(covariance @ slopes(0 * sd)).max() < 0.01
    np.testing.assert_allclose(np.diag(covariance), 1, atol=0.04)
    assert model.logll == pytest.approx(dense_likelihood(case, found), abs=1e-4)


@pytest.mark.parametrize("w", [cases.rook(10), cases.nearest(100)], ids=["rook", "nearest"])
@pytest.mark.slow
def test_the_posterior_and_the_impacts_are_the_dense_ones(w):
    case = lag_case(w)
    draws = oracles.flat_prior_draws(case.y, case.x, case.w, cells=600, lag=True)
    mean, sd = oracles.mixed_conditional(case.y, case.x, case.w, draws[:600], lag=True)
    direct = (1 / (1 - draws[:20_000, 3:4] * np.linalg.eigvals(case.w))).mean(axis=1).real
    effects = np.array([direct, 1 / (1 - draws[:20_000, 3]) - direct]) * draws[:20_000, 1]
    expected = np.quantile([*effects, effects.sum(axis=0)], [0.025, 0.5, 0.975], axis=1).T
    for method in ("hvb", "exact"):
        model = case.fit(method=method, priors=cases.FLAT)
        assert model.converged and model.posterior.index[3] == "rho"
        assert np.less(cases.distances(model.sample(100_000, seed=0), draws), (0.1, 0.07)).all()
        ends = model.posterior[["lower", "upper"]].T - np.quantile(draws, [0.025, 0.975], axis=0)
        assert (np.abs(ends) < 0.25 * draws.std(axis=0)).all(axis=None)
        imputed, impacts = model.imputed[model.missing], model.impacts.loc["var_1"]
        assert np.abs((imputed["mean"] - mean) / sd).max() < 0.08
        np.testing.assert_allclose(imputed["sd"], sd, rtol=0.05)
        errors = (impacts[["lower", "median", "upper"]] - expected).div(impacts["sd"], axis=0)
        assert (np.abs(errors) < [0.25, 0.1, 0.25]).all(axis=None)


@pytest.mark.parametrize("w", [cases.rook(10), cases.nearest(100)], ids=["rook", "nearest"])
@pytest.mark.parametrize("sd", [1.2, 1e-3])
def test_maximum_likelihood_with_gaps_is_the_dense_maximum(w, sd):
    case = lag_case(w, sd=sd)
    model = maximised(case)
    beta, rho, sigma2 = oracles.maximum_likelihood(case.y, case.x, case.w, lag=True)
    np.testing.assert_allclose([*model.betas[:, 0], model.sig2], [*beta, rho, sigma2], rtol=1e-5)
    assert_is_the_maximum(case, model)


@pytest.mark.parametrize("sd", [1.2, 1e-3])
@pytest.mark.slow
def test_a_nugget_however_small_the_errors_are_beside_x(sd):
    case = cases.noisy(lag_case(cases.rook(12), lam=0.8, missing=0.2, sd=sd), 2 * sd**2, 0.7)
    assert_is_the_maximum(case, maximised(case, nugget=case.nugget))
    span = (0.8 - sd / 4, min(0.8 + sd / 4, 1))
    draws, z = oracles.nugget_draws(case.y, case.x, case.w, case.nugget, lag=True, span=span)
    model = case.fit(priors=cases.FLAT)
    assert np.less(cases.distances(model.sample(100_000, seed=0), draws), (0.1, 0.07)).all()
    assert np.abs((model.smoothed["mean"] - z.mean(axis=0)) / z.std(axis=0)).max() < 0.06
    assert np.sqrt(np.mean((model.smoothed["sd"] / z.std(axis=0) - 1) ** 2)) < 0.03


@pytest.mark.slow
def test_selection_and_top_codes_match_the_dense_chain():
    case = lag_case(cases.rook(14), psi_y=0.4)
    limit = np.nanquantile(case.y, 0.85)
    case = cases.censored(case, case.y > limit, lower=limit)
    draws, filled = oracles.gibbs_mnar(
        case.y, case.x, case.w, case.x_miss, 10_000, case.bounds, lag=True
    )
    model = case.fit(priors=cases.FLAT)
    # The chain moves rho and the constant in turn, so its own error there is about 0.1 sd.
    assert np.less(cases.distances(model.sample(100_000, seed=0), draws), (0.25, 0.15)).all()
    assert (cases.imputation_errors(model, filled) < (0.08, 0.05, 0.15)).all()


@pytest.mark.slow
def test_nuts_finds_the_exact_posterior():
    case = lag_case(cases.rook(8))
    model, exact = case.fit(method="hmc", tol=0.06), case.fit(method="exact")
    assert model.converged
    assert np.less(cases.distances(model.sample(9999), exact.sample(99_999)), (0.25, 0.15)).all()
    assert (
        np.abs(model.impacts["median"] - exact.impacts["median"]) < exact.impacts["sd"] / 4
    ).all()


@pytest.mark.parametrize("psi_y", [None, 0.4])
def test_the_origin_and_units_of_y_move_only_the_constant(psi_y):
    case = lag_case(cases.rook(20), psi_y=psi_y)
    base, moved = case.fit(), replace(case, y=1e3 * case.y + 1e8).fit()
    assert abs(moved.rho - base.rho) < 0.1 * base.std_err[-1]
    assert (np.abs(moved.impacts / 1e3 - base.impacts).max(axis=1) < base.impacts["sd"] / 5).all()
    constant = 1e3 * base.betas[0, 0] + 1e8 * (1 - moved.rho)
    assert moved.betas[0, 0] == pytest.approx(constant, abs=100 * base.std_err[0])


def test_a_tight_prior_on_the_constant_holds_whatever_rho_is():
    model = lag_case(cases.rook(10)).fit(priors=Priors(beta={"CONSTANT": (2.5, 1e-3)}))
    assert model.posterior.loc["CONSTANT", ["mean", "sd"]].tolist() == pytest.approx(
        [2.5, 1e-3], rel=0.03
    )


@pytest.mark.parametrize("lag", [False, True])
def test_compare_and_the_residual_checks_tell_the_two_processes_apart(lag):
    case = cases.make_case(cases.rook(25), lam=0.7, missing=0.2, lag=lag)
    models = {each: replace(case, lag=each).fit() for each in (False, True)}
    scores = compare(models, folds=3)
    assert scores["crps"].idxmin() == lag
    assert scores["crps_diff"][not lag] > 3 * scores["crps_diff_se"][not lag]
    assert (models[True].residual_checks.loc["Spatial error", "prob"] > 0.001) == lag


def test_sensitivity_and_arviz_name_rho():
    model = lag_case(cases.rook(12)).fit()
    table = sensitivity(model, [0.0]).table.set_index("parameter")
    assert table.loc["rho", "mean"] == pytest.approx(model.rho, abs=0.1 * model.std_err[-1])
    assert float(model.to_arviz(seed=0).posterior["rho"].mean()) == pytest.approx(model.rho, 0.01)


@pytest.mark.parametrize(
    ("estimator", "options", "message"),
    [
        (VB_Lag_MAR, {"method": "jvb"}, "a lag model. Use VB_Lag_MAR .*hvb.*'exact', 'hmc'"),
        (VB_Lag_MNAR, {"method": "hvb-allb"}, "a lag model. Use VB_Lag_MNAR .*hvb.*with 'hmc'"),
        (ML_Lag_MAR, {"bounds": (0, None)}, "Use VB_Lag_MAR with the default"),
        (VB_Lag_MAR, {"spat_impacts": "exact"}, "spat_impacts, unless it is None, must be one of"),
    ],
)
def test_what_a_lag_model_cannot_do_is_refused(houses, estimator, options, message):
    df, w = houses
    with pytest.raises(ValueError, match=message):
        estimator(df["price"], df[["rooms"]], w, **options)
