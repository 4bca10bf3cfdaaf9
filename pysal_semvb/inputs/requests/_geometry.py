"""Pairs the shapes of a map, which may be only some of the units, with the rows of a fit."""

from typing import Any, NamedTuple

import geopandas
import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning, emit
from .._map import TIME, Cells
from .._messages import listing
from .._problem import Problem
from ..options._clock import find_period
from ..weights._alignment import rows_like
from ..weights._labels import is_default, match


class Mapped(NamedTuple):
    """A map of these `rows` of the fit, on those `picked` of `gdf`, and a title's words on when."""

    gdf: geopandas.GeoDataFrame | geopandas.GeoSeries
    rows: Array
    picked: Array
    when: str = ""


def check_geometry(gdf: Any) -> None:
    """Raise unless it holds shapes."""
    if not isinstance(gdf, geopandas.GeoDataFrame | geopandas.GeoSeries):
        raise TypeError(f"gdf must be a GeoDataFrame or GeoSeries, not {type(gdf).__name__}.")


def read_geometry(problem: Problem, gdf: Any, period: Any) -> Mapped:
    """Return what a map of `gdf` shows."""
    check_geometry(gdf)
    if problem.strata is not None:
        by_unit = "aggregate(...)" if problem.counts is None else "rates()"
        raise ValueError(
            "A map shows one value for each unit, but with unit this fit has one for each row. "
            f"Map the units' own values with plot_map(model.{by_unit}, gdf)."
        )
    if problem.panel is not None:
        return Mapped(gdf, *_one_period(problem, problem.panel, gdf, period))
    if period is not None:
        raise ValueError("The model is no panel, and has one period. Leave period out.")
    return Mapped(gdf, *_matched(gdf, problem.index, by_index=problem.index_was_given))


def _matched(gdf: Any, index: pd.Index, *, by_index: bool) -> tuple[Array, Array]:
    """Return the places in `index` that have a shape, in order, and the places of those shapes."""
    if len(gdf) >= len(index):
        places = rows_like(pd.Series(range(len(gdf)), gdf.index), index, "gdf", by_index=by_index)
        return np.arange(len(index)), places.to_numpy()
    if not by_index or (rows := match(gdf.index, index)) is None:
        cause = (
            "its labels are not distinct ones" if by_index else "the fit was to data without one"
        )
        raise ValueError(
            f"gdf has {len(gdf)} rows for {len(index)} units. A subset is matched by index, "
            f"but {cause}. Keep the fit's index, or pass every row, with None for the geometry of "
            "those to leave out."
        )
    if is_default(gdf.index):
        message = (
            f"gdf is taken for the units labelled 0 to {len(rows) - 1}. If its index was reset "
            "after it was cut, the map shows other units' values: keep the fit's index."
        )
        emit([InputWarning(message)])
    return np.sort(rows), rows.argsort()


def _one_period(problem: Problem, cells: Cells, gdf: Any, period: Any) -> tuple[Array, Array, str]:
    unit, time = (column_or_level(gdf, name) for name in cells.names)
    if period is None and time is not None and time.nunique() == 1:
        period = time.iloc[0]
    step = find_period(cells, period)
    name = "period" if cells.names[1] == TIME else cells.names[1]
    when = f", {name} {cells.clock.labels[step]}".removesuffix(" 00:00:00")
    rows = np.flatnonzero(cells.period == step)

    if unit is not None:
        firsts = ~unit.duplicated().to_numpy()
        if (units := match(pd.Index(unit[firsts]), cells.labels)) is None:
            strays = listing(pd.Index(unit[firsts & ~unit.isin(cells.labels).to_numpy()]))
            raise ValueError(f"The fit has no unit {strays} of gdf's {cells.names[0]!r}.")
        picked = np.flatnonzero(firsts)
    elif len(gdf) == len(problem.y):
        return rows, _matched(gdf, problem.index, by_index=problem.index_was_given)[1][rows], when
    else:
        units, picked = _matched(gdf, cells.labels, by_index=cells.by_id)
    places = pd.Index(units).get_indexer(cells.unit[rows])
    return rows[places >= 0], picked[places[places >= 0]], when


def column_or_level(gdf: Any, name: Any) -> pd.Series | None:
    """Return the column or the level of the index that has this name, if there is one."""
    if name in getattr(gdf, "columns", ()):
        return gdf[name]
    return gdf.index.get_level_values(name).to_series() if name in gdf.index.names else None
