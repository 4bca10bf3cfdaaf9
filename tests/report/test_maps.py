from itertools import combinations

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import colormaps, pyplot
from matplotlib.colors import LogNorm

from pysal_semvb import InputWarning, VB_Error_MAR, datasets
from pysal_semvb.inputs.requests._geometry import Mapped
from pysal_semvb.report._maps import imputation_maps


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_maps_of_points_follow_the_index(base):
    points = geopandas.GeoSeries(geopandas.points_from_xy(np.arange(144), np.zeros(144)))
    values, spread = base.plot_imputed(points.sample(frac=1, random_state=0))
    order = values.collections[0].get_offsets()[:, 0].astype(int)
    np.testing.assert_allclose(values.collections[0].get_array(), base.imputed["mean"][order])
    assert (
        values.collections[1].get_offsets()[:, 0].tolist() == np.flatnonzero(base.missing).tolist()
    )
    np.testing.assert_allclose(spread.collections[1].get_array(), base.imputed["sd"][base.missing])


def test_a_subset_is_matched_by_index_and_has_its_own_scale(base, houses):
    points = lattice(144, 1)
    some = points[40:70].sample(frac=1, random_state=0)
    noisy = VB_Error_MAR(houses[0]["price"], None, houses[1], se=0.5)
    for axes, table in [
        (base.plot_imputed(some), base.imputed),
        (noisy.plot_smoothed(some), noisy.smoothed),
    ]:
        layer, expected = axes[0].collections[0], table["mean"][40:70]
        assert layer.get_offsets()[:, 0].tolist() == [*range(40, 70)]
        np.testing.assert_allclose(layer.get_array(), expected)
        assert layer.get_clim() == (expected.min(), expected.max())
    seen = base.plot_residuals(some)[2].collections[0].get_offsets()[:, 0]
    assert seen.tolist() == [unit for unit in range(40, 70) if not base.missing[unit]]


def test_a_subset_that_may_show_other_units_values_is_refused_or_warned_of(base, houses):
    points = lattice(144, 1)
    with pytest.warns(InputWarning, match="index was reset"):
        base.plot_imputed(points[40:70].reset_index(drop=True))
    for labels in ([3, 4, 200], [3, 4, 4]):
        with pytest.raises(ValueError, match=r"3 rows for 144 units.*labels"):
            base.plot_imputed(points[:3].set_axis(labels))
    with pytest.raises(ValueError, match="data without one"):
        VB_Error_MAR(houses[0]["price"].to_numpy(), None, houses[1]).plot_imputed(points[1:])


@pytest.mark.parametrize("shapes", [{}, {"edgecolor": "white", "linewidth": 0.1}])
def test_colours_follow_geopandas_keywords(base, shapes):
    squares, values = lattice(12, 12, squares=True), base.imputed["mean"].to_numpy()
    xy = shapely.get_coordinates(squares.centroid)
    left, right = base.plot_imputed(squares, cmap="Reds", vmin=10, vmax=15, **shapes)
    left.figure.canvas.draw()
    expected = colormaps["Reds"](np.clip((values - 10) / 5, 0, 1))[:, :3]
    np.testing.assert_allclose(colours_at(left, xy), expected, atol=0.01)
    assert right.collections[1].cmap.name == "plasma"
    if shapes:
        for layer in (left.collections[0], right.collections[1]):
            assert layer.get_edgecolor()[0].tolist() == [1, 1, 1, 1]


@pytest.mark.slow
def test_a_scheme_a_norm_and_the_key(base):
    squares, values = lattice(12, 12, squares=True), base.imputed["mean"]
    left, _ = base.plot_imputed(
        squares, scheme="quantiles", k=4, legend_kwds={"label": "$ a head"}, figsize=(9, 5)
    )
    left.figure.canvas.draw()
    expected = colormaps["viridis"](pd.qcut(values, 4, labels=False) / 3)[:, :3]
    found = colours_at(left, shapely.get_coordinates(squares.centroid))
    np.testing.assert_allclose(found, expected, atol=0.01)
    assert left.figure.axes[2].get_xlabel() == r"\$ a head"
    assert left.figure.get_size_inches().tolist() == [9, 5]

    norm = LogNorm()
    left, _ = base.plot_imputed(squares, norm=norm, legend=False)
    assert isinstance(left.collections[0].norm, LogNorm) and norm.vmin is None
    assert not left.figure.axes[2].get_visible()
    assert base.plot_residuals(squares, cmap="PuOr")[2].collections[0].cmap.name == "PuOr"
    with pytest.raises(TypeError, match="Pass gdf"):
        base.plot_residuals(cmap="PuOr")
    with pytest.raises(AttributeError, match="colour_map"):
        base.plot_imputed(squares, colour_map="Reds")


