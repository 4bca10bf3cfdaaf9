"""A cell means the same wherever it is used, and one that is in doubt is named."""

import re
import unicodedata
import warnings

import cases
import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pysal_semvb import InputWarning, ML_Error_MAR, VB_Error_MAR, impute_frame

TEXT = [object, "string", "string[pyarrow]"]


def as_text(column, rows=(), code="", kind=object):
    return column.map(repr).astype(object).mask(column.index.isin(rows), code).astype(kind)


def assert_identical(found, expected):
    np.testing.assert_allclose(found.betas, expected.betas, rtol=1e-6)
    np.testing.assert_allclose(*(each.imputed.astype(float) for each in (found, expected)), 1e-6)


@pytest.mark.parametrize("kind", TEXT)
@pytest.mark.parametrize("term", ["rooms", "np.log(rooms)", "I(rooms > 5)", "C(rooms)"])
def test_numbers_that_only_their_codes_made_text(survey, kind, term):
    df, w = survey
    clean = df.assign(rooms=df.rooms.astype("Int64").mask(df.index.isin([3, 50])))
    dirty = df.assign(rooms=as_text(df.rooms, [3, 50], " -", kind))
    options = {"missing_values": ["-"], "missing_x": "omit"}
    found, expected = (
        VB_Error_MAR.from_formula(f"y ~ x + {term}", each, w, **options) for each in (dirty, clean)
    )
    assert found.name_x == expected.name_x
    assert_identical(found, expected)
    found, expected = (
        VB_Error_MAR(each.y, each[["x", "rooms"]], w, **options) for each in (dirty, clean)
    )
    assert_identical(found, expected)


def test_such_a_column_can_still_be_used_as_text_and_leading_zeros_stay_codes(survey):
    df, w = survey
    dirty = df.assign(rooms=as_text(df.rooms, [3], "-"), code="0" + df.rooms.astype(str))
    dirty.loc[3, "code"] = "-"
    options = {"missing_values": ["-"], "missing_x": "omit"}
    found = ML_Error_MAR.from_formula(
        "y ~ I(rooms == '3') + {rooms.str.len()}", dirty, w, **options
    )
    expected = np.column_stack([df.rooms == 3, 1 + (df.rooms > 9)])
    np.testing.assert_array_equal(np.delete(found.x[:, 1:], 3, 0), np.delete(expected, 3, 0))
    with pytest.raises(ValueError, match=r"'code' holds text.*numbers: '0"):
        ML_Error_MAR.from_formula("y ~ code", dirty, w, **options)


@pytest.mark.parametrize("formula", [True, False])
@pytest.mark.parametrize("coded", [[3], [3, 140]])
def test_new_units_are_read_as_the_fitted_ones_were(survey, formula, coded):
    df, w = survey
    clean = df.assign(rooms=df.rooms.mask(df.index.isin(coded)))
    options, small = {"missing_values": ["-"], "missing_x": "omit"}, cases.rook(11, 12)

    def predict(data):
        old, new = data.iloc[:132], data.iloc[132:]
        if formula:
            return VB_Error_MAR.from_formula("y ~ np.log(rooms)", old, small, **options).predict(
                new, w
            )
        return VB_Error_MAR(old.y, old[["rooms"]], small, **options).predict(new, w)

    pd.testing.assert_frame_equal(
        predict(df.assign(rooms=as_text(df.rooms, coded, "-"))), predict(clean)
    )


@pytest.fixture(scope="module")
def top_coded():
    df, w = cases.survey()
    top = df.y > 4.5
    df = df.assign(y=df.y.mask(top | (df.index % 10 == 0)), top=top)
    return (
        df,
        w,
        VB_Error_MAR(df.y, df[["x", "rooms"]], w, bounds=(np.where(top, 4.5, np.nan), None)),
    )


