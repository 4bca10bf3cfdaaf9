"""The panels on which every map is drawn, with their colour bars, keys and titles."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._optional import require
from .._types import Array
from ..inputs.requests._geometry import Mapped
from ._colour_scales import COLOUR_KEYWORDS, bar_options, colour_scale, overflow
from ._layers import Shapes
from ._map_layout import BAR, BAR_THICKNESS, KEY, grid_axes, inches, pair_axes
from ._plots import panels, plain

PADDING = 0.02  # Round the data, as a part of its longer side, so that no marker is cut.
LETTER = 0.54  # The width of a letter, as a part of the font's size.
TICKS_PER_INCH = 1.3
# Below this, as rare events' rates are, matplotlib would print a shared exponent over the label.
TINY = 1e-4
GREY = "0.85"
# In inches. A bar under many panels is no easier to read for being longer.
LONGEST_SHARED_BAR = 5.0
# Where a key lies: below a map, or above the colour bar that several share.
BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0.1}
ABOVE = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.1}
# With any of these keywords, the shapes' edges are the user's to draw.
OWN_BORDERS = {
    "edgecolor",
    "edgecolors",
    "ec",
    "linewidth",
    "linewidths",
    "lw",
    "markersize",
    "marker",
}


class Layer(NamedTuple):
    """The (n,) values of one panel, NaN where it shows none, with their label and colours.

    Panels on one scale have a row of values each. `grey` has a mask of any other units to
    show, and their label.
    """

    values: Array
    label: str
    colours: Mapping[str, Any]
    grey: tuple[Array, str] | None = None


class Canvas:
    """The units that have a geometry, ready to be drawn on `axes`. They are the fit's `rows`.

    `style` has keywords of geopandas' plot. A new figure has a pair of maps with a bar each, or
    a grid of `count` maps that will be `alike` in their scale.
    """

    def __init__(
        self,
        mapped: Mapped,
        ax: Any,
        style: Mapping[str, Any],
        count: int = 2,
        *,
        alike: bool = False,
    ) -> None:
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
        self._shared_key: tuple[Any, dict[str, Any]] | None = None
        if ax is None and alike:
            self.axes = grid_axes(pyplot, height / width, count, style.get("figsize"))
        elif ax is None and "figsize" not in style:
            self.axes = pair_axes(pyplot, height / width)
        else:
            self.axes = panels(ax, count, figsize=style.get("figsize"))

    @cached_property
    def shapes(self) -> Shapes:
        """The shapes at their size on the page, which the colour bars must have settled."""
        return Shapes(self._geometry, 72 * min(inches(self.axes[:1]) / self._size), self._aspect)

    def shade(self, first: Layer, *others: Layer) -> None:
        """Colour each panel by its layer. The user's colours are for the first."""
        layers = [first._replace(colours={**first.colours, **self._colours}), *others]
        scales = [colour_scale(own.values[np.isfinite(own.values)], own.colours) for own in layers]
        if self._has_bars:
            for panel, layer, scale in zip(self.axes, layers, scales, strict=True):
                _colour_bar([panel], layer, scale)
        for panel, layer, scale in zip(self.axes, layers, scales, strict=True):
            self._fill(panel, layer, scale)

    def shade_alike(self, layer: Layer) -> Any:
        """Colour each panel by its row of the values, with one key, and return their scale."""
        scale = colour_scale(layer.values[np.isfinite(layer.values)], layer.colours)
        bar = _colour_bar(self.axes, layer, scale) if self._has_bars else None
        if len(self.axes) > 1:
            is_below = bar is not None and bar.ax.get_visible() and bar.orientation == "horizontal"
            self._shared_key = (bar.ax, ABOVE) if bar and is_below else _below_all(self.axes)
        for panel, values in zip(self.axes, layer.values, strict=True):
            self._fill(panel, layer._replace(values=values), scale)
        return scale

    def _fill(self, panel: Any, layer: Layer, scale: Any) -> None:
        values, _, colours, grey = layer
        known = np.isfinite(values)
        blank = ~known if grey is None else ~known & ~grey[0]
        if grey is not None:
            self.grey(panel, *grey)
        if "missing_kwds" in colours and blank.any():
            self._plot(panel, blank, **colours["missing_kwds"])
        if not known.any():
            return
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

    def border(self, panel: Any) -> None:
        """Draw faint borders, unless the user styles the shapes: a pale unit would be lost."""
        if not self._look.keys() & OWN_BORDERS:
            self.shapes.border(panel)

    def hatch(self, panel: Any, rows: Array, colours: Array, label: str) -> None:
        """Hatch some units, which have these RGBA `colours`, and say in a key what they are."""
        if rows.any():
            sizes = self._by_unit.get("markersize", self._look.get("markersize"))
            self.shapes.hatch(panel, rows, colours, sizes)
            self._explain(panel, label, self.shapes.hatch_sample())

    def grey(self, panel: Any, rows: Array, label: str, grey: str = GREY) -> None:
        """Fill some units with grey, and say in a key what they are."""
        from matplotlib.colors import ListedColormap, Normalize

        if rows.any():
            self.shapes.fill(panel, rows, 0 * rows, ListedColormap([grey]), Normalize(0, 1))
            self.key(panel, label, grey, grey)

    def key(self, panel: Any, label: str, face: str, edge: str) -> None:
        """Explain a plain mark."""
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch

        mark = (
            Line2D([], [], marker="o", linestyle="", markerfacecolor=face, markeredgecolor=edge)
            if self.shapes.are_points
            else Patch(facecolor=face, edgecolor=edge)
        )
        self._explain(panel, label, mark)

    def _explain(self, panel: Any, label: str, mark: Any) -> None:
        """Put a mark in the key, beside any others, below the maps, where it covers nothing."""
        host, place = self._shared_key or (panel, BELOW)
        marks = self._marks.setdefault(host, {})
        marks[label] = mark
        host.legend(marks.values(), marks.keys(), frameon=False, ncols=len(marks), **place)

    def finish(self, *titles: str) -> Array:
        """Give each panel its title and the map's frame, and return the axes."""
        for panel, title in zip(self.axes, titles, strict=True):
            # A second line could run off the top of the caller's figure, so the letters shrink.
            text = panel.set_title(plain(title))
            fitting = 72 * inches([panel])[0] / (LETTER * max(1, *map(len, titles)))
            text.set_fontsize(min(text.get_fontsize(), fitting))
            panel.update_datalim(self._corners)
            panel.use_sticky_edges = False
            panel.margins(0)
            panel.set_aspect(self._aspect)
            panel.set_axis_off()
        return self.axes


