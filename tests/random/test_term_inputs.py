"""How `unit`, `random`, `structure` and a panel's effects are read, and what is refused."""

import cases
import numpy as np
import pandas as pd
import polars as pl
import pytest
from libpysal.weights import full2W

from pysal_semvb import (
    IdentificationWarning,
    InputWarning,
    ML_Error_MAR,
    Panel,
    Random,
    VB_Error_MAR,
    VB_Lag_MAR,
    datasets,
)

DESIGN = {"beta": [1, 2], "lam": 0.4, "missing": 0.2, "seed": 0}
TABLE, W = datasets.simulate(36, strata=2, periods=3, groups=9, random="group", **DESIGN)
TABLE = pd.DataFrame(TABLE.drop(columns="geometry")).assign(size=lambda own: np.cos(own["unit"]))
LONG = TABLE[TABLE["stratum"] == 0]


def fit(table=TABLE, formula="y ~ x1", w=W, estimator=VB_Error_MAR, **options):
    return estimator.from_formula(formula, table, w, **({"unit": "unit"} | options))


def panel(table=LONG, formula="y ~ x1", random=None, estimator=VB_Error_MAR, **options):
    own = Panel("unit", "period", **({"serial": False} | options))
    return estimator.from_formula(formula, table, W, panel=own, random=random)


@pytest.fixture(scope="module")
def grouped():
    return fit(random="group")


