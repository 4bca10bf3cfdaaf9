"""Long tables as they come, and what is refused."""

import libpysal
import numpy as np
import pandas as pd
import pytest
from panel_cases import make_grid, without
from scipy import sparse

from pysal_semvb import (
    InputWarning,
    ML_Error_MAR,
    Panel,
    Priors,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MAR,
    datasets,
    impute_frame,
)

NAMES = np.array([f"state {chr(122 - each)}" for each in range(16)])


@pytest.fixture(scope="module")
def grid():
    return make_grid()


@pytest.fixture(scope="module")
def base(grid):
    return grid.fit()


def fit(long, w, panel=None, formula="y ~ x", estimator=VB_Error_MAR, **options):
    return estimator.from_formula(formula, long, w, panel=panel or Panel("unit", "year"), **options)


def assert_same(found, expected):
    np.testing.assert_allclose(found.posterior, expected.posterior, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(found.imputed["mean"], expected.imputed["mean"], rtol=1e-4)


def named(grid, ids=NAMES):
    """The weights with ids, and in another order."""
    order = np.random.default_rng(0).permutation(16)
    return libpysal.weights.full2W(grid.w[np.ix_(order, order)], list(ids[order]))


def test_results_are_on_the_callers_rows_in_any_order(grid, base):
    before, ordered = grid.long.copy(), fit(grid.table, grid.w)
    assert base.imputed.index.equals(grid.given) and before.equals(grid.long)
    np.testing.assert_allclose(ordered.imputed.loc[grid.given, "mean"], base.imputed["mean"], 1e-6)
    rows = grid.table.index.get_indexer(grid.given)
    for name in ("y", "x", "predy", "u", "e_filtered"):
        np.testing.assert_allclose(getattr(ordered, name)[rows], getattr(base, name), atol=1e-6)
    effects = base.unit_effects["mean"].to_numpy()[grid.long["unit"]]
    np.testing.assert_allclose(base.predy[:, 0], effects + base.betas[0] * grid.long["x"])


@pytest.mark.parametrize(
    "code",
    [
        lambda year: 5 * year,
        lambda year: year.astype(str),
        lambda year: year.astype(float).astype("category"),
        lambda year: pd.to_datetime(year.astype(str)),
        lambda year: pd.to_datetime(year.astype(str)).dt.date,
        lambda year: year.astype(str) + "-01-01",
        lambda year: ("2020-0" + (year - 1999).astype(str)).astype("category"),
        lambda year: ("2020-02-29T0" + (year - 2000).astype(str) + ":30+01:00").astype("string"),
        lambda year: (
            pd.to_datetime({"year": 2020, "month": year - 1999, "day": 1}) + pd.offsets.MonthEnd()
        ),
        lambda year: (
            pd.Timestamp(2020, 3, 1) + pd.to_timedelta(7 * (year - 2000), "D")
        ).dt.tz_localize("CET"),
        lambda year: (
            pd.Timestamp("2020-10-24 23:00Z") + pd.to_timedelta(year - 2000, "h")
        ).dt.tz_convert("CET"),
        lambda year: (
            pd.Timestamp(2020, 3, 28) + pd.to_timedelta(12 * (year - 2000), "h")
        ).dt.tz_localize("CET"),
        lambda year: pd.Series(
            pd.period_range("2019Q3", periods=5, freq="Q")[year - 2000], year.index
        ),
    ],
)
def test_every_kind_of_time_gives_the_same_fit_and_forecast(grid, base, code):
    model = fit(grid.long.assign(year=code(grid.long["year"])), grid.w)
    assert_same(model, base)
    early, last = grid.table[grid.table["year"] < 2004], grid.table[grid.table["year"] == 2004]
    found = fit(early.assign(year=code(early["year"])), grid.w).predict(
        last.assign(year=code(last["year"])), grid.w
    )
    np.testing.assert_allclose(found, fit(early, grid.w).predict(last, grid.w), rtol=1e-6)


def test_units_are_matched_to_the_ids_of_w(grid, base):
    long = grid.long.assign(unit=NAMES[grid.long["unit"]])
    model = fit(long, named(grid))
    assert_same(model, base)
    np.testing.assert_allclose(model.unit_effects.loc[NAMES], base.unit_effects, rtol=1e-3)
    assert model.unit_effects.index.name == "unit"
    codes = np.array([f"{each:05}" for each in range(1001, 1017)])
    assert_same(fit(grid.long.assign(unit=grid.long["unit"] + 1001), named(grid, codes)), base)
    indexed = long.set_index(["unit", "year"])
    assert_same(
        VB_Error_MAR(indexed["y"], indexed[["x"]].iloc[::-1], named(grid), panel=grid.panel), base
    )
    arrays = (grid.long[name].to_numpy() for name in ("y", "x"))
    assert_same(
        VB_Error_MAR(*arrays, grid.w, panel=Panel([*grid.long["unit"]], grid.long["year"].array)),
        base,
    )


def test_units_that_differ_from_the_ids_only_in_case_are_said_to(grid):
    with pytest.raises(ValueError, match=r"'STATE .' and 'state .' differ only in case"):
        fit(grid.long.assign(unit=np.char.upper(NAMES)[grid.long["unit"]]), named(grid))


def test_weights_without_ids_are_matched_by_order_only_where_that_is_plain(grid):
    expected, table = fit(grid.table, grid.w), grid.table
    assert_same(fit(table.assign(unit=table["unit"] + 1), grid.w), expected)
    with pytest.raises(ValueError, match=r"another order than they sort.*position"):
        fit(table.assign(unit=NAMES[table["unit"]]), grid.w)
    assert_same(fit(table.assign(unit=NAMES[table["unit"]]), grid.w, align="position"), expected)


def test_units_that_may_count_from_one_warn_unless_told(grid):
    shifted = grid.table[grid.table["unit"] < 15].assign(unit=lambda table: table["unit"] + 1)
    with pytest.warns(InputWarning, match="no row for unit 0.*subtract one"):
        fit(shifted, grid.w)
    assert "Units 0 are never observed" in fit(shifted, grid.w, align="index").summary


def test_arrow_dates_are_dates(grid, base):
    pytest.importorskip("pyarrow")
    dates = pd.to_datetime(grid.long["year"].astype(str)).dt.date.astype("date32[pyarrow]")
    assert_same(fit(grid.long.assign(year=dates), grid.w), base)


def test_an_absent_row_is_a_gap_whose_covariates_only_lags_need(grid, base):
    long = grid.long.dropna()
    model = fit(long, grid.w)
    assert model.n == len(long) == len(model.imputed) and "Absent rows" in model.summary
    np.testing.assert_allclose(model.posterior, base.posterior, atol=0.01)
    unit, year = grid.table.loc[grid.table["y"].isna(), ["unit", "year"]].iloc[0]
    for options in ({"estimator": VB_Lag_MAR}, {"slx_lags": 1}):
        with pytest.raises(ValueError, match=rf"no row for {unit} in {year}, .*impute_frame"):
            fit(long, grid.w, **options)
    with pytest.raises(ValueError, match="An absent row takes no part"):
        fit(long, grid.w, estimator=VB_Error_MNAR)


@pytest.mark.parametrize("lag", [False, True])
def test_a_skipped_period_is_a_step_in_time(lag):
    grid = make_grid(periods=6, lag=lag)
    skipped = (grid.table["year"] == 2002).to_numpy()
    grid.table["y"] = grid.table["y"].mask(skipped)
    expected, found = grid.fit().posterior, without(grid, skipped).fit().posterior
    assert ((found - expected).abs().max(axis=1) < 0.08 * expected["sd"]).all()


@pytest.mark.parametrize("options", [{}, {"nugget": True}, {"estimator": VB_Lag_MAR}])
def test_a_unit_that_is_never_observed_gets_a_note_and_no_number(grid, options):
    lost = grid.long["unit"] == 3
    model = fit(grid.long.assign(y=grid.long["y"].mask(lost)), grid.w, **options)
    assert "Units 3 are never observed" in model.summary
    for table in (model.imputed["mean"], model.impute(1)[0], model.exceedance(0)):
        assert table.isna().equals(lost)
    assert model.unit_effects["mean"].isna().tolist() == [each == 3 for each in range(16)]
    pooled = fit(
        grid.long.assign(y=grid.long["y"].mask(lost)), grid.w, Panel("unit", "year", False)
    )
    assert pooled.imputed["mean"].notna().all()


def test_regimes_keep_only_the_constants_that_the_effects_leave(grid):
    assert make_grid(periods=9).fit(regimes="unit < 8").name_x == ["False_x", "True_x", "lambda"]
    model = grid.fit(VB_Lag_MAR, regimes="year > 2002")
    assert model.name_x[:-1] == ["False_x", "True_CONSTANT", "True_x"]
    assert [*model.impacts.index.unique("variable")] == ["False_x", "True_x"]
    crossed = make_grid(periods=9).fit(regimes="2 * (unit < 8) + (year > 2004)")
    assert [name for name in crossed.name_x if "CONSTANT" in name] == ["1_CONSTANT", "3_CONSTANT"]
    # A unit that is never observed joins no regimes.
    table = make_grid(periods=9).table.assign(y=lambda own: own["y"].mask(own["unit"] == 0))
    regimes = "2 * ((unit < 8) & (year + unit > 2000)) + (year > 2004)"
    assert fit(table, grid.w, regimes=regimes).name_x == crossed.name_x


def test_what_the_effects_absorb_of_a_covariate_does_not_tighten_its_prior(grid, base):
    shifted = grid.long.assign(x=grid.long["x"] + 1e3 * grid.long["unit"])
    assert_same(fit(shifted, grid.w), base)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t.iloc[[17]]]), "more than once: 1 in 2001, in rows 'r17'"),
        (lambda t: t.assign(unit=t["unit"].replace(15, 99)), "w has no unit 99 of 'unit'"),
        (lambda t: t.assign(year=t["year"].replace(2004, 2004.5)), "2004.5.*whole numbers"),
        (lambda t: t.assign(year=(2 * t["year"]).replace(4008, 4009)), "uneven.*4006 to 4009"),
        (lambda t: t.assign(year=t["year"].replace(2004, 2101)), "uneven.*2003 to 2101"),
        (lambda t: t.assign(year=t["year"].replace(2004, 2010) + 18201), "uneven.*20204 to 20211"),
        (lambda t: t.assign(year="Q" + t["year"].astype(str)), "PeriodIndex"),
        (lambda t: t.assign(year=t["year"].astype(str) + "-02-29"), "'2001-02-29' in rows 'r16'"),
        (lambda t: t[:0], "data has no rows"),
        (lambda t: t.assign(year=t["year"].mask(t.index == "r5")), "time is missing in rows 'r5'"),
        (lambda t: t[t["year"] == 2000], "single period 2000.*leave panel out"),
        (lambda t: t.assign(x=t["unit"] ** 2), "effects absorb 'x'.*effects=False"),
        (lambda t: t.assign(y=t["unit"] + t["x"]), "unit effects fit 'y' perfectly"),
        (lambda t: t.assign(y=t["y"].where(t["year"] == 2000)), "effects take up all but 0"),
        (lambda t: t.rename(columns={"year": "Year"}), "Panel names 'year'.*'Year'"),
    ],
)
def test_a_bad_table_is_named_with_its_mend(grid, change, message):
    with pytest.raises(ValueError, match=message):
        fit(change(grid.table), grid.w)