@pytest.mark.parametrize("name", ["deaths", "y"])
@pytest.mark.parametrize(
    ("cell", "code", "test"),
    [
        ("Suppressed", "Suppressed", "{} == 'Suppressed'"),
        (" Suppressed", "Suppressed", "{} == 'Suppressed'"),
        ("Suppressed\xa0", "Suppressed", "{}.isin(['Suppressed', 'Missing'])"),
        (" Suppressed", "Suppressed", "~({} != code)"),
        (" Suppressed", "Suppressed", "{}.str.startswith('Sup', na=False)"),
        ("Suppressed", "Suppressed", "{}.astype(str) == 'Suppressed'"),
        ("Suppressed", "Suppressed", "{}.to_numpy() == 'Suppressed'"),
        (" Suppressed", "Suppressed", "{}.apply(lambda cell: cell == 'Suppressed')"),
        ("-1", -1, "{} == -1"),
        (-1, "-1", "{}.eq(-1)"),
        ("250001", 250001, "{} >= 250001"),
    ],
)
def test_a_bound_finds_a_declared_code_in_any_column(top_coded, name, cell, code, test):
    df, w, expected = top_coded
    cells = (df.y if name == "y" else df["pop"]).astype(object)
    cells = cells.map(repr, na_action="ignore") if isinstance(cell, str) else cells
    data = df.assign(**{name: cells.astype(object).mask(df.top, cell)})
    bounds = (f"np.where({test.format(name)}, 4.5, np.nan)", None)
    found = VB_Error_MAR.from_formula(
        "y ~ x + rooms", data, w, bounds=bounds, missing_values=[code]
    )
    assert_identical(found, expected)


@pytest.mark.parametrize("kind", [float, str])
def test_a_top_code_is_a_gap_in_the_response_and_its_own_bound(top_coded, kind):
    df, w, expected = top_coded
    data = df.assign(y=df.y.mask(df.top, 4.5).map(kind, na_action="ignore"))
    for side in ("y", "1 * y", data.y):
        options = {"bounds": (side, None), "missing_values": [4.5]}
        assert_identical(VB_Error_MAR.from_formula("y ~ x + rooms", data, w, **options), expected)


@pytest.mark.parametrize("left", ["y", "I(y + 0 * pop)"])
def test_a_declared_code_leaves_an_option_unknown_in_its_row(top_coded, left):
    df, w, _ = top_coded
    row, formula = df.index[df.top][0], f"{left} ~ x + rooms"
    clean = df.assign(pop=df["pop"].mask(df.index == row))
    dirty = df.assign(pop=as_text(df["pop"], [row], "Not Applicable"))
    options = {"missing_values": ["Not Applicable"]}
    for option in (
        {"bounds": ("np.where(top, 4 + 100 / pop, np.nan)", None)},
        {"nugget": "1 / pop"},
    ):
        found, expected = (
            VB_Error_MAR.from_formula(formula, each, w, **option, **options)
            for each in (dirty, clean)
        )
        assert_identical(found, expected)
    found, expected = (
        VB_Error_MAR(df.y, df.x, w, nugget=each["pop"], **options) for each in (dirty, clean)
    )
    assert_identical(found, expected)


def test_an_observed_unit_whose_variance_is_declared_unknown_counts_as_typical(survey):
    df, w = survey
    dirty = df.assign(pop=as_text(df["pop"], [7], "Not Applicable"))
    found = VB_Error_MAR.from_formula(
        "y ~ x + rooms", dirty, w, nugget="1 / pop", missing_values=["Not Applicable"]
    )
    typical = df["pop"].mask(df.index == 7, np.exp(np.log(df["pop"].drop(7)).mean()))
    assert_identical(found, VB_Error_MAR(df.y, df[["x", "rooms"]], w, nugget=1 / typical))
    assert re.search(r"Rows 7 .*\s+typical", found.summary, re.DOTALL)


WAYS = {
    "formula": lambda df, w, name: ML_Error_MAR.from_formula(f"y ~ x + {name}", df, w),
    "constructor": lambda df, w, name: ML_Error_MAR(df.y, df[["x", name]], w),
    "table": lambda df, w, name: impute_frame(
        df.assign(x=df.x.mask(df.index == 0)), w, 1, columns=[name, "x"], seed=0
    ),
}


@pytest.mark.parametrize(
    ("usual", "odd"),
    [
        *(("North", odd) for odd in (" North", "NORTH", "North.", "North\u200b", "north\xa0")),
        ("Nórd", unicodedata.normalize("NFD", "Nórd")),
        ("Nórd", "Nord"),
        ("North East", "North-East"),
    ],
)
def test_two_spellings_of_a_level_are_both_quoted(survey, usual, odd):
    df, w = survey
    df["zone"] = df.zone.replace("North", usual).mask(df.index < 6, odd)
    quoted = re.escape(f"'zone' holds both {usual!a} and {odd!a}")
    for way, fit in WAYS.items():
        with pytest.warns(InputWarning, match=quoted):
            fit(df.astype({"zone": "category"}) if way == "constructor" else df, w, "zone")
    with pytest.warns(InputWarning, match=quoted):
        ML_Error_MAR(df.y, df.x, w, regimes=df.zone)


