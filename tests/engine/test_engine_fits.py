"""What the one posterior promises to everything that reads it, and inputs that once broke it."""

import warnings
from dataclasses import replace

import cases
import numpy as np
import oracles
import pandas as pd
import pytest

from pysal_semvb import (
    ConvergenceWarning,
    IdentificationWarning,
    SemvbWarning,
    VB_Error_MNAR,
    cross_validate,
    sensitivity,
)
from pysal_semvb.engine import _propagation
from pysal_semvb.linalg._cholesky import Cholesky

pytestmark = pytest.mark.filterwarnings("ignore::pysal_semvb.IdentificationWarning")


def everything(lag=False, side=12):
    """A nugget, selection, top codes and bands."""
    case = cases.noisy(cases.make_case(cases.rook(side), psi_y=-0.5, lag=lag), 0.7, 0.5)
    given, top = ~np.isnan(case.y), np.quantile(case.truth, 0.85)
    case = cases.censored(case, given & (case.truth > top), lower=top)
    banded = given & (case.truth <= top) & (np.arange(side**2) % 7 == 0)
    return cases.censored(case, banded, np.floor(case.truth), np.ceil(case.truth))


@pytest.fixture(scope="module", params=[False, True], ids=["error", "lag"])
def fitted(request):
    case = everything(request.param)
    return case, case.fit()


@pytest.mark.filterwarnings("ignore:These scores describe the observed range")
@pytest.mark.slow
def test_only_draws_depend_on_the_seed(fitted):
    case, first = fitted
    second = case.fit(seed=1, sd_error=0.5, n_sweeps=7)
    assert first.summary == second.summary
    for name in ["posterior", "imputed", "smoothed", "residual_checks", "trace"]:
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)
    w = np.pad(case.w, (0, 1))
    w[-1, :4] = 0.25
    for read in [
        lambda model: model.predict(np.ones((1, 2)), w, nugget=[1.0]),
        lambda model: sensitivity(model, [0.0]).table,
        lambda model: cross_validate(model, np.arange(144) % 2),
    ]:
        pd.testing.assert_frame_equal(read(first), read(second), check_exact=True)
    assert not first.impute(1, seed=0).equals(first.impute(1, seed=1))


@pytest.mark.slow
def test_draws_keep_to_their_bounds_and_agree_with_the_tables(fitted):
    case, model = fitted
    filled = model.impute(4000, seed=0).to_numpy()
    assert ((case.bounds[0] <= filled.T) & (case.bounds[1] >= filled.T)).all()
    assert (cases.imputation_errors(model, filled[model.missing].T) < [0.03, 0.025, 0.08]).all()
    draws, table = model.sample(200_000, seed=0), model.posterior
    assert draws.nunique().min() == len(draws)
    found = np.c_[draws.mean(), draws.std(), draws.quantile([0.025, 0.5, 0.975]).T]
    assert np.abs((found - table) / table[["sd"]].to_numpy()).max(axis=None) < 0.06


@pytest.mark.slow
def test_the_sd_of_the_mean_response_is_that_of_joint_draws(fitted):
    case, _ = fitted
    model = case.fit(psi_y=-0.5)
    row = sensitivity(model, [-0.5]).table.set_index("parameter").loc["mean_y"]
    assert row["sd"] == pytest.approx(model.impute(4000, seed=0).mean().std(), rel=0.05)


def test_the_trace_ends_at_the_estimates_and_the_criteria_count_the_selection_model(fitted):
    case, model = fitted
    assert len(model.trace) == model.n_iter > 3 and model.diagnostics["integration_error"] < 0.01
    np.testing.assert_allclose(model.trace.iloc[-1], model.posterior["mean"], rtol=1e-8)
    assert model.aic == pytest.approx(2 * (3 + case.lag + 1 + 3) - 2 * model.logll)
    assert "only between fits with a selection equation" in " ".join(model.summary.split())


@pytest.mark.parametrize("method", ["hvb", "jvb"])
@pytest.mark.parametrize("psi_y", [None, 1.0])
def test_logll_is_the_likelihood_at_the_estimates(psi_y, method):
    case = cases.three_kinds_of_gap(cases.rook(6), psi_y)
    if method != "hvb":
        case = cases.make_case(cases.rook(6), gaps=[0, 1, 9], psi_y=1.0)
        case = replace(case, bounds=tuple(np.outer([-np.inf, np.inf], np.ones(36))))
    with warnings.catch_warnings(action="ignore", category=SemvbWarning):
        model = case.fit(
            method=method, max_iter=100, **({} if case.psi_y is None else {"psi_y": 0.7})
        )
    values, seen = model.posterior["mean"].to_numpy(), ~model.missing
    given, psi = (case.y, case.x, case.w, values[:3], *values[3:5]), values[5:]
    known = oracles.boxed_conditional(*given, case.bounds, case.x_miss, psi if len(psi) else None)
    expected = oracles.log_likelihood(*given) + np.log(known[0])
    if len(psi):
        expected += oracles.selection_log_likelihood(False, case.y[seen], case.x_miss[seen], psi)
    assert model.logll == pytest.approx(expected, abs=0.01)
    assert ("selection equation" in " ".join(model.summary.split())) == bool(len(psi))


