"""What a column's cells are, whichever of pandas' many types stores them."""

from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

# Digits with the signs, separators and units that keep a spreadsheet's numbers from parsing.
FORMATTED_NUMBER = r"[\s$€£¥<>+\-\N{MINUS SIGN}]*\d[\d.,'\s]*[%€]?"


def plain_column(column: pd.Series) -> pd.Series:
    """Return the column as floats, integers, bools, a categorical or, failing those, objects.

    Numbers of any width become 64 bits wide, and floats if they have gaps. Dates are left alone.
    """
    kind = column.dtype
    if isinstance(kind, pd.ArrowDtype) and hasattr(kind.pyarrow_dtype, "index_type"):
        decoded = column.array.__arrow_array__().to_pandas().array
        if not decoded.ordered:  # The dictionary then follows the order of the rows.
            decoded = decoded.reorder_categories(decoded.categories.sort_values())
        column, kind = pd.Series(decoded, column.index), decoded.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if kind.kind in "mMc" or kind.name == "geometry" or isinstance(kind, pd.PeriodDtype):
        return column
    gaps, letter = column.isna().to_numpy(), kind.kind
    if letter not in "biuf":
        column = pd.Series(column.to_numpy(object), column.index, object).mask(gaps, np.nan)
        letter = _common_kind(column.to_numpy()[~gaps])
    if letter == "O":
        return column
    if letter == "f" or gaps.any():
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    if letter == "b":
        return pd.Series(column.to_numpy(bool), column.index)
    for width in (np.int64, np.uint64):
        limits = np.iinfo(width)
        if column.empty or limits.min <= int(column.min()) <= int(column.max()) <= limits.max:
            return pd.Series(column.to_numpy(width), column.index)
    return pd.Series(column.to_numpy(float), column.index)


def reads_as_number(cells: pd.Series) -> pd.Series:
    """Tell which cells are numbers, or text that spells one."""
    return pd.to_numeric(cells.astype(object).map(_parsable), errors="coerce").notna()


def is_numbers_as_text(column: pd.Series) -> bool:
    """Tell a column of numbers that was stored as text from one of words."""
    if column.dtype != object:
        return False
    counts = column.dropna().astype(str).value_counts()
    cells = pd.Series(counts.index, dtype=object)
    numeric = (reads_as_number(cells) | cells.str.fullmatch(FORMATTED_NUMBER)).to_numpy(bool)
    # Either majority will do: one mark may fill most rows, or a few numbers all but some typos.
    return bool(2 * numeric.sum() > len(cells) or 2 * counts[numeric].sum() > counts.sum())


def text_message(column: pd.Series, name: str) -> str:
    """Say which cell keeps a column from being numbers, and what to do about it."""
    cells = column.dropna()
    strays = cells[~reads_as_number(cells).to_numpy()]
    dummies = 'use .astype("category"), or C() in a formula'
    if strays.empty:
        text = cells[[isinstance(cell, str) for cell in cells]]
        return (
            f"{name!r} holds text that spells numbers, such as {text.iloc[0]!r}. Convert it with "
            f"pandas.to_numeric or, if they are codes for categories, {dummies}."
        )
    (row,) = strays.index[:1].tolist()
    return (
        f"{name!r} holds text or other objects, such as {strays.iloc[0]!r} in row {row!r}. If the "
        "column is numbers, mend such cells and convert it with pandas.to_numeric: missing_values "
        f"can mark them as gaps. For categories, {dummies}."
    )


def _parsable(cell: Any) -> Any:
    return cell if isinstance(cell, str) else 0 if _is_real(type(cell)) else None


def _is_real(kind: type) -> bool:
    return issubclass(kind, Real | Decimal | np.bool_)


def _common_kind(cells: np.ndarray) -> str:
    """Return NumPy's letter for the narrowest kind that holds all these objects."""
    kinds = set(map(type, cells))
    if not all(map(_is_real, kinds)):
        return "O"
    if types.infer_dtype(cells) == "boolean":
        return "b"
    if kinds == {Decimal} and all(cell.as_tuple().exponent == 0 for cell in cells):
        return "i"
    return "i" if all(issubclass(kind, Integral) for kind in kinds) else "f"
