"""`rates` against the same sums over `smooth`'s draws, and its refusals."""

import numpy as np
import pandas as pd
import pytest

from pysal_semvb import InputWarning, Panel, Random, VB_Error_MAR, datasets, plot_map

AGES = np.array(["young", "middle", "old"])
STANDARD = pd.Series([2.0, 5.0, 3.0], pd.Index(["old", "young", "middle"], name="age"))
COUNTS = {"family": "poisson", "exposure": "exposure", "bounds": (1, 4)}


def simulated():
    terms = [Random("stratum", sd=0.5), Random("unit", "period", sd=0.2)]
    design = {"family": "poisson", "beta": [-5, 0.3], "sigma2": 0.1, "lam": 0.5, "exposure": 300}
    table, w = datasets.simulate(25, strata=6, periods=2, random=terms, missing=0, seed=1, **design)
    table = table.assign(
        age=AGES[table["stratum"] % 3], sex=table["stratum"] // 3, year=2010 + table["period"]
    )
    return table.assign(y=table["y"].mask(table["y"].between(1, 4))).sample(
        frac=1, random_state=0
    ), w


TABLE, W = simulated()


def fit(table=TABLE, **options):
    term = Random("unit", "year")
    return VB_Error_MAR.from_formula(
        "y ~ x1 + age + sex", table, W, unit="unit", random=term, **COUNTS, **options
    )


@pytest.fixture(scope="module")
def model():
    return fit()


@pytest.fixture(scope="module")
def draws(model):
    return model.smooth(8000, seed=1)


def by_hand(values, by, standard=None, table=TABLE):
    """Return each column's rates."""
    keys = [table[name] for name in (*by, *([] if standard is None else standard.index.names))]
    people = table["exposure"].groupby(keys).sum()
    crude = values.mul(table["exposure"], axis=0).groupby(keys).sum().div(people, axis=0)
    if standard is None:
        return crude
    weights = standard.reindex(crude.index.droplevel(by)).to_numpy() / standard.sum()
    return crude.mul(weights, axis=0).groupby(level=by).sum()


def assert_like(found, expected):
    sd = expected.std(axis=1).clip(lower=1e-12)
    low, median, high = (expected.quantile(level, axis=1) for level in (0.025, 0.5, 0.975))
    assert found.index.equals(expected.index) and found.index.names == expected.index.names
    assert ((found["mean"] - expected.mean(axis=1)) / sd).abs().max() < 0.08
    np.testing.assert_allclose(found["sd"], sd, rtol=0.1, atol=1e-9)
    for end, own in (("lower", low), ("upper", high)):
        assert np.sqrt((((found[end] - own) / sd) ** 2).mean()) < 0.15
    is_clear = np.abs(median / (high - low + 1e-12) - 1) > 0.1
    assert (found["reliable"] == (median > high - low))[is_clear].all()


@pytest.mark.parametrize(
    ("by", "standard"),
    [(["unit"], None), (["unit"], STANDARD), (["unit", "year"], STANDARD), (["sex"], STANDARD)],
)
def test_rates_are_sums_over_the_draws_with_exact_means(model, draws, by, standard):
    found = model.rates(None if by == ["unit"] else by, standard=standard, per=1000)
    assert_like(found, 1000 * by_hand(draws, by, standard))
    exact = 1000 * by_hand(model.smoothed[["mean"]], by, standard)["mean"]
    np.testing.assert_allclose(found["mean"], exact, rtol=1e-10)
    assert list(found) == ["mean", "sd", "lower", "upper", "reliable"]


def test_small_groups_are_flagged_as_their_draws_say(model, draws):
    by = ["unit", "year", "age"]
    found, expected = model.rates(by), by_hand(draws, by)
    margin = expected.median(axis=1) / (
        expected.quantile(0.975, axis=1) - expected.quantile(0.025, axis=1)
    )
    assert (found["reliable"] == (margin > 1))[np.abs(margin - 1) > 0.1].all()
    assert 0 < found["reliable"].mean() < 1


def test_ratios_to_a_base_year_and_to_the_whole_table(model, draws):
    rates = by_hand(draws, ["unit", "year"], STANDARD)
    whole = by_hand(draws, ["all"], STANDARD, TABLE.assign(all=0)).iloc[0]
    for relative_to, expected in [
        ({"year": "2010"}, rates.div(rates.xs(2010, level="year"), level="unit")),
        ("all", rates / whole),
    ]:
        found = model.rates(["unit", "year"], standard=STANDARD, relative_to=relative_to, per=1e5)
        assert_like(found, expected)
        np.testing.assert_allclose(found["prob"], (expected > 1).mean(axis=1), atol=0.04)
    assert len(plot_map(found, TABLE)) == 2


def test_reliability_is_judged_at_95_per_cent_whatever_the_level(model):
    half, usual = fit(level=0.5).rates(), model.rates()
    assert half["reliable"].equals(usual["reliable"]) and (half["upper"] < usual["upper"]).all()