def test_a_style_for_each_unit_follows_its_shape_in_any_order(base):
    points = lattice(144, 1)[20:].sample(frac=1, random_state=0)
    sizes = 1 + points.x
    points.iloc[5] = None
    left, right = base.plot_imputed(points, markersize=sizes)
    residuals = base.plot_residuals(points, markersize=sizes.to_numpy())[2]
    named = base.plot_imputed(points.to_frame().assign(pop=sizes), markersize="pop")[0]
    for layer in (
        left.collections[1],
        right.collections[1],
        *(each.collections[0] for each in (left, residuals, named)),
    ):
        np.testing.assert_allclose(layer.get_sizes(), 1 + layer.get_offsets()[:, 0])


def test_a_legends_keywords_reach_the_bar_or_are_refused_and_gaps_take_their_own_style(base):
    squares = lattice(12, 12, squares=True)
    key = {"title": "Price", "fmt": "{:.0f}k"}
    figure = base.plot_imputed(squares, scheme="quantiles", legend_kwds=key)[0].figure
    figure.canvas.draw()
    assert figure.axes[2].get_xlabel() == "Price"
    assert all(each.get_text().endswith("k") for each in figure.axes[2].get_xticklabels())
    for pattern in ("%.1f", "{x:.1f}"):
        key = {"fmt": pattern, "location": "right"}
        bar = base.plot_imputed(squares, legend_kwds=key)[0].figure.axes[2]
        assert bar.yaxis.get_major_formatter()(2, 0) == "2.0"
    base.plot_imputed(squares, legend=False, legend_kwds={"loc": "best"})
    with pytest.raises(TypeError, match="always a colour bar, which takes no 'loc'"):
        base.plot_imputed(squares, legend_kwds={"loc": "lower left"})
    panel = base.plot_residuals(squares, missing_kwds={"color": "lime"})[2]
    panel.figure.canvas.draw()
    found = colours_at(panel, shapely.get_coordinates(squares.centroid))
    np.testing.assert_array_equal((found == [0, 1, 0]).all(axis=1), base.missing)
    with pytest.raises(ValueError, match="only some of the fit's rows"):
        base.plot_residuals(squares.to_frame().assign(size=1.0)[10:], against="size")


def test_maps_of_a_fit_to_arrays_go_by_position(houses):
    model = VB_Error_MAR(houses[0]["price"].to_numpy(), None, houses[1])
    points = geopandas.GeoSeries(
        geopandas.points_from_xy(np.arange(144), np.zeros(144)), np.arange(144)[::-1]
    )
    marked = model.plot_imputed(points)[0].collections[1]
    assert marked.get_offsets()[:, 0].tolist() == np.flatnonzero(model.missing).tolist()


def test_maps_of_polygons():
    gdf, w = datasets.load_boston()
    axes = pyplot.subplots(1, 2)[1]
    found = VB_Error_MAR(gdf["median"], gdf[["RM"]], w).plot_imputed(gdf, ax=axes)
    assert list(found) == list(axes) and len(axes[0].collections[1].get_paths()) >= 17
    assert axes[0].get_legend().get_texts()[0].get_text() == "Imputed"


def lattice(columns, rows, squares=False):
    x, y = np.indices((columns, rows)).reshape(2, -1)
    shapes = shapely.box(x - 0.5, y - 0.5, x + 0.5, y + 0.5) if squares else shapely.points(x, y)
    return geopandas.GeoSeries(shapes)


def draw(geometry, missing=None, ax=None):
    """Map values that rise from 0 to 1 along the rows, and return the axes once drawn."""
    n = len(geometry)
    missing = np.random.default_rng(0).random(n) < 0.3 if missing is None else missing
    mean = np.linspace(0, 1, n)
    table = pd.DataFrame({"mean": mean, "sd": missing * (1 + mean), "missing": missing})
    table["lower"], table["upper"] = mean - table["sd"], mean + table["sd"]
    mapped = Mapped(geometry, np.arange(n), np.arange(n))
    axes = imputation_maps(table, mapped, "np.log(median household income)", ax)
    axes[0].figure.canvas.draw()
    return axes


