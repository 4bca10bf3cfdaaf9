"""A map's colour scale, from the keywords of geopandas' plot."""

from collections.abc import Mapping
from copy import copy
from inspect import signature
from typing import Any

import numpy as np

from .._optional import require
from .._types import Array
from ..inputs._messages import listing

# These say how values become colours, so they suit only the panel of the values.
COLOUR_KEYWORDS = (
    *("cmap", "vmin", "vmax", "norm", "scheme", "k", "classification_kwds"),
    *("legend", "legend_kwds", "missing_kwds"),
)
# A colour bar takes these too, though no signature lists them.
BAR_PLACEMENT = ("pad", "anchor", "panchor", "cax", "use_gridspec")
CLASSES = 5  # As in geopandas.


def colour_scale(values: Array, style: Mapping[str, Any]) -> Any:
    """Return matplotlib's scale for the values, by the `style`'s cmap, limits, norm or scheme.

    Any "centre" in the style is the value that gets the middle of the palette.
    """
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import BoundaryNorm, Normalize

    palette, norm = colormaps.get_cmap(style["cmap"]), style.get("norm")
    norm = Normalize() if norm is None else copy(norm)
    norm.vmin, norm.vmax = style.get("vmin", norm.vmin), style.get("vmax", norm.vmax)
    limits = norm.vmin, norm.vmax
    if not len(values):
        return ScalarMappable(Normalize(0, 1), palette)
    norm.autoscale_None(values)
    # matplotlib would swap the two ends, and so show colours that nobody asked for.
    if norm.vmin > norm.vmax:
        raise ValueError(
            f"The colours would run from {norm.vmin:g} down to {norm.vmax:g}. vmin and vmax are in "
            f"the units of the values, which lie between {values.min():g} and {values.max():g}."
        )
    if style.get("scheme") is not None:
        edges = _class_edges(values, *limits, style)
        if "centre" in style:
            palette = _classes_about(style["centre"], edges, palette)
        norm = BoundaryNorm(edges, palette.N)
    elif "centre" in style:
        palette = _cropped_about(style["centre"], norm, palette)
    return ScalarMappable(norm, palette)


def _cropped_about(centre: float, norm: Any, palette: Any) -> Any:
    """Return the part of a palette that has its middle at `centre`, however uneven the limits."""
    place = float(norm(centre))
    if np.isclose(place, 0.5):
        return palette
    reach = 2 * max(place, 1 - place)
    return _picked(palette, 0.5 + (np.linspace(0, 1, palette.N) - place) / reach)


def _classes_about(centre: float, edges: Array, palette: Any) -> Any:
    """Return a colour for each class, which deepens with each step away from `centre`."""
    edges = np.where(np.isclose(edges, centre, rtol=0, atol=1e-12 * np.ptp(edges)), centre, edges)
    above, below = edges[:-1] >= centre, edges[1:] <= centre
    steps: Array = np.cumsum(above) - np.cumsum(below[::-1])[::-1]
    return _picked(palette, 0.5 + steps / (2 * max(np.abs(steps).max(), 1)))


def _picked(palette: Any, places: Array) -> Any:
    from matplotlib.colors import ListedColormap

    return ListedColormap(palette(places), palette.name)


def _class_edges(
    values: Array, low: float | None, high: float | None, style: Mapping[str, Any]
) -> Array:
    """Classify the values within any limits, which are then the ends of the outer classes."""
    options = {"k": style.get("k", CLASSES), **(style.get("classification_kwds") or {})}
    classify = require("mapclassify", "plot", "A scheme").classify
    inside = values[values == values.clip(low, np.inf if high is None else high)]
    inside = inside if len(inside) else values
    tops = np.unique(classify(inside, style["scheme"], **options).bins)
    if high is not None:
        # A top that is merely the largest value gives way, and one that the user chose stays.
        tops = np.r_[tops[(tops < high) & ((tops < tops[-1]) | (tops != inside.max()))], high]
    bottom = min(values.min(), tops[0]) if low is None else low
    tops = tops[tops >= bottom] if tops[-1] >= bottom else np.array([bottom])
    # A class holds its top, and matplotlib's hold their bottom.
    return np.r_[bottom, np.nextafter(tops, np.inf)]


def bar_options(legend_kwds: Mapping[str, Any]) -> dict[str, Any]:
    """Return a colour bar's keywords. With a scheme geopandas has a legend, and those differ."""
    from matplotlib.colorbar import Colorbar, make_axes
    from matplotlib.ticker import FuncFormatter

    options = dict(legend_kwds)
    if "title" in options:
        options["label"] = options.pop("title")
    if (pattern := options.pop("fmt", None)) is not None:
        braces = FuncFormatter(lambda value, _: pattern.format(value, x=value))
        options["format"] = braces if "{" in pattern else pattern
    known = {*signature(Colorbar).parameters, *signature(make_axes).parameters, *BAR_PLACEMENT}
    if others := [key for key in options if key not in known]:
        raise TypeError(
            f"The key of these maps is always a colour bar, which takes no {listing(others)}. "
            "Leave that out of legend_kwds, or pass legend=False and draw a key of your own."
        )
    return options


def overflow(values: Array, scale: Any) -> str:
    """Return the ends of the bar that need an arrow, since values lie beyond them."""
    below, above = (values < scale.norm.vmin).any(), (values > scale.norm.vmax).any()
    return ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
