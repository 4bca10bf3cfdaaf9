import io

import cases
import libpysal
import numpy as np
import pandas as pd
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
