import cases
import numpy as np
import pandas as pd
import pytest

from pysal_semvb import Priors, VB_Error_MAR


@pytest.fixture
def sized(houses):
    df, w = houses
    return df.assign(size=np.random.default_rng(0).integers(5, 500, 144)), w


def test_an_expression_an_array_and_a_shuffled_series_are_the_same(sized):
    df, w = sized
    expected = cases.fit_houses(df, w, nugget=1 / df["size"].to_numpy())
    shuffled = (7 / df["size"]).sample(frac=1, random_state=0)
    cases.assert_same_fit(cases.fit_houses(df, w, nugget=shuffled, align="index"), expected)
    formula = VB_Error_MAR.from_formula("price ~ rooms + age", df, w, nugget="1 / size", seed=0)
    cases.assert_same_fit(formula, expected)
    assert list(formula.smoothed) == ["mean", "sd", "lower", "upper"]
    assert "nugget" in formula.to_arviz(16).posterior and "Nugget variance" in formula.summary


@pytest.mark.parametrize(
    ("value", "message"),
    [(0, "not positive"), (-1, "not positive"), (np.nan, "missing or"), (np.inf, "missing or")],
)
def test_a_bad_variance_names_its_unit(sized, value, message):
    df, w = sized
    row = df["price"].dropna().index[5]
    with pytest.raises(ValueError, match=rf"nugget is {message}.* rows {row}\b"):
        cases.fit_houses(df, w, nugget=pd.Series(1.0, df.index).mask(df.index == row, value))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"nugget": 0.5}, TypeError, "log_nugget"),
        ({"nugget": "1 / size"}, TypeError, "only from_formula"),
        ({"nugget": ["a"] * 144}, TypeError, "must be numbers: .a."),
        ({"nugget": np.ones(144, bool)}, TypeError, "as numbers"),
        ({"nugget": np.ones(3)}, ValueError, "nugget has 3"),
        ({"nugget": np.ones((144, 2))}, ValueError, "single column"),
        ({"nugget": True, "method": "hmc"}, ValueError, "hvb.*or with 'exact'"),
        ({"nugget": True, "method": "hvb-g"}, ValueError, "cannot fit a nugget"),
        ({"priors": Priors(log_nugget=(0, 1))}, ValueError, "Pass nugget=True"),
    ],
)
def test_refusals(houses, options, error, message):
    with pytest.raises(error, match=message):
        cases.fit_houses(*houses, **options)


def test_a_covariate_named_nugget_is_renamed_only_beside_one(houses):
    df, w = houses[0].rename(columns={"age": "nugget"}), houses[1]
    assert cases.fit_houses(df, w, ["nugget"]).name_x[1] == "nugget"
    assert cases.fit_houses(df, w, ["nugget"], nugget=True).name_x[1] == "nugget_2"
