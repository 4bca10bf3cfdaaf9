"""Export of a fit to ArviZ."""

from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from .._optional import require
from .._types import Array
from ..parameters._layout import Layout


def to_arviz(draws: Array, layout: Layout, y: pd.Series, gaps: Array, first_draw: int) -> Any:
    """Package (chains, draws, parameters) draws, with named coordinates and nothing fixed.

    `gaps` has (chains, draws, gaps) values for the NaN in `y`, numbered from the `first_draw`.
    """
    arviz = require("arviz", "plot", "to_arviz()")
    xarray = require("xarray", "plot", "to_arviz()")
    posterior, coords, dims = {}, {}, {}
    for (name, dimension), parts in groupby(layout.parts, lambda part: part.group):
        places = layout.estimated[layout.places(parts)]
        # A netCDF file takes a slash in a name for a folder.
        label = name.replace("/", "_")
        posterior[label] = draws[..., places if dimension else places[0]]
        if dimension:
            coords[dimension], dims[label] = [layout.names[each] for each in places], [dimension]

    units = _storable(y.index)
    groups = {"observed_data": xarray.Dataset({"y": ("unit", y.to_numpy())}, {"unit": units})}
    if gaps.size:
        own = {
            "chain": np.arange(len(gaps)),
            "draw": first_draw + np.arange(gaps.shape[1]),
            "unit": units[y.isna().to_numpy()],
        }
        groups["posterior_predictive"] = xarray.Dataset({"y": (list(own), gaps)}, own)
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=posterior, coords=coords, dims=dims)
        data.add_groups(groups)
        return data
    data = arviz.from_dict({"posterior": posterior}, coords=coords, dims=dims)
    for name, group in groups.items():
        data[name] = xarray.DataTree(group)
    return data


def _storable(index: pd.Index) -> Array:
    """Return the labels as netCDF can hold them: numbers as they are, and all else as text."""
    if index.dtype.kind in "iuf" and not index.hasnans:
        return np.array(index.tolist())
    return np.array([str(label) for label in index])