@pytest.mark.parametrize(
    "levels",
    [
        ["A", "A+", "A-"],
        ["1 bedroom", "2 bedrooms", "3 bedrooms"],
        ["18-24", "25-64", "65+"],
        ["1st", "2nd", "4th", "5th"],
        ["1", "1A", "2A", "B"],
        [f"{number}th Ward" for number in range(4, 15)],
        ["1 (low)", "2", "3 (high)"],
        ["1.1 Farms", "1.2 Forests", "Zone 1", "Zone 2"],
    ],
)
def test_labels_that_are_meant_pass_in_silence(survey, levels):
    df, w = survey
    assert WAYS["formula"](df.assign(zone=np.resize(levels, 144)), w, "zone").k == len(levels) + 1


CELLS = [
    *("1,443", "1\u202f443", "2,5", "1.443,5", "7%", "$10", "R$ 1", "12.0 (Unreliable)", "428K"),
    *("\N{MINUS SIGN}3", "0.13-", "9-Jan", "±4,935", "1-9", "<10", "Suppressed"),
]


def refusals_of_text(df, w):
    """Each passes the column `rooms` where numbers are needed, and raises this class of error."""
    clean, small = cases.survey()[0].iloc[12:], cases.rook(11, 12)
    by_formula = ML_Error_MAR.from_formula("y ~ rooms", clean, small)
    by_columns = ML_Error_MAR(clean.y, clean[["rooms"]], small)
    fitted, gappy = ML_Error_MAR(df.y, df.x, w), df.assign(x=df.x.mask(df.index == 0))
    counts = {"y": df["pop"], "x": df.x, "w": w, "family": "poisson"}
    return [
        (ValueError, lambda: ML_Error_MAR(df.rooms, df.x, w)),
        (TypeError, lambda: ML_Error_MAR(df.y, df.rooms, w)),
        (ValueError, lambda: ML_Error_MAR.from_formula("rooms ~ x", df, w)),
        (ValueError, lambda: ML_Error_MAR.from_formula("y ~ rooms", df, w)),
        (ValueError, lambda: ML_Error_MAR.from_formula("y ~ np.log(rooms)", df, w)),
        (TypeError, lambda: ML_Error_MAR.from_formula("y ~ x", df, w, se="rooms")),
        (ValueError, lambda: ML_Error_MAR.from_formula("y ~ x", df, w, nugget="1 / rooms")),
        (TypeError, lambda: VB_Error_MAR(**counts, exposure=df.rooms)),
        (TypeError, lambda: VB_Error_MAR(**counts, totals=(df.index, df.rooms))),
        (TypeError, lambda: VB_Error_MAR(df.y.mask(df.index < 9), df.x, w, bounds=(df.rooms, 99))),
        (ValueError, lambda: impute_frame(gappy, w, 1, columns=["rooms", "x"])),
        (ValueError, lambda: by_formula.predict(df.iloc[:12], w, align="position")),
        (TypeError, lambda: by_columns.predict(df.iloc[:12], w, align="position")),
        (TypeError, lambda: fitted.aggregate(weights=df.rooms)),
        (TypeError, lambda: fitted.plot_residuals(against=df.rooms)),
    ]


def message_for(cell):
    return re.escape(
        f"'rooms' holds text or other objects, but must be numbers: {cell!r}, in rows 3, 7. "
    ) + (r"Convert.*pd\.to_numeric.*thousands and decimal.*missing_values.*bounds\. For a cov")


def test_text_gets_the_same_message_wherever_numbers_are_needed(survey):
    df, w = survey
    for kind, call in refusals_of_text(df.assign(rooms=as_text(df.rooms, [3, 7], "9-Jan")), w):
        with pytest.raises(kind, match=message_for("9-Jan")):
            call()


@pytest.mark.parametrize("cell", CELLS)
def test_that_message_quotes_any_cell_and_guesses_no_repair(survey, cell):
    df, w = survey
    with pytest.raises(ValueError, match=message_for(cell)) as caught:
        WAYS["formula"](df.assign(rooms=as_text(df.rooms, [3, 7], cell)), w, "rooms")
    assert str(caught.value).count(repr(cell)[1:-1]) == 1


