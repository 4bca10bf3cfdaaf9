"""A map shows each unit's own value, in the units of its table, or refuses."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import pyplot
from matplotlib.colors import LogNorm

from pysal_semvb import ML_Error_MAR, Panel, VB_Error_MAR, datasets
from pysal_semvb.inputs.requests._geometry import Mapped
from pysal_semvb.report._maps import imputation_maps, smoothed_maps

MOVED = "have moved since the fit"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def data():
    gdf, w = datasets.simulate(64, beta=[1, 1], missing=0.2, seed=0)
    rng = np.random.default_rng(0)
    gdf = gdf[["y", "x1", "geometry"]].assign(
        pop=rng.integers(500, 6000, 64), zone=rng.choice(list("abc"), 64), size=np.exp(gdf["y"])
    )
    gdf["whole"] = gdf["y"].round(0) + 0.5
    return gdf.assign(n=rng.poisson(gdf["pop"] * np.exp(-5.5 + 0.3 * gdf["x1"]))), w


@pytest.fixture(scope="module")
def rates(data):
    gdf, w = data
    gdf = gdf.assign(n=gdf["n"].mask(gdf["y"].isna()))
    return VB_Error_MAR.from_formula("n ~ x1", gdf, w, family="poisson", exposure="pop")


def resorted(gdf, by="pop"):
    return gdf.sort_values(by).reset_index(drop=True)


def shown(panel):
    return panel.collections[0].get_array()


def from_formula(formula):
    return lambda gdf, w: ML_Error_MAR.from_formula(formula, pd.DataFrame(gdf), w)


FITS = {
    "formula": from_formula("y ~ x1"),
    "expressions": from_formula("np.log(size) ~ np.log(pop)"),
    "no covariate": from_formula("np.log(size) ~ 1"),
    "pickled": lambda *data: pickle.loads(pickle.dumps(from_formula("I(2 * y) ~ zone")(*data))),
    "columns": lambda gdf, w: ML_Error_MAR(gdf["y"], gdf[["x1"]], w),
    "renamed": lambda gdf, w: ML_Error_MAR(gdf["y"], gdf[["x1"]], w, name_y="a", name_x=["b"]),
    "arrays with ties": lambda gdf, w: ML_Error_MAR(gdf["whole"].to_numpy(), None, w),
    "arrays": lambda gdf, w: ML_Error_MAR(gdf["y"].to_numpy(), gdf[["x1"]].to_numpy(), w),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_frame_that_was_sorted_and_reset_is_refused(data, kind):
    gdf, model, figures = data[0], FITS[kind](*data), pyplot.get_fignums()
    first, second = gdf.dropna().drop_duplicates("whole").drop_duplicates("zone").index[:2]
    swapped = gdf.rename({first: second, second: first}).sort_index()
    for frame in (resorted(gdf), swapped):
        for plot in (model.plot_imputed, model.plot_residuals):
            with pytest.raises(ValueError, match=MOVED):
                plot(frame)
    assert pyplot.get_fignums() == figures
    np.testing.assert_array_equal(shown(model.plot_imputed(gdf)[0]), model.imputed["mean"])


def test_moved_rows_show_in_subsets_shapes_filled_gaps_and_other_plots(data, rates):
    gdf, w = data
    moved, arrays = resorted(gdf), FITS["arrays"](gdf, w)
    mean_only = ML_Error_MAR(gdf["y"], None, w)
    for plot, frame in [
        (rates.plot_smoothed, moved),
        (rates.plot_imputed, moved[moved["zone"] == "a"]),
        (rates.plot_imputed, moved.geometry),
        (arrays.plot_imputed, gdf.sort_values("pop")),
        (mean_only.plot_imputed, moved.fillna({"y": -999})),
        (mean_only.plot_imputed, moved.assign(y=moved["y"].astype(object).fillna("hidden"))),
    ]:
        with pytest.raises(ValueError, match=MOVED):
            plot(frame)
    with pytest.raises(ValueError, match="rows of against have moved"):
        mean_only.plot_residuals(against=moved["y"])


def test_a_frame_that_was_only_edited_or_kept_its_index_is_mapped(data):
    gdf, w = data
    model = ML_Error_MAR.from_formula("y ~ x1 + zone", gdf, w)
    for frame in (
        gdf.sort_values("pop"),
        gdf.assign(y=model.imputed["mean"], x1=gdf["x1"] + 1, zone="a"),
        gdf.assign(y=gdf["y"].round(), placebo=gdf["x1"].to_numpy()[::-1], pop=range(64)),
        gdf.assign(x1="text", notes=[[1]] * 64).astype({"zone": "category", "y": "Float64"}),
        gdf.set_geometry(gdf.translate(1, 0)),
        gdf.drop(columns=["y", "x1"]),
    ):
        np.testing.assert_array_equal(shown(model.plot_imputed(frame)[0]), model.imputed["mean"])


def test_a_panels_frames_are_matched_by_unit_or_refused():
    long, w = datasets.simulate(25, periods=3, beta=[1, 1], missing=0.1, seed=0)
    long["size"] = np.arange(75.0)
    model = ML_Error_MAR.from_formula("y ~ x1", long, w, panel=Panel("unit", "period"))
    moved, units = resorted(long, "x1"), long[long["period"] == 0].set_index("unit")
    for frame in (moved, units.sort_values("x1")):
        expected = model.imputed["mean"][long["period"] == 2]
        np.testing.assert_array_equal(shown(model.plot_imputed(frame, period=2)[0]), expected)
    for frame in (
        moved.drop(columns="unit"),
        resorted(units, "x1"),
        resorted(units, "x1").geometry,
    ):
        with pytest.raises(ValueError, match=MOVED):
            model.plot_imputed(frame, period=2)
    with pytest.raises(ValueError, match=MOVED):
        model.plot_residuals(moved, "size")
    assert len(model.plot_residuals(long.sort_values("x1"), "size")) == 3


def test_limits_norms_and_bins_are_in_the_units_of_smoothed(data, rates):
    gdf, means = data[0], rates.smoothed["mean"]
    left, right = rates.plot_smoothed(gdf, vmin=0.001, vmax=0.01)
    np.testing.assert_array_equal(shown(left), means)
    np.testing.assert_array_equal(shown(right), rates.smoothed["sd"])
    assert left.collections[0].get_clim() == (0.001, 0.01)
    layer = rates.plot_imputed(gdf, norm=LogNorm(0.001), vmax=0.01)[0].collections[0]
    np.testing.assert_allclose(layer.get_array(), rates.imputed["mean"] / gdf["pop"])
    assert layer.get_clim() == (0.001, 0.01)
    with pytest.raises(ValueError, match=r"from 2 down to.*units of the values"):
        rates.plot_smoothed(gdf, vmin=2)


@pytest.mark.slow
def test_a_scheme_keeps_the_limits(data, rates):
    def edges(**style):
        return rates.plot_smoothed(data[0], **style)[0].collections[0].norm.boundaries

    means = rates.smoothed["mean"]
    low, *bins, high = means.quantile([0.1, 0.4, 0.6, 0.9])
    own = {"scheme": "UserDefined", "classification_kwds": {"bins": bins}}
    np.testing.assert_allclose(edges(**own), [means.min(), *bins, means.max()])
    np.testing.assert_allclose(edges(**own, vmin=low, vmax=high), [low, *bins, high])
    middle = means[means <= high].median()
    np.testing.assert_allclose(
        edges(scheme="quantiles", k=2, vmax=high), [means.min(), middle, high]
    )


def test_each_tick_of_a_tiny_rate_has_its_own_exponent(data, rates):
    mapped = Mapped(data[0], np.arange(64), np.arange(64))
    figure = smoothed_maps(rates.smoothed / 1000, mapped, "n", "Rates", None)[0].figure
    figure.canvas.draw()
    for bar in figure.axes[2:]:
        labels = [float(each.get_text()) for each in bar.get_xticklabels()]
        np.testing.assert_allclose(labels, bar.get_xticks())


def test_without_a_legend_the_callers_axes_get_no_bar_and_keep_their_room(data, rates):
    for plot, count in [
        (rates.plot_imputed, 2),
        (rates.plot_smoothed, 2),
        (rates.plot_residuals, 3),
    ]:
        figure, axes = pyplot.subplots(1, count)
        before = [panel.get_position(original=True).bounds for panel in axes]
        plot(data[0], ax=axes, legend=False)
        assert figure.axes == list(axes)
        assert [panel.get_position(original=True).bounds for panel in axes] == before


def test_rows_that_lack_a_moment_are_shown_by_their_intervals():
    # Observed; whole; no sd; no mean either; no value at all.
    table = pd.DataFrame(
        {
            "mean": [1, 2, 3, np.nan, np.nan],
            "sd": [0, 1, np.nan, np.nan, np.nan],
            "lower": [1, 0, 1, 2, np.nan],
            "upper": [1, 4, 6, 9, np.nan],
            "missing": [False, True, True, True, True],
        }
    )
    points = geopandas.GeoSeries(shapely.points(range(5), 0))
    mapped = Mapped(points, np.arange(5), np.arange(5))

    def places(panel):
        return [layer.get_offsets()[:, 0].tolist() for layer in panel.collections]

    left, right = imputation_maps(table, mapped, "y", None)
    assert places(left) == [[3], [0, 1, 2], [1, 2, 3]] and places(right) == [[0], [1, 2, 3]]
    assert [text.get_text() for text in left.get_legend().get_texts()] == ["No mean", "Imputed"]
    assert right.collections[1].get_array().tolist() == [4, 5, 7]
    assert right.get_title() == "Width of the intervals"
    left, right = smoothed_maps(table.assign(mean=np.nan), mapped, "y", "Rates", None, vmin=2)
    assert places(left) == [[0, 1, 2, 3]] and shown(right).tolist() == [0, 4, 5, 7]
    right = smoothed_maps(table, Mapped(points, np.arange(2), np.arange(2)), "y", "Rates", None)[1]
    assert shown(right).tolist() == [0, 1] and right.get_title() == "Their uncertainty"
