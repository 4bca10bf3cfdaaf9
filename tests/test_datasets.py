import cases
import numpy as np
import pytest
from libpysal.graph import Graph
from scipy.special import expit

from pysal_semvb import VB_Error_MAR, datasets


def test_elect80():
    gdf, w = datasets.load_elect80()
    assert len(gdf) == 3107 and gdf.index[0] == "01001" and list(gdf.index) == w.id_order
    assert len(w.islands) == 4 and w.sparse.nnz == 18126 and w.s0 == pytest.approx(3103)
    assert (
        gdf.filter(like="z_").shape[1] == 7 and gdf.notna().all(axis=None) and gdf.crs is not None
    )


def test_boston():
    gdf, w = datasets.load_boston()
    assert len(gdf) == w.n == 506 and not {"B", "BB"} & set(gdf) and gdf.is_valid.all()
    assert gdf["median"].isna().equals(gdf["censored"] != "no")
    model = VB_Error_MAR(gdf["median"], gdf[["RM", "LSTAT"]], w, seed=0)
    assert model.converged and model.n_missing == 17 and 0.5 < model.lam < 0.9


def test_simulated_errors_and_gaps_follow_the_model():
    gdf, w = datasets.simulate(10_000, mechanism="MNAR", sigma2=4, seed=0)
    truth, x = gdf.attrs["truth"], gdf.filter(like="x")
    assert {truth[name] for name in x} <= {1, 2, 3, 4, 5} and x.shape[1] == 10
    u = gdf["y_true"] - truth["CONSTANT"] - x @ [truth[name] for name in x]
    errors = u - 0.8 * (w.sparse @ u)
    assert errors.var() == pytest.approx(4, rel=0.05) and abs(errors.corr(errors.shift())) < 0.04
    surprise = gdf["y"].isna() - expit(
        truth["psi_CONSTANT"] + 0.5 * gdf["x1"] - 0.1 * gdf["y_true"]
    )
    assert max(abs(surprise.corr(gdf[name])) for name in ("x1", "y_true")) < 0.04
    assert gdf["y"].isna().mean() == pytest.approx(0.75, abs=0.02)


def test_simulation_on_any_weights():
    graph = Graph.from_dicts({"a": ["b"], "b": ["a", "c"], "c": ["b"], "d": []})
    gdf, w = datasets.simulate(graph, lam=0.3, missing=0.5, seed=0)
    assert w is graph and list(gdf.index) == list("abcd") and gdf["y"].isna().sum() == 2
    assert gdf.equals(datasets.simulate(graph, lam=0.3, missing=0.5, seed=0)[0])
    with pytest.raises(ValueError, match="lam must be"):
        datasets.simulate(4 * cases.nearest(30))
    with pytest.raises(ValueError, match="square number"):
        datasets.simulate(50)


def test_simulated_lags_noise_and_censoring_follow_the_model():
    gdf, w = datasets.simulate(
        10_000, rho=0.5, beta=[1, 2], nugget=3, bounds=(-2, 6), missing=0.1, seed=0
    )
    errors = gdf["z_true"] - 0.5 * (w.sparse @ gdf["z_true"]) - 1 - 2 * gdf["x1"]
    assert errors.var() == pytest.approx(1, rel=0.05) and abs(errors.mean()) < 0.04
    assert (gdf["y_true"] - gdf["z_true"]).var() == pytest.approx(3, rel=0.05)
    assert list(gdf.attrs["truth"]) == ["CONSTANT", "x1", "rho", "sigma2", "nugget"]
    assert gdf["y"].dropna().between(-2, 6).all()
    assert (gdf["y_true"][gdf["lower"] == 6] > 6).all()
    assert (gdf["y_true"][gdf["upper"] == -2] < -2).all()
    assert gdf[["y", "lower", "upper"]].isna().all(axis=1).sum() == 1000
    with pytest.raises(ValueError, match="range"):
        datasets.simulate(bounds=(3, 1))


def test_sids():
    gdf, w = datasets.load_sids()
    assert list(gdf.index) == w.id_order and len(gdf) == 100 and gdf.is_valid.all()
    assert (gdf["SID74"].sum(), gdf["SID79"].sum(), gdf["BIR74"].sum()) == (667, 836, 329_962)
    assert gdf["deaths"][gdf["deaths"] < 10].sum() == 159 and gdf["nonwhite"].between(0, 1).all()


@pytest.mark.parametrize(
    ("name", "ends", "count", "over_65"),
    [
        ("us2000", ["0", "1-4", "80-84", "85+"], 19, 0.126387),
        ("who", ["0-4", "5-9", "95-99", "100+"], 21, 0.08232),
        ("esp2013", ["0", "1-4", "90-94", "95+"], 21, 0.195),
    ],
)
def test_standard_populations(name, ends, count, over_65):
    shares = datasets.standard_population(name)
    assert shares.index.name == "age" and shares.index[[0, 1, -2, -1]].tolist() == ends
    assert len(shares) == count and shares.dtype == float and shares.sum() == pytest.approx(1)
    assert shares["65-69":].sum() == pytest.approx(over_65, abs=2e-6)


def test_bands_in_any_order_give_the_weights_that_nchs_publishes():
    starts = [0, 1, *range(5, 86, 10)]
    published = [13818, 55317, 145565, 138646, 135573, 162613, 134834, 87247, 66037, 44842, 15508]
    shares = datasets.standard_population("us2000", {f"from {age}": age for age in starts[::-1]})
    assert shares.index.tolist() == [f"from {age}" for age in starts] and shares.index.name == "age"
    # Each set of weights was rounded on its own.
    np.testing.assert_allclose(1e6 * shares, published, atol=1.001)


def test_ages_below_the_first_band_are_left_out():
    shares = datasets.standard_population("esp2013", {2: 65.0, 1: np.int64(35)})
    assert shares.to_dict() == pytest.approx({1: 40.5 / 60, 2: 19.5 / 60})


@pytest.mark.parametrize(
    ("name", "bands", "message"),
    [
        ("segi", None, "one of 'us2000', 'who', 'esp2013', not 'segi'"),
        ("who", {"0": 0, "1+": 1}, r"'1\+' starts at 1, .* '0-4' of 'who'.* 0, 5, 10, .*, 100\."),
        ("us2000", {"a": 0, "b": 90}, r"'b' starts at 90, .* '85\+'"),
        ("us2000", {"a": 17.5}, "'a' starts at 17.5, .* '15-19'"),
        ("who", {"a": 0, "b": 5, "all": 0}, "'a', 'all' both start at 0"),
        ("who", {}, "bands is empty"),
        ("who", [0, 5], "must be a dict .* not a list"),
        *(("who", {"a": age}, "'a' must be a number") for age in ("5", None, True, np.nan, -5)),
    ],
)
def test_bad_standards_and_bands(name, bands, message):
    with pytest.raises((ValueError, TypeError), match=message):
        datasets.standard_population(name, bands)
