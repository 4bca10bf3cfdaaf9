"""How bounds are given, refused and reported, and what works with them afterwards."""

import pickle
import re

import cases
import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
from matplotlib import pyplot

from pysal_semvb import (
    ApproximationWarning,
    InputWarning,
    ML_Error_MAR,
    VB_Error_MAR,
    VB_Error_MNAR,
    cross_validate,
    pool,
    sensitivity,
)

TOP = 15.0


def top_coded():
    """The houses with a top code, beside their plain gaps."""
    df, w = cases.houses()
    df["limit"] = np.where(df.price > TOP, TOP, np.nan)
    return df.assign(price=df.price.mask(df.price > TOP)), w


@pytest.fixture(scope="module")
def model():
    df, w = top_coded()
    return cases.fit_houses(df, w, bounds=(df.limit, None))


@pytest.mark.parametrize(
    "convert",
    [
        list,
        pd.Series.to_numpy,
        lambda limit: limit.fillna(-np.inf),
        lambda limit: limit.astype("Int64"),
        lambda limit: polars.Series(limit.to_numpy(), nan_to_null=True),
    ],
)
def test_every_form_of_a_side_gives_the_same_fit(model, convert):
    df, w = top_coded()
    found = cases.fit_houses(df, w, bounds=[convert(df.limit), np.inf])
    pd.testing.assert_frame_equal(found.imputed, model.imputed)


def test_a_series_is_matched_by_index_and_left_unchanged(model):
    df, w = top_coded()
    df.index = [f"unit {number}" for number in df.index]
    shuffled = df.limit.sample(frac=1, random_state=0)
    before = shuffled.copy()
    found = cases.fit_houses(df, w, bounds=(shuffled, None))
    np.testing.assert_array_equal(found.imputed, model.imputed)
    pd.testing.assert_series_equal(shuffled, before)


def test_observed_rows_ignore_their_bounds(model):
    df, w = top_coded()
    lower, upper = df.limit.mask(df.price.notna(), 1e9), np.where(df.price.notna(), -1e9, np.nan)
    found = cases.fit_houses(df, w, bounds=(lower, upper))
    pd.testing.assert_frame_equal(found.imputed, model.imputed)


def test_bounds_on_no_gap_leave_the_plain_fit(base, houses):
    for bounds in [(None, None), (np.nan, np.inf)]:
        found = cases.fit_houses(*houses, bounds=bounds)
        assert found.logll == base.logll and found.imputed.equals(base.imputed)
    assert "no missing response has one" in found.summary


def test_a_formula_takes_expressions_and_turning_the_response_over_mirrors_the_fit(model):
    df, w = top_coded()
    df = df.assign(debt=-df.price, half=df.limit / 2)
    found = VB_Error_MAR.from_formula(
        "debt ~ rooms + age", df, w, bounds=(None, "-2 * half"), seed=0
    )
    mirrored = -found.imputed[["mean", "upper", "lower"]].to_numpy()
    np.testing.assert_allclose(mirrored, model.imputed[["mean", "lower", "upper"]], atol=0.25)
    assert found.lam == pytest.approx(model.lam, abs=0.01)


def test_a_response_with_codes_can_name_them_in_its_bounds(model):
    df, w = top_coded()
    df["price"] = df.price.astype(object).mask(df.limit.notna(), "15+")
    options = {"missing_values": ["15+"], "seed": 0}
    hinted = VB_Error_MAR.from_formula("price ~ rooms + age", df, w, **options)
    assert "'15+'" in hinted.summary and "bounds=(lower, upper)" in hinted.summary
    bounds = ("np.where(price == '15+', 15, np.nan)", None)
    found = VB_Error_MAR.from_formula("price ~ rooms + age", df, w, bounds=bounds, **options)
    pd.testing.assert_frame_equal(found.imputed, model.imputed)
    assert "bounds=(lower, upper)" not in found.summary


