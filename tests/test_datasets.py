import cases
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
