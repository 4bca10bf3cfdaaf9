"""The panels on which every map is drawn, with their colour bars, keys and titles."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._optional import require
from .._types import Array
from ..inputs.options._geometry import Mapped
from ._colour_scales import COLOUR_KEYWORDS, bar_options, colour_scale, overflow
from ._layers import Shapes
from ._plots import panels, plain

# Lengths are in inches. These are the largest map of a new figure, beside or above the other.
SIDE_BY_SIDE, STACKED = (5.6, 6.2), (10.0, 4.0)
# Maps flatter than this are stacked. A narrow map's panel is still wide enough for its title.
FLAT, NARROWEST_PANEL, LOWEST_PANEL = 0.35, 3.0, 0.6
# Room for a title; for a key; for a colour bar with its ticks and label; and round the edges.
TITLE, KEY, BAR, BAR_THICKNESS, MARGIN = 0.45, 0.35, 0.85, 0.14, 0.2
PADDING = 0.02  # Round the data, as a part of its longer side, so that no marker is cut.
LETTER = 0.54  # The width of a letter, as a part of the font's size.
TICKS_PER_INCH = 1.3
# Below this, as rare events' rates are, matplotlib would print a shared exponent over the label.
TINY = 1e-4
GREY = "0.85"


class Layer(NamedTuple):
    """The (n,) values of one panel, NaN where it shows none, with their label and colours.

    `grey` has a mask of any other units to show, and their label.
    """

    values: Array
    label: str
    colours: Mapping[str, Any]
    grey: tuple[Array, str] | None = None


class Canvas:
    """The units that have a geometry, ready to be drawn on `axes`. They are the fit's `rows`.

    `style` has keywords of geopandas' plot.
    """

    def __init__(self, mapped: Mapped, ax: Any, style: Mapping[str, Any], count: int = 2) -> None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        geometry = mapped.gdf.geometry.iloc[mapped.picked]
        drawn = np.isfinite(geometry.bounds.to_numpy()).all(axis=1)
        if not drawn.any():
            raise ValueError("gdf has nothing to draw: every geometry is missing or empty.")
        self.rows, self._geometry = (
            mapped.rows[drawn],
            geometry[drawn].reset_index(drop=True),
        )
        self._corners, self._aspect = _frame(self._geometry)
        self._size = width, height = np.ptp(self._corners, axis=0) * [1, self._aspect]
        self._colours = {key: style[key] for key in COLOUR_KEYWORDS if style.get(key) is not None}
        self._look = {key: style[key] for key in style.keys() - {"figsize", *COLOUR_KEYWORDS}}
        if isinstance(name := self._look.get("markersize"), str):
            self._look["markersize"] = mapped.gdf[name]
        # A keyword with a value for each of the user's shapes follows them. A tuple is a colour.
        self._by_unit = {
            key: np.asarray(values)[mapped.picked[drawn]]
            for key, values in self._look.items()
            if not isinstance(values, tuple) and np.shape(values)[:1] == (len(mapped.gdf),)
        }
        self._marks: dict[Any, dict[str, Any]] = {}
        # The caller's layout gives up no room to a bar that is not wanted.
        self._has_bars = ax is None or self._colours.get("legend", True)
        if ax is None and "figsize" not in style:
            self.axes = _new_axes(pyplot, height / width)
        else:
            self.axes = panels(ax, count, figsize=style.get("figsize"))

    @cached_property
    def shapes(self) -> Shapes:
        """The shapes at their size on the page, which the colour bars must have settled."""
        return Shapes(self._geometry, 72 * min(_inches(self.axes[0]) / self._size), self._aspect)

    def shade(self, first: Layer, *others: Layer) -> None:
        """Colour each panel by its layer. The user's colours are for the first."""
        layers = [first._replace(colours={**first.colours, **self._colours}), *others]
        scales = [colour_scale(own.values[np.isfinite(own.values)], own.colours) for own in layers]
        if self._has_bars:
            for panel, layer, scale in zip(self.axes, layers, scales, strict=True):
                _colour_bar(panel, layer, scale)
        for panel, (values, _, colours, grey), scale in zip(self.axes, layers, scales, strict=True):
            known = np.isfinite(values)
            blank = ~known if grey is None else ~known & ~grey[0]
            if grey is not None:
                self.grey(panel, *grey)
            if not known.any():
                continue
            if "missing_kwds" in colours and blank.any():
                self._plot(panel, blank, **colours["missing_kwds"])
            if self._look:
                self._plot(panel, known, column=values[known], cmap=scale.cmap, norm=scale.norm)
            else:  # Many times faster than geopandas, and true to the colours of a dense map.
                self.shapes.fill(panel, known, values, scale.cmap, scale.norm)

    def _plot(self, panel: Any, rows: Array, **colours: Any) -> None:
        """Have geopandas draw some units."""
        look = self._look | {key: values[rows] for key, values in self._by_unit.items()}
        self._geometry[rows].to_frame().plot(ax=panel, **look | colours)

    def outline(self, panel: Any, rows: Array) -> None:
        """Draw a black line round some units, at the size that their markers have."""
        if self.shapes.are_points and "markersize" in self._look:
            self._plot(panel, rows, facecolor="none", edgecolor="black")
        else:
            self.shapes.outline(panel, rows)

    def grey(self, panel: Any, rows: Array, label: str) -> None:
        """Fill some units with grey, and say in a key what they are."""
        from matplotlib.colors import ListedColormap, Normalize

        if rows.any():
            self.shapes.fill(panel, rows, 0 * rows, ListedColormap([GREY]), Normalize(0, 1))
            self.key(panel, label, GREY, GREY)

    def key(self, panel: Any, label: str, face: str, edge: str) -> None:
        """Explain a mark, beside any others, just below the map, where it covers nothing."""
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch

        marks = self._marks.setdefault(panel, {})
        marks[label] = (
            Line2D([], [], marker="o", linestyle="", markerfacecolor=face, markeredgecolor=edge)
            if self.shapes.are_points
            else Patch(facecolor=face, edgecolor=edge)
        )
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0.1}
        panel.legend(marks.values(), marks.keys(), frameon=False, ncols=len(marks), **place)

    def finish(self, *titles: str) -> Array:
        """Give each panel its title and the map's frame, and return the axes."""
        for panel, title in zip(self.axes, titles, strict=True):
            # A second line could run off the top of the caller's figure, so the letters shrink.
            text = panel.set_title(plain(title))
            fitting = 72 * _inches(panel)[0] / (LETTER * max(map(len, titles)))
            text.set_fontsize(min(text.get_fontsize(), fitting))
            panel.update_datalim(self._corners)
            panel.use_sticky_edges = False
            panel.margins(0)
            panel.set_aspect(self._aspect)
            panel.set_axis_off()
        return self.axes


