"""Reads a table by unit as the panels of a map."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import emit
from .._messages import check_known_names, listing
from ._geometry import Mapped, check_geometry
from ._unit_shapes import BY_ROW, find_units

# In a grid of six by six, a page gives each map under two inches.
MOST_PANELS = 36


class MapTable(NamedTuple):
    """The column `name` of a table that has these `columns`, with a row for each panel's title.

    `values` and `unreliable` have a place for each unit, and a last one, which is blank, for the
    shapes that the table lacks. `mapped` says which each shape shows.
    """

    mapped: Mapped
    values: Array
    unreliable: Array
    titles: list[str]
    name: Any
    columns: list[Any]


def read_map_table(table: Any, gdf: Any, column: Any) -> MapTable:
    """Check `plot_map`'s arguments, and return what the map shows."""
    values = _numbers(table, column)
    check_geometry(gdf)
    index = table.index
    _check_index(index)
    found = find_units(index, gdf)
    panel, titles = _panels(index, found.level)
    shape = len(titles), found.codes.max() + 2
    grid, unreliable = np.full(shape, np.nan), np.zeros(shape, bool)
    grid[panel, found.codes] = values.to_numpy(float, na_value=np.nan)
    unreliable[panel, found.codes] = _unreliable(table)
    emit(found.warnings)
    columns = list(table.columns) if isinstance(table, pd.DataFrame) else []
    return MapTable(found.mapped, grid, unreliable, titles, values.name, columns)


def _numbers(table: Any, column: Any) -> pd.Series:
    """Return the column to map."""
    if isinstance(table, dict):
        raise TypeError(
            f"table is a dict. Pass one of its tables, by name: {listing(list(table))}."
        )
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise TypeError(
            f"table must be a DataFrame or Series, indexed by unit, not {type(table).__name__}."
        )
    if not pd.api.types.is_hashable(column):
        raise TypeError(
            "column must be the name of one column. To map several on one scale, pass "
            "table[columns].stack()."
        )
    if isinstance(table, pd.DataFrame):
        check_known_names("column", [column], table.columns)
        table = table[column]
    elif column not in ("mean", table.name):
        raise ValueError(f"table is a Series, and has no column {column!r}. Leave column out.")
    if table.ndim > 1:
        raise ValueError(f"table has several columns named {column!r}. Keep one of them.")
    if table.dtype.kind not in "biuf":
        what = "The table" if table.name is None else f"The column {table.name!r}"
        raise TypeError(
            f"{what} holds {table.dtype} values, but a map's colours need numbers. Choose another "
            "column, or convert it with pandas.to_numeric."
        )
    return table


def _unreliable(table: pd.DataFrame | pd.Series) -> Array | bool:
    """Return the rows that are marked as not reliable. A blank is no such mark."""
    if "reliable" not in getattr(table, "columns", ()):
        return False
    marks = table["reliable"].astype(object)
    if len(others := marks[marks.notna() & ~marks.isin([True, False])].unique()):
        raise ValueError(
            f"The column 'reliable' must be True or False, but holds {listing(others)}. Convert "
            "it, or drop it for a map without hatching."
        )
    return marks.isin([False]).to_numpy()


def _check_index(index: pd.Index) -> None:
    if not len(index):
        raise ValueError("table has no rows, so there is nothing to map.")
    if index.nlevels > 2:
        raise ValueError(
            f"The index of table has {index.nlevels} levels ({listing(index.names)}), but a map "
            "takes the unit's and one other. Pick one label of each further level with "
            "table.xs(label, level=name), or group by fewer columns."
        )
    if any(index.get_level_values(level).hasnans for level in range(index.nlevels)):
        raise ValueError("The index of table has missing labels. Fill them in, or drop their rows.")
    if index.has_duplicates:
        raise ValueError(
            f"The labels {listing(index[index.duplicated()].unique())} are repeated in table, but "
            f"a map shows one value for each unit. {BY_ROW}"
        )


def _panels(index: pd.Index, unit_level: int) -> tuple[Array, list[str]]:
    """Return each row's panel, and the panels' titles."""
    if index.nlevels == 1:
        return np.zeros(len(index), int), [""]
    level = index.get_level_values(1 - unit_level)
    # Text keeps the table's order, since the alphabet would put "15-24" before "5-14".
    is_text = level.dtype == object or isinstance(level.dtype, pd.StringDtype)
    codes, labels = level.factorize(sort=not is_text)
    if len(labels) > MOST_PANELS:
        name = "The second level" if level.name is None else repr(level.name)
        raise ValueError(
            f"{name} has {len(labels)} labels, but more than {MOST_PANELS} panels would be too "
            "small to read. Pick some of them with table.query or table.loc, or group them."
        )
    prefix = "" if level.name is None else f"{level.name} "
    return codes, [f"{prefix}{label}".removesuffix(" 00:00:00") for label in labels]
