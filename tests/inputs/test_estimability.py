import numpy as np
import pandas as pd
import pytest

from pysal_semvb import ML_Error_MAR, cross_validate


@pytest.fixture
def df(houses):
    return houses[0].assign(zone=pd.Categorical(list("ABCD") * 36), side=np.repeat(["n", "s"], 72))


def without(df, rows):
    return df.assign(price=df.price.mask(rows))


@pytest.mark.parametrize("level", "AC")
def test_an_unobserved_level_is_named(df, houses, level):
    data = without(df, df.zone == level)
    with pytest.raises(ValueError, match=f"No 'price' is observed where 'zone' is '{level}', so"):
        ML_Error_MAR(data.price, data[["rooms", "zone"]], houses[1])


@pytest.mark.parametrize(
    "term", ["zone", "C(zone)", "C(zone, Sum)", "rooms:zone", "zone.astype(str)"]
)
def test_an_unobserved_base_level_is_named_through_a_formula(df, houses, term):
    with pytest.raises(ValueError, match=r"where '.*zone.*' is 'A', so"):
        ML_Error_MAR.from_formula(f"price ~ rooms + {term}", without(df, df.zone == "A"), houses[1])


def test_a_level_unobserved_in_one_regime_is_named_with_it(df, houses):
    data, w = without(df, (df.zone == "A") & (df.side == "s")), houses[1]
    message = "observed in regime 's' where 'zone' is 'A'"
    with pytest.raises(ValueError, match=message):
        ML_Error_MAR(data.price, data[["zone"]], w, regimes=data.side)
    with pytest.raises(ValueError, match=message):
        ML_Error_MAR.from_formula("price ~ zone", data, w, regimes="side")
    assert ML_Error_MAR.from_formula("price ~ zone", data, w).converged


def test_a_fold_that_hides_the_base_level_names_it(df, houses):
    model = ML_Error_MAR(df.price, df[["zone"]], houses[1])
    with pytest.raises(ValueError, match=r"fold 'A' hidden: .*'zone' is 'A'"):
        cross_validate(model, df.zone)
