"""What a column's cells are, whichever of pandas' many types stores them."""

from decimal import Decimal
from numbers import Integral, Real

import numpy as np
import pandas as pd
from pandas.api import types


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


def refuse_kind(column: pd.Series, name: str) -> None:
    """Raise if the column holds geometries, dates or complex numbers."""
    first = column.iloc[0] if len(column) else None
    if column.dtype.name == "geometry" or hasattr(first, "geom_type"):
        raise TypeError(f"{name!r} is a geometry column. Select only the numeric columns.")
    if column.dtype.kind in "mMc":
        raise TypeError(
            f"{name!r} has type {column.dtype}. Convert it to real numbers, such as days since "
            "a fixed date."
        )