def test_the_standard_is_matched_by_label_in_any_order_type_and_scale(model):
    expected = model.rates(standard=STANDARD)
    categories = pd.CategoricalIndex(STANDARD.index[::-1])
    pd.testing.assert_frame_equal(
        model.rates(standard=STANDARD[::-1].set_axis(categories) * 7), expected
    )
    pairs = TABLE.groupby(["sex", "age"])["exposure"].sum()
    expected = model.rates(standard=["age", "sex"])
    as_text = pairs.rename(index=str, level="sex").iloc[::-1]
    pd.testing.assert_frame_equal(model.rates(standard=as_text), expected)
    exact = by_hand(model.smoothed[["mean"]], ["unit"], pairs)["mean"]
    np.testing.assert_allclose(expected["mean"], exact, rtol=1e-10)


def test_a_fit_without_a_formula_knows_its_own_columns(model):
    x = TABLE[["x1", "age", "sex"]].astype({"age": "category"})
    counts = COUNTS | {"exposure": TABLE["exposure"]}
    term = Random(TABLE["unit"], TABLE["year"])
    other = VB_Error_MAR(TABLE["y"], x, W, unit=TABLE["unit"], random=term, **counts)
    found, expected = (each.rates(["unit", "year"], standard=STANDARD) for each in (other, model))
    pd.testing.assert_series_equal(found["mean"], expected["mean"], rtol=0.01)
    with pytest.raises(TypeError, match="knows no column 'race'"):
        other.rates("race")


def test_a_stratum_without_people_keeps_its_weight_and_a_missing_one_is_named():
    rows = (TABLE["unit"] == 3) & (TABLE["age"] == "old")
    empty = fit(TABLE.assign(exposure=TABLE["exposure"] * ~rows, y=TABLE["y"].mask(rows, 0)))
    others = by_hand(empty.smoothed[["mean"]], ["unit", "age"])["mean"][3].drop("old")
    expected = 0.2 * empty.smoothed["mean"][rows].mean() + others @ STANDARD[others.index] / 10
    assert empty.rates(standard=STANDARD).loc[3, "mean"] == pytest.approx(expected)
    lacking = fit(TABLE[~rows])
    with pytest.raises(ValueError, match="3 has no row for the stratum 'old'"):
        lacking.rates(standard=STANDARD)
    assert np.isfinite(lacking.rates(standard=STANDARD.mask(STANDARD == 2, 0))["mean"]).all()


def test_a_row_without_an_exposure_leaves_its_group_without_a_rate():
    row = TABLE.index == TABLE.index[TABLE["unit"] == 3][0]
    table = TABLE.assign(
        exposure=TABLE["exposure"].mask(row), y=TABLE["y"].mask(row), low=np.where(row, np.nan, 1)
    )
    options = COUNTS | {"bounds": ("low", "4 * low")}
    model = VB_Error_MAR.from_formula("y ~ x1 + age", table, W, unit="unit", nugget=True, **options)
    with pytest.warns(InputWarning, match="Groups 3 have a row without an exposure"):
        found = model.rates()
    assert found["mean"].isna().tolist() == [unit == 3 for unit in range(25)]
    assert not found.loc[3, "reliable"]


def test_one_row_for_each_unit_gives_the_smoothed_rates_and_a_panel_pools_its_periods():
    rows = TABLE[TABLE["stratum"] == 0]
    one = rows[rows["year"] == 2010].set_index("unit").sort_index()
    model = VB_Error_MAR.from_formula("y ~ x1", one, W, **COUNTS)
    pd.testing.assert_series_equal(model.rates()["mean"], model.smoothed["mean"])
    panel = Panel("unit", "year", effects=False, serial=False)
    model = VB_Error_MAR.from_formula("y ~ x1", rows, W, panel=panel, **COUNTS)
    exact = by_hand(model.smoothed[["mean"]], ["unit"], table=rows)["mean"]
    np.testing.assert_allclose(model.rates()["mean"], exact)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"standard": STANDARD.drop("old")}, "no weight for 'old', which the table has"),
        (
            {"standard": pd.concat([STANDARD, pd.Series({"infant": 1})]).rename_axis("age")},
            "has 'infant', which the table lacks",
        ),
        ({"standard": STANDARD.rename({"old": "young"})}, "'young' more than once"),
        ({"standard": -STANDARD}, "none negative"),
        ({"standard": STANDARD.rename_axis(None)}, "index is named for the strata's column"),
        ({"standard": STANDARD.to_dict()}, "must be a Series"),
        ({"by": "age", "standard": STANDARD}, "columns out of by"),
        ({"relative_to": {"year": 2010}}, "Add that column to by"),
        ({"by": "year", "relative_to": {"year": 1999}}, "'year' is 2010, 2011"),
        ({"relative_to": 2010}, 'must be "all", or one level'),
        ({"per": 0}, "per must be"),
    ],
)
def test_what_has_no_rate_is_refused(model, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        model.rates(**options)


def test_rates_need_counts(base):
    with pytest.raises(ValueError, match="rates is for counts"):
        base.rates()
