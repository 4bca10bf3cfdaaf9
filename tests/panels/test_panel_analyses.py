"""What follows a panel's fit: forecasts, maps, folds, checks and whole tables."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from panel_cases import make_grid

from pysal_semvb import (
    ApproximationWarning,
    IdentificationWarning,
    InputWarning,
    ML_Error_MAR,
    ML_Lag_MAR,
    Panel,
    VB_Error_MAR,
    VB_Lag_MAR,
    compare,
    cross_predict,
    cross_validate,
    datasets,
    impute_frame,
    pool,
    sensitivity,
)
from pysal_semvb.analysis._folds import make_folds

PANEL = Panel("unit", "period")


def fit(long, w, panel=PANEL, **options):
    return VB_Error_MAR.from_formula("y ~ x1", long, w, panel=panel, seed=0, **options)


@pytest.fixture(scope="module")
def dropout():
    """A third of the units leave for the last three periods, and so have no rows there."""
    long, w = datasets.simulate(64, periods=8, phi=0.85, lam=0.4, beta=[1, 1], missing=0, seed=0)
    long = long[(long["unit"] % 3 > 0) | (long["period"] < 5)]
    yield long, w, fit(long, w)
    pyplot.close("all")


@pytest.mark.slow
def test_folds_like_the_gaps_hide_the_last_periods_and_random_ones_warn(dropout):
    long, _, model = dropout
    hidden = make_folds(model._recipe.problem, "gaps", np.random.default_rng(0))
    assert (
        len(hidden) == 5 and (np.sum(list(hidden.values()), axis=0) == (long["period"] >= 5)).all()
    )
    with pytest.warns(ApproximationWarning, match='Use folds="gaps"'):
        random = cross_validate(model)
    scores = cross_validate(model, "gaps")
    assert scores.loc["spatial", "rmse"] > 1.3 * random.loc["spatial", "rmse"]
    assert scores.loc["spatial", "crps"] < scores.loc["non-spatial", "crps"]
    assert 0.88 < scores.loc["spatial", "coverage"] <= 1
    assert cross_predict(model, "gaps").index.equals(long.index[long["period"] >= 5])


@pytest.mark.slow
def test_least_squares_has_the_effects_too_and_no_fold_takes_a_whole_unit(dropout):
    long, w, model = dropout
    folds, errors = (long["period"] % 3).to_numpy(), []
    x = np.c_[long["x1"], pd.get_dummies(long["unit"])].astype(float)
    for rows in (folds == fold for fold in range(3)):
        errors += [*(long["y"][rows] - x[rows] @ np.linalg.lstsq(x[~rows], long["y"][~rows])[0])]
    found = cross_validate(model, folds).loc["non-spatial", "rmse"]
    assert found == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    with pytest.raises(ValueError, match="hide whole units"):
        cross_validate(model, long["unit"] % 2)
    scores = compare(
        {"ar": model, "none": fit(long, w, Panel("unit", "period", serial=False))}, folds
    )
    assert scores.loc["none", "crps_diff"] > 2 * scores.loc["none", "crps_diff_se"]


def test_compare_spares_the_effects_of_any_model_whichever_comes_first(dropout):
    long, w, model = dropout
    models = {"pooled": fit(long, w, Panel("unit", "period", effects=False)), "effects": model}
    folds = (long["period"] >= 5) | (long["unit"] % 2 > 0)
    scores = [compare(dict([*models.items()][::step]), folds) for step in (1, -1)]
    pd.testing.assert_frame_equal(scores[0], scores[1].iloc[::-1])
    assert scores[0].notna().all(axis=None) and (scores[0]["n"] < len(long) / 2).all()


def test_gaps_that_are_whole_periods_cannot_be_borrowed(dropout):
    long, w, _ = dropout
    long = long[long["period"] < 5]
    with pytest.raises(ValueError, match="all lack the same periods"):
        cross_validate(fit(long.assign(y=long["y"].mask(long["period"] == 2)), w), "gaps")


@pytest.mark.slow
def test_without_phi_serial_correlation_is_found_where_there_is_some(dropout):
    plain = Panel("unit", "period", serial=False)
    model = fit(*dropout[:2], plain)
    assert model.residual_checks.loc["Serial correlation", "prob"] < 1e-4
    assert (
        "serial=True" in model.summary
        and "Serial correlation" not in dropout[2].residual_checks.index
    )
    found = []
    for seed in range(20):
        long, w = datasets.simulate(36, periods=4, lam=0.4, beta=[1, 1], missing=0.1, seed=seed)
        found.append(fit(long, w, plain, tol=0.1).residual_checks["prob"])
    assert np.mean(np.array(found) < 0.05) < 0.12 and (np.median(found, axis=0) > 0.2).all()


def test_maps_show_one_period_from_the_long_table_or_from_the_units(dropout):
    long, w, model = dropout
    units = long[long["period"] == 0].set_index("unit").iloc[::-1]
    for gdf, period in [(long, 2), (units, "2"), (units.geometry, None)]:
        left = model.plot_imputed(gdf, period=period)[0].collections[0]
        rows = long[long["period"] == int(period or 7)]
        shown = pd.Series(left.get_array(), [*map(tuple, left.get_offsets().data.round())])
        np.testing.assert_allclose(shown[[(each.x, each.y) for each in rows.geometry]], rows["y"])
    assert model.plot_residuals(units, "x1", period=3)[2].get_title() == "Residuals, period 3"
    assert len(fit(long, w, se=0.1).plot_smoothed(units, period=0)) == 2
    with pytest.raises(ValueError, match="period is 9, but the panel has '0', "):
        model.plot_imputed(units, period=9)
    with pytest.raises(ValueError, match="no panel"):
        VB_Error_MAR(units["y"], units[["x1"]], w, align="index").plot_imputed(units, period=0)


def test_what_cannot_be_predicted_is_named(dropout):
    _, w, model = dropout
    new = pd.DataFrame({"unit": [0, 1], "period": 8, "x1": 0.0})
    by_keyword = model.predict(new[["x1"]], w, panel=Panel([0, 1], 8))
    pd.testing.assert_frame_equal(model.predict(new, w), by_keyword)
    assert (model.predict(new.assign(period=-1), w)["sd"] > 0).all()
    for rows, weights, message in [
        (new[["x1"]], w, "which unit and period"),
        (new.assign(period=6), w, "has rows for 1 in 6.*imputed"),
        (new.assign(unit=0), w, "more than once: 0 in 8"),
        (new.assign(unit=[0, 64]), w, "no unit 64"),
        (new.assign(period=2020), w, "not on or near the fit's steps"),
        (new, w.sparse.T, "w must be the fit's"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(rows, weights)
    grid = make_grid(lag=True)
    with pytest.raises(ValueError, match=r"no row for 1 in 2005.*a lag model needs"):
        grid.fit().predict(pd.DataFrame({"unit": [0], "year": 2005, "x": 0.0}), grid.w)


def test_sensitivity_keeps_the_panel():
    model = make_grid().fit()
    table = sensitivity(model, [0.0]).table.set_index("parameter")
    assert table.loc["phi", "mean"] == pytest.approx(model.posterior.loc["phi", "mean"], abs=0.01)
    assert table.loc["mean_y", "sd"] == pytest.approx(
        model.aggregate(how="mean")["sd"].item(), 0.05
    )


@pytest.mark.slow
def test_a_whole_table_is_completed_from_adjacent_periods_for_a_lag_model():
    long, w = datasets.simulate(
        100, periods=6, phi=0.7, rho=0.5, beta=[1, 1], effects=4, missing=0, seed=0
    )
    long = long.assign(zone=np.where(long["unit"] < 50, "north", "south"), area=long["unit"] ** 0.5)
    long = long[["unit", "period", "zone", "area", "y", "x1", "geometry"]]
    rng = np.random.default_rng(1)
    given = long[(rng.random(600) > 0.1) | (long["period"] == 0)].sample(frac=1, random_state=0)
    given = given.assign(y=given["y"].mask(rng.random(len(given)) < 0.1))
    copies = impute_frame(given, w, 10, panel=PANEL, seed=0)
    assert type(copies[0]) is type(given) and copies[0].index[: len(given)].equals(given.index)
    assert copies[0].index.is_unique and copies[0].dtypes.equals(given.dtypes)
    ordered = [each.sort_values(["period", "unit"], ignore_index=True) for each in copies]
    assert ordered[0].drop(columns=["y", "x1"]).equals(long.drop(columns=["y", "x1"]))
    values, gaps = (
        np.array([each["y"] for each in ordered]),
        ~long.index.isin(given["y"].dropna().index),
    )
    errors = (values.mean(axis=0) - long["y"])[gaps]
    assert errors.std() < 0.5 * long["y"].std()
    assert 0.75 < errors.std() / np.sqrt(values.var(axis=0, ddof=1)[gaps].mean()) < 1.35
    pooled = pool([ML_Lag_MAR.from_formula("y ~ x1", each, w, panel=PANEL) for each in copies[:5]])
    assert (abs(pooled["estimate"] - [1, 0.5]) < 3 * pooled["std_err"]).all()


def test_added_rows_extend_an_index_of_unit_and_time_and_keep_common_bounds():
    long, w = datasets.simulate(64, periods=4, beta=[1, 1], missing=0.1, seed=0)
    given = long.set_index(["unit", "period"])[["y", "x1"]].iloc[3:]
    (copy,) = impute_frame(given, w, 1, panel=PANEL, bounds={"x1": (1.5, None)}, seed=0)
    assert [*copy.index[-3:]] == [(0, 0), (1, 0), (2, 0)] and (copy["x1"].iloc[-3:] >= 1.5).all()


def test_added_rows_keep_each_columns_own_kind_of_value():
    long, w = datasets.simulate(64, periods=4, beta=[1, 1], missing=0, seed=0)
    long["period"] = pd.to_datetime((2000 + long["period"]).astype(str))
    given = long[["unit", "period", "y"]].assign(treated=long["x1"] > 0).iloc[3:]
    with pytest.warns(InputWarning, match="'treated' (takes only two values|is never negative)"):
        (copy,) = impute_frame(given, w, 1, panel=Panel("unit", given["period"].dt.year), seed=0)
    assert (copy["period"].iloc[-3:] == "2000-01-01").all() and copy["treated"].notna().all()


def test_a_period_that_a_column_never_shows_is_refused(dropout):
    long, w, _ = dropout
    given = long[["unit", "period", "x1"]].assign(y=long["y"].mask(long["period"] == 2))
    with pytest.raises(ValueError, match="'y' has no value in 2, and each period"):
        impute_frame(given, w, panel=PANEL)


def test_a_trait_that_a_unit_lacks_is_sent_to_a_table_of_units(dropout):
    long, w, _ = dropout
    given = long[["unit", "period", "y"]].assign(area=np.sin(long["unit"]).mask(long["unit"] == 4))
    with pytest.raises(ValueError, match="'area' never changes within a unit, and units 4"):
        impute_frame(given, w, panel=PANEL)


def test_maps_take_some_units_or_one_periods_rows(dropout):
    long, w, _ = dropout
    long = long.sample(frac=1, random_state=0).reset_index(drop=True)
    model, rows = fit(long, w), long[long["period"] == 1]
    some, units = rows[rows["unit"] % 3 == 1], rows.set_index("unit").geometry
    for gdf, period, expected in [
        (rows, None, rows),
        (some, None, some),
        (long[long["unit"] % 3 == 1], 1, some),
        (units[some["unit"]], 1, some),
    ]:
        panel = model.plot_imputed(gdf, period=period)[0]
        points = panel.collections[0]
        shown = pd.Series(points.get_array(), [*map(tuple, points.get_offsets().data.round())])
        assert len(shown) == len(expected) and panel.get_title().endswith("period 1")
        own = shown[[(each.x, each.y) for each in expected.geometry]]
        np.testing.assert_allclose(own, model.imputed["mean"][expected.index])
    with pytest.raises(ValueError, match="no unit 1001"):
        model.plot_imputed(some.assign(unit=some["unit"] + 1000).sort_values("unit"))


def test_a_few_period_dummies_on_few_units_bias_rho_with_a_warning():
    design = {"periods": 10, "lam": 0.5, "process": "lag", "beta": [1, 1], "missing": 0.2}
    long, w = datasets.simulate(49, phi=0.5, seed=0, **design)
    options = {"panel": Panel("unit", "period"), "spat_impacts": None}
    VB_Lag_MAR.from_formula("y ~ x1", long, w, **options)
    with pytest.warns(IdentificationWarning, match=r"too low by about 0\.\d.*Period dummies"):
        VB_Lag_MAR.from_formula("y ~ x1 + C(period)", long, w, **options)
    for formula, is_biased in [("y ~ x1", False), ("y ~ x1 + C(period)", True)]:
        model = ML_Error_MAR.from_formula(formula, long, w, panel=options["panel"])
        assert ("lambda is too low" in " ".join(model.summary.split())) == is_biased


@pytest.mark.slow
def test_totals_say_that_they_leave_out_absent_rows():
    long, w = datasets.simulate(49, periods=4, beta=[1, 1], missing=0.1, seed=0)
    fit(long[long["period"] != 2], w).aggregate("period")
    with pytest.warns(InputWarning, match="no row for 3 in 0, so no total"):
        fit(long.drop(long.query("unit == 3 and period == 0").index), w).aggregate("period")
