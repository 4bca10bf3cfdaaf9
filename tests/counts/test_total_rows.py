"""A row for all ages among the strata warns, and strata that merely look like one do not."""

import numpy as np
import pandas as pd
import pytest

from pysal_semvb import InputWarning, Random, VB_Error_MAR, datasets

DATA, W = datasets.simulate(
    36, strata=3, periods=2, family="poisson", beta=[-5], sigma2=0.1, missing=0, seed=0
)
DATA = DATA[["unit", "period", "y", "exposure"]].assign(age=DATA["stratum"].map("age {}".format))


def with_total(data, column="age", label="Any", off=0.0):
    others = [each for each in ("unit", "period", "age") if each != column]
    total = data.groupby(others, as_index=False)[["y", "exposure"]].sum()
    total = total.assign(**{column: label}, exposure=total["exposure"] * (1 + off))
    return pd.concat([data, total], ignore_index=True)


def fit(data, formula="y ~ age", **options):
    options = {"family": "poisson", "exposure": "exposure", "unit": "unit"} | options
    return VB_Error_MAR.from_formula(formula, data, W, **options)


@pytest.mark.parametrize(
    ("formula", "options", "column"),
    [
        ("y ~ age + period", {}, "'age'"),
        ("y ~ C(age) + C(period)", {"random": Random("unit", "age")}, r"'C\(age\)'"),
        ("y ~ 1", {"random": Random("unit", "age")}, "'age'"),
        ("y ~ 1", {"regimes": "age"}, "'regimes'"),
    ],
)
def test_a_level_that_sums_the_others_is_named_once(formula, options, column):
    data = with_total(DATA, off=0.005).sample(frac=1, random_state=0)
    with pytest.warns(InputWarning, match=f"level 'Any' of {column} .* Drop those rows") as found:
        fit(data, formula, **options)
    assert len(found) == 1


def test_each_column_with_a_total_is_named():
    with pytest.warns(InputWarning, match="level ('Any' of 'age'|9 of 'C.period.')") as found:
        fit(with_total(with_total(DATA), "period", 9), "y ~ age + C(period)")
    assert len(found) == 2


def test_a_few_units_whose_rows_do_not_add_up_do_not_hide_a_total():
    data = with_total(DATA).query("unit > 3 or age != 'age 0'")
    with pytest.warns(InputWarning, match="level 'Any'"):
        fit(data.assign(y=data["y"].mask(data["y"] < 3)), bounds=(0, 2))


@pytest.mark.parametrize(
    ("periods", "formula", "rows"),
    [([0], "y ~ 1", "108, 109, .* and 31 more"), ([0, 1], "y ~ C(period)", "216, .* and 67 more")],
)
def test_without_the_stratas_column_the_rows_are_named(periods, formula, rows):
    with pytest.warns(InputWarning, match=f"Rows {rows} each have"):
        fit(with_total(DATA[DATA["period"].isin(periods)]), formula)


@pytest.mark.parametrize("formula", ["y ~ age", "y ~ 1"])
@pytest.mark.parametrize(
    ("labels", "sizes"),
    [
        (["women", "men"], [1000, 1000]),
        (["women", "men", "unknown"], [1000, 998, 2]),
        (["a", "b", "c"], [1000, 1000, 1000]),
        (["early", "early", "middle", "late"], [1000, 1000, 1000, 1000]),
        (["young", "middle", "old"], [1050, 600, 400]),
    ],
)
def test_strata_of_about_half_the_people_do_not_warn(labels, sizes, formula, recwarn):
    data = pd.DataFrame({"age": labels * 36, "exposure": sizes * 36})
    data["unit"] = data.index // len(labels)
    data["y"] = np.random.default_rng(0).poisson(data["exposure"] * (0.01 + data["unit"] / 3000))
    fit(data, formula)
    assert not [each for each in recwarn if "summed exposure" in str(each.message)]


def test_the_table_without_its_totals_is_clean():
    assert "Warning" not in fit(DATA, "y ~ age + C(period)").summary
