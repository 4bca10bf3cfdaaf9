"""Decides which row of the data belongs to which row of the weights."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import check_choice, listing
from ._id_columns import check_id_columns
from ._labels import (
    as_numbers,
    compare_labels,
    differences,
    holds_positions,
    is_default,
    match,
    spelt_alike,
)


@dataclass(frozen=True)
class Alignment:
    """For each input, and for "w", the rows to take; None where they are already in order."""

    index: pd.Index
    rows: dict[str, Array | None]
    matched_by: str
    warnings: list[InputWarning]


def align_rows(
    indexes: dict[str, pd.Index],
    ids: pd.Index | int,
    align: str,
    tables: Mapping[str, pd.DataFrame],
) -> Alignment:
    """Line up the pandas inputs, named in `indexes`, with each other and with W's `ids`.

    `tables` holds the columns that can be seen beside each input, among which the ids may be. The
    rows of a panel are not W's, and `ids` is then only their number.
    """
    check_choice("align", align, ("auto", "index", "position"))
    if not indexes and align == "index" and not isinstance(ids, int):
        raise ValueError(
            'align="index" needs y or x as a pandas object, whose index holds the ids.'
        )
    lead, index = next(
        iter(indexes.items()), ("y", pd.RangeIndex(ids if isinstance(ids, int) else len(ids)))
    )
    if align == "position":
        return Alignment(index, {}, "position", [])
    if align == "auto" and not isinstance(ids, int) and holds_positions(ids):
        _refuse_ambiguous(indexes, ids)

    rows: dict[str, Array | None] = {}
    found: list[InputWarning] = []
    labels = index
    for name, other in indexes.items():
        if other.equals(labels):
            continue
        rows[name] = match(labels, other)
        if rows[name] is None and labels is not index:
            rows[name] = match(index, other)
        if rows[name] is None:
            found += _pair_by_position(lead, labels, name, other, align)
            if is_default(labels):
                lead, labels = name, other

    if isinstance(ids, int):
        return Alignment(index, rows, "position", found)
    same = bool(indexes) and labels.equals(ids)
    rows["w"] = match(labels, ids) if indexes and not same else None
    by_id = rows["w"] is not None or (same and not is_default(ids))
    if not (same or by_id) or (align == "auto" and is_default(ids)):
        in_order = [
            table if rows.get(name) is None else table.iloc[rows[name]]
            for name, table in tables.items()
        ]
        found += _pair_with_w(lead, labels if indexes else None, ids, align, in_order)
    matched_by = "id" if by_id else "position"
    if not by_id and any(taken is not None for taken in rows.values()):
        matched_by = "position; y and x by index"
    return Alignment(index, rows, matched_by, found)


def rows_like(series: pd.Series, index: pd.Index, name: str, *, by_index: bool) -> pd.Series:
    """Return a series, passed after a fit, in the order of the fit's rows."""
    if len(series) != len(index):
        raise ValueError(f"{name} has {len(series)} rows but there are {len(index)} units.")
    if not by_index or series.index.equals(index):
        return series
    rows = match(index, series.index)
    if rows is not None:
        return series.iloc[rows]
    if is_default(index) or is_default(series.index):
        return series
    raise ValueError(
        f"The index of {name} does not match the model's: "
        f"{differences(name, series.index, 'the model', index)}. Pass the same rows that the "
        f"model was fitted to.{spelt_alike(series.index, index)}"
    )


def _refuse_ambiguous(indexes: dict[str, pd.Index], ids: pd.Index) -> None:
    for name, index in indexes.items():
        if holds_positions(index) and not np.array_equal(as_numbers(index), as_numbers(ids)):
            raise ValueError(
                f"The ids of w are 0 to {len(ids) - 1}, and the index of {name} holds those "
                'numbers in another order, so rows can be matched in two ways. Pass align="index" '
                "if the index labels are w's ids (the rows were sorted or shuffled after w was "
                'built), or align="position" if w was built from the rows in their present order.'
            )


def _pair_with_w(
    lead: str, labels: pd.Index | None, ids: pd.Index, align: str, tables: list[pd.DataFrame]
) -> list[InputWarning]:
    """Raise or warn unless rows whose labels are not W's ids may be paired with it by position."""
    evidence = check_id_columns(tables, ids)
    if labels is None or (evidence.proof and align == "auto"):
        return evidence.warnings
    found = _pair_by_position(lead, labels, "w", ids, align)
    if evidence.agrees:
        return evidence.warnings
    return found or [
        InputWarning(
            f"w has ids ({listing(ids, 3)}) but {lead} has the default index, so rows were matched "
            "by position. Make those ids the index, with set_index, or pass "
            'align="position" if the rows are in the order of w.'
        )
    ]


def _pair_by_position(
    lead: str, labels: pd.Index, name: str, other: pd.Index, align: str
) -> list[InputWarning]:
    """Raise or warn unless two sets of labels that cannot be matched may be paired by position."""
    if align == "auto" and (is_default(labels) or is_default(other)):
        return []
    likeness = compare_labels(labels, other)
    reordered = name != "w" and labels.has_duplicates and set(labels) == set(other)
    if align == "index" or reordered or likeness == "other order":
        raise ValueError(
            f"{lead} and {name} cannot be matched by index: "
            f"{differences(lead, labels, name, other)}. Give both the same unique ids, or pass "
            'align="position" if their rows are in the same order.' + spelt_alike(labels, other)
        )
    cause = (
        f"The labels of {lead} ({listing(labels, 3)}) are not the ids of {name} "
        f"({listing(other, 3)})"
        if likeness == "unrelated"
        else f"The labels of {lead} are not quite the ids of {name} "
        f"({differences(lead, labels, name, other)})"
    )
    return [
        InputWarning(
            f"{cause}, so rows were matched by position. Give both the same unique ids, or pass "
            'align="position" if the order is right.' + spelt_alike(labels, other)
        )
    ]
