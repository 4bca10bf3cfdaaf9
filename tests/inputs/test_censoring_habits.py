"""Censoring as other tools and the Census state it."""

import cases
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from pysal_semvb import InputWarning, ML_Error_MAR, VB_Error_MAR, datasets, impute_frame

FORMULA = "y ~ x + rooms"


def fit(data, w, **options):
    return VB_Error_MAR.from_formula(FORMULA, data, w, **options)


def test_bounds_hold_where_the_relative_variance_is_censored_too(survey):
    df, w = survey
    top, limit = df.y > df.y.quantile(0.7), df.y.quantile(0.7)
    data = df.assign(y=df.y.mask(top), moe=df.moe.mask(top))
    found = fit(data, w, bounds=(limit, None), nugget="moe**2")
    typical = data.moe.fillna(np.exp(np.log(data.moe).mean()))
    expected = fit(data, w, bounds=(limit, None), nugget=typical**2)
    pd.testing.assert_frame_equal(found.imputed, expected.imputed, rtol=1e-6)
    assert (found.imputed["lower"][top] >= limit).all() and "typical" in found.summary
    assert found.betas[1, 0] == pytest.approx(fit(df, w).betas[1, 0], abs=0.1)


@pytest.mark.parametrize("other_gaps", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("stated", ["censored rows", "all rows", "own limits", "interval2"])
def test_limits_that_were_left_in_y(survey, stated, sign, other_gaps):
    df, w = survey
    limit = df.y.quantile(0.7) + (df.moe if stated == "own limits" else 0 * df.moe)
    top, y = df.y > limit, sign * np.minimum(df.y, limit)
    near = sign * (limit.where(top) if stated == "censored rows" else limit)
    y = y.mask((df.index == df.y.idxmin()) | (other_gaps & ~top & (df.index % 9 == 0)))
    bounds = ((y, y.mask(top)) if stated == "interval2" else (near, None))[::sign]
    with pytest.warns(InputWarning, match=f"rows {df.index[top][0]},.*set them to NaN"):
        fit(df.assign(y=y), w, bounds=bounds)
    with pytest.warns(InputWarning, match="set them to NaN"):
        impute_frame(df[["x"]].assign(y=y), w, 1, bounds={"y": bounds}, seed=0)


def test_stand_ins_for_values_under_a_detection_limit(survey):
    df, w = survey
    low = df.y < 2
    with pytest.warns(InputWarning, match="set them to NaN"):
        fit(df.assign(y=df.y.mask(low, 1.0)), w, bounds=(None, np.where(low, 2, np.nan)))


@pytest.mark.parametrize("sides", ["both", "left", "right", "own left"])
def test_a_tobits_limits_warn_and_the_mend_works(survey, sides):
    df, w = survey
    left = df.y.quantile(0.2) - df.moe * (sides == "own left") if sides != "right" else -np.inf
    right = df.y.quantile(0.8) if sides in ("both", "right") else np.inf
    below, above = df.y < left, df.y > right
    data = df.assign(y=df.y.mask(below | above))
    with pytest.warns(InputWarning, match="bounds say where the gaps are") as caught:
        fit(data, w, bounds=(left, right))
    mend = str(caught[0].message).partition("bounds=")[2].partition(". If")[0]
    bounds = eval(mend, {"np": np, "left": left, "right": right, "above": above, "below": below})
    assert fit(data, w, bounds=bounds).betas[1, 0] == pytest.approx(fit(df, w).betas[1, 0], abs=0.1)


def test_the_range_of_a_proportion_warns_only_if_it_binds(survey):
    df, w = survey
    y = df.y.mask(df.index % 3 == 0)
    with pytest.warns(InputWarning, match="range of possible values"):
        fit(df.assign(y=expit(y / 1.5 - 4)), w, bounds=(0, 1))
    assert fit(df.assign(y=0.5 + y / 50), w, bounds=(0, 1)).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.clip(upper=6), "6, its largest.*top code"),
        (lambda y: y.clip(lower=1).round(1), "1, its smallest.*bottom code"),
        (lambda y: (y * 1e4 + 5e4).mask(y == y.max(), 250001), "250001.*in 1 row.*Census"),
        (lambda y: (y * 1e4 + 5e4).mask(y == y.min(), 2499), "2499.*bottom code of the US"),
    ],
)
def test_values_that_look_like_a_top_or_bottom_code(survey, change, message):
    df, w = survey
    data = df.assign(y=change(df.y))
    with pytest.warns(InputWarning, match=message):
        ML_Error_MAR(data.y, data.x, w)
    with pytest.warns(InputWarning, match=message):
        ML_Error_MAR.from_formula("I(y / pop) ~ x", data, w)


def test_the_logarithm_of_a_census_code_is_known_too(survey):
    df, w = survey
    with pytest.warns(InputWarning, match="Census"):
        ML_Error_MAR(np.log((df.y * 1e4 + 5e4).mask(df.index == 0, 250001)), df.x, w)


@pytest.mark.filterwarnings("ignore:.*If it cannot be negative")
@pytest.mark.parametrize("seed", range(5))
def test_rounding_ratings_and_bands_are_no_codes(seed):
    case = cases.make_case(cases.rook(20), seed=seed)
    for y in (case.y.round(), case.y.round(1), np.clip(np.round(case.y / 2), 0, 4)):
        assert ML_Error_MAR(y, case.x[:, 1:], case.w).converged
    rounded = case.truth.round(1)
    bands = np.floor(rounded), np.floor(rounded) + 1
    assert VB_Error_MAR(case.y.round(1), case.x[:, 1:], case.w, bounds=bands).converged


def test_the_bundled_responses_raise_no_doubt():
    gdf, w = datasets.load_boston()
    assert ML_Error_MAR.from_formula("np.log(median) ~ RM + LSTAT + C(CHAS)", gdf, w).converged
    gdf, w = datasets.load_elect80()
    assert ML_Error_MAR.from_formula("pc_turnout ~ pc_college", gdf, w).converged


def test_impute_frame_has_the_same_doubts_but_takes_a_floor_of_zero(survey):
    df, w = survey
    table = df[["x"]].assign(y=df.y.where(df.y.between(1, 5)))
    with pytest.warns(InputWarning, match="as in a Tobit"):
        impute_frame(table, w, 1, bounds={"y": (1, 5)}, seed=0)
    assert impute_frame(table - 1, w, 1, bounds={"y": (0, None)}, seed=0)[0].y.min() >= 0
    with pytest.warns(InputWarning, match="top code"):
        impute_frame(table.clip(upper=4), w, 1, seed=0)
