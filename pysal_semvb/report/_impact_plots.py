"""The plot of a lag model's impacts."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._types import Array
from ._plots import COLOURS, panels, plain


def impact_intervals(
    impacts: pd.DataFrame, names: Sequence[str], point: str, name_y: str, level: float, ax: Any
) -> Array:
    """Draw each covariate's impacts as the column `point` within its interval, beside zero."""
    axes = panels(ax, len(names), (3.6, 2.2))
    for panel, name in zip(axes, names, strict=True):
        rows = impacts.xs(name, level="variable")
        places = range(len(rows))
        panel.axvline(0, color="0.3", linewidth=0.8)
        panel.hlines(places, rows["lower"], rows["upper"], color=COLOURS[0], linewidth=2)
        panel.plot(rows[point], places, "o", color=COLOURS[0])
        panel.set_yticks(places, rows.index.str.capitalize())
        label = plain(f"Change in {name_y} for one unit, with {level * 100:g}% interval", 36)
        panel.set(title=plain(name), xlabel=label, ylim=(len(rows) - 0.5, -0.5))
        panel.locator_params(axis="x", nbins=4)
    return axes
