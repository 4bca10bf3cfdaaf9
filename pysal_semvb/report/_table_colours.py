"""Chooses the colours that suit a column: of ratios, signed values, probabilities or amounts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._types import Array
from ..inputs.requests._map_table import MapTable
from ._canvas import Layer
from ._colour_scales import COLOUR_KEYWORDS

SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
# The columns that hold ratios, if their table has them all and `prob`, and their bars' labels.
RATIOS = {
    "mean": "Ratio",
    "lower": "Lower end of the ratio's interval",
    "upper": "Upper end of the ratio's interval",
}
# Values lie about zero if at least this part of them is on each side of it.
SMALLER_SIDE = 0.1
# A diverging scale spans this part of the values, so that a few wild ones do not pale the rest.
SPANNED = 0.99
# A scale of ratios ends at one of these and its reciprocal, and has its ticks at others.
ROUND_RATIOS = np.r_[
    1.01, 1.02, 1.05, 1.1, 1.25, 1.5, 2, 3, 4, 5, 10, 20, 50, 10.0 ** np.arange(2, 9)
]
# Ticks are at least this part of the bar apart, so that their labels do not touch.
TICK_GAP = 0.14


def table_layer(table: MapTable, values: Array, style: Mapping[str, Any]) -> Layer:
    """Return the `values` that are drawn of a table, with their label and colours.

    The whole column says what kind they are, so that a map of one state has the same kind of scale.
    """
    own = {key: style[key] for key in COLOUR_KEYWORDS if style.get(key) is not None}
    name, every = table.name, table.values[np.isfinite(table.values)]
    label = "" if name is None else str(name)
    has_ratios = {*RATIOS, "prob"} <= {*table.columns}
    if has_ratios and name in RATIOS and (every >= 0).all():
        # A logarithmic scale would leave a ratio of zero unpainted.
        values = np.maximum(values, np.finfo(float).tiny)
        return Layer(values, RATIOS[name], _diverging(values, own, 1))
    if name in ("prob", "exceedance") and ((every >= 0) & (every <= 1)).all():
        label = "Probability of a ratio above 1" if has_ratios else "Probability"
        limits = {} if own.keys() & {"norm", "scheme"} else {"vmin": 0, "vmax": 1}
        return Layer(values, label, {"cmap": SEQUENTIAL, **limits, **own})
    if min((every < 0).sum(), (every > 0).sum()) > SMALLER_SIDE * np.count_nonzero(every):
        return Layer(values, label, _diverging(values, own, 0))
    return Layer(values, label, {"cmap": SEQUENTIAL, **own})


def _diverging(values: Array, own: dict[str, Any], centre: int) -> dict[str, Any]:
    """Return colours that are even about zero, or about one on a log scale, under the user's."""
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import FuncFormatter

    if "norm" in own:
        return {"cmap": DIVERGING, **own}
    colours = {"cmap": DIVERGING, "centre": centre, **own}
    if "scheme" in own:
        return colours
    low, high, known = own.get("vmin"), own.get("vmax"), values[np.isfinite(values)]
    if (low is not None and low >= centre) or (high is not None and high <= centre):
        return {"cmap": SEQUENTIAL, **own}
    if centre == 0 or (low is not None and low <= 0):
        high = (
            high if high is not None else centre + (_reach(known) if low is None else centre - low)
        )
        return {"vmin": 2 * centre - high, "vmax": high, **colours}
    if high is None:
        enough = np.log(ROUND_RATIOS[:-1]) < _reach(np.log(known[known > 1 / ROUND_RATIOS[-1]]))
        high = ROUND_RATIOS[enough.sum()] if low is None else 1 / low
    low = 1 / high if low is None else low
    bar = {
        "ticks": _ratio_ticks(low, high),
        "format": FuncFormatter(lambda ratio, _: f"{ratio:.2g}" if ratio < 1 else f"{ratio:g}"),
    }
    return {"norm": LogNorm(low, high), "bar": bar, **colours}


def _reach(distances: Array) -> float:
    """Return how far from its centre a scale must go for nearly all of these."""
    sizes = np.abs(distances[distances != 0])
    return float(np.quantile(sizes, SPANNED, method="higher")) if len(sizes) else 0.5


def _ratio_ticks(low: float, high: float) -> Array:
    """Return one, and round ratios with their reciprocals, chosen from the outermost inwards."""
    gap = (high / low) ** TICK_GAP
    ratios: list[float] = []
    for ratio in ROUND_RATIOS[::-1]:
        ceiling = ratios[-1] / gap if ratios else max(high, 1 / low)
        if gap <= ratio <= ceiling or np.isclose(ratio, ceiling):
            ratios.append(ratio)
    ticks = np.r_[np.reciprocal(ratios), 1, ratios[::-1]]
    return np.unique(ticks[np.isclose(ticks, ticks.clip(low, high), atol=0)].clip(low, high))
