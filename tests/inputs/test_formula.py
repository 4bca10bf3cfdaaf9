import geopandas
import numpy as np
import pandas as pd
import pytest
from cases import assert_same_fit, fit_houses

from pysal_semvb import InputWarning, ML_Error_MAR, VB_Error_MAR, VB_Error_MNAR


@pytest.fixture
def gdf(houses):
    df = houses[0].assign(district=list("abc") * 48, unused=np.nan)
    return geopandas.GeoDataFrame(df, geometry=geopandas.points_from_xy(df.age, df.rooms))


def test_a_formula_keeps_rows_with_a_missing_response(gdf, houses):
    w = houses[1]
    model = VB_Error_MAR.from_formula("np.log(price) ~ rooms + C(district)", gdf, w, seed=0)
    assert model.name_y == "np.log(price)" and model.n == 144
    assert model.name_x == ["CONSTANT", "rooms", "C(district)[T.b]", "C(district)[T.c]", "lambda"]
    by_hand = gdf.assign(price=np.log(gdf.price), district=gdf.district.astype("category"))
    assert_same_fit(model, fit_houses(by_hand, w, ["rooms", "district"]))


def test_own_functions_odd_names_the_dot_and_nullable_columns(gdf, houses, base):
    def same(values):
        return values

    w, renamed = houses[1], gdf.rename(columns={"age": "house age"})
    assert_same_fit(
        VB_Error_MAR.from_formula("price ~ same(rooms) + I(`house age`)", renamed, w, seed=0), base
    )
    few = gdf[["price", "rooms", "age", "geometry"]]
    assert_same_fit(VB_Error_MAR.from_formula("price ~ .", few, w, seed=0), base)
    nullable = houses[0].convert_dtypes()
    assert_same_fit(VB_Error_MAR.from_formula("price ~ rooms + age", nullable, w, seed=0), base)


def test_the_other_classes(gdf, houses):
    w = houses[1]
    model = VB_Error_MNAR.from_formula(
        "price ~ rooms + age", gdf, w, missing_formula="~ rooms", psi_y=0, seed=0
    )
    assert list(model.posterior.index[-3:]) == ["psi_CONSTANT", "psi_rooms", "psi_price"]
    assert ML_Error_MAR.from_formula("price ~ 1", gdf, w, regimes="district").name_x[:2] == [
        "a_CONSTANT",
        "b_CONSTANT",
    ]
    with pytest.raises(TypeError, match="missing_formula"):
        VB_Error_MAR.from_formula("price ~ rooms", gdf, w, missing_formula="~ rooms")
    with pytest.raises(ValueError, match="no left side"):
        VB_Error_MNAR.from_formula("price ~ rooms", gdf, w, missing_formula="price ~ rooms")


def test_codes_are_handled_before_the_transformation(gdf, houses):
    coded, w = gdf.assign(price=gdf.price.fillna(-9999)), houses[1]
    model = VB_Error_MAR.from_formula("np.log(price) ~ rooms", coded, w, missing_values=[-9999])
    np.testing.assert_array_equal(model.missing, gdf.price.isna())
    with pytest.warns(InputWarning, match="'price' holds -9999"):
        VB_Error_MAR.from_formula("I(price / 7) ~ rooms", coded, w)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("np.log(price - 12) ~ rooms", "turns observed values into NaN or infinity in rows"),
        ("I(1 / (0 * price)) ~ rooms", "turns observed values into NaN or infinity"),
        ("I(1.0 * (price > 12)) ~ rooms", "turns missing values into numbers"),
        ("price ~ np.log(rooms - 6)", r"'np.log\(rooms - 6\)' is missing"),
        ("price ~ C(patchy)", "'patchy' is missing"),
        ("price ~ rooms - 1", "removes the constant"),
        ("price ~ 0 + C(district)", "removes the constant"),
        ("~ rooms", "no response"),
        ("price + age ~ rooms", "one numeric column"),
        ("price ~ rooms | age", "several parts"),
        ("price ~ size", "size"),
        ("np.log(outside) ~ rooms", "outside"),
    ],
)
def test_refusals(gdf, houses, formula, message):
    data = gdf.assign(patchy=pd.Series(["x", "y", None] * 48))
    outside = data["price"] - 12  # noqa: F841
    with pytest.raises(ValueError, match=message):
        VB_Error_MAR.from_formula(formula, data, houses[1])


def test_codes_cannot_slip_into_the_selection_model(gdf, houses):
    coded = gdf.assign(age=gdf["age"].mask(gdf.index == 3, -7))
    given = ("price ~ rooms", coded, houses[1])
    with pytest.raises(ValueError, match="pass missing_formula"):
        VB_Error_MNAR.from_formula(*given, x_miss=coded[["age"]], missing_values=[-7])
    with pytest.raises(ValueError, match="'age' is missing"):
        VB_Error_MNAR.from_formula(*given, missing_formula="~ age", missing_values=[-7])