def _frame(geometry: Any) -> tuple[Array, float]:
    """Return the map's two corners, and how much longer a unit of y is drawn than one of x."""
    corners = geometry.total_bounds.reshape(2, 2)
    corners = corners + np.array([[-1], [1]]) * (PADDING * np.ptp(corners, axis=0).max() or 1)
    in_degrees = geometry.crs is not None and geometry.crs.is_geographic
    latitude = corners[:, 1].mean()
    return corners, 1 / np.cos(np.radians(latitude)) if in_degrees and abs(latitude) < 90 else 1.0


def _new_axes(pyplot: Any, shape: float) -> Array:
    """Lay out two panels by hand: matplotlib's layout engines clip the titles of fixed aspects."""
    stacked = shape < FLAT
    widest, tallest = STACKED if stacked else SIDE_BY_SIDE
    across = max(min(widest, tallest / shape), NARROWEST_PANEL)
    up = max(min(tallest, widest * shape), LOWEST_PANEL) + KEY + BAR
    rows, columns = (2, 1) if stacked else (1, 2)
    size = (columns * (across + 2 * MARGIN), rows * (up + TITLE))
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="none")
    side, top = MARGIN / size[0], 1 - TITLE / size[1]
    figure.subplots_adjust(side, 0, 1 - side, top, wspace=2 * MARGIN / across, hspace=TITLE / up)
    return np.ravel(axes)


def _inches(panel: Any) -> Array:
    """Return the size of the space that the panel has, before its aspect shrinks it."""
    box = panel.get_position(original=True).transformed(panel.figure.transSubfigure)
    return np.asarray(box.size / panel.figure.dpi)


def _colour_bar(panel: Any, layer: Layer, scale: Any) -> None:
    """Put a colour bar below the panel, with room for a key between them."""
    from matplotlib.ticker import MaxNLocator

    values = layer.values[np.isfinite(layer.values)]
    is_wanted = layer.colours.get("legend", True)
    options = bar_options(layer.colours.get("legend_kwds", {}) if is_wanted else {})
    label = options.get("label", layer.label)
    (across, up), share = _inches(panel), 0.8
    text = plain(label, max(int(72 * across / (LETTER * panel.xaxis.label.get_fontsize())), 1))
    below = BAR + BAR_THICKNESS * max(text.count("\n") - 1, 0)
    # Constrained layout makes room for the key by itself.
    automatic = panel.figure.get_constrained_layout()
    layout = {
        "orientation": "horizontal",
        "extend": overflow(values, scale),
        "shrink": share,
        "aspect": share * across / BAR_THICKNESS,
        "fraction": min(below / up, 0.5),
        "pad": 0.02 if automatic else min(KEY / up, 0.25),
    }
    if "location" in options or options.get("orientation") == "vertical":
        layout = {"extend": layout["extend"]}
    if max(abs(scale.norm.vmin), abs(scale.norm.vmax)) < TINY:
        layout["format"] = "%.3g"
    bar = panel.figure.colorbar(scale, ax=panel, **{**layout, **options, "label": text})
    if isinstance(bar.locator, MaxNLocator):
        bar.locator.set_params(nbins=max(int(TICKS_PER_INCH * share * across), 2))
    # An unused bar still keeps the two maps level.
    bar.ax.set_visible(len(values) > 0 and is_wanted)
