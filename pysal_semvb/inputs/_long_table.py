"""Completes a panel's long table with a row for every unit in each period that has any."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ._map import TIME, UNIT, Cells
from .options._panel import read_cells, split_panel
from .options._per_unit import Units


def with_absent_rows(
    frame: pd.DataFrame, panel: Any, w: tuple[Any, pd.Index], align: str, max_gb: float
) -> tuple[pd.DataFrame, Cells]:
    """Return the table with those rows after its own, and the cells of all of them.

    A new row has its unit's value in any column that never changes within a unit, likewise its
    period's, and gaps in the others.
    """
    given, units = split_panel(panel, frame), Units(frame.index)
    unit, time = (units.take(given[key], key, any_number=True) for key in (UNIT, TIME))
    cells = read_cells(panel, unit, time, w, align, max_gb)
    period, place = np.divmod(cells.absent, len(cells.ids))
    period, place = (each[np.isin(period, cells.period)] for each in (period, place))
    if not len(period):
        return frame, cells
    labels = cells.labels[place].tolist(), [cells.clock.labels[step] for step in period.tolist()]
    known, columns = dict(zip(cells.names, labels, strict=True)), []
    # Times such as frame["t"].dt.year have the name of a column that they are not.
    stored = dict(zip(cells.names, (unit.stored, time.stored), strict=True))
    for label, values in frame.items():
        if label in known and values.tolist() == stored[label].tolist():
            columns.append(pd.concat([values, pd.Series(known[label])], ignore_index=True))
        else:
            sources = _sources(values, [(cells.unit, place), (cells.period, period)])
            rows = np.r_[np.arange(len(frame)), sources]
            if values.dtype.kind == "b" and (sources < 0).any():
                values = values.astype(float)
            columns.append(values.reset_index(drop=True).reindex(rows).reset_index(drop=True))
    whole = frame.iloc[np.r_[np.arange(len(frame)), 0 * period]].set_axis(
        _longer(frame.index, known)
    )
    for position, column in enumerate(columns):
        whole.isetitem(position, column.array)
    return whole, replace(cells, unit=np.r_[cells.unit, place], period=np.r_[cells.period, period])


def _sources(values: pd.Series, groupings: list[tuple[Array, Array]]) -> Array:
    """Return a row to copy for each new one, or -1, given the old and the new rows' groups."""
    is_shapes = values.dtype.name == "geometry"
    comparable = values.to_wkb() if is_shapes else values.astype(str).mask(values.isna())
    codes = pd.factorize(comparable)[0]
    rows = np.flatnonzero(codes >= 0)
    for old, new in groupings:
        source = np.full(max(old.max(), new.max()) + 1, -1)
        source[old[rows]] = rows
        repeats = len(rows) > len(np.unique(old[rows]))
        if repeats and (codes[rows] == codes[source[old[rows]]]).all():
            return source[new]
    return np.full(len(groupings[0][1]), -1)


def _longer(index: pd.Index, known: dict[Any, list[Any]]) -> pd.Index:
    """Label the new rows by the index's own levels, by the next numbers, or by unit and time."""
    pairs = list(zip(*known.values(), strict=True))
    if set(index.names) <= set(known):
        new = pd.MultiIndex.from_arrays([known[name] for name in index.names], names=index.names)
        return index.append(new if index.nlevels > 1 else new.get_level_values(0))
    if index.dtype.kind in "iu":
        return index.append(pd.Index(index.max() + 1 + np.arange(len(pairs)), name=index.name))
    return pd.Index([*index, *pairs], tupleize_cols=False)
