"""Maps any table that is indexed by unit."""

from typing import Any

import geopandas
import numpy as np
import pandas as pd

from .._types import Array
from ..inputs.requests._map_table import read_map_table
from ._canvas import GREY, Canvas
from ._table_colours import DIVERGING, table_layer

# The usual grey would pass for the pale middle of a diverging scale.
DARKER_GREY = "0.65"


def plot_map(
    table: pd.DataFrame | pd.Series,
    gdf: geopandas.GeoDataFrame | geopandas.GeoSeries,
    column: Any = "mean",
    *,
    ax: Any = None,
    **style: Any,
) -> Array:
    """Map a table that is indexed by unit, such as rates, ratios or random effects.

    Units whose ``reliable`` is False are hatched, and those without a value are grey.

    Parameters
    ----------
    table : pandas.DataFrame or pandas.Series
        What a model's `rates`, `aggregate`, `exceedance` or `random_effects` gives, or any other
        table with a row for each unit. A second level of the index, before or after the unit's,
        gives a panel for each of its labels, up to 36, all on one colour scale.
    gdf : geopandas.GeoDataFrame or geopandas.GeoSeries
        Polygons, lines or points. They are matched to the table by label: through the column that
        is named like the table's index, or else through their own index. There may be fewer units
        than in the table, or more, and a long table may repeat each unit's shape.
    column : str, default "mean"
        The column to map. A Series needs none.
    ax : matplotlib axes, optional
        One for each panel; a new figure by default.
    **style
        Keywords of ``GeoDataFrame.plot``, such as `cmap`, `vmin`, `vmax`, `norm`, `scheme`,
        `legend`, `legend_kwds`, `missing_kwds`, `edgecolor` and `figsize`. Limits and bins are in
        the values' own units.

    Returns
    -------
    numpy.ndarray
        The axes, one for each panel.

    Notes
    -----
    The colours follow the values. In a table that has ``mean``, ``lower``, ``upper`` and ``prob``,
    the first three are ratios, and diverge from 1 on a log scale. Values of both signs diverge
    from 0. ``prob`` and ``exceedance`` run from 0 to 1. Pass a `norm` for any other scale.

    Examples
    --------
    >>> from pysal_semvb import VB_Error_MAR, datasets, plot_map
    >>> long, w = datasets.simulate(100, strata=4, missing=0.2, beta=[1, 2], seed=0)
    >>> model = VB_Error_MAR.from_formula("y ~ x1", long, w, unit="unit")
    >>> axes = plot_map(model.aggregate(["unit", "stratum"]), long, cmap="Blues")
    >>> [panel.get_title() for panel in axes]
    ['stratum 0', 'stratum 1', 'stratum 2', 'stratum 3']
    """
    shown = read_map_table(table, gdf, column)
    canvas = Canvas(shown.mapped, ax, style, len(shown.titles), alike=True)
    layer = table_layer(shown, shown.values[:, canvas.rows], style)
    scale = canvas.shade_alike(layer)
    grey = DARKER_GREY if scale.cmap.name == DIVERGING else GREY
    unreliable = shown.unreliable[:, canvas.rows]
    for panel, values, doubtful in zip(canvas.axes, layer.values, unreliable, strict=True):
        known = np.isfinite(values)
        if "missing_kwds" not in layer.colours:
            canvas.grey(panel, ~known, "No value", grey)
        canvas.border(panel)
        canvas.hatch(panel, known & doubtful, scale.to_rgba(values), "Unreliable estimate")
    return canvas.finish(*shown.titles)