def assert_same(model, other, rows=slice(None)):
    np.testing.assert_allclose(model.posterior, other.posterior, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(model.imputed["mean"], other.imputed["mean"].iloc[rows], atol=1e-5)


def test_columns_may_be_names_values_or_levels_of_the_index(grouped):
    y, x, unit, group = (TABLE[name] for name in ("y", "x1", "unit", "group"))
    indexed = TABLE.set_index(["unit", "group"], append=True)
    for model in [
        VB_Error_MAR(y.to_numpy(), x.to_numpy(), W, unit=unit.tolist(), random=group.to_numpy()),
        VB_Error_MAR(y, x, W, unit=unit[::-1], random=[Random(group[::-1])]),
        VB_Error_MAR(indexed["y"], indexed["x1"], W, unit="unit", random=["group"]),
        fit(pl.from_pandas(TABLE), random=Random(["group"])),
    ]:
        assert_same(model, grouped)
    assert list(grouped.posterior.index[2:]) == ["lambda", "sigma2", "nugget", "sigma2[group]"]


def test_the_order_of_the_rows_and_the_labels_change_nothing(grouped):
    names, order = (
        [f"u{j * 7 % 36}" for j in range(36)],
        np.random.default_rng(0).permutation(len(TABLE)),
    )
    table = TABLE.assign(unit=np.array(names)[TABLE["unit"]], group=(-TABLE["group"]).astype(str))
    table = table.astype({"group": "category"}).iloc[order]
    before, model = table.copy(), fit(table, w=full2W(W.full()[0], ids=names), random="group")
    assert_same(model, grouped, order)
    own = model.random_effects["group"].loc[[str(-j) for j in range(9)]]
    np.testing.assert_allclose(own, grouped.random_effects["group"], atol=1e-4)
    pd.testing.assert_frame_equal(table, before)


def test_counties_that_are_numbered_within_states_need_both_columns(grouped):
    table = TABLE.assign(state=TABLE["group"] // 3, county=TABLE["group"] % 3)
    for term in (Random("state", "county"), Random(table[["state", "county"]])):
        model = fit(table, random=term)
        assert_same(model, grouped)
        assert model.random_effects["state:county"].index.names == ["state", "county"]


def test_a_slopes_variance_is_for_one_unit_of_its_covariate():
    term = Random("group", slope="x1", name="slopes")
    one, other = (fit(TABLE.assign(x1=scale * TABLE["x1"] + 5), random=term) for scale in (1, 1e6))
    np.testing.assert_allclose(other.posterior.iloc[-1] * 1e12, one.posterior.iloc[-1], rtol=0.01)
    np.testing.assert_allclose(
        other.random_effects["slopes"] * 1e6, one.random_effects["slopes"], atol=2e-3
    )
    assert "not among the covariates" in " ".join(fit(formula="y ~ 1", random=term).summary.split())


def test_a_group_without_responses_stays_a_level_with_the_terms_variance():
    table = TABLE.assign(y=TABLE["y"].mask(TABLE["group"] == 4))
    model = fit(table, random="group")
    own = model.random_effects["group"].loc[4]
    assert own["mean"] == pytest.approx(0, abs=1e-9)
    assert own["sd"] ** 2 == pytest.approx(model.posterior.loc["sigma2[group]", "mean"], rel=0.1)
    assert np.isfinite(model.imputed["sd"]).all()


def test_a_stratum_without_population_adds_nothing_and_has_a_rate():
    table, w = datasets.simulate(
        36, strata=3, family="poisson", beta=[-5, 0.3], sigma2=0.1, missing=0, seed=0
    )
    counts, empty = {"family": "poisson", "exposure": "exposure"}, table.index % 9 == 4
    model = fit(
        table.assign(y=table["y"] * ~empty, exposure=table["exposure"] * ~empty), w=w, **counts
    )
    without = fit(table[~empty], w=w, **counts)
    errors = (model.posterior["mean"] - without.posterior["mean"]) / without.posterior["sd"]
    assert errors.abs().max() < 0.03
    assert (model.smoothed["lower"][empty] > 0).all() and "Units without rows" in without.summary


def test_only_the_units_own_covariates_have_spatial_lags():
    model = fit(formula="y ~ x1 + size", slx_lags=1)
    assert model.name_x[:-1] == ["CONSTANT", "x1", "size", "W_size"]
    np.testing.assert_allclose(model.x[:, 3], (W.full()[0] @ np.cos(np.arange(36)))[TABLE["unit"]])
    assert model.impacts.loc[("size", "indirect"), "mean"] == pytest.approx(model.betas[3, 0])
    with pytest.raises(ValueError, match="'x1' differs within a unit"):
        fit(slx_lags=1, slx_vars=["x1"])
    with pytest.raises(ValueError, match="Units 5 have no row"):
        fit(TABLE[TABLE["unit"] != 5], "y ~ size", slx_lags=1)


def test_an_omitted_row_needs_no_slope():
    table = TABLE.assign(x1=TABLE["x1"].mask(TABLE.index == 7))
    term = Random("group", slope="x1")
    model, without = fit(table, random=term, missing_x="omit"), fit(table.drop(7), random=term)
    np.testing.assert_allclose(model.posterior, without.posterior, rtol=0.02, atol=0.003)


@pytest.mark.parametrize("name", ["unit", "group", "period", "size"])
def test_a_gap_in_a_terms_column_is_an_error_that_names_the_rows(name):
    table = TABLE.assign(**{name: TABLE[name].mask(TABLE.index.isin([11, 40]))})
    with pytest.raises(ValueError, match="is missing in rows 11, 40"):
        fit(table, random=Random("group", serial="period", slope="size"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"random": Random(np.zeros(len(TABLE)))}, "has one level"),
        ({"random": Random("unit", "period", "stratum")}, "from the nugget"),
        (
            {"random": ["group", Random(TABLE["group"] + 1)]},
            "cannot tell the random term 'group' from",
        ),
        ({"random": Random(spatial=True)}, "from the spatial errors"),
        ({"random": "group", "formula": "y ~ C(group)"}, "dummies or effects that it repeats"),
        ({"random": Random(serial="period"), "formula": "y ~ C(period)"}, "ar1.period.' a free"),
        ({"random": Random("group", slope=np.ones(len(TABLE)))}, "is constant, so it has no slope"),
        ({"random": "grup"}, "Did you mean 'group'"),
        ({"random": Random(serial=0 * TABLE["period"])}, "leave serial out"),
        (
            {
                "random": [
                    Random(by, spatial=True, serial="period") for by in ("group", "stratum", "size")
                ]
            },
            "the limit is 10",
        ),
        ({"unit": TABLE["unit"] + 100 * (TABLE.index == 3)}, "w has no unit 103"),
        ({"unit": None}, "panel=.*pass each row's unit as unit"),
        ({"panel": Panel("unit", "period")}, "unit and panel do not combine"),
        ({"estimator": VB_Lag_MAR}, "Use the error model with unit"),
        ({"method": "hmc"}, "cannot fit a nugget"),
        ({"formula": "y ~ x1 + (1 | group)"}, 'random="zone"'),
        ({"structure": "icar"}, "structure must be one of 'sar', 'car'"),
        ({"structure": "car", "w": cases.nearest(36, 3)}, "links that run both ways"),
        ({"structure": "car", "w": 1.0 * (W.full()[0] > 0)}, "weigh its neighbours equally"),
        ({"se": 1.0, "bounds": (0, 9)}, "Pass nugget=True"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_its_cause(options, words):
    with pytest.raises(ValueError, match=words):
        fit(**options)


@pytest.mark.parametrize(
    "make",
    [
        Random,
        lambda: Random(slope="x1"),
        lambda: Random(None),
        lambda: Random("group", serial=True),
        lambda: Random(spatial="unit"),
        lambda: Random("group", name=1),
        lambda: Panel("unit", "period", effects="fixed"),
        lambda: Panel("unit", "period", period_effects="random"),
        lambda: fit(random=True),
    ],
)
def test_a_term_of_the_wrong_form_is_a_type_error(make):
    with pytest.raises(TypeError, match=r"Random|Panel"):
        make()


def test_a_term_that_is_too_large_is_named():
    term = Random("size", "stratum", spatial=True, serial="period", name="all {of it}")
    with pytest.raises(ValueError, match=r"random terms 'all .of it.' .7,776 values. and 'group'"):
        fit(random=["group", term], max_factor_gb=0.004)


def test_random_unit_effects_keep_the_constant_and_traits_and_are_random_of_the_unit():
    model, other = (
        panel(formula="y ~ x1 + size", effects="random"),
        panel(formula="y ~ x1 + size", effects=False, random="unit"),
    )
    assert list(model.posterior.index) == [
        "CONSTANT",
        "x1",
        "size",
        "lambda",
        "sigma2",
        "sigma2[unit]",
    ]
    assert_same(model, other)
    pd.testing.assert_frame_equal(model.unit_effects, model.random_effects["unit"])
    assert model.period_effects is None and other.unit_effects is None
    with pytest.raises(ValueError, match=r'absorb .size.*effects="random"'):
        panel(formula="y ~ x1 + size")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"random": "group"}, "the panel's effects already give"),
        ({"random": "unit", "effects": "random"}, "cannot tell the random term 'unit' from"),
        ({"random": Random(serial="period"), "period_effects": True}, "effects already give"),
        ({"formula": "y ~ x1 + period", "period_effects": True}, "period effects absorb 'period'"),
        ({"formula": "y ~ C(period)", "period_effects": True, "effects": False}, "effects absorb"),
        (
            {"table": LONG[(LONG["unit"] < 9) == (LONG["period"] == 2)], "period_effects": True},
            "share no observed unit",
        ),
    ],
)
def test_what_a_panels_effects_absorb_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        panel(**options)


