"""Looks for W's ids among the columns, before rows are paired with W by position."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._warnings import InputWarning
from ..columns._cells import plain_column
from ._labels import (
    compare_labels,
    differences,
    is_counter,
    is_default,
    loose_keys,
    match,
    spelt_alike,
)

# So many cells show whether a column could hold the ids, without reading a million of them.
SAMPLE = 50
# Well below the share of ids that makes a near match, since a sample can be unlucky.
LEAST_IN_SAMPLE = 0.25
ID_NAME = re.compile(
    r"(?i:(^|[\W_])(f|g|o|u|geo|object|poly)?(id|idx|index|code|key|unit)($|[\W_\d]))|[a-z]I[Dd]$"
)


@dataclass(frozen=True)
class IdColumns:
    """What the columns say about pairing the rows with W by position."""

    # A column lists the ids in W's order. One that only counts the rows is no `proof`.
    agrees: bool
    proof: bool
    warnings: list[InputWarning]


def check_id_columns(frames: Iterable[pd.DataFrame], ids: pd.Index) -> IdColumns:
    """Raise if a column, or a level of an index, holds W's ids in another order."""
    numbered = is_default(ids)
    columns = [
        (name, column)
        for name, column in _columns(frames)
        if not numbered or ID_NAME.search(str(name))
    ]
    agrees, reordered = numbered, []
    for name, labels in _candidates(columns, ids):
        likeness = compare_labels(labels, ids)
        if likeness == "same order" and not is_counter(ids):
            return IdColumns(True, True, [])
        agrees |= likeness == "same order"
        if likeness == "other order":
            reordered.append((name, labels))
    if reordered and not agrees:
        raise ValueError(_message(*reordered[0], ids))
    # Where W's ids count the rows, a rank holds them too, and only its name tells it from an id.
    doubts = [pair for pair in reordered if ID_NAME.search(str(pair[0]))]
    found = [
        InputWarning(f"Rows were matched to w by position. {_message(*pair, ids)}")
        for pair in doubts[:1]
    ]
    return IdColumns(agrees, False, found)


def _columns(frames: Iterable[pd.DataFrame]) -> Iterator[tuple[object, pd.Series]]:
    for frame in frames:
        yield from frame.items()
        if isinstance(frame.index, pd.MultiIndex):
            for level, name in enumerate(frame.index.names):
                values = pd.Series(frame.index.get_level_values(level))
                yield f"level_{level}" if name is None else name, values


def _candidates(
    columns: list[tuple[object, pd.Series]], ids: pd.Index
) -> Iterator[tuple[object, pd.Index]]:
    """Yield the columns in which a fair part of a sample are ids."""
    if not columns:
        return
    known = loose_keys(ids).unique()
    for name, column in columns:
        if column.dtype.name != "geometry":
            sample = _as_labels(column.iloc[:: max(len(column) // SAMPLE, 1)])
            if np.mean(known.get_indexer(loose_keys(sample)) >= 0) > LEAST_IN_SAMPLE:
                yield name, _as_labels(column)


def _as_labels(column: pd.Series) -> pd.Index:
    column = plain_column(column)
    return pd.Index(column if column.dtype.kind in "iuf" else [str(cell) for cell in column])


def _message(name: object, labels: pd.Index, ids: pd.Index) -> str:
    exact = match(labels, ids) is not None
    strays = "" if exact else f" Also, {differences(repr(name), labels, 'w', ids)}."
    return (
        f"{name!r} holds {'the' if exact else 'most of the'} ids of w, in another order than "
        f"w's.{strays} To match rows by it, make it the index of a pandas frame, with "
        f'.set_index({name!r}), and pass align="index". If '
        'the rows are already in the order of w, pass align="position".' + spelt_alike(labels, ids)
    )
