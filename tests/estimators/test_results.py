import copy
import inspect
import itertools
import pickle
import signal
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
import spreg
from cases import fit_houses

from pysal_semvb import ML_Error_MAR, VB_Error_MAR, VB_Error_MNAR, datasets
from pysal_semvb.engine._gaussian import Approximation
from pysal_semvb.linalg import _precision
from pysal_semvb.methods.paper._adadelta import Averages
from pysal_semvb.methods.reference._targets import Target


@pytest.fixture(scope="module")
def mnar():
    return cases.make_case(cases.rook(25), psi_y=0.3).fit()


def test_positional_arguments_are_spregs():
    def positional(cls):
        parameters = inspect.signature(cls).parameters.values()
        return [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]

    expected = positional(spreg.ML_Error)
    assert positional(VB_Error_MAR) == positional(VB_Error_MNAR) == expected
    assert positional(ML_Error_MAR) == [name for name in expected if name != "method"]


def test_attributes_agree_with_each_other(houses, base):
    df, w = houses
    gaps, table = df["price"].isna().to_numpy(), base.posterior
    assert list(table.index) == ["CONSTANT", "rooms", "age", "lambda", "sigma2"]
    assert list(table) == ["mean", "sd", "lower", "median", "upper"]
    assert (base.n, base.k, base.n_missing, base.betas.shape, base.sig2.shape) == (
        144,
        3,
        gaps.sum(),
        (4, 1),
        (1, 1),
    )
    np.testing.assert_allclose(np.r_[base.betas[:, 0], base.sig2[0]], table["mean"])
    np.testing.assert_allclose(
        base.predy[:, 0], base.betas[0, 0] + df[["rooms", "age"]] @ base.betas[1:3, 0]
    )
    for residual in (base.u, base.e_filtered):
        np.testing.assert_array_equal(np.isnan(residual[:, 0]), gaps)
    assert (base.mean_y, base.std_y) == pytest.approx((df["price"].mean(), df["price"].std()))
    assert base.utu == pytest.approx(np.nansum(base.u**2))
    assert base.schwarz - base.aic == pytest.approx(3 * (np.log((~gaps).sum()) - 2))
    assert (base.output.dtypes.iloc[1:] == np.float64).all()
    assert list(base.trace) == [*table.index, "elbo"] and len(base.trace) == base.n_iter
    assert list(df.join(base.imputed))[3:] == ["mean", "sd", "lower", "upper", "missing"]
    observed = base.imputed[~gaps]
    assert (observed["sd"] == 0).all() and observed["upper"].equals(df["price"][~gaps])
    assert repr(base).startswith("<VB_Error_MAR of 'price': n=144") and len(repr(base)) < 100
    assert fit_houses(df, w, level=0.5).posterior["upper"].lt(table["upper"]).all()


@pytest.mark.parametrize("name", ["base", "mnar"])
def test_draws_agree_with_the_tables(request, name):
    model = request.getfixturevalue(name)
    draws, table, k = model.sample(200_000, seed=0), model.posterior, model.k
    assert list(draws) == list(table.index)
    found = np.column_stack(
        [draws.mean(), draws.std(), *draws.quantile([0.025, 0.5, 0.975]).to_numpy()]
    )
    assert np.abs((found - table) / table[["sd"]].to_numpy()).max(axis=None) < 0.03
    scale = np.outer(table["sd"], table["sd"])
    assert (
        np.abs(
            (draws.cov().to_numpy()[: k + 1, : k + 1] - model.vm) / scale[: k + 1, : k + 1]
        ).max()
        < 0.015
    )
    np.testing.assert_allclose(model.vm1, draws[["lambda", "sigma2"]].cov(), rtol=0.05)

    completed, imputed = model.impute(1000, seed=0), model.imputed[model.missing]
    assert (completed[~model.missing].to_numpy() == model.y[~model.missing]).all()
    filled = completed[model.missing]
    assert ((filled.mean(axis=1) - imputed["mean"]) / imputed["sd"]).abs().max() < 0.15
    inside = filled.gt(imputed["lower"], axis=0) & filled.lt(imputed["upper"], axis=0)
    assert inside.mean(axis=None) == pytest.approx(0.95, abs=0.006)