def test_period_effects_are_the_dummies_of_an_error_model():
    options = {"estimator": VB_Error_MAR, "effects": False}
    model, dummies = (
        panel(period_effects=True, **options),
        panel(formula="y ~ x1 + C(period)", **options),
    )
    expected = dummies.posterior.iloc[2:4][["mean", "sd", "lower", "upper"]]
    np.testing.assert_allclose(model.period_effects.iloc[1:], expected, atol=0.01)
    np.testing.assert_allclose(model.imputed["mean"], dummies.imputed["mean"], atol=0.01)


def test_a_period_without_responses_has_no_effect_and_no_imputation():
    table = LONG.assign(y=LONG["y"].mask(LONG["period"] == 0))
    model = panel(table, effects="random", period_effects=True)
    assert model.period_effects["sd"].isna().tolist() == [True, False, False]
    assert (model.imputed["mean"].isna() == (table["period"] == 0)).all()
    assert "No response fixes the level of 0" in model.summary
    with pytest.raises(ValueError, match=r"period effect of 3.*Random.serial=time."):
        model.predict(LONG[LONG["period"] == 2].assign(period=3), W)


def test_new_rows_need_the_terms_columns_by_name_or_as_values(grouped):
    new = pd.DataFrame({"x1": [0.5, 1.0], "unit": [3, 3], "group": [0, 99]})
    expected = grouped.predict(new, W)
    found = grouped.predict(new[["x1"]], W, unit=[3, 3], random=Random(["0", "99"]))
    pd.testing.assert_frame_equal(found, expected)
    for columns, words in [
        (["x1", "unit"], "no column 'group'"),
        (["x1", "group"], "or pass unit"),
    ]:
        with pytest.raises(ValueError, match=words):
            grouped.predict(new[columns], W)
    with pytest.raises(ValueError, match="The fit has no unit 36"):
        grouped.predict(new.assign(unit=36), W)


def test_a_new_level_that_is_spelt_like_an_old_one_warns():
    table = TABLE.assign(group=np.array([*"ABCDEFGHI"])[TABLE["group"]])
    with pytest.warns(InputWarning, match="new levels 'a'"):
        fit(table, random="group").predict(table.head(1).assign(group="a"), W)


def test_maximum_likelihood_warns_of_a_variance_at_zero():
    # The two strata have equal means, which leaves their term nothing.
    y = TABLE["y_true"] - 2 * TABLE["x1"]
    table = TABLE.assign(y=y - y.groupby(TABLE["stratum"]).transform("mean"))
    with pytest.warns(IdentificationWarning, match=r"end of their range.*sigma2\[stratum\] from"):
        fit(table, "y ~ 1", estimator=ML_Error_MAR, random="stratum")
