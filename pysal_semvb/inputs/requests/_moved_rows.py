"""Refuses a frame, passed after a fit, whose rows are no longer where its index says.

A sort followed by `reset_index` leaves no trace in the labels. It shows in the columns that the
fit used: they hold the fit's own values, but on other units. A column that was edited holds other
values, and is no evidence.
"""

import re
from collections.abc import Iterator
from typing import Any

import geopandas
import numpy as np
import pandas as pd

from ..._types import Array
from .._problem import Problem
from ..formulas._kept import KeptFormula
from ..options._per_unit import Units
from ._geometry import Mapped

# Under another name, this many of a column's values must be the fit's before chance is ruled out.
FEWEST_UNNAMED = 20
# Shapes are compared under this label, whatever their column is called.
SHAPES = "geometry"


def check_shapes(problem: Problem, formula: KeptFormula | None, mapped: Mapped) -> None:
    """Raise if a map would put values on other units' shapes. A unit has one in all periods."""
    frame = mapped.gdf.iloc[mapped.picked]
    _check(problem, formula, problem.unit, frame, mapped.rows, "gdf")


def check_rows(problem: Problem, formula: KeptFormula | None, frame: Any, argument: str) -> None:
    """Raise if a frame with a row for each of the fit's would be matched to other rows."""
    rows = np.arange(len(problem.y))
    places = Units.of(problem).take(pd.Series(rows, frame.index), argument).stored.to_numpy()
    _check(problem, formula, rows, frame.iloc[places], rows, argument)


def _check(
    problem: Problem,
    formula: KeptFormula | None,
    owners: Array,
    frame: Any,
    rows: Array,
    argument: str,
) -> None:
    """Compare the fit's rows, which have these `owners`, with a frame taken for some `rows`."""
    columns = _columns(frame)
    numeric = {label: own for label, own in columns.items() if own.dtype.kind == "f"}
    for name, values in _used(problem, formula):
        if name in columns and columns[name].equals(values.iloc[rows].reset_index(drop=True)):
            continue  # The usual case, which must be quick on a large map.
        fitted = _Fitted(values, owners)
        rivals = {name: columns[name]} if name in columns else fitted.look_alikes(numeric)
        moved = [label for label, own in rivals.items() if fitted.has_moved(own, owners[rows])]
        if moved and len(moved) == len(rivals):
            how = "by its index" if problem.index_was_given else "by position"
            raise ValueError(
                f"The rows of {argument} have moved since the fit: its column {moved[0]!r} holds "
                f"the fit's values, but on other units. It is matched {how}, so units would be "
                "shown with others' results. Pass it with the order and index that it had then."
            )


class _Fitted:
    """The known values of one of the fit's columns, and the row or unit that owns each."""

    def __init__(self, values: pd.Series, owners: Array) -> None:
        codes, self._levels = pd.factorize(values)
        self._one_row_each = owners.max() + 1 == len(owners)
        self._codes, self._owners = codes[codes >= 0], owners[codes >= 0]
        # Small counts and categories recur so much that other data may hold the same by chance.
        self._is_varied = 2 * len(self._levels) > np.count_nonzero(np.bincount(self._owners))

    def look_alikes(self, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
        """Return the columns that seem to be this one, which was renamed or was a bare array."""
        if self._levels.dtype.kind != "f" or len(self._levels) <= 2:
            return {}
        # Any two rankings, or the axes of a grid, hold the same values, as two dummies may.
        steps, counts = np.diff(np.sort(self._levels)), np.bincount(self._codes)
        if np.allclose(steps, steps[0], atol=0) and not np.ptp(counts):
            return {}
        if not self._is_varied:  # Then nothing but all of the same values will do.
            columns = {key: own for key, own in columns.items() if own.count() == counts.sum()}
        starts = {label: own.dropna().iloc[:FEWEST_UNNAMED] for label, own in columns.items()}
        return {
            label: columns[label]
            for label, start in starts.items()
            if (self._levels.get_indexer(start) >= 0).sum() == FEWEST_UNNAMED
            and self._shared(self._levels.get_indexer(columns[label])) == columns[label].count()
        }

    def has_moved(self, values: pd.Series, owners: Array) -> bool:
        """Tell whether these are the same values, some of which have other `owners`."""
        if self._levels.dtype.kind == "f":  # Text there was a code for a gap.
            values = pd.to_numeric(values, errors="coerce").astype(float)
        known, size = values.notna().to_numpy(), len(self._levels)
        codes, owners = self._levels.get_indexer(values[known]), owners[known]
        # A gap of the fit's may since have been filled, with any value.
        compared = (codes >= 0) & np.isin(owners, self._owners)
        if np.isin((owners * size + codes)[compared], self._owners * size + self._codes).all():
            return False
        shared = self._shared(codes)
        if self._is_varied:
            return shared in (len(codes), len(self._codes))
        return bool(self._one_row_each and shared == len(codes) and np.ptp(codes) > 0)

    def _shared(self, codes: Array) -> int:
        """Count the values that can each be paired with one of the fit's."""
        size = len(self._levels)
        own, theirs = (np.bincount(each[each >= 0], None, size) for each in (self._codes, codes))
        return int(np.minimum(own, theirs).sum())


def _used(problem: Problem, formula: KeptFormula | None) -> Iterator[tuple[str | None, pd.Series]]:
    """Yield the columns that the fit used, in its rows, and the shapes of a formula's data."""
    design = problem.design
    numbers = [(problem.name_y, problem.response), (None, problem.exposure)]
    numbers += [] if problem.se is None else [(None, problem.se)]
    numbers += zip(problem.covariate_names, design.unsplit[:, 1:].T, strict=False)
    yield from ((name, pd.Series(values)) for name, values in numbers)
    yield from ((each.name, _plain(pd.Series(each.levels))) for each in problem.categories)
    if formula is None:
        return
    for name, kept in formula.columns.items():
        known = _plain(kept.column.cells).set_axis(np.flatnonzero(kept.known))
        yield name, known.reindex(range(len(kept.known)))
    for name, values in _columns(formula.table.if_kept).items():
        if name == SHAPES or re.search(rf"\b{re.escape(str(name))}\b", problem.name_y):
            yield name, values


def _columns(frame: Any) -> dict[str, pd.Series]:
    """Return a frame's columns, with one number for each shape, by which to know it again."""
    found = {}
    if isinstance(frame, pd.DataFrame):
        found = {str(label): own for label, own in frame.items() if own.dtype.name != "geometry"}
    if isinstance(frame, geopandas.GeoSeries) or (
        isinstance(frame, geopandas.GeoDataFrame) and frame.active_geometry_name in frame
    ):
        boxes = frame.bounds.reset_index(drop=True)
        found[SHAPES] = pd.util.hash_pandas_object(boxes, index=False).where(boxes["minx"].notna())
    return {label: _plain(own) for label, own in found.items()}


def _plain(values: pd.Series) -> pd.Series:
    """Return floats or text, so that a change of dtype hides nothing."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values))
    if values.dtype.kind in "biuf":
        return pd.Series(values.to_numpy(float, na_value=np.nan))
    # A float among text stays one: pandas 2 would not read all of its digits back.
    cells = [cell if isinstance(cell, float) else str(cell) for cell in values.tolist()]
    return pd.Series(cells, dtype=object).mask(values.isna().to_numpy())
