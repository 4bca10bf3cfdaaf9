"""Plots of standardised residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import Array
from ..inputs.requests._geometry import Mapped
from ._maps import residual_map
from ._plots import COLOURS, panels, plain

# More points than this are drawn as an image, which keeps files small.
MANY_POINTS = 5000
# The spread is shown in up to this many groups, of at least this many units.
MOST_GROUPS, SMALLEST_GROUP = 10, 15
# A positive variable that spans this ratio, as sizes of places do, gets a logarithmic axis.
WIDE_RATIO = 30


def residual_plots(
    residuals: Array, against: pd.Series, mapped: Mapped | None, ax: Any, **look: Any
) -> Array:
    """Draw a normal quantile plot, the spread against a variable, and any map in this `look`."""
    axes = panels(ax, 2 if mapped is None else 3, (4.2, 3.8), look.get("figsize"))
    seen = np.isfinite(residuals)
    count = int(seen.sum())
    style = {
        "s": float(np.clip(4000 / count, 2, 14)),
        "linewidths": 0,
        "rasterized": count > MANY_POINTS,
    }
    axes[0].scatter(
        ndtri((np.arange(count) + 0.5) / count), np.sort(residuals[seen]), color=COLOURS[0], **style
    )
    axes[0].axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    axes[0].set(xlabel="Normal quantile", ylabel="Standardised residual", title="Normality")
    seen &= np.isfinite(against.to_numpy())
    _spread(axes[1], against.to_numpy()[seen], residuals[seen], str(against.name), style)
    if mapped is not None:
        residual_map(residuals, mapped, axes[2], **look)
    return axes


def _spread(panel: Any, values: Array, residuals: Array, name: str, style: dict[str, Any]) -> None:
    panel.scatter(values, np.abs(residuals), color="0.7", **style)
    edges = np.quantile(
        values, np.linspace(0, 1, min(MOST_GROUPS, len(values) // SMALLEST_GROUP) + 1)
    )
    groups = np.searchsorted(np.unique(edges[1:-1]), values)
    frame = pd.DataFrame({"value": values, "square": residuals**2}).groupby(groups)
    spread = np.sqrt(frame["square"].mean())
    panel.plot(frame["value"].median(), spread, "o-", color=COLOURS[1], label="Root mean square")
    panel.axhline(1, color="0.3", linewidth=0.8, label="Expected")
    if values.min() > 0 and values.max() > WIDE_RATIO * values.min():
        panel.set_xscale("log")
    panel.set(xlabel=plain(name), ylabel="Size of the standardised residual", title="Spread")
    panel.set_ylim(bottom=0)
    panel.legend(fontsize="small")