def _below_all(axes: Array) -> tuple[Any, dict[str, Any]]:
    """Return the last panel, and the place for its key that is midway along the whole grid."""
    from matplotlib.transforms import Bbox, blended_transform_factory

    last, box = axes[-1], Bbox.union([panel.get_position(original=True) for panel in axes])
    mixed = blended_transform_factory(last.figure.transSubfigure, last.transAxes)
    return last, {**BELOW, "bbox_to_anchor": (box.intervalx.mean(), 0), "bbox_transform": mixed}


def _frame(geometry: Any) -> tuple[Array, float]:
    """Return the map's two corners, and how much longer a unit of y is drawn than one of x."""
    corners = geometry.total_bounds.reshape(2, 2)
    corners = corners + np.array([[-1], [1]]) * (PADDING * np.ptp(corners, axis=0).max() or 1)
    in_degrees = geometry.crs is not None and geometry.crs.is_geographic
    latitude = corners[:, 1].mean()
    return corners, 1 / np.cos(np.radians(latitude)) if in_degrees and abs(latitude) < 90 else 1.0


def _colour_bar(axes: Sequence[Any] | Array, layer: Layer, scale: Any) -> Any:
    """Put a colour bar below the panels, with room for a key between them, and return it."""
    from matplotlib.ticker import MaxNLocator

    values = layer.values[np.isfinite(layer.values)]
    is_wanted = layer.colours.get("legend", True)
    options = bar_options(layer.colours.get("legend_kwds", {}) if is_wanted else {})
    label = options.get("label", layer.label)
    panel, (across, up) = axes[0], inches(axes)
    share = 0.8 if len(axes) == 1 else min(0.8, LONGEST_SHARED_BAR / across)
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
    layout |= layer.colours.get("bar", {})
    # Only a bar with a single parent joins its grid, as tight_layout needs.
    parents = panel if len(axes) == 1 else list(axes)
    bar = panel.figure.colorbar(scale, ax=parents, **{**layout, **options, "label": text})
    if "bar" in layer.colours:
        bar.minorticks_off()
    if isinstance(bar.locator, MaxNLocator):
        bar.locator.set_params(nbins=max(int(TICKS_PER_INCH * share * across), 2))
    # An unused bar still keeps the two maps level.
    bar.ax.set_visible(len(values) > 0 and is_wanted)
    return bar
