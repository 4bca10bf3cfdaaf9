"""A formula reads a column as the constructor does, however it is stored or named."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

from pysal_semvb import InputWarning, ML_Error_MAR, VB_Error_MNAR
from pysal_semvb.inputs.formulas._formula import FormulaData


@pytest.fixture
def df(houses):
    rng = np.random.default_rng(1)
    return houses[0].assign(
        beds=rng.integers(2, 9, 144),
        floors=rng.integers(1, 120, 144),
        income=rng.integers(30_000, 90_000, 144),
        zone=rng.permutation(list("ABCD") * 36),
        old=houses[0]["age"] > 45,
        big=houses[0]["rooms"] > 6,
    )


@pytest.fixture
def fit(houses):
    return lambda formula, data, **options: ML_Error_MAR.from_formula(
        formula, data, houses[1], **options
    )


def design(terms, data, **context):
    return FormulaData(data, None, context).outcome(f"price ~ {terms}")[1]


def response(left, data, **context):
    return FormulaData(data, None, context).outcome(f"{left} ~ rooms")[0].response


def stored_as(column, kind):
    if kind == "Decimal":
        return column.map(Decimal)
    if kind == "Arrow decimal":
        return column.map(Decimal).astype(pd.ArrowDtype(pa.decimal128(12, 0)))
    if kind == "Arrow dictionary":
        encoded = pa.array(column.tolist()).dictionary_encode()
        return pd.Series(pd.arrays.ArrowExtensionArray(encoded))
    return column.astype(kind)


NUMBERS = [
    *["int8", "uint8", "int16", "int32", "int64", "uint64", "Int8", "UInt32", "float16", "float32"],
    *["Float32", "int8[pyarrow]", "float[pyarrow]", "object", "Decimal", "Arrow decimal"],
]


@pytest.mark.parametrize("kind", NUMBERS)
def test_arithmetic_is_that_of_floats(df, kind):
    terms = (
        "beds + I(floors**2) + I(floors**11) + I(beds - floors) + np.log(floors) + I(beds**-1)"
        " + poly(floors, 10, raw=True) + poly(floors, 2) + bs(floors, df=4) + scale(floors)"
        " + beds:floors + I(floors**6):I(beds**12) + own(floors) + np.log(floors**12)"
    )
    stored = df.assign(beds=stored_as(df.beds, kind), floors=stored_as(df.floors, kind))
    before = stored.copy()
    expected = design(terms, df.astype({"beds": float, "floors": float}), own=lambda v: v**13)
    pd.testing.assert_frame_equal(design(terms, stored, own=lambda v: v**13), expected, rtol=1e-12)
    pd.testing.assert_frame_equal(stored, before)


def test_a_square_of_int32_fits_as_one_of_floats(df, fit):
    narrow = fit("price ~ I(income**2)", df.astype({"income": "int32"}))
    np.testing.assert_array_equal(narrow.x[:, 1], df.income**2.0)


@pytest.mark.parametrize("kind", ["int8", "Int32", "int64[pyarrow]", "object", "Decimal"])
def test_levels_of_integers_keep_their_names(df, kind):
    data = df.assign(beds=stored_as(df.beds, kind), river=stored_as(df.old * 1, kind))
    assert list(design("C(river) + C(old) + C(beds // 5) + C(np.minimum(beds, 3))", data)) == [
        "C(river)[T.1]",
        "C(old)[T.True]",
        "C(beds // 5)[T.1]",
        "C(np.minimum(beds, 3))[T.3]",
    ]
    assert list(design("C(old * big)", data)) == ["C(old * big)[T.True]"]
    assert list(design("C(river, Treatment(1))", data)) == ["C(river, Treatment(1))[T.0]"]


def test_integers_stay_integers_where_floats_would_not_do(df):
    def state(code):
        return code.astype(str).str.zfill(6).str[:2]

    table = np.arange(10.0) ** 2
    terms = "I(table[beds]) + I((beds & 1) * income**5) + C(income**4 > 9.3e18) + C(state(income))"
    found = design(terms, df, table=table, state=state)
    expected = [df.beds**2, df.beds % 2 * df.income**5.0, df.income**4.0 > 9.3e18]
    np.testing.assert_allclose(found.iloc[:, :3], np.column_stack(expected), rtol=1e-12)
    assert found.columns[3] == "C(state(income))[T.04]"


@pytest.mark.parametrize("kind", [bool, "boolean", "bool[pyarrow]", object])
def test_bools_count_in_arithmetic_and_pick_rows_elsewhere(df, kind):
    terms = "old + I(old + big) + I(old - big) + np.exp(old) + I(~old & big) + I(~(old * big))"
    found = design(f"{terms} + I(age - age[old].mean())", df.astype({"old": kind, "big": kind}))
    old, big = df.old * 1.0, df.big * 1.0
    expected = [old, old + big, old - big, np.exp(old), (1 - old) * big, 1 - old * big]
    np.testing.assert_allclose(found, np.column_stack([*expected, df.age - df.age[df.old].mean()]))


TEXT = ["object", "string[python]", "string[pyarrow]", pd.ArrowDtype(pa.string())]


@pytest.mark.parametrize("kind", [*TEXT, "category", "Arrow dictionary"])
def test_words_are_categories_in_any_storage(df, kind):
    terms = "zone + rooms:zone + C(zone == 'A') + C(zone, Sum)"
    found = design(terms, df.assign(zone=stored_as(df.zone, kind)))
    pd.testing.assert_frame_equal(found, design(terms, df))
    np.testing.assert_array_equal(found["zone[T.B]"], df.zone == "B")


def test_the_constructor_reads_arrow_dictionaries_and_decimals(df, houses, fit):
    x = pd.DataFrame(
        {"zone": stored_as(df.zone, "Arrow dictionary"), "age": stored_as(df.age, "Decimal")}
    )
    model = ML_Error_MAR(stored_as(df.price, "Decimal"), x, houses[1])
    assert model.name_x[1:5] == ["zone_B", "zone_C", "zone_D", "age"]
    np.testing.assert_allclose(model.betas, fit("price ~ zone + age", df).betas)


def with_stray(df, kind="object"):
    return df.assign(beds=df.beds.astype(str).mask(df.index == 17, "-").astype(kind))


STRAY = r"'beds' holds text.*'-', in rows 17.*missing_values.*C\(\)"


@pytest.mark.parametrize("kind", TEXT)
@pytest.mark.parametrize(
    "term",
    [
        *["beds", "age:beds", "I(beds)", "I(beds * 2)", "np.log(beds)", "poly(beds, 2)", "."],
        *[
            "I(beds == 3)",
            "C(beds == 3)",
            "C(beds > 3)",
            "Q('beds')",
            "np.where(old, beds, 0)",
            "C(zone) + `beds`",
        ],
    ],
)
def test_a_stray_cell_is_quoted(df, term, kind):
    with pytest.raises(ValueError, match=STRAY):
        design(term, with_stray(df, kind))


def test_the_constructor_and_the_selection_model_quote_the_same_cell(df, houses):
    data, w = with_stray(df), houses[1]
    with pytest.raises(TypeError, match=STRAY):
        ML_Error_MAR(data.price, data[["beds"]], w)
    with pytest.raises(TypeError, match=STRAY):
        VB_Error_MNAR.from_formula("price ~ age", data, w, x_miss=data[["beds"]])
    with pytest.raises(ValueError, match=STRAY):
        VB_Error_MNAR.from_formula("price ~ age", data, w, missing_formula="~ beds")
    with pytest.raises(ValueError, match=r"'beds' is missing.*rows 17"):
        ML_Error_MAR.from_formula("price ~ beds", data, w, missing_values=["-"])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda beds: beds.astype(str), r"must be numbers: '\d', "),
        (lambda beds: beds.astype(str).where(beds.index < 30, "n/a"), "'n/a', in rows 30"),
        (lambda beds: beds.astype(object).mask(beds.index == 9, "?"), r"'\?', in rows 9"),
        (lambda beds: beds.map("${},000".format), r"'\$\d,000'.*in rows 0"),
        (lambda beds: [f"house {row}" for row in beds.index], "144 levels for 144 rows"),
        (lambda beds: [f"±4,{row:03}" for row in beds.index], "must be numbers: '±4,000'"),
    ],
)
def test_other_text_that_is_no_category(df, spoil, message):
    with pytest.raises(ValueError, match=message):
        design("beds", df.assign(beds=spoil(df.beds)))


def test_numbers_as_text_may_be_used_as_text(df):
    data = df.assign(code=df.beds.map("0{}1".format), grade=["1", "A", "B"] * 48)
    found = design("C(code) + I(code == '031') + code.astype(float) + grade + {code.str[:2]}", data)
    assert {"C(code)[T.031]", "grade[T.A]", "code.str[:2][T.03]"} <= set(found)
    assert design("I(zone + code)", data).columns[0].startswith("I(zone + code)[T.A0")
    np.testing.assert_array_equal(found["code.astype(float)"], 10 * df.beds + 1)


@pytest.mark.parametrize(
    "term",
    [
        "C(pd.cut(beds, [2, 4, 8]))",
        "pd.cut(beds, [2, 4, 8])",
        "age:C(pd.cut(beds, [2, 4, 8]), Sum)",
        "C(beds, levels=[3, 4, 5, 6, 7, 8])",
        "C(beds.where(beds > 2))",
        "np.where(beds > 2, zone, None)",
    ],
)
def test_rows_without_a_level_are_named(df, term):
    data = df.set_axis(df.index + 500)
    first, second = data.index[data.beds == 2][:2]
    with pytest.raises(ValueError, match=f"no level to rows {first}, {second}"):
        design(term, data, pd=pd)


def test_empty_bins_are_left_out_and_given_levels_keep_their_order(df):
    found = design("C(pd.cut(beds, [0, 1, 4, 8])) + C(zone, levels=list('DCBA'))", df, pd=pd)
    np.testing.assert_array_equal(
        found, np.column_stack([df.beds > 4, *(df.zone == level for level in "CBA")])
    )


def test_dates_are_refused_unless_transformed(df):
    data = df.assign(sold=pd.to_datetime("2020-01-01") + pd.to_timedelta(df.beds * 100, "D"))
    for column in (data.sold, data.sold.dt.date):
        with pytest.raises(TypeError, match="'sold' h"):
            design("sold", data.assign(sold=column))
    np.testing.assert_array_equal(design("{sold.dt.year}", data).iloc[:, 0], data.sold.dt.year)


def test_no_covariate_replaces_another_of_the_same_name(df, fit):
    model = fit("price ~ Intercept + age", df.rename(columns={"rooms": "Intercept"}))
    assert model.name_x == ["CONSTANT", "Intercept", "age", "lambda"]
    np.testing.assert_array_equal(model.x[:, 1], df.rooms)
    model = fit("price ~ `rooms:age` + rooms:age", df.assign(**{"rooms:age": df.beds}))
    np.testing.assert_allclose(model.x[:, 1:], np.column_stack([df.beds, df.rooms * df.age]))


@pytest.mark.parametrize("kind", [*TEXT, "category", "Decimal"])
def test_codes_in_a_response_of_any_type_warn(df, fit, kind):
    data = df.assign(price=stored_as(df.price.fillna(-666666666).astype(str), kind))
    with pytest.warns(InputWarning, match="'price' holds -666666666"):
        fit("I(price / 1000) ~ rooms", data)
    declared = fit("I(price / 1000) ~ rooms", data, missing_values=[-666666666])
    np.testing.assert_allclose(declared.y[:, 0], df.price / 1000)


def test_codes_in_a_covariate_of_decimals_warn(df, fit):
    data = df.assign(beds=stored_as(df.beds.mask(df.index == 3, -9999), "Decimal"))
    with pytest.warns(InputWarning, match="'beds' holds -9999"):
        fit("price ~ I(beds / 2)", data)


LEFT = {
    "scale(price)": lambda y, df: (y - y.mean()) / y.std(),
    "center(np.log(price))": lambda y, df: np.log(y) - np.log(y).mean(),
    "standardize(price)": lambda y, df: (y - y.mean()) / y.std(ddof=0),
    "center(price / beds)": lambda y, df: y / df.beds - (y / df.beds).mean(),
    "I(price - price.mean())": lambda y, df: y - y.mean(),
    "I(price / np.median(price))": lambda y, df: y / y.median(),
    "stats.rankdata(price)": lambda y, df: y.rank(),
    "np.asarray_chkfinite(price)": lambda y, df: y,
    "{price.clip(upper=np.quantile(price, 0.9))}": lambda y, df: y.clip(upper=y.quantile(0.9)),
    "I(price - rooms.mean())": lambda y, df: y - df.rooms.mean(),
    "I(price - price[old].mean())": lambda y, df: y - y[df.old].mean(),
    "I(price / price.groupby(zone).transform('max'))": lambda y, df: (
        y / y.groupby(df.zone).transform("max")
    ),
    "per_bed(price)": lambda y, df: y / df.beds,
}


@pytest.mark.parametrize("left", LEFT)
def test_statistics_on_the_left_use_the_observed_values(df, left):
    def per_bed(price):
        return price / df.beds.to_numpy()

    found = response(left, df, stats=stats, per_bed=per_bed)
    np.testing.assert_allclose(found, LEFT[left](df.price, df), atol=1e-12)


@pytest.mark.parametrize("left", ["scale(price)", "Q('price')", "np.log(`price`)"])
def test_the_dot_leaves_out_the_response(df, fit, left):
    model = fit(f"{left} ~ .", df[["price", "rooms"]])
    assert model.name_x == ["CONSTANT", "rooms", "lambda"]


ODD = ["yield", "class", "med inc", "pop.density", "2020_pop", "owner's age", "% poor", "a-b", "m²"]


@pytest.mark.parametrize("name", ODD)
def test_odd_names_need_backticks_and_work_with_them(df, name):
    data = df.rename(columns={"age": name})
    with pytest.raises(ValueError, match="backticks"):
        design(f"rooms + np.log({name})", data)
    found = design(f"`{name}` + np.log(`{name}`)", data)
    assert list(found) == [name, f"np.log(`{name}`)"]
    np.testing.assert_allclose(found, np.column_stack([df.age, np.log(df.age)]))
    np.testing.assert_allclose(response(f"center(`{name}`)", data), df.age - df.age.mean())
    assert list(design(f". - `{name}`", data[["price", "rooms", name]])) == ["rooms"]


def test_a_name_that_reads_as_an_operation_warns(df, fit):
    data = df.assign(**{"rooms-extra": df.beds})
    with pytest.warns(InputWarning, match="`rooms-extra`"):
        fit("price ~ rooms-extra", data)


def test_columns_and_variables_may_share_the_names_of_transformations(df):
    data = df.rename(columns={"age": "scale", "zone": "C", "beds": 2020, "floors": "\xb5g"})
    found = design("scale(scale) + C(C) + np.log(`2020`) + center(\xb5g)", data, center=0.5)
    np.testing.assert_allclose(found.iloc[:, 0], (df.age - df.age.mean()) / df.age.std())
    np.testing.assert_allclose(found.iloc[:, 4], np.log(df.beds))
    np.testing.assert_allclose(found.iloc[:, 5], df.floors - df.floors.mean())
