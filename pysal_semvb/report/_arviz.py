"""Export of posterior draws to ArviZ."""

from typing import Any

from .._optional import require
from .._types import Array
from ..model._layout import Layout


def to_arviz(draws: Array, layout: Layout) -> Any:
    """Package draws, as chain by draw by parameter, with named coordinates and nothing fixed."""
    arviz = require("arviz", "plot", "to_arviz()")
    draws, names = draws[..., : layout.size], layout.names[: layout.size]
    posterior, coords, dims = {}, {}, {}
    for name, part in layout.parts.items():
        place = layout.places[name]
        posterior[part.label] = draws[..., place if part.dimension else place.start]
        if part.dimension:
            coords[part.dimension], dims[part.label] = list(names[place]), [part.dimension]
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)
