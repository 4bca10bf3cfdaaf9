"""Compares two lists of labels for the same units."""

import re
import unicodedata
from typing import Literal

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import listing

Likeness = Literal["same order", "other order", "unrelated"]
# Lists that share more than this part of their labels mean the same units.
SHARED = 0.5
# Among consecutive numbers, a column of random counts shares up to 63% by chance.
SHARED_IF_DENSE = 0.9


def match(labels: pd.Index, other: pd.Index) -> Array | None:
    """Return where each label is in `other`, if both hold the same unique ids."""
    # A GAL file turns 7 into "7", and a spreadsheet turns "01001" into 1001.
    for convert in (lambda index: index.to_flat_index(), as_numbers):
        wanted, given = pd.Index(convert(labels)), pd.Index(convert(other))
        if wanted.is_unique and given.is_unique and not wanted.hasnans:
            rows = given.get_indexer(wanted)
            if (rows >= 0).all():
                return rows
    return None


def find_each(own: pd.Index, labels: pd.Index) -> Array:
    """Return where each is among the distinct labels, or -1. A file turns "01" into 1."""
    places = labels.to_flat_index().astype(object).get_indexer(own)
    numbers = pd.Series(np.arange(len(labels)), as_numbers(labels))
    numbers = numbers[numbers.index.notna() & ~numbers.index.duplicated(keep=False)]
    return np.where(places < 0, numbers.reindex(as_numbers(own), fill_value=-1), places)


def as_numbers(index: pd.Index) -> Array:
    """Return the labels as numbers, with NaN for those that are none."""
    if isinstance(index, pd.MultiIndex):
        return np.full(len(index), np.nan)
    values = index if index.dtype.kind in "iuf" else index.astype(str)
    numbers = pd.to_numeric(values, errors="coerce")
    return numbers.to_numpy(float, na_value=np.nan) if numbers.hasnans else np.asarray(numbers)


def is_default(index: pd.Index) -> bool:
    """Tell whether the labels are 0 to n - 1, in order."""
    # The first label rules out most real ids, without the cost of parsing them all.
    return all(
        np.array_equal(as_numbers(part), np.arange(len(part))) for part in (index[:1], index)
    )


def holds_positions(index: pd.Index) -> bool:
    """Tell whether the labels are 0 to n - 1, in any order."""
    return np.array_equal(np.sort(as_numbers(index)), np.arange(len(index)))


def is_counter(index: pd.Index) -> bool:
    """Tell whether the labels merely count the rows, from any start."""
    return bool((np.diff(as_numbers(index)) == 1).all())


def loose_keys(index: pd.Index) -> pd.Index:
    """Return the labels without what typing changes: case, spaces, punctuation, leading zeros."""
    numbers = as_numbers(index)
    words = np.isnan(numbers)
    if not words.any():
        return pd.Index(numbers)
    keys = numbers.astype(object)
    keys[words] = [re.sub(r"[\W_]", "", _folded(label)) for label in index[words]]
    return pd.Index(keys)


def _folded(label: object) -> str:
    return unicodedata.normalize("NFKC", str(label)).casefold()


def spelt_alike(strays: pd.Index, ids: pd.Index) -> str:
    """Return a space and a sentence, if only case or Unicode form parts a label from an id."""
    known = {_folded(each): each for each in ids}
    for label in strays:
        if str(twin := known.get(_folded(label), label)) != str(label):
            return f" {str(label)!a} and {str(twin)!a} differ only in case or Unicode form."
    return ""


def compare_labels(labels: pd.Index, ids: pd.Index) -> Likeness:
    """Tell whether labels are, all or nearly all, the same ids, and if so in which order."""
    rows = match(labels, ids)
    if rows is not None:
        return "same order" if (np.diff(rows) == 1).all() else "other order"
    # Row numbers share most of their values with any other numbering.
    if holds_positions(labels) or holds_positions(ids) or (is_counter(labels) and is_counter(ids)):
        return "unrelated"
    own, other = loose_keys(labels), loose_keys(ids)
    shared = own.isin(other)
    dense = other.dtype.kind in "iuf" and np.ptp(other.to_numpy(float)) < 2 * len(other)
    if own[shared].nunique() <= (SHARED_IF_DENSE if dense else SHARED) * len(ids):
        return "unrelated"
    moved = shared & ~own.duplicated(keep=False) & (own.to_numpy() != other.to_numpy())
    return "other order" if moved.any() else "same order"


def differences(first: str, labels: pd.Index, second: str, other: pd.Index) -> str:
    """Name the labels that keep two lists from matching, on each side."""
    parts = []
    for name, own, rival, theirs in (
        (first, labels, second, other),
        (second, other, first, labels),
    ):
        numbers = pd.Index(as_numbers(own))
        exact = own.to_flat_index().isin(theirs.to_flat_index())
        absent = ~(exact | (numbers.notna() & numbers.isin(as_numbers(theirs))))
        if absent.any():
            parts.append(f"{rival} has no {listing(own[absent])}")
        if own.has_duplicates:
            parts.append(f"labels {listing(own[own.duplicated()].unique())} are repeated in {name}")
    return ", and ".join(parts) or "several labels spell the same number"