def test_other_refusals(grid):
    with pytest.raises(ValueError, match=r"absorb a combination of 'year', 'I\(unit \+ year\)'"):
        grid.fit(formula="y ~ x + year + I(unit + year)")
    with pytest.raises(ValueError, match=r'cannot fit a panel. Use VB_.* default method="hvb"'):
        grid.fit(method="hmc")
    with pytest.raises(ValueError, match="level of the index, use reset_index"):
        fit(grid.long.set_index(["unit", "year"]), grid.w, formula="y ~ C(year)")
    with pytest.raises(TypeError, match="panel must be a Panel"):
        fit(grid.long, grid.w, ("unit", "year"))
    with pytest.raises(TypeError, match="serial must be True or False"):
        Panel("unit", "year", serial="no")
    with pytest.raises(ValueError, match="has no phi"):
        fit(grid.long, grid.w, Panel("unit", "year", serial=False), priors=Priors(logit_phi=(0, 1)))


def test_a_long_table_without_panel_and_an_empty_one_are_named(grid):
    for table, panel, message in (
        (grid.long, None, r"80 rows but w has 16.*panel=Panel\(unit, time\)"),
        (grid.long[:0], Panel([], []), "has no rows"),
    ):
        with pytest.raises(ValueError, match=message):
            VB_Error_MAR.from_formula("y ~ x", table, grid.w, panel=panel)
        with pytest.raises(ValueError, match=message):
            VB_Error_MAR(table["y"], table["x"], grid.w, panel=panel)
        with pytest.raises(ValueError, match=message):
            impute_frame(table, grid.w, panel=panel)


