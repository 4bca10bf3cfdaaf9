"""Maps of the imputations."""

from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ._plots import panels, plain


def imputation_maps(imputed: pd.DataFrame, geometry: Any, name: str, ax: Any) -> Array:
    """Map the completed response with imputed units marked, and their standard deviations."""
    left, bottom, right, top = geometry.total_bounds
    shape = np.clip((top - bottom) / max(right - left, 1e-12), 0.5, 1.2)
    axes = panels(ax, 2, (6.0, 5.2 * shape + 1.6))
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    missing = imputed["missing"].to_numpy()
    frame = geometry.to_frame("geometry").assign(
        mean=imputed["mean"].to_numpy(), sd=imputed["sd"].to_numpy()
    )
    points = bool(geometry.geom_type.isin(["Point", "MultiPoint"]).all())
    size = {"markersize": float(np.clip(40_000 / len(frame), 2, 60))} if points else {}
    edge = float(np.clip(25 / np.sqrt(max(missing.sum(), 1) + 400), 0.2, 1.0))
    edge = min(edge, size["markersize"] / 60) if points else edge

    def colour(rows: Any, column: str, panel: Any, palette: str, label: str) -> None:
        bar = {"label": plain(label, 60), "orientation": "horizontal", "shrink": 0.7, "pad": 0.02}
        rows.plot(
            column=column, ax=panel, cmap=palette, legend=True, legend_kwds=bar, linewidth=0, **size
        )

    colour(frame, "mean", axes[0], "viridis", name)
    if not missing.all():
        frame[~missing].plot(ax=axes[1], color="0.85", linewidth=0, **size)
    if missing.any():
        frame[missing].plot(ax=axes[0], facecolor="none", edgecolor="black", linewidth=edge, **size)
        colour(frame[missing], "sd", axes[1], "plasma", f"Standard deviation, in units of {name}")
    keys: tuple[dict[str, Any], ...] = (
        {"facecolor": "none", "edgecolor": "black"},
        {"facecolor": "0.85", "edgecolor": "0.85"},
    )
    titles = ("Observed and imputed values", "Uncertainty of the imputations")
    for panel, key, label, title in zip(axes, keys, ("Imputed", "Observed"), titles, strict=True):
        marker = {f"marker{part}": value for part, value in key.items()}
        handle = Line2D([], [], marker="o", linestyle="", **marker) if points else Patch(**key)
        panel.legend([handle], [label], loc="lower left", frameon=False)
        panel.set_title(title)
        panel.set_axis_off()
    return axes