def test_imputations_are_joint_draws_with_parameter_uncertainty():
    case = cases.make_case(cases.rook(10), gaps=range(50))
    model = case.fit(method="exact")
    parts = [
        oracles.conditional(case.y, case.x, case.w, row[:3], *row[3:])
        for row in model.sample(1500, 0).to_numpy()
    ]
    within = np.median([spread.sum() for _, spread in parts])
    rng = np.random.default_rng(0)
    totals = [rng.normal(mean.sum(), np.sqrt(spread.sum())) for mean, spread in parts]
    found = model.impute(3000, seed=1)[:50].sum()
    assert np.less(cases.distances(found, totals), 0.12).all() and found.var() > 1.5 * within


def test_mnar_has_its_selection_coefficients_and_counts_them(mnar):
    assert mnar.schwarz - mnar.aic == pytest.approx(6 * (np.log((~mnar.missing).sum()) - 2))
    np.testing.assert_array_equal(mnar.psi[:, 0], mnar.posterior["mean"].iloc[-3:])


@pytest.mark.parametrize("name", ["base", "mnar"])
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, copy.copy, lambda model: pickle.loads(pickle.dumps(model))]
)
def test_models_pickle_and_copy(request, name, clone):
    model = request.getfixturevalue(name)
    twin = clone(model)
    assert twin.summary == model.summary and twin.imputed.equals(model.imputed)
    assert twin.impute(3, seed=1).equals(model.impute(3, seed=1))


@pytest.mark.filterwarnings("ignore:The gaps cluster")
def test_nothing_of_the_callers_is_changed_or_kept(houses):
    df, w = houses
    y, x, matrix, names = (
        df["price"].to_numpy(copy=True),
        df[["rooms", "age"]].to_numpy(copy=True),
        w.sparse.copy(),
        ["a", "b"],
    )
    before = pickle.dumps((y, x, matrix.data, matrix.indices, names, np.random.get_state()))  # noqa: NPY002
    model = VB_Error_MNAR(y, x, matrix, name_x=names, psi_y=0.1, missing_values=[y[0]])
    expected = model.impute(2, seed=0)
    assert pickle.dumps((y, x, matrix.data, matrix.indices, names, np.random.get_state())) == before  # noqa: NPY002
    y[:], x[:], matrix.data[:], model.y[:], model.x[:], model.missing[:] = 0, 0, 0, 0, 0, False
    assert model.impute(2, seed=0).equals(expected)


def test_the_result_depends_on_neither_threads_nor_the_seed():
    mar, mnar = cases.make_case(cases.rook(46)), cases.make_case(cases.rook(46), psi_y=0.2)

    def result(case, seed=0, n_threads=3):
        model = case.fit(seed=seed, n_threads=n_threads)
        return model.summary, model.imputed.to_numpy(float).tobytes()

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(result, [mar, mnar] * 2))
    assert together == [result(mar, n_threads=1), result(mnar, n_threads=1)] * 2
    assert result(mnar, seed=1) == together[1]


@pytest.mark.parametrize(
    ("method", "tol", "owner", "step"),
    [
        ("hvb", 1e-9, Approximation, "sweep"),
        ("hvb-allb", 1e-9, Averages, "add"),
        ("hmc", 1e-3, Target, "evaluate"),
    ],
)
def test_ctrl_c_ends_a_fit_that_would_run_for_hours(method, tol, owner, step, monkeypatch):
    case = cases.make_case(cases.rook(25), psi_y=0.2)
    take_step, steps = getattr(owner, step), itertools.count()

    # The method's own loop sends the signal. A timer could land in an import and break it for good.
    def interrupted(*arguments):
        if next(steps) == 100:
            signal.raise_signal(signal.SIGINT)
        return take_step(*arguments)

    monkeypatch.setattr(owner, step, interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            case.fit(method=method, tol=tol, max_iter=10**6)
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("estimator", [VB_Error_MAR, VB_Error_MNAR])
@pytest.mark.slow
def test_no_dense_square_array_and_one_analysis_for_each_pattern(estimator, monkeypatch):
    gdf, w = datasets.simulate(10_000, mechanism="MNAR", beta=[1, 2, 3], psi_y=0, seed=0)
    analysed, analyse = [], _precision.analyse
    monkeypatch.setattr(
        _precision, "analyse", lambda *given: analysed.append(given[0].shape) or analyse(*given)
    )
    tracemalloc.start()
    try:
        model = estimator(gdf["y"], gdf[["x1", "x2"]], w, vm=True, seed=0)
        # An MNAR summary makes a MAR fit of its own.
        assert len(analysed) == len(set(analysed)) == 2 and model.summary
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * model.n_missing**2 / 3
    truth = pd.Series(gdf.attrs["truth"])[:5]
    assert ((model.posterior["mean"][:5] - truth) / model.posterior["sd"][:5]).abs().max() < 4