def two_years(first, base, last, step=1):
    return [(first + year) * base + part for year in (0, 1) for part in range(1, last + 1, step)]


def with_times(times):
    index = pd.MultiIndex.from_product([times, range(16)], names=["year", "unit"])
    values = np.random.default_rng(0).normal(size=(len(index), 2))
    return pd.DataFrame(values, index, ["x", "y"]).reset_index()


@pytest.mark.parametrize(
    "times",
    [
        two_years(2021, 100, 52),
        two_years(2021, 100, 52)[:53],
        [str(each) for each in two_years(2020, 100, 53)],
        two_years(2021, 100, 52, step=2),
        two_years(21, 100, 52),
        two_years(2021, 100, 12),
        two_years(202101, 100, 28),
        two_years(2021, 1000, 365),
        two_years(2021, 1000, 365, step=8),
    ],
)
def test_a_code_for_a_year_and_its_part_is_refused(grid, times):
    with pytest.raises(ValueError, match=r"jumps from \d+ to \d+1, as a code for a year"):
        fit(with_times(times), grid.w)


def test_such_codes_are_steps_within_a_year_but_forecast_no_further(grid):
    model = fit(with_times(range(202146, 202152)), grid.w, estimator=ML_Error_MAR)
    assert model.predict(with_times([202152]), grid.w)["sd"].gt(0).all()
    with pytest.raises(ValueError, match="jumps from 202151 to 202201"):
        model.predict(with_times([202201]), grid.w)


