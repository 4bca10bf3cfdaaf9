"""Finds the unit of W that each row of a long table belongs to, in a panel or among strata."""

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning
from ...terms._process_kind import ProcessKind
from .._map import Cells, Strata
from .._messages import check_choice, listing, near_match
from ..columns._reader import Column
from ..weights._labels import as_numbers, is_counter, is_default, match, spelt_alike

# What messages call the labels that `unit` has.
ROLE = "the unit"


def looked_up(given: Any, owner: str, *tables: Any) -> Any:
    """Return values as they are, and for text that column or index level of a pandas table."""
    if not isinstance(given, str):
        return given
    known: list[Any] = []
    for table in (each for each in tables if isinstance(each, pd.DataFrame | pd.Series)):
        columns = list(table.columns) if isinstance(table, pd.DataFrame) else []
        if given in columns:
            return table[given]
        if given in table.index.names:
            return pd.Series(table.index.get_level_values(given), table.index, name=given)
        known += [*columns, *filter(None, table.index.names)]
    raise ValueError(
        f"{owner} names {given!r}, which is no column of the data, and no level of the index."
        f"{near_match(given, known)} Pass its values instead."
    )


def check_strata(unit: Any, panel: Any, process: ProcessKind) -> None:
    """Refuse `unit` where it is not offered."""
    if unit is not None and panel is not None:
        raise ValueError(
            "unit and panel do not combine: a panel has one row for each unit and period. For "
            "several, use unit alone, and give time a term, as in random=Random(unit, serial=time)."
        )
    if unit is not None and process.lags_y:
        raise ValueError(
            "A lag model takes no unit, since each unit's neighbours must have one response to "
            "lag. Use the error model with unit or, for one row in each period, panel=Panel(unit, "
            "time)."
        )


def read_strata(unit: Column, ids: pd.Index, align: str) -> Strata:
    """Place each row among the `ids` of W."""
    places, labels, by_id = place_units(unit, ROLE, ids, align)
    return Strata(places, labels, ids, unit.name, by_id)


def place_units(unit: Column, role: str, ids: pd.Index, align: str) -> tuple[Array, pd.Index, bool]:
    """Return each row's place among the ids, the units' labels, and whether they matched by id."""
    check_choice("align", align, ("auto", "index", "position"))
    codes, labels = pd.factorize(unit.complete_labels(role))
    places = None if align == "position" else match(labels, ids)
    if places is not None:
        named = ids.to_flat_index().to_numpy(object, copy=True)
        named[places] = labels.to_numpy(object)
        return places[codes], pd.Index(named.tolist(), tupleize_cols=False), True
    lacking = ~(
        labels.isin(ids) | pd.Index(as_numbers(labels)).isin(pd.Index(as_numbers(ids)).dropna())
    )
    # Weights without ids can only be meant to follow the units' own order.
    unnamed = align == "auto" and is_default(ids) and len(labels) == len(ids)
    unnamed = unnamed and (lacking.all() or is_counter(pd.Index(np.sort(as_numbers(labels)))))
    if unnamed and not labels.is_monotonic_increasing:
        raise ValueError(
            f"w has no ids, and the units of {unit.name!r} appear in another order than they sort "
            'in, so either could be that of w. Give w those ids, or pass align="position" if it '
            "follows the order in which they first appear."
        )
    if unnamed or (align == "position" and len(labels) == len(ids)):
        return codes, labels, False
    if align == "position" or not lacking.any():
        raise ValueError(
            f"{unit.name!r} has {len(labels)} different units, which cannot be paired one to one "
            f"with the {len(ids)} of w. Build w on the units alone, with their labels as its ids."
        )
    raise ValueError(
        f"w has no unit {listing(labels[lacking])} of {unit.name!r}; its ids are "
        f"{listing(ids, 3)}. Build w on every unit, once, with these labels as its ids."
        + spelt_alike(labels[lacking], ids)
    )


def numbering_warnings(rows: Cells | Strata, name: str, align: str) -> list[InputWarning]:
    """Warn if units that were matched to the numbers 0, 1, ... may count from one."""
    if not (align == "auto" and rows.by_id and is_default(rows.ids) and rows.unit.min() == 1):
        return []
    message = (
        f"w numbers its units from 0, and {name!r} has no row for unit 0. If that counts "
        "from 1, every unit is now in its neighbour's place: subtract one. If not, pass "
        'align="index".'
    )
    return [InputWarning(message)]


def place_new_units(known: pd.Index, unit: Column, advice: str) -> Array:
    """Return the place of each further row's unit among those `known`."""
    codes, labels = pd.factorize(unit.complete_labels(ROLE))
    if (places := match(labels, known)) is None:
        raise ValueError(
            f"The fit has no unit {listing(labels[~labels.isin(known)])}. {advice}"
            + spelt_alike(labels, known)
        )
    return np.asarray(places[codes])