@pytest.mark.parametrize(
    "form", ["{:,}", "{}%", "${}", "{}.5 km", "R$ {}", "{} m2", "{}.0 ± 0.5", "$ {:,}", "{},5"]
)
def test_a_whole_column_of_formatted_numbers_never_passes_for_categories(survey, form):
    df, w = survey
    for fit in WAYS.values():
        with pytest.raises((ValueError, TypeError), match="'rooms' holds text"):
            fit(df.assign(rooms=(1443 * df.rooms).map(form.format)), w, "rooms")


def test_impute_frame_never_leaves_out_numbers_in_silence(survey):
    df, w = survey
    df = df.assign(x=df.x.mask(df.index < 9), rent=as_text(df["pop"], [4], "Suppressed"))
    with pytest.raises(ValueError, match=r"'rent' holds text.*'Suppressed', in rows 4\."):
        impute_frame(df, w, 1, columns=["rent", "x"])
    with pytest.raises(ValueError, match=r"'rent' holds text.*and 139 more"):
        impute_frame(df.assign(rent=as_text(df["pop"])), w, 1, columns=["rent", "x"])
    with pytest.warns(InputWarning, match="'rent' holds text.*It was left out"):
        impute_frame(df[["rent", "x"]], w, 1, seed=0)
    ids = df[["x"]].assign(fips=[f"{1001 + row:05}" for row in range(144)])
    assert impute_frame(ids, w, 1, seed=0)[0].fips.equals(ids.fips)


@pytest.mark.parametrize("header", ["\ufeffx", "\xef\xbb\xbfx", " x", "x\xa0", "X"])
def test_a_header_that_nearly_matches_is_named(survey, header):
    df, w = survey
    data, old = df.rename(columns={"x": header}), df.iloc[:132]
    model = ML_Error_MAR(old.y, old[["x"]], cases.rook(11, 12))
    for call in (
        lambda: ML_Error_MAR.from_formula("y ~ x", data, w),
        lambda: ML_Error_MAR.from_formula("y ~ np.exp(x)", data, w),
        lambda: ML_Error_MAR.from_formula("y ~ rooms", data, w, nugget="x**2"),
        lambda: ML_Error_MAR.from_formula("y ~ rooms", data, w, missing_values={"x": 0}),
        lambda: ML_Error_MAR(data.y, data[[header]], w, slx_lags=1, slx_vars=["x"]),
        lambda: impute_frame(data, w, columns=["x", "y"]),
        lambda: model.predict(data.iloc[132:], w),
    ):
        with pytest.raises(ValueError, match=re.escape(repr(header))):
            call()


@pytest.mark.parametrize("note", [None, "Dataset: deaths by county"])
def test_a_footer_does_not_pass_for_gaps_in_x(survey, note):
    df, w = survey
    data = df.reindex(range(147)).assign(notes=[None] * 145 + [note] * 2)
    for fit in WAYS.values():
        with pytest.raises(ValueError, match=r"147 rows but w has 144.*footer") as caught:
            fit(data, w, "rooms")
        assert "missing_x" not in str(caught.value)


def ways_in(w):
    """Each gives the imputed means of y, in the rows of its data."""
    options = {"missing_values": ["-", "Suppressed", -9999]}

    def by_constructor(data, align):
        x = data[["x", "rooms"]]
        return VB_Error_MAR(
            data["y"], x, w, missing_x="omit", nugget=data["moe"], align=align, **options
        )

    def by_formula(data, align):
        bounds = ("np.where(zone == 'North', 2 + moe, np.nan)", None)
        formula = "y ~ x + np.log(rooms) + zone"
        return VB_Error_MAR.from_formula(
            formula, data, w, missing_x="omit", bounds=bounds, align=align, **options
        )

    def by_table(data, align):
        columns = ["y", "x", "rooms", "zone"]
        return impute_frame(data, w, 1, columns=columns, seed=0, align=align, **options)[0]["y"]

    return {
        "constructor": lambda *given: by_constructor(*given).imputed["mean"],
        "formula": lambda *given: by_formula(*given).imputed["mean"],
        "table": by_table,
    }