@pytest.mark.parametrize(("code", "hint"), [("Suppressed", True), ("N/A", False), (-9999, False)])
def test_only_a_code_that_may_hide_a_limit_gets_the_hint(houses, code, hint):
    df, w = houses
    df["price"] = df.price.astype(object).mask(df.price.isna(), code)
    assert ("bounds=" in cases.fit_houses(df, w, missing_values=[code]).summary) == hint


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        (15, TypeError, "pair"),
        ((1, 2, 3), TypeError, "pair"),
        (("15", None), TypeError, "only from_formula"),
        ((np.zeros(10), None), ValueError, "144 rows but the lower bound has 10"),
        ((None, ["high"] * 144), TypeError, "text.*'high', in rows {first}"),
        ((np.ones(144, bool), None), TypeError, "True or False"),
        ((16, 12), ValueError, "above the upper in rows {first}"),
        ((12, 12), ValueError, "equal in rows {first}.*observation"),
        ((50_000, None), ValueError, "50000 in rows {first}.*scale of the response"),
        ((None, -50_000), ValueError, "upper bound is -50000"),
    ],
)
def test_bad_bounds_name_the_cause_and_the_units(houses, bounds, error, message):
    df, w = houses
    with pytest.raises(error, match=message.format(first=df.index[df.price.isna()][0])):
        cases.fit_houses(df, w, bounds=bounds)


def test_a_doubtful_scale_warns(houses):
    df, w = houses
    with pytest.warns(InputWarning, match="transform them"):
        cases.fit_houses(df.assign(price=1000 * df.price), w, bounds=(None, 9.2))


def test_what_cannot_use_bounds_names_what_can(houses):
    df, w = houses
    given = (df.price, df[["rooms"]], w)
    for method in ("exact", "hmc", "jvb", "hvb-g"):
        with pytest.raises(ValueError, match=r'cannot use bounds.*method="hvb"'):
            VB_Error_MAR(*given, method=method, bounds=(10, None))
    with pytest.raises(ValueError, match=r"cannot use bounds.*VB_Error_MAR"):
        ML_Error_MAR(*given, bounds=(10, None))
    with pytest.raises(ValueError, match="VB_Error_MAR"):
        VB_Error_MNAR(*given, bounds=(10, None))
    with pytest.raises(ValueError, match="VB_Error_MAR"):
        sensitivity(VB_Error_MAR(*given, bounds=(10, None), seed=0))


def test_the_summary_counts_each_kind_and_the_draws_keep_to_them():
    case = cases.make_case(cases.rook(12), gaps=range(4))
    case = cases.censored(case, range(10, 13), lower=case.truth - 0.1)
    case = cases.censored(case, range(20, 22), upper=case.truth + 0.1)
    case = cases.censored(case, [30], case.truth - 0.1, case.truth + 0.1)
    model = case.fit(regimes=np.arange(144) % 2, slx_lags=1, level=0.8)
    counts = {"bounded below": 3, "bounded above": 2, "with two bounds": 1, "without bounds": 4}
    for label, count in counts.items():
        assert re.search(rf"Gaps {label} *: *{count}\b", model.summary)
    assert np.isfinite(model.logll) and "Log likelihood" in model.summary
    assert "bind nowhere" not in model.summary
    filled, (lower, upper) = model.impute(2000, seed=0), case.bounds
    assert filled.gt(lower, axis=0).all(axis=None) and filled.lt(upper, axis=0).all(axis=None)
    inside = filled.ge(model.imputed["lower"], axis=0) & filled.le(model.imputed["upper"], axis=0)
    np.testing.assert_allclose(inside[model.missing].mean(axis=1), 0.8, atol=0.04)


def test_a_pickle_draws_the_same_values(model):
    copy = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(copy.impute(3, seed=0), model.impute(3, seed=0))
    assert copy.summary == model.summary


def test_pooled_totals_and_maps_hold_the_bounded_imputations(model):
    total = pool(model.impute(200, seed=0).sum(), variances=0).iloc[0]
    assert abs(total["estimate"] - model.imputed["mean"].sum()) < 0.3 * total["std_err"]
    points = geopandas.GeoSeries(geopandas.points_from_xy(*np.divmod(np.arange(144), 12)))
    axes = model.plot_imputed(points)
    assert max(drawn.norm.vmax or 0 for drawn in axes[0].collections) > TOP
    pyplot.close("all")


def test_refits_keep_the_bounds(model):
    table = sensitivity(model, psi_y=[0, 0.5]).table.set_index(["psi_y", "parameter"])
    assert table.loc[(0, "mean_y"), "mean"] == pytest.approx(model.imputed["mean"].mean(), abs=0.02)
    assert table.loc[(0.5, "mean_y"), "mean"] > table.loc[(0, "mean_y"), "mean"]
    with pytest.warns(ApproximationWarning, match="observed range only"):
        scores = cross_validate(model, folds=4)
    assert scores.loc["spatial", "crps"] < scores.loc["non-spatial", "crps"]
    assert 0.88 < scores.loc["spatial", "coverage"] <= 1
