"""The learned curve, beside dense algebra and with every other option."""

import pickle
import warnings
from dataclasses import replace
from itertools import product

import cases
import curve_oracles
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pysal_semvb import (
    IdentificationWarning,
    ML_Error_MAR,
    Priors,
    SemvbWarning,
    VB_Error_MAR,
    sensitivity,
)
from pysal_semvb.linalg._curves import Curve


def skewed(case):
    """The case in units with a long right tail."""

    def bend(values):
        return 20 * np.exp((values - np.median(case.truth)) / (2 * case.truth.std()))

    bounds = case.bounds and tuple(np.where(np.isinf(s), s, bend(s)) for s in case.bounds)
    return replace(case, y=bend(case.y), truth=bend(case.truth), bounds=bounds)


@given(st.floats(-3, 3), st.floats(-1.5, 1), st.integers(0, 100))
def test_the_curve_is_the_manuals_and_has_slope_one_at_the_median(skew, log_tail, seed):
    observed = np.random.default_rng(seed).lognormal(size=31)
    curve = Curve.of("flexible", observed).shaped(skew, log_tail)
    expected = curve_oracles.Curve(observed, skew, np.exp(log_tail))
    y = np.r_[np.median(observed), observed, -5, 3 * observed.max()]
    values, slopes = curve.with_slopes(y)
    np.testing.assert_allclose([values, slopes], [expected(y), expected.slope(y)], rtol=1e-9)
    np.testing.assert_allclose([values[0], slopes[0]], [y[0], 1])
    np.testing.assert_allclose(curve.inverse(values), y, rtol=1e-8)


def build(lag, nugget, bounds, selects, se):
    case = cases.make_case(cases.nearest(24), gaps=[0, 1, 9], psi_y=selects or None, lag=lag)
    if bounds:
        case = cases.censored(case, [1], lower=case.truth + 0.5)
        case = cases.censored(case, [9], np.floor(case.truth), np.ceil(case.truth))
    case = skewed(replace(case, nugget=nugget and cases.noisy(case, 1, 0.7).nugget))
    se = np.linspace(0, 2, 24) if se else None
    model = case.model(Priors(), transform="flexible", se=se)
    return case, model, cases.evidence_of(model)


@pytest.mark.parametrize(
    ("lag", "nugget", "bounds", "selects"), [*product([False, True], repeat=4)]
)
def test_the_likelihood_is_the_dense_one_with_its_jacobian(lag, nugget, bounds, selects):
    case, model, evidence = build(lag, nugget, bounds, selects, se=False)
    theta = np.r_[0.2, -0.1, 0.1, 0.9, -0.3, [-0.5] * nugget, 0.5, -0.2, 0.3, 0.4, 1.3]
    theta, seen = theta[: model.layout.size], ~np.isnan(case.y)
    values = model.parameters.natural(theta)
    curve = curve_oracles.Curve(case.y[seen], *values[5 + nugget : 7 + nugget])
    variances = (values[4], values[5] * case.nugget) if nugget else values[4]
    x, psi = oracles.reduced(case.x, case.w, values[3], lag), values[7 + nugget :]
    dense = curve(case.y), x, case.w, values[:3], values[3], variances
    limits = curve(np.array(case.bounds or np.outer([-np.inf, np.inf], np.ones(24))))
    known = oracles.boxed_conditional(*dense, limits, case.x_miss, psi if selects else None)[0]
    expected = oracles.log_likelihood(*dense) + np.log([known, *curve.slope(case.y[seen])]).sum()
    if selects:
        expected += oracles.selection_log_likelihood(False, dense[0][seen], case.x_miss[seen], psi)
    found = evidence.likelihoods(theta[None])[0].height + model.log_jacobian
    assert found == pytest.approx(expected, abs=0.01 if bounds or selects else 1e-6)


@pytest.mark.parametrize("options", [*product([False, True], repeat=5)])
def test_the_gradient_is_exact_with_every_option(options):
    evidence = build(*options)[2]
    point = np.r_[0.7, -0.2, [0.4] * options[1], 0.5, -0.2, [1.1] * options[3]]

    def evaluate(at):
        return cases.node_at(evidence, at)

    slopes = oracles.finite_gradient(lambda at: evaluate(at).height, point, 1e-4)
    np.testing.assert_allclose(evaluate(point).gradient, slopes, atol=5e-4, rtol=1e-4)


