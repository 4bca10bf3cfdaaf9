"""Fits with bounds, against numerical integration and a dense Gibbs sampler."""

from dataclasses import replace

import cases
import numpy as np
import oracles
import pytest

from pysal_semvb import VB_Error_MAR

# Errors in the imputed means, sds and interval ends, in sd.
IMPUTATION_LIMITS = (0.08, 0.05, 0.15)


def test_a_tiny_model_matches_numerical_integration():
    case = cases.make_case(cases.rook(10), gaps=[])
    case = cases.censored(case, [44], lower=case.truth + 2)
    case = cases.censored(case, [45], case.truth - 3, case.truth - 1)
    lower, upper = (side[[44, 45]] for side in case.bounds)
    draws, filled = oracles.two_bounded_gaps(
        case.y, case.x, case.w, lower, np.fmin(upper, lower + 6)
    )
    model = case.fit(priors=cases.FLAT)
    assert np.less(cases.distances(model.sample(100_000, seed=0), draws), (0.1, 0.07)).all()
    assert (cases.imputation_errors(model, filled) < IMPUTATION_LIMITS).all()
    # Clipping the imputations of a fit without bounds would leave sigma² where that fit has it.
    ignoring = case.fit(priors=cases.FLAT, bounds=None)
    assert cases.distances(ignoring.sample(100_000, seed=0), draws)[0] > 0.3


@pytest.mark.slow
def test_top_codes_bands_and_selection_together_match_the_dense_chain():
    case = cases.make_case(cases.rook(20), psi_y=-0.4)
    given, top = ~np.isnan(case.y), np.quantile(case.truth, 0.85)
    case = cases.censored(case, given & (case.truth > top), lower=top)
    banded = given & (case.truth <= top) & (np.arange(400) % 5 == 0)
    case = cases.censored(case, banded, np.floor(case.truth), np.ceil(case.truth))
    draws, filled = oracles.gibbs_mnar(case.y, case.x, case.w, case.x_miss, 10_000, case.bounds)
    model = case.fit(priors=cases.FLAT)
    assert np.less(cases.distances(model.sample(100_000, seed=0), draws), (0.2, 0.12)).all()
    assert (cases.imputation_errors(model, filled) < IMPUTATION_LIMITS).all()
    totals, expected = model.impute(500, seed=0)[model.missing].sum(), filled.sum(axis=1)
    assert abs(totals.mean() - expected.mean()) < 0.3 * expected.std()
    assert totals.std() == pytest.approx(expected.std(), rel=0.2)


# Under a flat prior the constant would have no sd at all, since it is free at lambda's bound.
CONSTANT_SD = 4.0
HELD_CONSTANT = replace(cases.FLAT, beta=(0, [CONSTANT_SD, 1e4, 1e4]))


def top_coded(side, lam, lag=False):
    case = cases.make_case(cases.rook(side), lam=lam, gaps=[], lag=lag)
    top = np.quantile(case.truth, 0.7)
    return cases.censored(case, case.truth > top, lower=top)


def dense_chain(case, sweeps, **options):
    given = case.y, case.x, case.w, case.x_miss, sweeps, case.bounds
    return oracles.gibbs_mnar(*given, constant_sd=CONSTANT_SD, **options)


def constants_width(model, draws):
    own = model.posterior.loc["CONSTANT"]
    return (own["upper"] - own["lower"]) / np.ptp(np.quantile(draws[:, 0], [0.025, 0.975]))


@pytest.fixture(scope="module")
def small_map():
    case = top_coded(10, 0.8)
    return case, *dense_chain(case, 10_000, counted=False)


@pytest.mark.slow
def test_on_a_small_map_the_constant_widens_with_lambda(small_map):
    case, draws, filled = small_map
    model = case.fit(priors=HELD_CONSTANT)
    assert constants_width(model, draws) == pytest.approx(1, abs=0.1)
    assert np.less(cases.distances(model.sample(100_000, seed=0), draws[:, :5]), (0.2, 0.12)).all()
    assert (cases.imputation_errors(model, filled) < IMPUTATION_LIMITS).all()


@pytest.mark.slow
def test_under_selection_too_the_constant_widens_with_lambda():
    case = cases.make_case(cases.rook(10), lam=0.8, psi_y=0.5)
    draws, _ = oracles.gibbs_mnar(
        case.y, case.x, case.w, case.x_miss, 10_000, psi_y=0.5, constant_sd=CONSTANT_SD
    )
    model = case.fit(psi_y=0.5, priors=HELD_CONSTANT)
    assert constants_width(model, draws) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "lam", "lag"), [(17, 0.3, False), (9, 0.7, True)])
def test_the_constants_interval_under_weak_dependence_and_in_a_lag_model(side, lam, lag):
    case = top_coded(side, lam, lag)
    model = case.fit(priors=HELD_CONSTANT)
    draws = dense_chain(case, 4000, lag=lag, counted=False)[0]
    assert constants_width(model, draws) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_strong_selection_gets_skewed_intervals():
    case = cases.make_case(cases.rook(12), lam=0.3, psi_y=3.0)
    _, filled = oracles.gibbs_mnar(case.y, case.x, case.w, case.x_miss, 10_000, psi_y=3.0)
    model = case.fit(psi_y=3.0, priors=cases.FLAT)
    assert (cases.imputation_errors(model, filled) < IMPUTATION_LIMITS).all()
    imputed = model.imputed[model.missing]
    lean = (imputed["upper"] + imputed["lower"] - 2 * imputed["mean"]) / imputed["sd"]
    assert lean.mean() > 0.05


def test_bounds_that_cut_off_nothing_give_the_exact_fit_even_in_a_large_hole():
    hole = np.arange(576).reshape(24, 24)[4:20, 4:20].ravel()
    case = cases.make_case(cases.rook(24), lam=0.9, gaps=hole)
    loose, exact = case.fit(bounds=(-100, None)), case.fit(method="exact")
    assert "bind nowhere" in loose.summary
    assert np.less(cases.distances(loose.sample(50_000, 0), exact.sample(50_000, 0)), 0.1).all()
    filled = exact.impute(2000, seed=0)[exact.missing].T.to_numpy()
    assert (cases.imputation_errors(loose, filled) < IMPUTATION_LIMITS).all()
    totals = loose.impute(400, seed=0)[loose.missing].sum()
    assert totals.std() == pytest.approx(filled.sum(axis=1).std(), rel=0.15)


def test_a_very_narrow_band_is_as_good_as_an_observation():
    case = cases.make_case(cases.rook(14))
    narrow = case.fit(bounds=(case.truth - 1e-9, case.truth + 1e-9))
    complete = VB_Error_MAR(case.truth, case.x[:, 1:], case.w, seed=0)
    assert np.less(
        cases.distances(narrow.sample(50_000, 0), complete.sample(50_000, 0)), 0.05
    ).all()
    assert np.abs(narrow.impute(5, seed=0).to_numpy() - case.truth[:, None]).max() < 2e-9
