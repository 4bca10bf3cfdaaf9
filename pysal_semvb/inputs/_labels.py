"""Compares two lists of labels for the same units."""

import numpy as np
import pandas as pd

from .._types import Array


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


def as_numbers(index: pd.Index) -> Array:
    """Return the labels as numbers, with NaN for those that are none."""
    if isinstance(index, pd.MultiIndex):
        return np.full(len(index), np.nan)
    values = index if index.dtype.kind in "iuf" else index.astype(str)
    numbers = pd.to_numeric(values, errors="coerce")
    return numbers.to_numpy(float, na_value=np.nan) if numbers.hasnans else np.asarray(numbers)


def is_default(index: pd.Index) -> bool:
    """Tell whether the labels are 0 to n - 1, in order."""
    return np.array_equal(as_numbers(index), np.arange(len(index)))


def holds_positions(index: pd.Index) -> bool:
    """Tell whether the labels are 0 to n - 1, in any order."""
    return np.array_equal(np.sort(as_numbers(index)), np.arange(len(index)))
