"""A map's colour scale, from the keywords of geopandas' plot."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from .._optional import require
from .._types import Array

# These say how values become colours, so they suit only the panel of the values.
COLOUR_KEYWORDS = (
    *("cmap", "vmin", "vmax", "norm", "scheme", "k", "classification_kwds"),
    *("legend", "legend_kwds", "missing_kwds"),
)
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


def overflow(values: Array, scale: Any) -> str:
    """Return the ends of the bar that need an arrow, since values lie beyond them."""
    below, above = (values < scale.norm.vmin).any(), (values > scale.norm.vmax).any()
    return ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