def test_a_fixed_point_that_is_not_reached_is_reported(monkeypatch):
    monkeypatch.setattr(_propagation, "MOST_SWEEPS", 1)
    monkeypatch.setattr(_propagation, "TOLERANCE", 0)
    with pytest.warns(ConvergenceWarning) as caught:
        assert not everything().fit(max_iter=15).converged
    assert any("did not reach its fixed point" in str(each.message) for each in caught)


def test_a_selection_model_with_hundreds_of_dummies_is_named_before_the_fit():
    case, zone = cases.make_case(cases.rook(20), missing=0.5), pd.Categorical(np.arange(400) % 40)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(IdentificationWarning, match=r"40 coefficients.*false threshold.*x_miss"),
    ):
        VB_Error_MNAR(case.y, pd.DataFrame({"zone": zone}), case.w)


@pytest.mark.filterwarnings("ignore::pysal_semvb.BoundaryWarning")
@pytest.mark.slow
def test_with_a_nugget_and_lags_the_imputed_sds_are_those_of_the_draws_on_many_small_maps():
    for seed in range(40):
        case = cases.make_case(cases.rook(6 + seed % 4), lam=seed % 5 / 5, missing=0.25, seed=seed)
        model = case.fit(nugget=True, slx_lags=1)
        ratios = (model.impute(1500, seed=0).std(axis=1) / model.imputed["sd"])[model.missing]
        assert np.abs(ratios - 1).max() < 0.15 and ratios.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pysal_semvb.BoundaryWarning")
@pytest.mark.parametrize("variance", [0, 0.5], ids=["no noise", "noise"])
@pytest.mark.parametrize(
    "relative",
    [np.r_[[1e-12] * 3, np.ones(33)], np.r_[[1e10] * 3, np.ones(33)], np.geomspace(1e-7, 1e7, 36)],
    ids=["tiny", "huge", "range"],
)
def test_extreme_relative_variances_give_the_dense_answer(relative, variance):
    case, rng = cases.make_case(cases.rook(6), gaps=[7, 20, 28]), np.random.default_rng(0)
    y = case.y + rng.normal(0, np.sqrt(variance * relative))
    model = replace(case, y=y, nugget=relative).fit(priors=cases.FLAT)
    typical = np.exp(np.log(relative[~model.missing]).mean())
    draws = oracles.nugget_draws_in_logs(y, case.x, case.w, relative / typical)
    found = model.sample(100_000, seed=0).to_numpy(copy=True)
    found[:, 4:] = np.log(found[:, 4:])
    assert model.converged and np.less(cases.distances(found, draws), (0.06, 0.06)).all()


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 1e-10])
def test_a_lag_model_with_a_nugget_and_tiny_errors(noise):
    case = cases.noisy(cases.make_case(cases.rook(12), lag=True, sd=1e-5), noise)
    model, exact = case.fit(), case.fit(method="exact")
    draws = model.sample(50_000, seed=0)
    assert model.converged and np.less(cases.distances(draws, exact.sample(50_000, 0)), 0.05).all()
    span = 0.6 + np.array([-2e-5, 2e-5])
    dense = oracles.nugget_draws(case.y, case.x, case.w, case.nugget, lag=True, span=span)[0]
    assert np.less(cases.distances(draws, dense), 0.1).all()


def test_mnar_with_a_nugget_and_too_few_iterations_says_so(houses):
    df, w = houses
    with pytest.warns(ConvergenceWarning, match="after 12 iterations"):
        model = VB_Error_MNAR(df["price"], df[["rooms", "age"]], w, nugget=True, max_iter=12)
    assert not model.converged and np.isfinite(model.imputed["sd"]).all()


def test_many_draws_with_a_nugget_share_a_few_factors(monkeypatch):
    model = cases.noisy(cases.make_case(cases.rook(30)), 1.0).fit()
    factorise, calls = Cholesky.factorise, []
    monkeypatch.setattr(Cholesky, "factorise", lambda *given: calls.append(0) or factorise(*given))
    assert model.impute(1000, seed=0).shape == (900, 1000)
    assert 0 < len(calls) <= model.diagnostics["nodes"] < 100


@pytest.mark.slow
@pytest.mark.parametrize("nugget", [False, True])
def test_tiny_errors_leave_psi_y_to_its_prior_and_the_climbs_still_end(nugget):
    case = cases.make_case(cases.rook(8), sd=1e-4)
    model = VB_Error_MNAR(case.y, case.x[:, 1:], case.w, nugget=nugget)
    mar = case.fit(nugget=nugget).sample(50_000, 0)
    assert model.converged
    assert np.less(cases.distances(model.sample(50_000, 0)[list(mar)], mar), 0.05).all()


@pytest.mark.parametrize("options", [{"nugget": True}, {"bounds": (-100, None)}], ids=str)
def test_a_checkerboard_keeps_both_signs_of_lambda(options):
    black = np.flatnonzero(np.indices((30, 30)).sum(axis=0) % 2)
    model = cases.make_case(cases.rook(30), lam=0.85, gaps=black).fit(**options)
    assert (model.sample(20_000, seed=0)["lambda"] > 0).mean() == pytest.approx(0.5, abs=0.03)
