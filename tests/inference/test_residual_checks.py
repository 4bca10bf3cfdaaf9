import re
from dataclasses import replace

import cases
import geopandas
import numpy as np
import oracles
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

from pysal_semvb import ML_Error_MAR


@pytest.mark.parametrize(
    ("w", "nugget"), [(cases.rook(12), False), (cases.nearest(144), False), (cases.rook(12), True)]
)
def test_residuals_are_the_dense_leave_one_out_ones(w, nugget):
    case = cases.make_case(w, lam=0.85)
    case = cases.noisy(case, 2.0, 1.0) if nugget else case
    model = ML_Error_MAR(case.y, case.x[:, 1:], case.w, nugget=case.nugget, seed=0)
    values, seen = model._estimates.mean, ~model.missing
    spread = oracles.covariance(case.w, values[3], (values[4], values[-1] * case.nugget))
    precision = np.linalg.inv(spread[np.ix_(seen, seen)])
    weighted = precision @ case.x[seen]
    precision -= weighted @ np.linalg.solve(case.x[seen].T @ weighted, weighted.T)
    expected = precision @ case.y[seen] / np.sqrt(np.diag(precision))
    found = model._solution().residuals()
    assert np.isnan(found[~seen]).all() and np.std(found[seen] - expected) < 0.06


@pytest.mark.slow
def test_under_a_correct_model_the_p_values_are_uniform():
    found = [
        cases.make_case(cases.rook(14), lam=0.5, seed=seed).fit().residual_checks["prob"]
        for seed in range(60)
    ]
    for values in np.transpose(found):
        assert stats.kstest(values, "uniform").pvalue > 0.005 and np.mean(values < 0.05) < 0.15


@pytest.fixture(scope="module")
def case():
    return cases.make_case(cases.rook(30), lam=0.85, missing=0.25)


def test_a_nugget_is_found_and_named_and_then_no_longer_asked_for(case):
    noisy = cases.noisy(case, 3.0)
    plain, mended = noisy.fit(nugget=False), noisy.fit()
    assert plain.residual_checks.loc["Nugget", "prob"] < 1e-3 and "nugget=True" in plain.summary
    assert "Nugget" not in mended.residual_checks.index and "Try" not in mended.summary
    assert "RESIDUAL CHECKS" in mended.summary


@pytest.mark.parametrize("bounded", [False, True])
def test_a_heavy_lower_tail_is_found(case, bounded):
    heavy = replace(case, y=case.y - np.abs(np.random.default_rng(0).standard_t(2, 900)))
    heavy = cases.censored(heavy, np.flatnonzero(heavy.y > 7), lower=7.0) if bounded else heavy
    model = heavy.fit()
    assert model.residual_checks.loc["Normality", "prob"] < 1e-3 and "not normal" in model.summary


def test_censoring_alone_is_not_taken_for_non_normality(case):
    limit = np.nanmedian(case.y)
    known = cases.censored(case, np.flatnonzero(case.truth > limit), lower=limit)
    below = np.flatnonzero(np.isnan(case.y) & (case.truth <= limit))
    assert cases.censored(known, below, upper=limit).fit().residual_checks["prob"].min() > 0.01


def test_a_pattern_beyond_w_is_found():
    case = cases.make_case(cases.rook(30), lam=0.0)
    shocks = np.random.default_rng(1).normal(size=900)
    wide = np.linalg.solve(np.eye(900) - 0.8 * case.w @ case.w, shocks)
    checks = replace(case, y=case.y + wide).fit().residual_checks
    assert checks.loc["Spatial correlation", "prob"] < 1e-3


@pytest.fixture(scope="module")
def mapped(case):
    noisy = cases.noisy(case, 3.0, 1.5)
    points = geopandas.points_from_xy(*np.divmod(np.arange(900), 30))
    yield noisy, geopandas.GeoDataFrame({"size": 1 / noisy.nugget, "name": "a"}, geometry=points)
    pyplot.close("all")


def test_the_spread_plot_shows_unequal_variances_until_they_are_modelled(mapped):
    noisy, gdf = mapped
    equal, weighted = (
        noisy.fit(nugget=each).plot_residuals(gdf, "size") for each in (True, noisy.nugget)
    )
    assert len(equal) == 3 and equal[1].get_xlabel() == "size" and equal[1].get_xscale() == "log"
    before, after = (axes[1].lines[0].get_ydata() for axes in (equal, weighted))
    assert before[0] > 2 * before[-1] and np.abs(after - 1).max() < 0.3


def test_plots_without_a_map_and_their_refusals(mapped):
    noisy, gdf = mapped
    plain, model = noisy.fit(nugget=False), noisy.fit()
    assert [len(plain.plot_residuals(against=each)) for each in (None, "var_1", gdf["size"])] == [
        2
    ] * 3
    with pytest.raises(ValueError, match="against names 'sise'"):
        plain.plot_residuals(gdf, "sise")
    with pytest.raises(TypeError, match="must be numbers"):
        plain.plot_residuals(gdf, "name")
    with pytest.raises(ValueError, match="nugget=True"):
        plain.plot_smoothed(gdf)
    shown = model.plot_smoothed(gdf)[0].collections[0].get_array()
    np.testing.assert_allclose(np.sort(shown, axis=None), np.sort(model.smoothed["mean"]))


@pytest.mark.parametrize(("column", "sign", "end"), [(1, 1, "high"), (2, -1, "low")])
def test_a_variance_that_follows_a_covariate_is_named_with_the_coverage_there(column, sign, end):
    case, rng = cases.make_case(cases.rook(40), lam=0.3, sd=0.3), np.random.default_rng(1)
    relative = np.exp(sign * case.x[:, column])
    noise = rng.normal(0, np.sqrt(relative))
    case = replace(case, y=case.y + noise, truth=case.truth + noise)
    model, mended = case.fit(), case.fit(nugget=relative)
    statistic, prob = model.residual_checks.loc["Unequal variances"]
    assert sign * statistic > 5 and prob < 1e-4
    found = re.search(
        rf"about (\d+)% where 'var_{column}' is {end}", " ".join(model.summary.split())
    )
    inside = pd.Series(case.truth).between(model.imputed["lower"], model.imputed["upper"])
    rows = model.missing & (relative > np.quantile(relative, 0.8))
    assert (
        int(found[1]) / 100 == pytest.approx(inside[rows].mean(), abs=0.07) and int(found[1]) < 88
    )
    assert mended.residual_checks.loc["Unequal variances", "prob"] > 0.01


def test_a_variance_that_follows_the_fitted_value_points_to_a_transform(case):
    skewed = replace(case, y=100 + np.exp(case.y / 5))
    summary = " ".join(skewed.fit().summary.split())
    assert re.search(r'where the fitted value is high.* Try transform="flexible", or', summary)
    mended = replace(case, y=np.exp(case.y / 5)).fit(transform="log")
    assert mended.residual_checks.loc["Unequal variances", "prob"] > 0.01


@pytest.mark.slow
def test_heavy_tails_and_rare_dummies_are_not_taken_for_unequal_variances():
    found = []
    for seed in range(30):
        case, rng = cases.make_case(cases.rook(14), sd=0.01), np.random.default_rng([seed, 7])
        x = np.c_[case.x[:, 1:], np.eye(8)[rng.integers(8, size=196) * (rng.random(196) < 0.5), 1:]]
        model = ML_Error_MAR(case.truth + rng.standard_t(3, 196), x, case.w)
        found.append(model.residual_checks.loc["Unequal variances", "prob"])
    assert np.mean(np.array(found) < 0.05) < 0.15
