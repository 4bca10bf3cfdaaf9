import geopandas
import numpy as np
import pandas as pd
import pytest
from cases import assert_same_fit, fit_houses

from pysal_semvb import InputWarning, ML_Error_MAR, VB_Error_MAR, VB_Error_MNAR

RESPONSES = {
    "list with None": lambda y: [None if np.isnan(value) else value for value in y],
    "list with NA": lambda y: [pd.NA if np.isnan(value) else value for value in y],
    "array": lambda y: y.to_numpy(),
    "column": lambda y: y.to_numpy()[:, None],
    "masked": lambda y: np.ma.masked_array(y.fillna(-9999), y.isna()),
    "frame": lambda y: y.to_frame(),
    "float32": lambda y: y.astype("float32"),
    "extension array": lambda y: y.convert_dtypes().array,
    "text": lambda y: y.map(repr),
}


@pytest.mark.parametrize("kind", RESPONSES)
def test_any_ordinary_response(houses, base, kind):
    df, w = houses
    assert_same_fit(
        VB_Error_MAR(RESPONSES[kind](df["price"]), df[["rooms", "age"]], w, seed=0), base
    )


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_and_arrow_frames(houses, base, backend):
    assert_same_fit(fit_houses(houses[0].convert_dtypes(dtype_backend=backend), houses[1]), base)


def test_lists_integers_and_no_covariates(houses, base):
    df, w = houses
    listed = VB_Error_MAR(df["price"], df[["rooms", "age"]].to_numpy().tolist(), w, seed=0)
    assert listed.name_x == ["CONSTANT", "var_1", "var_2", "lambda"]
    assert_same_fit(listed, base)
    whole = df.round()
    assert_same_fit(fit_houses(whole.astype("Int64"), w), fit_houses(whole, w))
    assert VB_Error_MAR(df["price"], df["rooms"].to_numpy(), w).k == 2
    alone = VB_Error_MAR(df["price"], None, w)
    assert alone.name_x == ["CONSTANT", "lambda"] and "CONSTANT" in alone.summary
    assert alone.betas[0, 0] == pytest.approx(df["price"].mean(), abs=0.2)


def test_bools_and_categoricals(houses):
    df, w = houses
    level = np.arange(144) % 3 + 1
    df = df.assign(old=df["age"] > 45, zone=pd.Categorical(level, categories=[0, 1, 2, 3]))
    model = fit_houses(df, w, ["rooms", "old", "zone"])
    assert model.name_x == ["CONSTANT", "rooms", "old", "zone_2", "zone_3", "lambda"]
    np.testing.assert_array_equal(
        model.x[:, 2:], np.column_stack([df["old"], level == 2, level == 3])
    )


def test_a_constant_already_present(houses, base):
    model = fit_houses(houses[0].assign(one=1), houses[1], ["rooms", "one", "age"])
    assert_same_fit(model, base)
    assert "'one' is constant" in model.summary


@pytest.mark.parametrize(
    ("code", "dtype"), [(-666666666, float), (-666666666, "float32"), (-9999, float)]
)
def test_sentinels_warn_until_they_are_declared(houses, base, code, dtype):
    df, w = houses[0].fillna(code).astype(dtype), houses[1]
    with pytest.warns(InputWarning, match=r"'price'.*missing_values"):
        assert "missing_values" in fit_houses(df, w, method="exact").summary
    for declared in (code, [code], [str(code)], {"price": [code]}):
        assert_same_fit(fit_houses(df, w, missing_values=declared), base)


def test_sentinels_in_covariates(houses):
    df, w = houses
    df.loc[5, "age"] = -9999
    with pytest.warns(InputWarning, match="'age' holds -9999"):
        fit_houses(df, w)
    with pytest.raises(ValueError, match=r"'age' is missing.*rows 5"):
        fit_houses(df, w, missing_values=[-9999])
    with pytest.raises(ValueError, match="missing_values names 'prize'"):
        fit_houses(df, w, missing_values={"prize": [0]})
    df.loc[6, "age"] = -12345  # The code now lies among real values.
    assert fit_houses(df, w).converged


def test_text_that_marks_gaps(houses, base):
    df, w = houses
    df["price"] = df["price"].map(repr).replace("nan", "Suppressed")
    with pytest.raises(ValueError, match=r"'price'.*'Suppressed'.*missing_values"):
        fit_houses(df, w)
    assert_same_fit(fit_houses(df, w, missing_values=["Suppressed"]), base)


def with_value(df, column, value):
    return df.assign(**{column: df[column].mask(df.index.isin([7, 30]), value)})