@pytest.fixture(scope="module", params=[False, True], ids=["error", "lag"])
def beside_dense(request):
    case = skewed(cases.make_case(cases.rook(10), missing=0.25, lag=request.param))
    model = case.fit(transform="flexible", priors=cases.FLAT)
    shapes = model.sample(4000, seed=0)[["skew", "tail"]].to_numpy(copy=True)
    shapes[:, 1] = np.log(shapes[:, 1])
    start = shapes.mean(axis=0), np.cov(shapes.T)
    return model, *curve_oracles.flexible_draws(case.y, case.x, case.w, *start, case.lag)


def test_the_posterior_is_the_dense_one(beside_dense):
    model, draws, _ = beside_dense
    assert [*model.posterior.index[-3:]] == ["sigma2", "skew", "tail"]
    assert max(cases.distances(model.sample(20_000, seed=0), draws)) < 0.08
    assert (np.abs(model.posterior["mean"] - draws.mean(axis=0)) < 0.08 * draws.std(axis=0)).all()


@pytest.mark.slow
def test_the_imputations_their_draws_and_their_total_are_the_dense_ones(beside_dense):
    model, _, filled = beside_dense
    assert (cases.imputation_errors(model, filled) < [0.03, 0.03, 0.08]).all()
    own = pickle.loads(pickle.dumps(model)).impute(3000, seed=0)[model.missing].to_numpy().T
    assert max(cases.distances(own, filled)) < 0.1
    total, sums = model.aggregate(model.missing).loc[True], filled.sum(axis=1)
    expected = [sums.mean(), sums.std(), *np.quantile(sums, [0.025, 0.975])]
    np.testing.assert_allclose(total, expected, atol=0.12 * sums.std())
    chances = model.exceedance(22.0)[model.missing]
    np.testing.assert_allclose(chances, (filled > 22).mean(axis=0), atol=0.025)


@pytest.mark.parametrize("se", [False, True])
def test_a_curve_that_is_held_straight_gives_the_plain_fit(se):
    case = cases.noisy(cases.make_case(cases.rook(12), psi_y=0.8), 0.5)
    case = cases.censored(case, np.flatnonzero(case.y > 5), lower=5.0)
    options = {"se": np.full(144, 0.4)} if se else {}
    stated = {"beta": (0, 10), "log_sigma2": (0, 1), "log_nugget": (-1, 0.5), "psi": (0, 2)}
    plain = case.fit(priors=Priors(**stated), **options)
    priors = Priors(**stated, skew=(0, 1e-3), log_tail=(0, 1e-3))
    held = case.fit(transform="flexible", priors=priors, **options)
    held.posterior = held.posterior.drop(["skew", "tail"])
    cases.assert_same_fit(held, plain, 0.15)
    errors = (held.smoothed - plain.smoothed).div(plain.smoothed["sd"], axis=0)
    assert (np.sqrt(np.mean(errors.to_numpy() ** 2, axis=0)) < 0.03).all()
    assert held.logll == pytest.approx(plain.logll, abs=0.05)
    assert held.aic - plain.aic == pytest.approx(4, abs=0.1)


@pytest.mark.slow
def test_draws_keep_their_bounds_and_agree_with_the_marginals_under_every_option():
    case = cases.noisy(cases.make_case(cases.rook(14), psi_y=0.8, lag=True, lam=0.4), 0.5)
    case = skewed(cases.censored(case, np.flatnonzero(case.y > 6), lower=6.0))
    with pytest.warns(IdentificationWarning, match="in a long tail"):
        model = case.fit(transform="flexible")
    completed = model.impute(2000, seed=0)
    assert (completed.min(axis=1) >= case.bounds[0]).all()
    assert (
        cases.imputation_errors(model, completed[model.missing].to_numpy().T) < [0.05, 0.05, 0.15]
    ).all()
    smoothed = model.smooth(2000, seed=0)
    errors = (smoothed.mean(axis=1) - model.smoothed["mean"]) / model.smoothed["sd"]
    assert np.sqrt(np.mean(errors**2)) < 0.05
    assert "ON THE LEARNED CURVE" in model.summary and "slope is one at the median" in model.summary


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_censoring_a_long_tail_warns_and_censoring_a_normal_one_does_not(sign):
    normal = cases.make_case(cases.rook(20), missing=0)
    long = sign * np.exp(normal.y / 4)

    def fit(truth, transform="flexible"):
        limit = sign * np.quantile(sign * truth, 0.9)
        y = np.where(sign * truth > sign * limit, np.nan, truth)
        bounds = (limit, None)[::sign]
        return VB_Error_MAR(y, normal.x[:, 1:], normal.w, bounds=bounds, transform=transform)

    assert "take that tail for a short one" in fit(normal.y).summary
    with pytest.warns(IdentificationWarning, match="long tail.*" + ('"log"', "own")[sign < 0]):
        total = fit(long).aggregate().iloc[0]
    assert sign * total["mean"] < sign * long.sum()
    if sign > 0:
        mended = fit(long, "log").aggregate().iloc[0]
        assert total["upper"] < mended["mean"] and mended["lower"] < long.sum() < mended["upper"]


