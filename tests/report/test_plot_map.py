"""`plot_map` paints each unit in the colour of its own value, or refuses."""

import doctest
from itertools import combinations

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import colormaps, pyplot
from matplotlib.colors import Normalize

from pysal_semvb import InputWarning, Panel, Random, VB_Error_MAR, datasets, plot_map

IDS = pd.Index([f"{1001 + 2 * place:05}" for place in range(12)], name="fips")
RISING = np.linspace(0, 1, 12)
GREY, DARKER_GREY = [0.85] * 3, [0.65] * 3


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def squares(index=IDS, columns=4):
    y, x = np.divmod(np.arange(len(index)), columns)
    return geopandas.GeoDataFrame(geometry=shapely.box(x, y, x + 1, y + 1), index=index)


def rates(mean=10 + RISING, index=IDS, **others):
    columns = {"mean": mean, "sd": mean / 9, "lower": mean / 2, "upper": mean * 2, "reliable": True}
    return pd.DataFrame(columns | others, index)


def ratios(mean=2 ** (2 * RISING - 1), **others):
    return rates(mean, prob=0.2 + RISING / 2, **others)


def by_year(count):
    years = {2010 + step: rates(10 + step + RISING) for step in range(count)}
    return pd.concat(years, names=["year"])


def pixels(panel, gdf, reach=0):
    """Return the colours in a square of pixels about the middle of each shape."""
    panel.figure.canvas.draw()
    image = np.asarray(panel.figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    xy = panel.transData.transform(shapely.get_coordinates(gdf.centroid)).astype(int)
    patches = [image[y - reach : y + reach + 1, x - reach : x + reach + 1] for x, y in xy]
    return np.reshape(patches, (len(gdf), -1, 3))


def assert_painted(panel, gdf, places, cmap="viridis"):
    """Check that the shapes have the colours at these places in a palette, and grey for NaN."""
    expected = colormaps[cmap](np.asarray(places, float))[:, :3]
    expected[np.isnan(places)] = DARKER_GREY if cmap == "RdBu_r" else GREY
    np.testing.assert_allclose(pixels(panel, gdf)[:, 0], expected, atol=0.025)


def spread(values):
    return np.asarray((values - np.nanmin(values)) / (np.nanmax(values) - np.nanmin(values)))


def keys(figure):
    legends = filter(None, (each.get_legend() for each in figure.axes))
    return [text.get_text() for legend in legends for text in legend.get_texts()]


def ticks(panel):
    panel.figure.canvas.draw()
    return [text.get_text() for text in panel.figure.axes[-1].get_xticklabels()]


FRAMES = {
    "index": lambda gdf: gdf,
    "index of another name": lambda gdf: gdf.rename_axis("GEOID"),
    "bare shapes": lambda gdf: gdf.geometry.rename_axis(None),
    "column": lambda gdf: gdf.reset_index(),
    "numbers": lambda gdf: gdf.reset_index().astype({"fips": int}),
    "categories": lambda gdf: gdf.reset_index().astype({"fips": "category"}),
    "long": lambda gdf: pd.concat([gdf.assign(geometry=None), gdf, gdf]).reset_index(),
    "two levels": lambda gdf: pd.concat({"old": gdf, "young": gdf}, names=["age"]),
}


@pytest.mark.parametrize("frame", FRAMES)
def test_units_are_matched_by_label_and_nothing_is_changed(frame):
    table = rates().sample(frac=1, random_state=0)
    gdf = FRAMES[frame](squares().sample(frac=1, random_state=1))
    before = table.copy(), gdf.copy()
    axes = plot_map(table, gdf)
    assert isinstance(axes, np.ndarray) and axes.shape == (1,) and not keys(axes[0].figure)
    assert_painted(axes[0], squares(), RISING)
    assert table.equals(before[0]) and gdf.equals(before[1])


def test_a_subset_has_its_own_scale_and_a_superset_has_grey_units():
    gdf, table = squares(), rates()
    assert_painted(plot_map(table, gdf[4:])[0], gdf[4:], np.linspace(0, 1, 8))
    table = table.astype({"mean": "Float64"})[2:]
    table.loc[IDS[5], "mean"] = pd.NA
    places = np.where(np.isin(range(12), [0, 1, 5]), np.nan, (np.arange(12) - 2) / 9)
    (panel,) = plot_map(table, gdf)
    assert_painted(panel, gdf, places)
    assert keys(panel.figure) == ["No value"]
    (panel,) = plot_map(table, gdf, missing_kwds={"color": "lime"})
    np.testing.assert_array_equal((pixels(panel, gdf)[:, 0] == [0, 1, 0]).all(1), np.isnan(places))
    assert_painted(plot_map(table["sd"] * np.nan, gdf)[0], gdf, RISING * np.nan)


def test_labels_that_each_side_lacks_are_named():
    with pytest.warns(InputWarning, match="table has no '01001'.*gdf has no '01023'"):
        (panel,) = plot_map(rates()[1:], squares()[:-1])
    assert_painted(panel, squares()[:-1], np.r_[np.nan, np.linspace(0, 1, 10)])


def test_rows_that_kept_their_numbers_are_matched_by_them():
    gdf, table = squares(pd.RangeIndex(12)), pd.Series(RISING)
    assert_painted(plot_map(table, gdf[::-1])[0], gdf, RISING)
    assert_painted(plot_map(table, gdf[4:])[0], gdf[4:], np.linspace(0, 1, 8))


@pytest.mark.parametrize("swap", [False, True])
def test_panels_share_one_scale_whichever_level_is_the_unit(swap):
    table = by_year(3).drop((2010, IDS[4])).sample(frac=1, random_state=0)
    axes = plot_map(table.swaplevel() if swap else table, squares())
    assert [panel.get_title() for panel in axes] == ["year 2010", "year 2011", "year 2012"]
    assert len(axes[0].figure.axes) == 4 and keys(axes[0].figure) == ["No value"]
    places = (np.arange(3)[:, None] + RISING) / 3
    places[0, 4] = np.nan
    for panel, own in zip(axes, places, strict=True):
        assert_painted(panel, squares(), own)


def test_titles_keep_the_users_text_and_order():
    table = pd.concat({"$5 to $14": rates(), r"$15^\x$": rates()}).rename(columns={"sd": "$_$"})
    axes = plot_map(table, squares(), "$_$")
    axes[0].figure.canvas.draw()
    assert [panel.get_title() for panel in axes] == [r"\$5 to \$14", r"\$15^\x\$"]
    assert axes[0].figure.axes[-1].get_xlabel() == r"\$_\$"


def test_ratios_are_even_about_one_on_a_log_scale():
    gdf, mean = squares(), np.linspace(0.9, 1.9, 12)
    (panel,) = plot_map(ratios(mean), gdf)
    assert_painted(panel, gdf, 0.5 + np.log2(mean) / 2, "RdBu_r")
    assert ticks(panel) == ["0.5", "0.67", "1", "1.5", "2"]
    (panel,) = plot_map(ratios(mean), gdf, "upper")
    assert_painted(panel, gdf, 0.5 + np.log2(2 * mean) / 4, "RdBu_r")
    assert ticks(panel) == ["0.25", "0.5", "1", "2", "4"]
    mean[:2] = 0, np.nan
    places = np.r_[0, 0.5 + np.log2(mean[1:]) / 2]
    assert_painted(plot_map(ratios(mean), gdf)[0], gdf, places, "RdBu_r")
    assert_painted(plot_map(ratios(np.ones(12)), gdf)[0], gdf, np.full(12, 0.5), "RdBu_r")


def test_the_other_columns_of_ratios_are_no_ratios_and_probabilities_run_from_zero_to_one():
    gdf, table = squares(), ratios()
    assert_painted(plot_map(table, gdf, "sd")[0], gdf, spread(table["sd"]))
    assert_painted(plot_map(table, gdf, "prob")[0], gdf, table["prob"])
    assert_painted(plot_map(table["prob"].rename("exceedance"), gdf)[0], gdf, table["prob"])


def test_signed_values_are_even_about_zero_even_where_a_subset_has_one_sign():
    gdf, values = squares(), pd.Series(3 * RISING - 1, IDS)
    assert_painted(plot_map(values, gdf)[0], gdf, 0.5 + values / 4, "RdBu_r")
    assert_painted(plot_map(values, gdf[6:])[0], gdf[6:], 0.5 + values[6:] / 4, "RdBu_r")
    assert_painted(plot_map(values + 0.9, gdf)[0], gdf, RISING)


def test_one_wild_value_does_not_pale_a_large_map():
    gdf = squares(pd.RangeIndex(400), 20)
    values = pd.Series(np.r_[np.tile([-1, 0.5, 1], 133), 100])
    assert_painted(plot_map(values, gdf)[0], gdf, (0.5 + values / 2).clip(0, 1), "RdBu_r")


@pytest.mark.parametrize(
    ("style", "places", "cmap"),
    [
        ({"vmax": 4}, 0.25 + RISING / 2, "RdBu_r"),
        ({"vmin": 0.25, "cmap": "PuOr"}, 0.25 + RISING / 2, "PuOr"),
        ({"vmin": 0.5, "vmax": 4}, 0.25 + RISING / 2, "RdBu_r"),
        ({"vmin": 0}, 4**RISING / 4, "RdBu_r"),
        ({"vmin": 1}, (4**RISING / 2 - 1).clip(0), "viridis"),
        ({"norm": Normalize(0, 4)}, 4**RISING / 8, "RdBu_r"),
        ({"edgecolor": "white", "legend": False}, RISING, "RdBu_r"),
    ],
)
def test_geopandas_keywords_keep_the_middle_colour_at_one(style, places, cmap):
    assert_painted(plot_map(ratios(), squares(), **style)[0], squares(), places, cmap)


@pytest.mark.slow
def test_a_schemes_classes_diverge_from_one():
    bins = {"bins": [0.8, 1.25, 1.6]}
    (panel,) = plot_map(ratios(), squares(), scheme="UserDefined", classification_kwds=bins)
    places = 0.25 + np.searchsorted(bins["bins"], ratios()["mean"]) / 4
    assert_painted(panel, squares(), places, "RdBu_r")


@pytest.mark.parametrize("kind", ["polygons", "points", "large points"])
def test_unreliable_units_are_hatched_on_dark_and_pale_colours(kind):
    gdf = squares() if kind == "polygons" else squares().centroid
    style = {"markersize": 400} if kind == "large points" else {}
    reliable = pd.array([False, True, None, True] * 2 + [True, True, False, False], "boolean")
    table = rates(reliable=reliable)
    (panel,) = plot_map(table[::-1], gdf.sample(frac=1, random_state=0), **style)
    patches = pixels(panel, gdf, 2 if kind == "points" else 6)
    contrast = np.ptp(patches, axis=1).max(axis=1)
    assert np.flatnonzero(contrast > 0.3).tolist() == [0, 4, 10, 11]
    off_colour = np.abs(patches - colormaps["viridis"](RISING)[:, None, :3]).max(axis=2)
    assert (off_colour.min(axis=1) < 0.025).all()
    assert keys(panel.figure) == ["Unreliable estimate"]


def test_unreliable_lines_are_dashed():
    lines = squares().boundary
    (panel,) = plot_map(rates(reliable=RISING < 1), lines)
    (dashed,) = panel.collections[1].get_paths()
    np.testing.assert_array_equal(dashed.vertices, shapely.get_coordinates(lines.iloc[-1]))
    assert keys(panel.figure) == ["Unreliable estimate"]


LAYOUTS = {
    "new": lambda count: {},
    "sized": lambda count: {"figsize": (8, 6)},
    "no bar": lambda count: {"legend": False},
    "given": lambda count: {
        "ax": pyplot.subplots(1, count, figsize=(12, 4), layout="constrained")[1]
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("count", "columns"), [(1, 4), (2, 1), (6, 12), (10, 4)])
def test_nothing_overlaps_or_is_clipped(count, columns, layout):
    table = by_year(count)[1:].assign(reliable=False)
    axes = plot_map(table, squares(columns=columns), **LAYOUTS[layout](count))
    figure = axes[0].figure
    figure.canvas.draw()
    (key,) = filter(None, (each.get_legend() for each in figure.axes))
    bar = figure.axes[-1]
    assert bar.get_visible() == (layout != "no bar")
    parts = [key, *(panel.title for panel in axes), *axes]
    boxes = [part.get_window_extent() for part in parts]
    boxes += [bar.bbox, bar.xaxis.get_tightbbox()] if bar.get_visible() else []
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


NUMBERED = squares(pd.RangeIndex(12))
PAIRS = pd.MultiIndex.from_product([IDS, IDS])
REFUSED = {
    "other labels": (rates(index="x" + IDS), squares(), "do not match.*named 'fips'"),
    "case": (rates(index="x" + IDS), squares("X" + IDS), "differ only in case"),
    "no ids in gdf": (rates(), NUMBERED, "never matched by position.*named 'fips'"),
    "no ids in table": (rates(index=None), squares(), "never matched by position"),
    "ids among row numbers": (rates(), squares(pd.RangeIndex(2000)), "by position"),
    "off by one": (rates(index=pd.RangeIndex(1, 13)), NUMBERED, "by position"),
    "cut and reset": (rates(index=None), NUMBERED[4:].reset_index(), "by position"),
    "not units": (pd.Series(1.0, pd.Index([1, 2], name="age")), NUMBERED, "named 'age'"),
    "repeated rows": (by_year(2).droplevel("year"), squares(), "repeated in table.*aggregate"),
    "two shapes": (rates(), squares(IDS.repeat(2)), "different shapes.*dissolve"),
    "two spellings": (rates(), squares(pd.Index([*IDS, 1001])), "different shapes"),
    "blank label": (rates(index=IDS.where(RISING > 0)), squares(), "missing labels"),
    "three levels": (pd.concat({"a": by_year(2)}), squares(), "3 levels.*xs"),
    "many panels": (by_year(37), squares(), "'year' has 37 labels"),
    "two units": (pd.Series(1.0, PAIRS), squares(), "Both levels"),
    "no column": (rates().rename(columns={"mean": "Mean"}), squares(), "Did you mean 'Mean'"),
    "column twice": (rates()[["mean", "mean"]], squares(), "several columns"),
    "text": (rates().astype(str), squares(), "'mean' holds.*need numbers"),
    "text for reliable": (rates(reliable="no"), squares(), "True or False.*'no'"),
    "dict": ({"age": rates()}, squares(), "one of its tables.*'age'"),
    "array": (RISING, squares(), "not ndarray"),
    "empty": (rates()[:0], squares(), "table has no rows"),
    "no shapes": (rates(), rates(), "gdf must be"),
    "empty gdf": (rates(), squares()[:0], "gdf has no rows"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_mapped_is_refused_before_a_figure_is_made(case):
    (table, gdf, message), figures = REFUSED[case], pyplot.get_fignums()
    with pytest.raises((TypeError, ValueError), match=message):
        plot_map(table, gdf)
    assert pyplot.get_fignums() == figures


def test_column_and_ax_must_fit_the_table():
    with pytest.raises(ValueError, match="no column 'sd'"):
        plot_map(rates()["mean"], squares(), "sd")
    with pytest.raises(TypeError, match="one column"):
        plot_map(rates(), squares(), ["lower", "upper"])
    with pytest.raises(ValueError, match="has 2 panels"):
        plot_map(by_year(2), squares(), ax=pyplot.gca())


@pytest.mark.slow
def test_the_tables_of_a_fit_with_strata():
    term = Random("stratum", spatial=True)
    long, w = datasets.simulate(36, strata=4, beta=[9, 1], missing=0.1, random=term, seed=0)
    model = VB_Error_MAR.from_formula("y ~ x1", long, w, unit="unit", random=term)
    units, shuffled = long[:36], long.sample(frac=1, random_state=0)
    totals = model.aggregate("unit")
    assert_painted(plot_map(totals, shuffled)[0], units, spread(totals["mean"]))
    (effects,) = model.random_effects.values()
    largest = effects["mean"].abs().max()
    for stratum, panel in enumerate(plot_map(effects, shuffled, vmax=largest)):
        assert_painted(panel, units, 0.5 + effects["mean"][stratum] / largest / 2, "RdBu_r")
    for table in (model.smoothed, model.exceedance(9)):
        for gdf in (long, units, units.set_index("unit"), units.set_index("unit")[5:]):
            with pytest.raises(ValueError, match=r"model.rates\(\) or model.aggregate"):
                plot_map(table, gdf)
    with pytest.raises(ValueError, match=r"plot_map\(model.aggregate\(...\), gdf\)"):
        model.plot_imputed(long)


def test_the_maps_of_counts_by_strata_point_to_rates():
    long, w = datasets.simulate(
        36, strata=2, beta=[-4, 0.3], sigma2=0.1, missing=0.1, family="poisson", seed=0
    )
    model = VB_Error_MAR.from_formula(
        "y ~ x1", long, w, unit="unit", family="poisson", exposure="exposure"
    )
    with pytest.raises(ValueError, match=r"plot_map\(model.rates\(\), gdf\)"):
        model.plot_smoothed(long)


def test_a_panels_effects_and_the_tables_of_a_plain_fit(base):
    long, w = datasets.simulate(36, periods=3, beta=[9, 1], missing=0.1, seed=0)
    long["y"] += 9
    effects = VB_Error_MAR.from_formula(
        "y ~ x1", long, w, panel=Panel("unit", "period")
    ).unit_effects
    assert_painted(plot_map(effects, long)[0], long[:36], spread(effects["mean"]))
    gdf, chances = squares(base.imputed.index, 12), base.exceedance(12)
    assert_painted(plot_map(base.imputed, gdf, "sd")[0], gdf, spread(base.imputed["sd"]))
    assert_painted(plot_map(chances, gdf[::-1])[0], gdf, chances)


def test_the_docstrings_example():
    (example,) = doctest.DocTestFinder().find(plot_map, globs={})
    assert doctest.DocTestRunner().run(example) == (0, 5)
