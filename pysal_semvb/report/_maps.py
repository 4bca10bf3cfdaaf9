"""Maps of the imputations, the smoothed values and the residuals."""

from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ..inputs.requests._geometry import Mapped
from ._canvas import Canvas, Layer

# A few wild residuals must not wash out the colours of the rest.
LARGEST_RESIDUAL = 3.0


def imputation_maps(
    imputed: pd.DataFrame, mapped: Mapped, name: str, ax: Any, **style: Any
) -> Array:
    """Map the completed response with imputed units marked, and their uncertainty."""
    canvas = Canvas(mapped, ax, style)
    left, rows = canvas.axes[0], imputed.iloc[canvas.rows]
    known = rows["lower"].notna().to_numpy()
    missing = rows["missing"].to_numpy() & known
    values, spread, other_title = _layers(rows, missing, name)
    canvas.shade(values, spread._replace(grey=(known & ~missing, "Observed")))
    if missing.any() and not canvas.shapes.are_dense:
        canvas.outline(left, missing)
        canvas.key(left, "Imputed", "none", "black")
    return canvas.finish(
        f"Observed and imputed values{mapped.when}", other_title or "Uncertainty of the imputations"
    )


def smoothed_maps(
    smoothed: pd.DataFrame, mapped: Mapped, name: str, title: str, ax: Any, **style: Any
) -> Array:
    """Map every unit's value without noise, and its uncertainty."""
    canvas = Canvas(mapped, ax, style)
    rows = smoothed.iloc[canvas.rows]
    values, spread, other_title = _layers(rows, rows["lower"].notna().to_numpy(), name)
    canvas.shade(values, spread)
    return canvas.finish(title + mapped.when, other_title or "Their uncertainty")


def _layers(rows: pd.DataFrame, estimated: Array, name: str) -> tuple[Layer, Layer, str]:
    """Return the means, the uncertainty of the `estimated` rows, and any title that it needs.

    Under a long tail a row has an interval, but may lack its sd or its mean.
    """
    spread, label, title = rows["sd"], "Standard deviation", ""
    if spread[estimated].hasnans:
        spread, label, title = rows["upper"] - rows["lower"], "Width", "Width of the intervals"
    unsettled = estimated & rows["mean"].isna().to_numpy(), "No mean"
    return (
        Layer(rows["mean"].to_numpy(), name, {"cmap": "viridis"}, unsettled),
        Layer(
            spread.where(estimated).to_numpy(), f"{label}, in units of {name}", {"cmap": "plasma"}
        ),
        title,
    )


def residual_map(residuals: Array, mapped: Mapped, panel: Any, **style: Any) -> None:
    """Map standardised residuals on a scale that is even about zero, with the gaps in grey."""
    canvas = Canvas(mapped, panel, style, 1)
    values = residuals[canvas.rows]
    colours = {"cmap": "RdBu_r", "vmin": -LARGEST_RESIDUAL, "vmax": LARGEST_RESIDUAL}
    canvas.shade(Layer(values, "Standardised residual", colours))
    if "missing_kwds" not in style:
        canvas.grey(panel, np.isnan(values), "Missing")
    canvas.finish(f"Residuals{mapped.when}")
