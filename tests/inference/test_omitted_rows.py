"""missing_x="omit": the likelihood of the complete rows, under the whole of W."""

from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
from cases import FLAT, assert_same_fit, distances, make_case, nearest, noisy, rook
from matplotlib import pyplot

from pysal_semvb import (
    ML_Error_MAR,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MAR,
    compare,
    cross_predict,
    datasets,
    sensitivity,
)

OMIT = {"missing_x": "omit", "seed": 0}


def with_gaps(x, share=0.15):
    """The covariates without their constant and with gaps, and the rows that have one."""
    gappy = np.where(np.random.default_rng(3).random(x.shape) < share / 2, np.nan, x)[:, 1:]
    return gappy, np.isnan(gappy).any(axis=1)


@pytest.mark.parametrize("weights", [rook(10), nearest(100)], ids=["rook", "nearest"])
@pytest.mark.parametrize("slx_lags", [0, 1])
def test_maximum_likelihood_is_that_of_the_complete_rows(weights, slx_lags):
    case = make_case(weights, missing=0.2)
    (x, omitted), design = with_gaps(case.x, 0.1), case.x
    if slx_lags:
        design, omitted = np.c_[design, case.w @ design[:, 1:]], omitted | (case.w @ omitted > 0)
    y = np.where(omitted, np.nan, case.y)
    beta, lam, sigma2 = oracles.maximum_likelihood(y, design, case.w)
    model = ML_Error_MAR(case.y, x, case.w, slx_lags, **OMIT)
    np.testing.assert_array_equal(model.omitted, omitted)
    np.testing.assert_allclose([*model.betas[:, 0], *model.sig2[0]], [*beta, lam, sigma2], 1e-4)
    assert model.logll == pytest.approx(
        oracles.log_likelihood(y, design, case.w, beta, lam, sigma2)
    )

    filled = y.copy()
    filled[np.isnan(y)] = oracles.conditional(y, design, case.w, beta, lam, sigma2)[0]
    np.testing.assert_allclose(model.imputed["mean"], np.where(omitted, case.y, filled), atol=1e-3)
    errors = (np.eye(100) - lam * case.w) @ (filled - design @ beta)
    np.testing.assert_allclose(model.e_filtered[:, 0], errors + 0 * y, atol=1e-3)


def test_an_omitted_row_keeps_its_response_and_gets_no_invented_one(houses):
    df, w = houses
    df.loc[:19, "age"], given = np.nan, df["price"].iloc[:20]
    model = VB_Error_MAR(df["price"], df[["rooms", "age"]], w, nugget=True, **OMIT)
    for column in (*model.imputed[["mean", "lower", "upper"]].items(), *model.impute(2).items()):
        np.testing.assert_array_equal(column[1][:20], given)
        assert column[1][20:].notna().all()
    np.testing.assert_array_equal(model.imputed["sd"][:20], 0 * given)
    np.testing.assert_array_equal(model.imputed["missing"], df["price"].isna())
    np.testing.assert_array_equal(model.y[:, 0], df["price"])
    for values in (model.predy[:, 0], model.smoothed["mean"]):
        np.testing.assert_array_equal(np.isnan(values), model.omitted)
    assert model.n_missing == df["price"].isna().sum() and np.isfinite(model.pr2)
    assert model.mean_y == pytest.approx(df["price"][20:].mean())
    assert f"Rows omitted for x : 20 Observed but omitted : {given.count()}" in " ".join(
        model.summary.split()
    )


@pytest.mark.slow
def test_selection_leaves_out_the_omitted_rows():
    case = make_case(rook(12), psi_y=0.6)
    x, omitted = with_gaps(case.x, 0.25)
    model = VB_Error_MNAR(case.y, x, case.w, x_miss=["var_1"], psi_y=0.6, priors=FLAT, **OMIT)
    y = np.where(omitted, np.nan, case.y)
    draws = oracles.gibbs_mnar(y, case.x, case.w, case.x_miss, 5000, psi_y=0.6, counted=~omitted)[0]
    shift, width = distances(model.sample(20_000, 0).to_numpy()[:, :-1], draws[:, :-1])
    assert shift < 0.3 and width < 0.2


def test_a_gap_in_x_miss_or_in_regimes_omits_the_row(houses):
    df, w = houses
    side, gaps = pd.Series(list("nsn") * 48), df.index < 12
    options = {"psi_y": 0.1, **OMIT}
    x, x_miss = df[["rooms"]], df[["age"]]
    expected = VB_Error_MNAR(
        df["price"], x[~gaps].reindex(df.index), w, regimes=side, x_miss=x_miss, **options
    )
    for varied in (
        {"regimes": side.mask(gaps), "x_miss": x_miss},
        {"regimes": side, "x_miss": x_miss["age"].mask(gaps)},
    ):
        assert_same_fit(VB_Error_MNAR(df["price"], x, w, **varied, **options), expected, 1e-6)


