"""polars and Arrow inputs give the fits that pandas gives."""

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot

from pysal_semvb import ML_Error_MAR, VB_Error_MNAR, cross_validate


@pytest.fixture
def df(houses):
    zone = pd.Categorical(list("cab") * 48)
    return houses[0].assign(zone=zone, old=houses[0].age > 45, side=["n"] * 72 + ["e"] * 72)


@pytest.fixture(params=["polars", "Arrow"])
def table(request, df, monkeypatch):
    if request.param == "Arrow":
        return pa.Table.from_pandas(df)
    # These two methods need pyarrow, which users of polars may not have.
    for owner in (pl.DataFrame, pl.Series):
        monkeypatch.delattr(owner, "to_pandas")
        monkeypatch.delattr(owner, "to_arrow")
    frame = pl.DataFrame({name: column.tolist() for name, column in df.items()})
    return frame.with_columns(pl.col("price").fill_nan(None), pl.col("zone").cast(pl.Categorical))


def assert_same(found, expected):
    assert (found.name_y, found.name_x) == (expected.name_y, expected.name_x)
    np.testing.assert_allclose(found.betas, expected.betas)
    pd.testing.assert_frame_equal(found.imputed, expected.imputed)


def test_the_constructor_and_folds(df, table, houses):
    names, w = ["rooms", "old", "zone"], houses[1]
    model = ML_Error_MAR(
        table.select(["price"]), table.select(names), w, regimes=table["side"], seed=0
    )
    expected = ML_Error_MAR(df.price, df[names], w, regimes=df.side, seed=0)
    assert_same(model, expected)
    plain = ML_Error_MAR(table["price"], table["rooms"], w, seed=0)
    assert plain.name_y == ("price" if isinstance(table, pl.DataFrame) else "dep_var")
    for folds in (table["zone"], table.select(["zone"])):
        pd.testing.assert_frame_equal(cross_validate(plain, folds), cross_validate(plain, df.zone))


def test_formulas(df, table, houses):
    formula, w = "np.log(price) ~ rooms + old + zone", houses[1]
    assert_same(
        *(
            ML_Error_MAR.from_formula(formula, data, w, regimes="side", seed=0)
            for data in (table, df)
        )
    )
    outside = table["rooms"]  # noqa: F841
    with pytest.raises(ValueError, match="outside"):
        ML_Error_MAR.from_formula("price ~ outside", table, w)


def test_selection_covariates(table, houses):
    given = ("price ~ rooms", table, houses[1])
    model = VB_Error_MNAR.from_formula(*given, x_miss=table.select(["age"]), psi_y=0, seed=0)
    assert "psi_age" in model.posterior.index
    with pytest.raises(ValueError, match="pass missing_formula"):
        VB_Error_MNAR.from_formula(*given, x_miss=table.select(["age"]), missing_values=[-7])


def test_a_table_has_no_index_to_match_by(table, houses):
    model = ML_Error_MAR.from_formula("price ~ rooms", table, houses[1])
    place = np.arange(144)
    points = geopandas.GeoSeries(geopandas.points_from_xy(place, place), place[::-1])
    marked = model.plot_imputed(points)[0].collections[1]
    pyplot.close("all")
    assert marked.get_offsets()[:, 0].tolist() == np.flatnonzero(model.missing).tolist()


def test_enums_decimals_nulls_and_lazy_frames(df, houses):
    w = houses[1]
    x = pl.DataFrame({"zone": df.zone.tolist(), "age": df.age.round().tolist()}).with_columns(
        pl.col("zone").cast(pl.Enum(["z", "c", "b", "a"])), pl.col("age").cast(pl.Decimal(8, 2))
    )
    model = ML_Error_MAR(pl.Series(df.price.tolist()), x, w)
    assert (model.name_y, model.name_x[1:4]) == ("dep_var", ["zone_b", "zone_a", "age"])
    np.testing.assert_array_equal(model.x[:, 3], df.age.round())
    for gappy in ([1, None], [True, None], ["a", None]):
        with pytest.raises(ValueError, match=r"'v' is missing.*rows 1, 3"):
            ML_Error_MAR(df.price, pl.Series("v", gappy * 72), w)
    with pytest.raises(TypeError, match=r"collect\(\)"):
        ML_Error_MAR.from_formula("price ~ age", x.lazy(), w)