def colours_at(panel, xy):
    pixels = np.asarray(panel.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    across, up = panel.transData.transform(xy).astype(int).T
    return pixels[up, across]


@pytest.mark.parametrize("gaps", ["scattered", "a hole"])
def test_imputed_cells_of_a_large_lattice_keep_their_colour(gaps):
    points = lattice(500, 300)
    xy = shapely.get_coordinates(points)
    hole = np.hypot(*(xy - 150).T) < 80
    values, _ = draw(points, hole if gaps == "a hole" else None)
    expected = colormaps["viridis"](np.linspace(0, 1, len(xy)))[:, :3]
    assert np.abs(colours_at(values, xy[hole]) - expected[hole]).max() < 0.03


def test_small_polygons_keep_their_colour():
    squares = lattice(500, 12, squares=True)
    xy = shapely.get_coordinates(squares.centroid)
    inner = ((xy > 1) & (xy < xy.max(axis=0) - 1)).all(axis=1)
    expected = colormaps["viridis"](np.linspace(0, 1, len(xy)))[inner, :3]
    assert np.abs(colours_at(draw(squares)[0], xy[inner]) - expected).max() < 0.03


AXES = {
    "new": lambda: None,
    "given": lambda: pyplot.subplots(1, 2, figsize=(8, 3))[1],
    "constrained": lambda: pyplot.subplots(1, 2, layout="constrained", sharex=True, sharey=True)[1],
}


@pytest.mark.parametrize("axes", AXES)
@pytest.mark.parametrize("shape", [(12, 12), (2, 72), (72, 2)])
def test_keys_cover_nothing_and_no_text_is_clipped(shape, axes):
    maps = draw(lattice(*shape, squares=True), ax=AXES[axes]())
    figure = maps[0].figure
    bars = [bar.get_tightbbox() for bar in figure.axes[2:]]
    keys = [panel.get_legend().get_window_extent() for panel in maps]
    titles = [panel.title.get_window_extent() for panel in maps]
    for box in bars + keys + titles:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    everything = [*bars, *keys, *titles, *(panel.bbox for panel in maps)]
    assert not any(one.overlaps(other) for one, other in combinations(everything, 2))


def test_the_caller_may_still_tighten_the_layout():
    values, _ = draw(lattice(12, 12, squares=True))
    values.figure.tight_layout()
    assert not values.get_legend().get_window_extent().overlaps(values.bbox)


@pytest.mark.parametrize("absent", [None, shapely.Polygon()])
@pytest.mark.parametrize("squares", [True, False])
def test_units_without_a_geometry_are_left_out(base, absent, squares):
    shapes = lattice(12, 12, squares)
    shapes[base.missing] = absent
    values, spread = base.plot_imputed(shapes)
    values.figure.canvas.draw()
    (layer,) = values.collections
    np.testing.assert_array_equal(layer.get_array(), base.imputed["mean"][~base.missing])
    np.testing.assert_allclose(values.bbox.size, spread.bbox.size)
    shapes[:] = absent
    with pytest.raises(ValueError, match="nothing to draw"):
        base.plot_imputed(shapes)


def test_holes_parts_lines_and_points_on_one_map():
    ring = shapely.Polygon(shapely.box(0, 0, 3, 3).exterior, [shapely.box(1, 1, 2, 2).exterior])
    pair = shapely.MultiPolygon([shapely.box(4, 0, 5, 1), shapely.box(4, 2, 5, 3)])
    mixed = shapely.GeometryCollection([shapely.Point(6, 1), shapely.LineString([(7, 0), (7, 3)])])
    values, _ = draw(geopandas.GeoSeries([ring, pair, mixed]), np.array([False, True, True]))
    found = colours_at(values, [(0.5, 0.5), (4.5, 0.5), (4.5, 2.5), (6, 1), (7, 1), (1.5, 1.5)])
    expected = [*colormaps["viridis"]([0, 0.5, 0.5, 1, 1])[:, :3], (1, 1, 1)]
    np.testing.assert_allclose(found, expected, atol=0.01)
