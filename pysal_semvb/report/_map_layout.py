"""Lays out new figures of maps by hand: matplotlib's engines clip the titles of fixed aspects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array

# Lengths are in inches. These are the largest map of a new figure, beside or above the other.
SIDE_BY_SIDE, STACKED = (5.6, 6.2), (10.0, 4.0)
# Maps flatter than this are stacked. A narrow map's panel is still wide enough for its title.
FLAT, NARROWEST_PANEL, LOWEST_PANEL = 0.35, 3.0, 0.6
# Room for a title; for a key; for a colour bar with its ticks and label; and round the edges.
TITLE, KEY, BAR, BAR_THICKNESS, MARGIN = 0.45, 0.35, 0.85, 0.14, 0.2
# A grid's maps together fit this page, and none is larger than a single map needs to be.
PAGE, LARGEST_MAP = (12.0, 9.0), (9.0, 6.2)
# A grid has less room between its maps, which have no keys, and is as wide as its one key.
GUTTER, NARROWEST_GRID = 0.15, 4.0
NARROWEST_IN_GRID = 1.2  # A narrow map's panel still holds a short title.
# A grid without holes is worth maps that are this much smaller, for each hole.
COST_OF_A_HOLE = 0.07


def pair_axes(pyplot: Any, shape: float) -> Array:
    """Return two panels, with room for a bar each, for maps `shape` times as tall as wide."""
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


def grid_axes(pyplot: Any, shape: float, count: int, figsize: Any) -> Array:
    """Return `count` panels, with room for one bar, in the grid that makes the maps largest."""
    width, height = PAGE if figsize is None else figsize
    columns = np.arange(count, 0, -1)
    rows = -(-count // columns)
    widths = np.minimum(width / columns - GUTTER, ((height - KEY - BAR) / rows - TITLE) / shape)
    widths = np.minimum(widths, min(LARGEST_MAP[0], LARGEST_MAP[1] / shape))
    best = np.argmax(widths * (1 - COST_OF_A_HOLE * (rows * columns - count)))
    rows, columns, across = rows[best], columns[best], widths[best]
    if figsize is None:
        width = max(columns * (max(across, NARROWEST_IN_GRID) + GUTTER), NARROWEST_GRID)
        height = rows * (max(across * shape, LOWEST_PANEL) + TITLE) + KEY + BAR
    figure = pyplot.figure(figsize=(width, height), layout="none")
    # The bar takes its room from the panels later, and the gaps between them shrink with them.
    up = max((height - KEY - BAR) / rows - TITLE, TITLE)
    side = GUTTER / 2 / width
    grid = figure.add_gridspec(
        rows,
        columns,
        left=side,
        right=1 - side,
        bottom=0,
        top=1 - min(TITLE / height, 0.5),
        wspace=GUTTER * columns / width,
        hspace=TITLE / up,
    )
    return np.array([figure.add_subplot(grid[place]) for place in range(count)])


def inches(axes: Sequence[Any] | Array) -> Array:
    """Return the size of the space that the panels have, before their aspect shrinks them."""
    from matplotlib.transforms import Bbox

    figure = axes[0].figure
    box = Bbox.union([panel.get_position(original=True) for panel in axes])
    return np.asarray(box.transformed(figure.transSubfigure).size / figure.dpi)
