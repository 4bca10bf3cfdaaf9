"""Finds the units in a table's index, and gives each its shape, by label.

There is no fit here to check the labels against, so those that could agree by chance are refused.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import listing
from ..weights._labels import (
    SHARED,
    as_numbers,
    find_each,
    holds_positions,
    is_counter,
    spelt_alike,
)
from ._geometry import Mapped, column_or_level

BY_ROW = (
    "If it has a value for each row of a fit with unit or panel, map model.rates() or "
    "model.aggregate(...) instead."
)
# Some points may coincide, as sales in one building do. If more do, they are a long table's.
MOST_COINCIDENT = 0.5


class UnitShapes(NamedTuple):
    """The `level` of an index that holds the units, each row's unit, and the shapes that show them.

    A shape without a unit has -1 in `mapped`.
    """

    level: int
    codes: Array
    mapped: Mapped
    warnings: list[InputWarning]


def find_units(index: pd.Index, gdf: Any) -> UnitShapes:
    """Return the one level of the index whose labels are those of gdf's shapes."""
    if not len(gdf):
        raise ValueError("gdf has no rows, so there is nothing to draw.")
    found, errors = [], {}
    for level in range(index.nlevels):
        try:
            found.append(_pair(index, level, gdf))
        except ValueError as error:
            errors[index.get_level_values(level).nunique()] = error
    if not found:
        raise errors[max(errors)]  # The level with more labels is likely the units'.
    named = [each for each in found if _named_labels(gdf, index.names[each.level]) is not None]
    if len(named or found) > 1:
        raise ValueError(
            "Both levels of table's index match the shapes, so it is unclear which is the unit. "
            "Name the levels with rename_axis, and give gdf a column for the unit's alone."
        )
    return (named or found)[0]


def _named_labels(gdf: Any, name: Any) -> pd.Index | None:
    column = None if name is None else column_or_level(gdf, name)
    return None if column is None else pd.Index(column)


def _pair(index: pd.Index, level: int, gdf: Any) -> UnitShapes:
    """Match the shapes to one level, or raise."""
    codes, units = index.get_level_values(level).factorize()
    units = pd.Index(np.asarray(units), name=index.names[level])
    named = _named_labels(gdf, units.name)
    labels = gdf.index.to_flat_index() if named is None else named
    owners, own = labels.factorize()
    own = pd.Index(np.asarray(own), name=labels.name, tupleize_cols=False)
    places = find_each(own, units)
    source = "index" if named is None else repr(units.name)
    if named is None:
        _refuse_chance_matches(units, own, places)
    warnings = _check_overlap(units, own, places, source)

    rows, shapes = np.r_[places, -1][owners], gdf.geometry.to_numpy()
    picked = _one_shape_each(shapes, rows, owners, labels, source)
    _refuse_stacked(shapes[picked[rows[picked] >= 0]])
    return UnitShapes(level, codes, Mapped(gdf, rows[picked], picked), warnings)


def _mend(units: pd.Index) -> str:
    if units.name is None:
        return "Give both the units' ids as their index, with set_index."
    return f"Give gdf a column or an index named {units.name!r}, which holds the same ids."


def _refuse_chance_matches(units: pd.Index, own: pd.Index, places: Array) -> None:
    """Raise if labels under no common name may agree only because one side counts its rows."""
    counters = (
        len(each) > 1 and is_counter(pd.Index(np.sort(as_numbers(each)))) for each in (units, own)
    )
    shared = np.count_nonzero(places >= 0)
    if not any(counters) or shared == len(units) == len(own):
        return
    # Rows that were picked from a frame keep its numbers. After reset_index they start at zero.
    fewer = min(units, own, key=len)
    if units.name is own.name is None and shared == len(fewer) and not holds_positions(fewer):
        return
    raise ValueError(
        f"The {len(units):,} labels of table ({listing(units, 3)}) are not the {len(own):,} of "
        f"gdf's index ({listing(own, 3)}). One side merely numbers its rows, and units are never "
        f"matched by position. {_mend(units)}" + f" {BY_ROW}" * (units.name is None)
    )


def _check_overlap(
    units: pd.Index, own: pd.Index, places: Array, source: str
) -> list[InputWarning]:
    """Raise if few labels match, and warn if each side has some that the other lacks."""
    unused, blank = units.delete(places[places >= 0]), own[places < 0]
    if len(units) - len(unused) <= SHARED * min(len(units), len(own)):
        raise ValueError(
            f"The labels of table ({listing(unused, 3)}) do not match those of gdf's {source} "
            f"({listing(blank, 3)}). {_mend(units)}{spelt_alike(unused, blank)}"
        )
    if not len(unused) or not len(blank):
        return []
    message = (
        f"table has no {listing(blank)} of gdf's {source}, so those are drawn without a value, "
        f"and gdf has no {listing(unused)} of table. If any are the same units, give them the "
        f"same labels.{spelt_alike(unused, blank)}"
    )
    return [InputWarning(message)]


def _one_shape_each(
    shapes: Array, rows: Array, owners: Array, labels: pd.Index, source: str
) -> Array:
    """Return the rows of gdf to draw: each unit's first that has a shape, and any of no unit."""
    present = np.flatnonzero(~shapely.is_missing(shapes) & ~shapely.is_empty(shapes))
    # By the table's unit where there is one, since "01" and 1 are two labels for it.
    unmatched = np.where(owners >= 0, owners, len(shapes) + np.arange(len(shapes)))
    keys = np.where(rows >= 0, -1 - rows, unmatched)[present]
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    leads = present[firsts][groups]
    repeats = present != leads
    differs = np.zeros(len(present), bool)
    differs[repeats] = ~shapely.equals_exact(shapes[present[repeats]], shapes[leads[repeats]])
    if len(clashes := present[differs & (rows[present] >= 0)]):
        raise ValueError(
            f"The labels {listing(labels[clashes].unique())} are repeated in gdf's {source} with "
            "different shapes, but a unit has one. Merge each unit's shapes with gdf.dissolve, or "
            "keep one of them."
        )
    return present[~repeats | differs]


def _refuse_stacked(shapes: Array) -> None:
    """Raise if units would hide each other, as the rows of a long table do."""
    stacked = pd.Series(shapely.to_wkb(shapes)).duplicated(keep=False).to_numpy()
    if (
        stacked.sum() > MOST_COINCIDENT * len(shapes)
        or shapely.get_dimensions(shapes[stacked]).any()
    ):
        raise ValueError(
            f"{stacked.sum():,} labels of table share their shape with another, so their values "
            f"would hide each other. table must have one row for each unit. {BY_ROW}"
        )
