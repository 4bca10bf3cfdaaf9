"""Maps of the imputations, the smoothed values and the residuals."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._optional import require
from .._types import Array
from ._layers import Units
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
GREY = "0.85"
# A few wild residuals must not wash out the colours of the rest.
RESIDUAL_RANGE = np.array([-3.0, 3.0])


class Canvas:
    """The units that have a geometry, ready to be drawn on `axes`. `drawn` picks their rows."""

    def __init__(self, geometry: Any, ax: Any, count: int = 2) -> None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        self.drawn = np.isfinite(geometry.bounds.to_numpy()).all(axis=1)
        if not self.drawn.any():
            raise ValueError("gdf has nothing to draw: every geometry is missing or empty.")
        self._geometry = geometry[self.drawn].reset_index(drop=True)
        self._corners, self._aspect = _frame(self._geometry)
        self._size = width, height = np.ptp(self._corners, axis=0) * [1, self._aspect]
        self.axes = _new_axes(pyplot, height / width) if ax is None else panels(ax, count)

    @cached_property
    def units(self) -> Units:
        """The shapes at their size on the page, which the colour bars must have settled."""
        return Units(self._geometry, 72 * min(_inches(self.axes[0]) / self._size), self._aspect)

    def grey(self, panel: Any, rows: Array, label: str) -> None:
        """Fill some units with grey, and say in a key what they are."""
        from matplotlib.colors import ListedColormap, Normalize

        if rows.any():
            self.units.fill(
                panel, rows, np.zeros(len(rows)), ListedColormap([GREY]), Normalize(0, 1)
            )
            _key(panel, label, self.units.are_points, GREY, GREY)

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


def imputation_maps(
    imputed: pd.DataFrame, geometry: Any, name: str, ax: Any, when: str = ""
) -> Array:
    """Map the completed response with imputed units marked, and their standard deviations."""
    canvas = Canvas(geometry, ax)
    (left, right), rows = canvas.axes, imputed[canvas.drawn]
    mean, sd, known = (
        rows["mean"].to_numpy(),
        rows["sd"].to_numpy(),
        rows["mean"].notna().to_numpy(),
    )
    missing = rows["missing"].to_numpy() & known
    values = _colour_bar(left, mean[known], "viridis", name)
    spread = _colour_bar(right, sd[missing], "plasma", f"Standard deviation, in units of {name}")
    units = canvas.units
    units.fill(left, known, mean, values.cmap, values.norm)
    canvas.grey(right, known & ~missing, "Observed")
    if missing.any():
        units.fill(right, missing, sd, spread.cmap, spread.norm)
        if not units.are_dense:
            units.outline(left, missing)
            _key(left, "Imputed", units.are_points, "none", "black")
    return canvas.finish(f"Observed and imputed values{when}", "Uncertainty of the imputations")


def smoothed_maps(smoothed: pd.DataFrame, geometry: Any, name: str, title: str, ax: Any) -> Array:
    """Map every unit's value without noise, and its standard deviation."""
    canvas = Canvas(geometry, ax)
    columns = smoothed[["mean", "sd"]].to_numpy()[canvas.drawn].T
    known = np.isfinite(columns[0])
    styles = [("viridis", name), ("plasma", f"Standard deviation, in units of {name}")]
    scales = [
        _colour_bar(panel, values[known], *style)
        for panel, values, style in zip(canvas.axes, columns, styles, strict=True)
    ]
    for panel, values, scale in zip(canvas.axes, columns, scales, strict=True):
        canvas.units.fill(panel, known, values, scale.cmap, scale.norm)
    return canvas.finish(title, "Their uncertainty")


def residual_map(residuals: Array, geometry: Any, panel: Any, title: str) -> None:
    """Map standardised residuals on a scale that is even about zero, with the gaps in grey."""
    canvas = Canvas(geometry, panel, 1)
    values = residuals[canvas.drawn]
    scale = _colour_bar(panel, RESIDUAL_RANGE, "RdBu_r", "Standardised residual", "both")
    canvas.units.fill(panel, np.isfinite(values), values, scale.cmap, scale.norm)
    canvas.grey(panel, np.isnan(values), "Missing")
    canvas.finish(title)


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


def _colour_bar(
    panel: Any, values: Array, palette: str, label: str, extend: str = "neither"
) -> Any:
    """Put a colour bar below the panel, with room for a key between them, and return its scale."""
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    scale = ScalarMappable(
        Normalize(*(values.min(), values.max()) if len(values) else (0, 1)), palette
    )
    (across, up), share = _inches(panel), 0.8
    text = plain(label, max(int(72 * across / (LETTER * panel.xaxis.label.get_fontsize())), 1))
    below = BAR + BAR_THICKNESS * max(text.count("\n") - 1, 0)
    # Constrained layout makes room for the key by itself.
    automatic = panel.figure.get_constrained_layout()
    bar = panel.figure.colorbar(
        scale,
        ax=panel,
        orientation="horizontal",
        label=text,
        extend=extend,
        shrink=share,
        aspect=share * across / BAR_THICKNESS,
        fraction=min(below / up, 0.5),
        pad=0.02 if automatic else min(KEY / up, 0.25),
    )
    bar.ax.locator_params(axis="x", nbins=max(int(TICKS_PER_INCH * share * across), 2))
    bar.ax.set_visible(len(values) > 0)  # An unused bar still keeps the two maps level.
    return scale


def _key(panel: Any, label: str, points: bool, face: str, edge: str) -> None:
    """Explain a mark just below the map, where it covers nothing."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handle = (
        Line2D([], [], marker="o", linestyle="", markerfacecolor=face, markeredgecolor=edge)
        if points
        else Patch(facecolor=face, edgecolor=edge)
    )
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0.1}
    panel.legend([handle], [label], frameon=False, **place)
