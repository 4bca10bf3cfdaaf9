"""Maps of the imputations."""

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


def imputation_maps(imputed: pd.DataFrame, geometry: Any, name: str, ax: Any) -> Array:
    """Map the completed response with imputed units marked, and their standard deviations."""
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    from matplotlib.colors import ListedColormap, Normalize

    drawn = np.isfinite(geometry.bounds.to_numpy()).all(axis=1)
    if not drawn.any():
        raise ValueError("gdf has nothing to draw: every geometry is missing or empty.")
    geometry = geometry[drawn].reset_index(drop=True)
    missing, mean, sd = (imputed[column].to_numpy()[drawn] for column in ("missing", "mean", "sd"))
    corners, aspect = _frame(geometry)
    width, height = np.ptp(corners, axis=0) * [1, aspect]
    axes = _new_axes(pyplot, height / width) if ax is None else panels(ax, 2)
    left, right = axes

    values = _colour_bar(left, mean, "viridis", name)
    spread = _colour_bar(right, sd[missing], "plasma", f"Standard deviation, in units of {name}")
    across, up = _inches(left)
    units = Units(geometry, 72 * min(across / width, up / height), aspect)

    units.fill(left, np.ones(len(mean), bool), mean, values.cmap, values.norm)
    if not missing.all():
        units.fill(right, ~missing, np.zeros(len(sd)), ListedColormap([GREY]), Normalize(0, 1))
        _key(right, "Observed", units.are_points, GREY, GREY)
    if missing.any():
        units.fill(right, missing, sd, spread.cmap, spread.norm)
        if not units.are_dense:
            units.outline(left, missing)
            _key(left, "Imputed", units.are_points, "none", "black")

    titles = ("Observed and imputed values", "Uncertainty of the imputations")
    for panel, title in zip(axes, titles, strict=True):
        # A second line could run off the top of the caller's figure, so the letters shrink.
        text = panel.set_title(title)
        fitting = 72 * _inches(panel)[0] / (LETTER * max(map(len, titles)))
        text.set_fontsize(min(text.get_fontsize(), fitting))
        panel.update_datalim(corners)
        panel.use_sticky_edges = False
        panel.margins(0)
        panel.set_aspect(aspect)
        panel.set_axis_off()
    return axes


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


def _colour_bar(panel: Any, values: Array, palette: str, label: str) -> Any:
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
