import io
import unicodedata

import cases
import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import assert_same_fit, fit_houses
from libpysal.graph import Graph

from pysal_semvb import InputWarning, VB_Error_MAR, VB_Error_MNAR


def relabel(w, ids):
    named = libpysal.weights.W(
        {ids[i]: [ids[j] for j in w.neighbors[i]] for i in range(w.n)}, id_order=list(ids)
    )
    named.transform = "r"
    return named


def shuffle(data):
    return data.sample(frac=1, random_state=1)


def assert_same_units(model, base, ids):
    """Put the base fit's labels back, and compare unit by unit."""
    model.imputed = model.imputed.loc[list(ids)].reset_index(drop=True)
    assert_same_fit(model, base)


IDS = [f"tract{i * 7 % 144}" for i in range(144)]


@pytest.mark.parametrize("kind", ["W", "Graph", "WSP", "frame"])
def test_shuffled_rows_are_matched_by_id(houses, base, kind):
    df, w = shuffle(houses[0].set_axis(IDS)), relabel(houses[1], IDS)
    w = {
        "W": lambda: w,
        "Graph": lambda: Graph.from_W(w),
        "WSP": w.to_WSP,
        "frame": lambda: pd.DataFrame(w.full()[0], IDS, IDS)[sorted(IDS)],
    }[kind]()
    model = fit_houses(df, w)
    assert model.imputed.index.equals(df.index) and model.impute(1).index.equals(df.index)
    np.testing.assert_array_equal(model.y[:, 0], df["price"])
    assert "matched to W by id" in model.summary
    assert_same_units(model, base, IDS)


def test_y_x_regimes_and_x_miss_are_matched_by_index(houses, base):
    df, w = houses[0].set_axis(IDS), relabel(houses[1], IDS)
    price, x = shuffle(df["price"]), df[["rooms", "age"]]
    model = VB_Error_MAR(price, x, w, seed=0)
    assert model.imputed.index.equals(price.index)
    assert_same_units(model, base, IDS)
    old = df["age"] > 45
    options = {"psi_y": 0.2, "seed": 0}
    mixed = VB_Error_MNAR(
        df["price"], x, w, regimes=shuffle(old), x_miss=df["age"][::-1], **options
    )
    assert_same_fit(mixed, VB_Error_MNAR(df["price"], x, w, regimes=old, x_miss="age", **options))


@pytest.mark.parametrize("as_matrix", [False, True])
def test_shuffled_positions_are_ambiguous_until_align_says(houses, base, as_matrix):
    df, w = shuffle(houses[0]), houses[1].sparse if as_matrix else houses[1]
    with pytest.raises(ValueError, match=r'align="index".*align="position"'):
        fit_houses(df, w)
    with pytest.raises(ValueError, match="index of x"):
        VB_Error_MAR(houses[0]["price"], df[["rooms"]], w)
    assert_same_fit(fit_houses(df, w, align="index"), base)
    relabelled = houses[0].set_axis(df.index)
    assert_same_units(fit_houses(relabelled, w, align="position"), base, df.index)


@pytest.mark.parametrize("first", [0, 1001])
def test_ids_read_back_from_a_gal_file_match_numbers(houses, base, tmp_path, first):
    ids = range(first, first + 144)
    relabel(houses[1], ids).to_file(str(tmp_path / "w.gal"))
    w = libpysal.weights.W.from_file(str(tmp_path / "w.gal"))
    assert w.id_order[0] == str(first)
    w.transform = "r"
    df = houses[0].set_axis(ids)
    assert_same_units(fit_houses(shuffle(df) if first else df, w), base, ids)


def test_fips_codes_match_without_their_leading_zeros(houses, base):
    codes = [f"{1001 + 2 * i:05d}" for i in range(144)]
    df = pd.read_csv(io.StringIO(shuffle(houses[0].set_axis(codes)).to_csv()), index_col=0)
    assert_same_units(fit_houses(df, relabel(houses[1], codes)), base, map(int, codes))


def test_different_real_ids_warn_and_go_by_position(houses, base):
    df, w = houses[0].set_axis(range(500, 644)), relabel(houses[1], IDS)
    with pytest.warns(InputWarning, match="matched by position") as caught:
        model = fit_houses(df, w)
    assert caught[0].filename == cases.__file__ and "Warning: The labels of y" in model.summary
    assert_same_units(model, base, df.index)
    with pytest.raises(ValueError, match="w has no 500"):
        fit_houses(df, w, align="index")


