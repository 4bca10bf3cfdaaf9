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
    """Return matplotlib's scale for the values, by the `style`'s cmap, limits, norm or scheme."""
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import BoundaryNorm, Normalize

    palette, norm = colormaps.get_cmap(style["cmap"]), style.get("norm")
    values = values if len(values) else np.arange(2.0)
    if style.get("scheme") is not None:
        options = {"k": style.get("k", CLASSES), **(style.get("classification_kwds") or {})}
        classify = require("mapclassify", "plot", "A scheme").classify
        tops = np.unique(classify(values, style["scheme"], **options).bins)
        # A class holds its top, and matplotlib's hold their bottom.
        edges = np.r_[min(values.min(), tops[0]), np.nextafter(tops, np.inf)]
        norm = BoundaryNorm(edges, palette.N)
    norm = Normalize(style.get("vmin"), style.get("vmax")) if norm is None else copy(norm)
    norm.autoscale_None(values)
    return ScalarMappable(norm, palette)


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
