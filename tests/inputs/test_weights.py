import cases
import libpysal
import numpy as np
import oracles
import pytest
from cases import assert_same_fit, fit_houses
from libpysal.graph import Graph
from scipy import sparse

from pysal_semvb import BoundaryWarning, ML_Error_MAR, VB_Error_MAR
from pysal_semvb.inputs.weights._matrix import spectral_radius

FORMS = {
    "Graph": Graph.from_W,
    "WSP": lambda w: w.to_WSP(),
    "csr_array": lambda w: sparse.csr_array(w.sparse),
    "coo_matrix": lambda w: w.sparse.tocoo(),
    "dense": lambda w: w.full()[0],
    "float32": lambda w: w.sparse.astype("float32"),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_weights(houses, base, form):
    assert_same_fit(fit_houses(houses[0], FORMS[form](houses[1])), base)


def test_binary_weights_are_used_as_given(houses):
    df, w = houses[0], libpysal.weights.lat2W(12, 12)
    model = fit_houses(df, w)
    assert w.transform == "O" and w.sparse.sum() == 528
    assert model.sample(10_000, seed=0)["lambda"].abs().max() < 1 / 3.8837
    assert (
        "Note: W is not row-standardised" in model.summary and "(-0.2575, 0.2575)" in model.summary
    )
    assert_same_fit(fit_houses(df, libpysal.weights.lat2SW(12, 12)), model)
    expected = oracles.maximum_likelihood(df["price"].to_numpy(), model.x, w.full()[0], 1 / 3.884)[
        1
    ]
    assert ML_Error_MAR(df["price"], df[["rooms", "age"]], w).lam == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize("n", [12, 200])
@pytest.mark.parametrize("symmetric", [True, False])
def test_spectral_radius_of_inverse_distances(n, symmetric):
    w = cases.nearest(n) * np.random.default_rng(0).lognormal(size=(n, n))
    w = w + w.T if symmetric else w
    assert spectral_radius(sparse.csr_array(w)) == pytest.approx(
        np.abs(np.linalg.eigvals(w)).max(), rel=1e-6
    )


def test_dense_inverse_distances(houses):
    df, points = houses[0], np.indices((12, 12)).reshape(2, -1).T
    w = 1 / (np.linalg.norm(points[:, None] - points, axis=-1) ** 3 + np.diag([np.inf] * 144))
    model = ML_Error_MAR(df["price"], df[["rooms", "age"]], w)
    bound = 1 / np.linalg.eigvalsh(w)[-1]
    assert model.lam == pytest.approx(
        oracles.maximum_likelihood(model.y[:, 0], model.x, w, bound)[1], abs=1e-6
    )


def test_weights_without_cycles_get_a_finite_range():
    assert (
        0
        < spectral_radius(sparse.diags_array([np.arange(1.0, 60)], offsets=[1], format="csr"))
        <= 59
    )


@pytest.mark.parametrize("seed", range(10))
def test_one_way_links_neither_make_nor_hide_a_radius(seed):
    rivers = np.triu(np.random.default_rng(seed).random((30, 30)) < 0.06, 1) * 1.0
    assert spectral_radius(sparse.csr_array(rivers)) == rivers.sum(axis=1).max()
    rivers[28, 29] = rivers[29, 28] = 0.5
    assert spectral_radius(sparse.csr_array(rivers)) == pytest.approx(0.5, rel=1e-6)


def test_islands(houses):
    df, w = houses[0], (houses[1].full()[0] > 0) * 1.0
    unseen, seen = df["price"].isna().idxmax(), df["price"].notna().idxmax()
    w[[unseen, seen]] = w[:, [unseen, seen]] = 0
    graph = Graph.from_sparse(sparse.csr_array(w)).transform("r")
    assert len(graph.isolates) == 2
    before = graph.sparse.copy()
    model = fit_houses(df, graph)
    assert model.imputed.loc[unseen, "mean"] == pytest.approx(model.predy[unseen, 0], abs=1e-9)
    assert model.imputed.loc[unseen, "sd"] ** 2 > model.sig2.item()
    assert graph.sparse.nnz == before.nnz and (graph.sparse != before).nnz == 0


def test_a_wholly_unobserved_component_has_wider_intervals():
    w = sparse.block_diag([cases.rook(12).sparse, cases.rook(5).sparse]).toarray()
    imputed = cases.make_case(w, gaps=[*range(0, 144, 5), *range(144, 169)]).fit().imputed
    assert imputed["sd"][144:].min() > imputed["sd"][:144].max()


def test_faulty_weights_name_the_units(houses):
    df = houses[0]
    points = np.indices((12, 12)).reshape(2, -1).T * 1.0
    with pytest.raises(ValueError, match=r"diagonal: units 0, 1, 2.*fill_diagonal"):
        fit_houses(df, libpysal.weights.Kernel(points, k=4))
    w = houses[1].full()[0]
    w[3, 4] = w[4, 3] = np.inf
    with pytest.raises(ValueError, match=r"units 3, 4\..*duplicate points"):
        fit_houses(df, w)
    with pytest.raises(ValueError, match="144 rows but w has 143"):
        fit_houses(df, cases.rook(11, 13))
    with pytest.raises(ValueError, match="links no units"):
        fit_houses(df, np.zeros((144, 144)))
    with pytest.raises(ValueError, match="square"):
        fit_houses(df, np.ones((144, 2)))
    with pytest.raises(TypeError, match="w must be"):
        fit_houses(df, None)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_an_infinite_diagonal_is_not_blamed_on_duplicate_points(houses, form, value):
    w = houses[1].full()[0]
    np.fill_diagonal(w, value)
    with pytest.raises(ValueError, match=r"on its diagonal.*fill_diagonal") as caught:
        fit_houses(houses[0], form(w))
    assert "duplicate" not in str(caught.value)
    w[3, 4] = w[4, 3] = np.inf
    with pytest.raises(ValueError, match=r"units 3, 4\..*duplicate points"):
        fit_houses(houses[0], form(w))


@pytest.mark.parametrize("kind", ["hub", "random network"])
def test_sparse_weights_with_a_dense_factor_are_refused(kind):
    n, rng = 80_000, np.random.default_rng(0)
    rows = np.zeros(n - 1, int) if kind == "hub" else np.arange(5 * n) % n
    columns = np.arange(1, n) if kind == "hub" else (rows + rng.integers(1, n, 5 * n)) % n
    w = sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
    with pytest.raises(ValueError, match=r"too dense.*max_factor_gb"):
        VB_Error_MAR(rng.normal(size=n), None, w + w.T)


def test_the_limit_is_adjustable(houses):
    with pytest.raises(ValueError, match=r"limit of 1e-05 GB"):
        fit_houses(*houses, max_factor_gb=1e-5)


@pytest.mark.parametrize("method", ["hvb", "exact", "ml"])
@pytest.mark.parametrize("side", [1, -1])
def test_lambda_at_its_bound_warns_and_stays_finite(houses, method, side):
    df, w = houses
    row, column = np.divmod(np.arange(144), 12)
    y = df["price"] + 300 * (row + column) * side ** (row + column)
    with pytest.warns(UserWarning) as caught:
        data = (y, df[["rooms", "age"]], w)
        model = (
            ML_Error_MAR(*data) if method == "ml" else VB_Error_MAR(*data, method=method, seed=0)
        )
    assert BoundaryWarning in [warning.category for warning in caught]
    assert 0.95 < side * model.lam < 1 and "crowds its bound" in model.summary
    assert np.isfinite(model.vm).all() and np.isfinite(model.imputed["sd"]).all()
