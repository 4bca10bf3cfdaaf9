"""Decides which row of the data belongs to which row of the weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import InputWarning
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
    if align == "auto" and _holds_positions(ids):
        _refuse_ambiguous(indexes, ids)

    rows: dict[str, Array | None] = {}
    found: list[InputWarning] = []
    labels = index
    for name, other in {**indexes, "w": ids}.items():
        if other.equals(labels):
            continue
        rows[name] = _match(labels, other)
        if rows[name] is None and labels is not index:
            rows[name] = _match(index, other) if name != "w" else None
        if rows[name] is not None:
            continue
        _check_positional_fallback(lead, labels, name, other, align)
        if not (_is_default(labels) or _is_default(other)):
            found.append(
                InputWarning(
                    f"The labels of {lead} ({listing(labels, 3)}) are not the ids of {name} "
                    f"({listing(other, 3)}), so rows were matched by position. Give both the same "
                    'unique ids, or pass align="position" if the order is right.'
                )
            )
        elif name != "w" and _is_default(labels):
            lead, labels = name, other
    by_id = rows.get("w") is not None or (labels.equals(ids) and not _is_default(ids))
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
    rows = _match(index, series.index)
    if rows is not None:
        return series.iloc[rows]
    if _is_default(index) or _is_default(series.index):
        return series
    raise ValueError(
        f"The index of {name} ({listing(series.index, 3)}) does not match the model's "
        f"({listing(index, 3)}). Pass the same rows that the model was fitted to."
    )


def _refuse_ambiguous(indexes: dict[str, pd.Index], ids: pd.Index) -> None:
    for name, index in indexes.items():
        if _holds_positions(index) and not np.array_equal(_numbers(index), _numbers(ids)):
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


def _match(labels: pd.Index, other: pd.Index) -> Array | None:
    """Return where each label is in `other`, if both hold the same unique ids."""
    # A GAL file turns 7 into "7", and a spreadsheet turns "01001" into 1001.
    for convert in (lambda index: index.to_flat_index(), _numbers):
        wanted, given = pd.Index(convert(labels)), pd.Index(convert(other))
        if wanted.is_unique and given.is_unique and not wanted.hasnans:
            rows = given.get_indexer(wanted)
            if (rows >= 0).all():
                return rows
    return None


def _numbers(index: pd.Index) -> Array:
    """Return the labels as numbers, with NaN for those that are none."""
    if isinstance(index, pd.MultiIndex):
        return np.full(len(index), np.nan)
    values = index if index.dtype.kind in "iuf" else index.astype(str)
    numbers = pd.to_numeric(values, errors="coerce")
    return numbers.to_numpy(float, na_value=np.nan) if numbers.hasnans else np.asarray(numbers)


def _is_default(index: pd.Index) -> bool:
    return np.array_equal(_numbers(index), np.arange(len(index)))


def _holds_positions(index: pd.Index) -> bool:
    return np.array_equal(np.sort(_numbers(index)), np.arange(len(index)))