@pytest.fixture(scope="module")
def clean_results():
    df, w = cases.survey()
    rows = np.arange(144)
    df = df.assign(y=df.y.mask(rows % 5 == 0), rooms=df.rooms.mask(rows % 50 == 1))
    df = df.assign(moe=df.moe.mask(rows == 5)).drop(columns="pop")
    ways = ways_in(w)
    return df, ways, {way: fit(df, "auto") for way, fit in ways.items()}


NUMBER_STORES = st.tuples(
    st.sampled_from(["float", "Float64", "double[pyarrow]", "object", "text", "string", "padded"]),
    st.sampled_from([None, "-", " Suppressed ", -9999, "-9999.0", "n/a"]),
)
WORD_STORES = st.sampled_from(["object", "string", "category", "string[pyarrow]", "one padded"])


def dirtied(column, store, code):
    """Return the column, and the cause that a message must give if it cannot be read."""
    gaps, is_text = column.isna(), store in ("text", "string", "padded")
    cells = column.map(repr).astype(object) if is_text else column.astype(object)
    cells = cells.map(" {}\t".format) if store == "padded" else cells
    cells = cells.astype(object).mask(gaps, code)
    if is_text or isinstance(code, str):
        cells = cells.map(str, na_action="ignore").astype("string" if store == "string" else object)
    else:
        cells = cells.astype(store)
    if code == "n/a" and gaps.any():
        return cells, "'n/a'"
    made_text = cells.dtype.kind == "O" and (is_text or isinstance(code, str))
    return cells, "must be numbers" if made_text and not (code and gaps.any()) else None


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.fixed_dictionaries(
        dict.fromkeys(["y", "x", "rooms", "moe"], st.just(("float", None)) | NUMBER_STORES)
    ),
    WORD_STORES,
    st.sampled_from(["pandas", "shuffled", "polars"]),
)
def test_a_dirty_table_gives_the_clean_fit_or_a_message_that_names_the_cause(
    clean_results, stores, words, frame
):
    df, ways, expected = clean_results
    data, causes = df.copy(), {}
    for name, store in stores.items():
        data[name], causes[name] = dirtied(df[name], *store)
    if words == "one padded":
        data["zone"], causes["zone"] = df.zone.mask(df.index == 8, df.zone + " "), "holds both"
    else:
        data["zone"] = df.zone.astype(words)
    if frame == "shuffled":
        data = data.sample(frac=1, random_state=0)
    elif frame == "polars":
        cells = {
            name: data[name].astype(object).where(data[name].notna(), None).tolist()
            for name in data
        }
        data = polars.DataFrame(cells, strict=False)
    for way, fit in ways.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", InputWarning)
                found = fit(data, "index" if frame == "shuffled" else "auto").sort_index()
        except (ValueError, TypeError, InputWarning) as error:
            named = [name for name, cause in causes.items() if cause and cause in str(error)]
            assert any(repr(name) in str(error) for name in named), (way, error)
            continue
        if way == "table" and frame == "shuffled":  # Other rows get other draws.
            assert found.notna().all() and found[df.y.notna()].equals(df.y.dropna())
        else:
            np.testing.assert_allclose(found, expected[way], atol=0.01, err_msg=way)


def test_a_code_that_is_declared_for_an_options_own_column(top_coded):
    df, w, expected = top_coded
    data = df.assign(limit=np.where(df.top, 4.5, 99))
    for side in ("limit", data.limit):
        options = {"bounds": (side, None), "missing_values": {"limit": [99]}}
        found = VB_Error_MAR.from_formula("y ~ x + rooms", data, w, **options)
        assert_identical(found, expected)
        assert "left those unknown" in " ".join(found.summary.split())


def test_a_test_that_is_never_true_warns(top_coded):
    df, w, _ = top_coded
    with pytest.warns(InputWarning, match="give no gap a bound"):
        VB_Error_MAR.from_formula("y ~ x", df, w, bounds=("np.where(zone == 'N', 4, np.nan)", None))


def test_impute_frame_says_when_a_named_column_goes_unused(survey):
    df, w = survey
    df = df.assign(x=df.x.mask(df.index < 9), name=[f"tract {row}" for row in range(144)])
    with pytest.warns(InputWarning, match="'name' is neither numbers nor a few levels"):
        impute_frame(df, w, 1, columns=["name", "x"], seed=0)
    rent = df["pop"].map("{:,}".format).astype("category")
    with pytest.raises(ValueError, match="'rent' holds text"):
        impute_frame(df.assign(rent=rent), w, 1, columns=["rent", "x"])
