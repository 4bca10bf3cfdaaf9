import cases
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from matplotlib import pyplot
from scipy import stats

from pysal_semvb import (
    ConvergenceWarning,
    ML_Error_MAR,
    VB_Error_MAR,
    VB_Error_MNAR,
    cross_validate,
    datasets,
    sensitivity,
)
from pysal_semvb.analysis._forecasts import _normal_crps


@pytest.fixture(scope="module")
def selected():
    gdf, w = datasets.simulate(
        1600, mechanism="MNAR", missing=0.4, beta=[0, 1, 0.5], lam=0.5, psi_y=1.0, seed=0
    )
    return gdf, w, VB_Error_MNAR(gdf["y"], gdf[["x1", "x2"]], w, x_miss=["x1"], seed=0)


def test_sensitivity_recovers_the_truth_at_the_true_psi_y_and_mar_at_zero(selected):
    gdf, w, model = selected
    table = sensitivity(model, [1.0, 0.0]).table.set_index(["psi_y", "parameter"])
    truth = pd.Series({**gdf.attrs["truth"], "mean_y": gdf["y_true"].mean()})[table.loc[0].index]
    errors = {
        psi: ((table.loc[psi, "mean"] - truth) / table.loc[psi, "sd"]).abs() for psi in (0, 1)
    }
    assert errors[1].max() < 3 and errors[0]["mean_y"] > 8
    mar = VB_Error_MAR(gdf["y"], gdf[["x1", "x2"]], w, seed=0)
    gaps = (table.loc[0, ["mean", "sd"]][:5] - mar.posterior[["mean", "sd"]]).div(
        mar.posterior["sd"], axis=0
    )
    assert gaps.abs().max(axis=None) < 0.05
    assert table.loc[(0, "mean_y"), "sd"] == pytest.approx(
        mar.impute(500, seed=0).mean().std(), rel=0.2
    )


@pytest.mark.slow
def test_the_default_grid_and_the_tipping_point(houses):
    df, w = houses
    y = 1000 * (df["price"] - 2 * df["rooms"] + 0.05 * df["age"] - 2.6)
    model = VB_Error_MAR(y, None, w, seed=0)
    result = sensitivity(model)
    np.testing.assert_allclose(result.table["psi_y"].unique() * y.std(), np.linspace(-2, 2, 9))
    point = result.tipping_points.loc["mean_y"].dropna().iloc[0]
    ends = sensitivity(model, point).table.set_index("parameter").loc["mean_y"]
    assert min(abs(ends["lower"]), abs(ends["upper"])) < 0.4 * ends["sd"]
    assert f"mean_y reaches zero at psi_y = {point:.4g}" in repr(result)
    assert result.tipping_points.loc["lambda"].isna().all()
    (ax,) = result.plot("mean_y")
    assert point in [line.get_xdata()[0] for line in ax.lines] and len(result.plot()) == 4
    pyplot.close("all")


def test_cross_validation_is_calibrated_and_beats_least_squares():
    gdf, w = datasets.simulate(2500, missing=0.3, n_covariates=2, seed=0)
    scores = cross_validate(VB_Error_MAR(gdf["y"], gdf[["x1", "x2"]], w, seed=0))
    assert (scores["n"] == 1750).all() and (scores["coverage"] - 0.95).abs().max() < 0.02
    assert (
        scores.loc["spatial", ["rmse", "crps"]] < 0.8 * scores.loc["non-spatial", ["rmse", "crps"]]
    ).all()


def test_hidden_units_remain_responders(selected):
    # Counted as non-responders, they would be imputed far too high under this selection.
    gdf, w, _ = selected
    model = VB_Error_MNAR(gdf["y"], gdf[["x1", "x2"]], w, x_miss=["x1"], psi_y=1.0, seed=0)
    scores = cross_validate(model, folds=3).loc["spatial"]
    assert scores["coverage"] == pytest.approx(0.95, abs=0.025) and scores["rmse"] < 1.0


def test_own_folds_against_refits_by_hand(houses):
    df, w = houses
    x, blocks = df[["rooms", "age"]], pd.Series(np.where(np.arange(144) < 72, "north", "south"))
    scores = cross_validate(ML_Error_MAR(df["price"], x, w), blocks[::-1])
    spatial, plain, design = [], [], np.column_stack([np.ones(144), x])
    for block in ("north", "south"):
        train, test = (
            ((blocks != block) & df["price"].notna()),
            (blocks == block) & df["price"].notna(),
        )
        spatial += list(
            (ML_Error_MAR(df["price"].where(train), x, w).imputed["mean"] - df["price"])[test]
        )
        plain += list(
            design[test] @ np.linalg.lstsq(design[train], df["price"][train])[0] - df["price"][test]
        )
    np.testing.assert_allclose(
        scores["rmse"], np.sqrt(np.mean(np.square([spatial, plain]), axis=1))
    )


def test_crps_is_its_integral():
    grid = np.linspace(-30, 30, 600_001)
    integral = np.trapezoid((stats.norm.cdf(grid, 0, 2) - (grid > 1.5)) ** 2, grid)
    forecast = pd.DataFrame({"mean": [0.0], "sd": [2.0]})
    assert _normal_crps(np.array([1.5]), forecast)[0] == pytest.approx(integral, abs=1e-4)


def test_refusals(base):
    with pytest.raises(TypeError, match="must be a fitted"):
        sensitivity("model")
    for folds, message in [
        (1, "at least 2"),
        (140, "only"),
        ([0] * 144, "With fold 0 hidden"),
        ([0, 1], "2 rows"),
        ([None, 1] * 72, "no label"),
    ]:
        with pytest.raises(ValueError, match=message):
            cross_validate(base, folds)


@pytest.mark.slow
def test_warnings_of_workers_reach_the_caller():
    with pytest.warns(ConvergenceWarning):
        model = cases.make_case(cases.rook(8), psi_y=0.5).fit(psi_y=0.5, max_iter=1)
    with pytest.warns(ConvergenceWarning, match="At fold 1, fold 2: The fit did not converge"):
        cross_validate(model, 2, n_jobs=2)
    with pytest.warns(ConvergenceWarning, match=r"At psi_y=0\.333, psi_y=0: The fit"):
        sensitivity(model, psi_y=[1 / 3])
    with pytest.warns(ConvergenceWarning):
        assert len(sensitivity(model, psi_y=[0.5, 0.50001]).shifts) == 2


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers(base):
    def both(n_jobs):
        return cross_validate(base, 3, n_jobs=n_jobs), sensitivity(
            base, [-0.3, 0.3], n_jobs=n_jobs
        ).table

    alone, processes = both(1), both(2)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        clustered = both(-1)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0
    for other in (processes, clustered):
        for found, expected in zip(other, alone, strict=True):
            pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_folds_without_an_index_follow_the_rows_as_given(houses):
    df, w = houses[0].sample(frac=1, random_state=0), houses[1]
    model = ML_Error_MAR(df["price"], df[["rooms"]], w, align="index")
    north = pd.Series(df.index < 72, df.index)
    assert cross_validate(model, north.tolist()).equals(cross_validate(model, north.sort_index()))