def test_other_units_give_the_same_fit():
    case = skewed(cases.make_case(cases.rook(10)))
    model, other = (
        replace(case, y=y).fit(transform="flexible") for y in (case.y, 1e6 * case.y - 7)
    )
    shapes = [each.posterior.loc[["lambda", "skew", "tail"]] for each in (model, other)]
    np.testing.assert_allclose(*shapes, atol=1e-3)
    np.testing.assert_allclose((other.imputed["upper"] + 7) / 1e6, model.imputed["upper"], 1e-3)


def test_a_prediction_is_the_imputation_of_a_unit_that_was_in_the_fit():
    case = skewed(cases.make_case(cases.rook(10), gaps=range(90, 100), lam=0.0))
    case.w[:90, 90:] = 0
    part = replace(case, y=case.y[:90], x=case.x[:90], w=case.w[:90, :90])
    priors = replace(cases.FLAT, logit_lambda=(0, 1))
    found = part.fit(transform="flexible", priors=priors).predict(case.x[90:, 1:], case.w)
    expected = case.fit(transform="flexible", priors=priors).imputed.iloc[90:, :4]
    assert (np.abs(found - expected.to_numpy()).max(axis=1) < 0.1 * found["sd"]).all()


@pytest.mark.parametrize("shape", ["cauchy", "zeros", "tenfold"])
def test_wild_tails_leave_finite_means_of_the_datas_own_size(shape):
    case, rng = cases.make_case(cases.rook(10), missing=0.3), np.random.default_rng(0)
    y = {
        "cauchy": case.y + rng.standard_cauchy(100) ** 3,
        "zeros": np.maximum(case.y - 3.5, 0),
        "tenfold": 10**case.y,
    }[shape]
    with warnings.catch_warnings(action="ignore", category=SemvbWarning):
        model = replace(case, y=y).fit(transform="flexible")
    assert model.converged and np.isfinite(model.imputed.iloc[:, :4]).all(axis=None)
    assert model.imputed["mean"].abs().max() < 10 * np.nanmax(np.abs(y))


def test_sensitivity_and_arviz_carry_the_shape():
    model = skewed(cases.make_case(cases.rook(8))).fit(transform="flexible")
    result = sensitivity(model, [0.0])
    table = result.table.set_index("parameter")
    assert table.loc["mean_y", "mean"] == pytest.approx(model.imputed["mean"].mean(), rel=1e-3)
    assert "tail" in table.index and not {"skew", "tail"} & set(result.tipping_points.index)
    assert {"skew", "tail"} <= set(model.to_arviz(16).posterior)


def test_what_cannot_learn_a_curve_names_what_can():
    case = cases.make_case(cases.rook(6))
    for estimator, options in [(ML_Error_MAR, {}), (VB_Error_MAR, {"method": "hmc"})]:
        with pytest.raises(ValueError, match=r'cannot learn.*VB_Error_MAR.*method="hvb"'):
            estimator(case.y, case.x[:, 1:], case.w, transform="flexible", **options)
    with pytest.raises(ValueError, match='Pass transform="flexible"'):
        case.fit(priors=Priors(skew=(0, 1)))


def test_errors_that_grow_with_the_estimates_leave_the_curve_sound():
    case, rng = skewed(cases.make_case(cases.rook(20), missing=0.1)), np.random.default_rng(1)
    se = 0.5 * np.sqrt(case.truth) * rng.lognormal(0, 0.3, 400)
    model = replace(case, y=case.y + se * rng.normal(size=400)).fit(transform="flexible", se=se)
    smoothed = model.smoothed
    assert smoothed["mean"].mean() == pytest.approx(case.truth.mean(), rel=0.02)
    assert (
        0.91 < np.mean((smoothed["lower"] < case.truth) & (case.truth < smoothed["upper"])) < 0.98
    )


def test_all_but_exact_estimates_stay_where_they_are_and_raise_nothing():
    case = skewed(cases.make_case(cases.rook(8)))
    model = case.fit(transform="flexible", se=0.05 * np.abs(case.x[:, 1]))
    seen = ~model.missing
    np.testing.assert_allclose(model.smoothed["mean"][seen], case.y[seen], atol=0.02)