@pytest.mark.parametrize(
    "times", [[1997, 1998, 2001, 2002], [*range(1900, 1951, 10), 2000], [2003, 2004, 2005, 2007]]
)
def test_skipped_years_are_no_code(grid, times):
    assert fit(with_times(times), grid.w, estimator=ML_Error_MAR).n == 16 * len(times)


@pytest.mark.parametrize(
    ("periods", "first", "cause"),
    [(5, 0, "'period' has 5 of w's 25"), (5, 1, "'period' has 5"), (25, 0, "w links the values")],
)
def test_a_swapped_panel_warns_and_the_right_one_does_not(periods, first, cause):
    long, w = datasets.simulate(25, periods=periods, phi=0.5, beta=[1, 2], missing=0.1, seed=0)
    long = long.assign(unit=long["unit"] + first, period=long["period"] + first)
    fit(long, w, Panel("unit", "period"), "y ~ x1", ML_Error_MAR)
    if not first:
        fit(long[long["unit"] != 7], w, Panel("unit", "period"), "y ~ x1", ML_Error_MAR)
    with pytest.warns(InputWarning) as caught:
        fit(long, w, Panel("period", "unit"), "y ~ x1", ML_Error_MAR)
    assert any(f"may be swapped: {cause}" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("error::pysal_semvb.InputWarning")
def test_impute_frame_warns_of_a_swapped_panel_before_it_imputes():
    long, w = datasets.simulate(25, periods=5, phi=0.5, beta=[1, 2], missing=0.1, seed=0)
    with pytest.raises(InputWarning, match="may be swapped"):
        impute_frame(long, w, 1, columns=["y", "x1"], panel=Panel("period", "unit"), seed=0)


@pytest.mark.parametrize("term", ["C(year):z", "C(z > 1):C(year)"])
def test_an_interaction_with_the_periods_needs_one_period_dropped(grid, term):
    long = grid.long.assign(z=grid.long["unit"] % 4)
    with pytest.raises(ValueError, match=r"Leave out 1 of.*keep the variable and drop one period"):
        fit(long, grid.w, formula=f"y ~ x + {term}")
    others = " + ".join(f"I(z * (year == {year}))" for year in range(2001, 2005))
    assert fit(long, grid.w, formula=f"y ~ {others}", estimator=ML_Error_MAR).k == 4


@pytest.mark.parametrize("term", ["lag(x)", "np.exp(lag(x, 2))", "{x.shift()}", "{x.diff()}"])
def test_a_shift_across_units_is_refused_and_one_within_them_is_shown(grid, term):
    with pytest.raises(ValueError, match=r'across units.*groupby\("unit"\)\["x"\].shift\(\)'):
        fit(grid.table, grid.w, formula=f"y ~ {term}")


def test_a_shift_whose_gap_is_filled_warns_unless_it_is_within_units(grid):
    with pytest.warns(InputWarning, match="across units"):
        fit(grid.table, grid.w, None, "y ~ {x.shift().fillna(0)}", ML_Error_MAR)
    model = fit(grid.table, grid.w, None, "y ~ {x.groupby(unit).shift().fillna(0)}", ML_Error_MAR)
    np.testing.assert_array_equal(model.x[16:, 0], grid.table["x"][:-16])


def test_two_periods_say_that_phi_is_open(grid):
    model = fit(grid.table[grid.table["year"] < 2002], grid.w)
    assert "cannot tell phi" in model.summary and model.posterior.loc["phi", "sd"] > 0.45


def test_a_panel_that_is_too_large_is_refused_before_its_precision_is_built(monkeypatch):
    long, w = datasets.simulate(2500, periods=40, n_covariates=1, missing=0.1, seed=0)
    monkeypatch.delattr("pysal_semvb.terms._field.Field.precision")
    with pytest.raises(ValueError, match=r"This panel would take about .* fewer periods"):
        fit(long, w, Panel("unit", "period"), "y ~ x1", nugget=True, max_factor_gb=1)


def test_effects_do_not_count_against_the_limit_on_coefficients():
    long, w = datasets.simulate(1225, periods=3, phi=0.4, beta=[1, 2], missing=0.1, seed=0)
    model = fit(long, sparse.csr_array(w.sparse), Panel("unit", "period"), "y ~ x1")
    truth = pd.Series(long.attrs["truth"]).drop("CONSTANT")
    assert ((model.posterior["mean"] - truth).abs() < 3 * model.posterior["sd"]).all()
    assert len(model.unit_effects) == 1225