@pytest.mark.parametrize(
    "index", [IDS, pd.MultiIndex.from_product([range(12), list("abcdefghijkl")])]
)
def test_real_labels_beside_positional_weights_go_by_position(houses, base, index):
    model = fit_houses(houses[0].set_axis(index), houses[1])
    assert "matched to W by position" in model.summary
    assert_same_units(model, base, index)


def test_duplicate_labels_never_misalign(houses, base):
    df, w = houses[0].set_axis(np.arange(144) // 2), houses[1]
    model = fit_houses(df, w)
    assert model.imputed.index.equals(df.index)
    np.testing.assert_allclose(model.imputed["mean"], base.imputed["mean"])
    with pytest.raises(ValueError, match="repeated"):
        VB_Error_MAR(shuffle(df["price"]), df[["rooms"]], w)


def test_an_unlabelled_y_takes_the_ids_of_x(houses, base):
    df, w = shuffle(houses[0].set_axis(IDS)), relabel(houses[1], IDS)
    for y in (df["price"].to_numpy(), df["price"].reset_index(drop=True)):
        model = VB_Error_MAR(y, df[["rooms", "age"]], w, seed=0)
        assert model.lam == pytest.approx(base.lam, abs=0.002)


CODES = np.random.default_rng(2).permutation(144) * 2 + 1001


def sorted_by_id(w, ids):
    """The weights as a shapefile's idVariable gives them."""
    return pd.DataFrame(w.full()[0], ids, ids).sort_index().sort_index(axis=1)


def fit_formula(df, w, **options):
    return VB_Error_MAR.from_formula("price ~ rooms + age", df, w, seed=0, **options)


ID_COLUMNS = {
    "numbers": (CODES, CODES),
    "text": (IDS, IDS),
    "text for numbers": ([f"0{code}" for code in CODES], CODES),
    "floats for text": (CODES * 1.0, CODES.astype(str)),
    "categorical": (pd.Categorical(IDS), IDS),
    "from one": ((CODES - 999) // 2, (CODES - 999) // 2),
}


@pytest.mark.parametrize("kind", ID_COLUMNS)
def test_a_column_with_the_ids_in_another_order_is_named(houses, base, kind):
    column, ids = ID_COLUMNS[kind]
    df, w = houses[0].assign(tract=column), sorted_by_id(houses[1], ids)
    message = r"'tract' holds the ids of w.*set_index\('tract'\)"
    for data in (df, df.set_index(["tract", df.index % 2]), df.set_axis(df.index + 5000)):
        with pytest.raises(ValueError, match=message):
            fit_formula(data, w)
    with pytest.raises(ValueError, match=message):
        fit_houses(df, w, ["rooms", "tract"])
    with pytest.raises(ValueError, match=message):
        fit_formula(pl.DataFrame({name: values.tolist() for name, values in df.items()}), w)
    assert "by position" in fit_formula(df, w, align="position").summary
    indexed = df.set_index("tract")
    assert_same_units(fit_formula(indexed, w), base, indexed.index)


def test_a_column_with_most_of_the_ids_is_named_with_its_stray(houses):
    df = houses[0].assign(tract=[*IDS[:-1], "elsewhere"])
    with pytest.raises(ValueError, match=rf"'tract' holds most.*'elsewhere'.*'{IDS[-1]}'"):
        fit_formula(df, sorted_by_id(houses[1], IDS))


def test_real_ids_beside_a_default_index_warn_unless_a_column_agrees(houses, base):
    df, w = houses[0], relabel(houses[1], IDS)
    for fit in (fit_houses, fit_formula):
        with pytest.warns(InputWarning, match=r"by position.*set_index.*align="):
            assert_same_fit(fit(df, w), base)
        assert_same_fit(fit(df, w, align="position"), base)
    clutter = {"shape": [b"\xff"] * 144, "parts": [[1]] * 144, "half": np.float16(1), "no": None}
    assert_same_fit(fit_formula(df.assign(**clutter, twin=IDS[::-1], tract=IDS), w), base)
    assert_same_fit(VB_Error_MAR(df.price.to_numpy(), df.iloc[:, :2].to_numpy(), w, seed=0), base)


@pytest.mark.parametrize("first", [0, 1])
def test_where_ids_count_the_rows_only_a_column_named_as_an_id_raises_doubt(houses, base, first):
    w, order = relabel(houses[1], range(first, first + 144)), (CODES - 1001) // 2 + first
    df = houses[0].assign(row=np.arange(144) + first, rank=order, humid=order)
    assert_same_fit(fit_formula(df, w), base)
    with pytest.warns(InputWarning, match=r"by position. 'tract_id' holds the ids"):
        fit_formula(df.assign(tract_id=order), w)


def test_counts_are_not_mistaken_for_ids(houses):
    counts = np.random.default_rng(0).integers(1, 145, 144)
    df = houses[0].assign(counts=counts, row=np.arange(144), later=np.arange(2, 146))
    with pytest.warns(InputWarning, match="default index"):
        fit_formula(df, relabel(houses[1], range(1, 145)))


NEAR = {
    "a space": (lambda ids: [f"{ids[0]} ", *ids[1:]], r"w has no 'tract0 ', and y has no 'tract0'"),
    "case": (lambda ids: [name.upper() for name in ids], r"w has no 'TRACT.*y has no 'tract"),
    "absent": (lambda ids: ["other", *ids[1:]], r"w has no 'other', and y has no 'tract0'"),
    "blank": (lambda ids: [None, *ids[1:]], r"w has no (None|nan), and y has no 'tract0'"),
    "repeated": (lambda ids: [ids[1], *ids[1:]], r"'tract7' are repeated.*y has no 'tract0'"),
}


@pytest.mark.parametrize("fault", NEAR)
def test_ids_that_nearly_match_are_named(houses, base, fault):
    spoil, message = NEAR[fault]
    df, w = houses[0].set_axis(spoil(IDS)), relabel(houses[1], IDS)
    with pytest.raises(ValueError, match=message):
        fit_houses(shuffle(df), w)
    with pytest.raises(ValueError, match=message.replace("w has", "x has")):
        VB_Error_MAR(shuffle(df["price"]), houses[0][["rooms"]].set_axis(IDS), w)
    with pytest.warns(InputWarning, match=message):
        assert fit_houses(df, w).lam == base.lam


@pytest.mark.parametrize("ids", [CODES, np.arange(1001, 1145)])
def test_numbers_that_nearly_match_are_named(houses, ids):
    df = shuffle(houses[0].set_axis([7, *ids[1:]]))
    with pytest.raises(ValueError, match=f"w has no 7, and y has no '{ids[0]}'"):
        fit_houses(df, relabel(houses[1], ids.astype(str).tolist()))


@pytest.mark.parametrize("ids", [CODES, [f"0{code}" for code in CODES], np.arange(144)])
def test_a_square_frame_from_a_csv_file(houses, base, ids):
    square = shuffle(pd.DataFrame(houses[1].full()[0], ids, ids).T).T
    w = pd.read_csv(io.StringIO(square.to_csv()), index_col=0)
    assert_same_units(fit_houses(houses[0].set_axis(ids), w), base, ids)


def test_a_square_frame_with_ids_on_one_side_only(houses, base):
    df, matrix = shuffle(houses[0].set_axis(IDS)), houses[1].full()[0]
    for w in (pd.DataFrame(matrix, index=IDS), pd.DataFrame(matrix, columns=IDS).convert_dtypes()):
        assert_same_units(fit_houses(df, w), base, IDS)


def test_a_square_frame_whose_labels_disagree(houses, base):
    df, matrix = houses[0].set_axis(IDS), houses[1].full()[0]
    near = pd.DataFrame(matrix, IDS, ["other", *IDS[1:]])
    with pytest.raises(ValueError, match="header has no 'tract0', and its index has no 'other'"):
        fit_houses(df, near.sort_index(axis=1))
    for w in (near, near.set_axis(CODES, axis=1)):
        with pytest.warns(InputWarning, match="columns of w were taken to be in the order"):
            assert_same_units(fit_houses(df, w), base, IDS)


@pytest.mark.parametrize("respell", [str.upper, lambda name: unicodedata.normalize("NFD", name)])
def test_names_that_differ_only_in_case_or_unicode_form_are_said_to(houses, respell):
    df, w = houses
    names = pd.Index([f"Doña Ana {row}" for row in range(144)])
    w, df = pd.DataFrame(w.full()[0], names, names), df.set_axis(names.map(respell))
    said = "differ only in case or Unicode form"
    for data in (df.iloc[::-1], df.iloc[::-1].reset_index()):
        with pytest.raises(ValueError, match=said):
            VB_Error_MAR.from_formula("price ~ rooms", data, w)
    with pytest.warns(InputWarning, match=said):
        VB_Error_MAR.from_formula("price ~ rooms", df, w)
