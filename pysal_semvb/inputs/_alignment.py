"""Decides which row of the data belongs to which row of the weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import InputWarning
from ._labels import as_numbers, holds_positions, is_default, match
from ._messages import check_choice, listing


@dataclass(frozen=True)
class Alignment:
    """For each input, and for "w", the rows to take; None where they are already in order."""

    index: pd.Index
    rows: dict[str, Array | None]
    matched_by: str
    warnings: list[InputWarning]


def align_rows(indexes: dict[str, pd.Index], ids: pd.Index, align: str) -> Alignment:
    """Line up the pandas inputs, named in `indexes`, with each other and with W's `ids`."""
    check_choice("align", align, ("auto", "index", "position"))
    if not indexes and align == "index":
        raise ValueError(
            'align="index" needs y or x as a pandas object, whose index holds the ids.'
        )
    lead, index = next(iter(indexes.items()), ("y", pd.RangeIndex(len(ids))))
    if not indexes or align == "position":
        return Alignment(index, {}, "position", [])
    if align == "auto" and holds_positions(ids):
        _refuse_ambiguous(indexes, ids)

    rows: dict[str, Array | None] = {}
    found: list[InputWarning] = []
    labels = index
    for name, other in {**indexes, "w": ids}.items():
        if other.equals(labels):
            continue
        rows[name] = match(labels, other)
        if rows[name] is None and labels is not index:
            rows[name] = match(index, other) if name != "w" else None
        if rows[name] is not None:
            continue
        _check_positional_fallback(lead, labels, name, other, align)
        if not (is_default(labels) or is_default(other)):
            found.append(
                InputWarning(
                    f"The labels of {lead} ({listing(labels, 3)}) are not the ids of {name} "
                    f"({listing(other, 3)}), so rows were matched by position. Give both the same "
                    'unique ids, or pass align="position" if the order is right.'
                )
            )
        elif name != "w" and is_default(labels):
            lead, labels = name, other
    by_id = rows.get("w") is not None or (labels.equals(ids) and not is_default(ids))
    matched_by = "id" if by_id else "position"
    if not by_id and any(taken is not None for taken in rows.values()):
        matched_by = "position; y and x by index"
    return Alignment(index, rows, matched_by, found)


def rows_like(series: pd.Series, index: pd.Index, name: str, *, by_index: bool) -> pd.Series:
    """Return a series, passed after a fit, in the order of the fit's rows."""
    if len(series) != len(index):
        raise ValueError(f"{name} has {len(series)} rows but the model has {len(index)}.")
    if not by_index or series.index.equals(index):
        return series
    rows = match(index, series.index)
    if rows is not None:
        return series.iloc[rows]
    if is_default(index) or is_default(series.index):
        return series
    raise ValueError(
        f"The index of {name} ({listing(series.index, 3)}) does not match the model's "
        f"({listing(index, 3)}). Pass the same rows that the model was fitted to."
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


def _check_positional_fallback(
    lead: str, labels: pd.Index, name: str, other: pd.Index, align: str
) -> None:
    """Raise unless two sets of labels that cannot be matched may be paired by position."""
    repeated = labels[labels.duplicated()].append(other[other.duplicated()]).unique()
    reordered = len(repeated) > 0 and name != "w" and set(labels) == set(other)
    if align == "index" or reordered:
        cause = (
            f"labels {listing(repeated)} are repeated"
            if len(repeated)
            else f"{name} has no {listing(labels[~labels.isin(other)])}"
        )
        raise ValueError(
            f"{lead} and {name} cannot be matched by index: {cause}. Give both the same unique "
            'ids, or pass align="position" if their rows are in the same order.'
        )