def test_bounds_and_relative_variances_of_omitted_rows_are_not_used():
    case = noisy(make_case(rook(9), missing=0), 0.5, 0.5)
    (x, omitted), limit = with_gaps(case.x), np.quantile(case.y, 0.85)
    y = np.where(case.y > limit, np.nan, case.y)
    assert (omitted & np.isnan(y)).any()
    found = VB_Error_MAR(y, x, case.w, bounds=(limit, None), **OMIT)
    bounds = (np.where(omitted, np.nan, limit), None)
    expected = replace(case, y=np.where(omitted, np.nan, y), bounds=bounds, nugget=False).fit()
    shift, width = distances(found.sample(20_000, 0), expected.sample(20_000, 0))
    assert (
        shift < 0.15 and width < 0.1 and found.imputed["mean"][omitted & np.isnan(y)].isna().all()
    )

    found = ML_Error_MAR(case.y, x, case.w, nugget=np.where(omitted, np.nan, case.nugget), **OMIT)
    blanked = np.where(omitted, np.nan, case.y)
    expected = ML_Error_MAR(blanked, case.x[:, 1:], case.w, nugget=case.nugget)
    assert found.logll == pytest.approx(expected.logll, abs=1e-3)


def test_a_formula_learns_from_the_known_values(houses):
    df, w = houses
    df["zone"] = ["park"] * 3 + list("abc") * 47
    df["beds"] = pd.array([1, 2, 3, None, 3, 1, 2, 2] * 18, "Int64")
    df.loc[:9, "rooms"], df.loc[8:14, "age"] = np.nan, np.nan
    formula = "price ~ scale(rooms) + poly(age, 2) + C(beds) + zone + bs(rooms, df=3):age"
    model = ML_Error_MAR.from_formula(formula, df, w, **OMIT)
    x = pd.DataFrame(model.x, columns=model.name_x[:-1])
    np.testing.assert_array_equal(model.omitted, df[["rooms", "age", "beds"]].isna().any(axis=1))
    np.testing.assert_allclose(x["scale(rooms)"], (df.rooms - df.rooms.mean()) / df.rooms.std())
    centred = df.age - df.age.mean()
    np.testing.assert_allclose(x["poly(age, 2)[1]"], centred / (centred**2).sum() ** 0.5)
    np.testing.assert_array_equal(
        x["C(beds)[T.3]"], (df.beds == 3).to_numpy(float, na_value=np.nan)
    )
    assert list(x.filter(like="zone")) == ["zone[T.b]", "zone[T.c]"]
    np.testing.assert_array_equal(x.iloc[:, -1].isna(), df.index < 15)

    by_hand = df[["rooms", "zone"]].astype({"zone": "category"})
    assert ML_Error_MAR(df["price"], by_hand, w, **OMIT).name_x[2:-1] == ["zone_b", "zone_c"]
    with pytest.raises(ValueError, match="though its columns are known"):
        ML_Error_MAR.from_formula("price ~ np.log(rooms - 6)", df, w, **OMIT)


def test_the_analyses_and_maps_skip_omitted_rows():
    gdf, w = datasets.simulate(144, missing=0.3, n_covariates=2, nugget=1.0, seed=1)
    gdf.loc[:19, "x2"] = np.nan
    model = VB_Error_MAR.from_formula("y ~ x1 + x2", gdf, w, **OMIT)
    used = gdf.index[gdf["y"].notna() & gdf["x2"].notna()]
    assert cross_predict(model, 2).dropna().index.equals(used)
    smaller = VB_Error_MAR.from_formula("y ~ x1", gdf, w, seed=0)
    assert list(compare({"smaller": smaller, "omit": model}, 2)["n"]) == [len(used)] * 2
    result = sensitivity(model, [0.2])
    assert result.table.notna().all(axis=None) and result.shifts["units"].item() > 0
    left, _ = model.plot_imputed(gdf)
    assert len(left.collections[0].get_offsets()) == model.imputed["mean"].count()
    left, _ = VB_Error_MAR.from_formula("y ~ x1 + x2", gdf, w, nugget=True, **OMIT).plot_smoothed(
        gdf
    )
    assert len(left.collections[0].get_offsets()) == 124
    pyplot.close("all")


def test_refusals_count_the_rows_and_name_the_ways_out(houses):
    df, w = houses
    df.loc[[7, 30], "age"], df.loc[[30, 31], "rooms"] = np.nan, np.nan
    y, x, message = (
        df["price"],
        df[["age", "rooms"]],
        r'3 of 144 rows.*missing_x="omit".*impute_frame',
    )
    with pytest.raises(ValueError, match=message):
        VB_Error_MAR(y, x, w)
    with pytest.raises(ValueError, match=message):
        VB_Lag_MAR.from_formula("price ~ age + rooms", df, w)
    with pytest.raises(ValueError, match=r"lag model cannot.*impute_frame"):
        VB_Lag_MAR(y, x, w, **OMIT)
    with pytest.raises(ValueError, match="missing_x must be one of"):
        VB_Error_MAR(y, x, w, missing_x="drop")
    with pytest.raises(ValueError, match="'age' is missing in all 144 rows"):
        VB_Error_MAR(y, x.assign(age=np.nan), w, **OMIT)
    with pytest.raises(ValueError, match="Every row has a gap"):
        VB_Error_MAR(y, x.mask(np.eye(2, dtype=bool)[df.index % 2]), w, **OMIT)
    with pytest.raises(ValueError, match=r"Every gap in 'price' is in a row that is omitted"):
        VB_Error_MNAR(y, x["rooms"].mask(y.isna()), w, **OMIT)