REFUSALS = {
    "NaN in x": (lambda df: with_value(df, "age", np.nan), r"'age' is missing.*rows 7, 30"),
    "infinite x": (lambda df: with_value(df, "age", -np.inf), r"'age' is infinite in rows 7, 30"),
    "infinite y": (
        lambda df: with_value(df, "price", np.inf),
        r"'price' is infinite in rows 7, 30",
    ),
    "text": (lambda df: df.assign(town=["a", "b"] * 72), r"'town' holds text.*category"),
    "dates": (lambda df: df.assign(sold=pd.date_range("2020", periods=144)), "'sold' has type"),
    "geometry": (
        lambda df: geopandas.GeoDataFrame(df, geometry=geopandas.points_from_xy(df.age, df.age)),
        "'geometry' is a geometry",
    ),
    "every level": (
        lambda df: df.join(pd.get_dummies(np.arange(144) % 3, prefix="z")),
        r"Columns 'z_0', 'z_1', 'z_2' are collinear",
    ),
    "unseen dummy": (lambda df: df.assign(gap=df.price.isna()), r"^'gap' does not vary.*observed"),
    "collinear where seen": (
        lambda df: df.assign(twin=df.rooms.where(df.price.notna(), 0) * 3),
        r"'rooms', 'twin' are collinear on the rows where 'price' is observed",
    ),
    "nothing observed": (lambda df: df.assign(price=np.nan), "no observed values"),
    "too few": (lambda df: df.assign(price=df.price.where(df.index < 5)), "Too few observations"),
    "constant y": (lambda df: df.assign(price=df.price * 0 + 0.1), "'price' is constant"),
    "perfect fit": (lambda df: df.assign(price=df.price * 0 + df.age / 3 + 1e9), "perfectly"),
    "short": (lambda df: df.iloc[:143], "143 rows but w has 144"),
}


@pytest.mark.parametrize("estimator", [VB_Error_MAR, VB_Error_MNAR, ML_Error_MAR])
@pytest.mark.parametrize("fault", REFUSALS)
def test_refusals_name_their_cause(houses, estimator, fault):
    spoil, message = REFUSALS[fault]
    df = spoil(houses[0])
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(df["price"], df.drop(columns="price"), houses[1])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sed": 0}, TypeError, "sed"),
        ({"method": "hvb-allb"}, ValueError, "Under MAR, method must be one of 'hvb'"),
        ({"block_size": 9}, ValueError, "does not use block_size"),
        ({"method": "exact", "tol": 0.1}, ValueError, "does not use tol"),
        ({"max_iter": 0}, ValueError, "max_iter must be a whole number"),
        ({"tol": -1}, ValueError, "tol must be"),
        ({"level": 95}, ValueError, "level must be a number between 0 and 1"),
        ({"align": "id"}, ValueError, "align must be"),
        ({"name_x": ["a"]}, ValueError, "1 names but x has 2"),
        ({"slx_lags": 1, "slx_vars": [True]}, ValueError, "slx_vars must be"),
        ({"regimes": [0] * 143}, ValueError, "regimes has 143"),
        ({"regimes": [0] * 143 + [None]}, ValueError, "'regimes' is missing"),
        ({"regimes": [0] * 143 + [1]}, ValueError, "'1_rooms'"),
    ],
)
def test_bad_options(houses, options, error, message):
    with pytest.raises(error, match=message):
        fit_houses(*houses, **options)


def test_selection_refusals(houses):
    df, w = houses
    x = df[["rooms", "age"]]
    with pytest.raises(ValueError, match=r"no missing values.*VB_Error_MAR"):
        VB_Error_MNAR(df["price"].fillna(12), x, w)
    with pytest.raises(ValueError, match="x_miss names 'size'"):
        VB_Error_MNAR(df["price"], x, w, x_miss=["size"])
    with pytest.raises(ValueError, match="collinear in x_miss"):
        VB_Error_MNAR(df["price"], x, w, x_miss=x.assign(both=x.sum(axis=1)))
    with pytest.raises(ValueError, match="psi_y must be a finite number"):
        VB_Error_MNAR(df["price"], x, w, psi_y=np.nan)


# By chance the fixture's gaps cluster, with a Moran's z of 2.6.
@pytest.mark.filterwarnings("ignore:The gaps cluster")
@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, ["psi_rooms", "psi_age"]),
        ({"slx_lags": 1, "slx_vars": ["age"]}, ["psi_rooms", "psi_age"]),
        ({"x_miss": []}, []),
        ({"x_miss": np.cos(np.arange(144)), "name_x_miss": ["wave"]}, ["psi_wave"]),
    ],
)
def test_selection_covariates(houses, options, names):
    df, w = houses
    model = VB_Error_MNAR(df["price"], df[["rooms", "age"]], w, psi_y=0.1, seed=0, **options)
    assert list(model.posterior.index[model.k + 2 :]) == ["psi_CONSTANT", *names, "psi_price"]
    assert model.psi.shape == (len(names) + 2, 1) and model.psi[-1, 0] == pytest.approx(0.1)
