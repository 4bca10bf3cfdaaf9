"""Turns arrays, lists and pandas objects into named columns of floats, with NaN for gaps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import listing
from ._cells import plain_column, text_message
from ._frames import foreign_frame, is_foreign

CENSUS_CODES = [-111111111.0 * digit for digit in (2, 3, 5, 6, 8, 9)]
NINES = [-999.0, -9999.0, -99999.0, -999999.0, -9999999.0, -99999999.0]
RASTER_CODES = [-32768.0, float(np.finfo(np.float32).min)]
SENTINELS = np.array(CENSUS_CODES + NINES + RASTER_CODES)


@dataclass(frozen=True)
class Column:
    """One numeric covariate, and the position of the user's column that it came from."""

    name: str
    values: Array
    source: int


def as_frame(data: Any, argument: str) -> pd.DataFrame:
    """Return any one- or two-dimensional input as a frame."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return pd.DataFrame(data)
    if is_foreign(data):
        return foreign_frame(data, argument)
    if isinstance(data, pd.api.extensions.ExtensionArray | pd.Index):
        return pd.DataFrame({0: data})
    if sparse.issparse(data):
        data = data.toarray()
    if np.ma.isMaskedArray(data):
        plain = data.data if data.dtype.kind == "f" else data.data.astype(object)
        data = np.where(np.ma.getmaskarray(data), np.nan, plain)
    array = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asarray(data)
    if array.ndim not in (1, 2) or array.dtype.names:
        raise TypeError(
            f"{argument} must be a list, array, Series or DataFrame with one row for each unit, "
            f"not a {type(data).__name__} of shape {array.shape}."
        )
    return pd.DataFrame(array)


def codes_for(name: Any, missing_values: Any) -> list[Any]:
    """Return the user's codes for gaps in the column of this name."""
    codes = missing_values.get(name) if isinstance(missing_values, Mapping) else missing_values
    return [] if codes is None else list(codes) if types.is_list_like(codes) else [codes]


def read_column(column: pd.Series, codes: list[Any]) -> pd.Series:
    """Return a column in a plain type, with gaps for `codes`. Every column is read through here."""
    return _blank_codes(plain_column(column), codes)


def codes_in(column: pd.Series, codes: list[Any]) -> list[Any]:
    """Return those of `codes` that the column holds."""
    if not codes:
        return []
    cells = pd.Series(plain_column(column).dropna().unique())
    return [code for code in codes if _blank_codes(cells, [code]).hasnans]


def _blank_codes(column: pd.Series, codes: list[Any]) -> pd.Series:
    """Return the column with every one of `codes`, as a number or as text, made a gap."""
    if not codes or column.dtype.name == "geometry":
        return column
    numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
    if types.is_numeric_dtype(column.dtype):
        values = column.to_numpy(float, na_value=np.nan)
        coded = _holds_any(values, numbers.to_numpy(float))
        return pd.Series(np.where(coded, np.nan, values), column.index) if coded.any() else column
    plain = column.astype(object)
    coded = plain.astype(str).str.strip().isin([str(code).strip() for code in codes]).to_numpy()
    values = pd.to_numeric(plain, errors="coerce").to_numpy(float, na_value=np.nan)
    return plain_column(column.mask(coded | _holds_any(values, numbers.to_numpy(float))))


def read_response(column: pd.Series, name: str) -> Array:
    """Return the response as floats, with NaN in its gaps."""
    refuse_kind(column, name)
    if not types.is_numeric_dtype(column.dtype):
        plain = column.astype(object).where(column.notna(), np.nan)
        unread = pd.to_numeric(plain, errors="coerce").isna() & plain.notna()
        words = [word for word in plain[unread].astype(str).unique() if word.lower() != "nan"]
        if words:
            raise ValueError(
                f"{name!r} holds text that is not a number: {listing(words)}. If that marks a "
                f"gap, pass missing_values={words[:5]!r}; otherwise convert it to numbers."
            )
        column = plain.astype(float)
    values = column.to_numpy(float, na_value=np.nan, copy=True)
    refuse_infinite(values, column.index, name)
    return values


def read_covariate(column: pd.Series, name: str, source: int) -> list[Column]:
    """Return one numeric column or, for a categorical, a dummy for each level but the first."""
    refuse_kind(column, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = column.cat.codes.to_numpy(), column.cat.categories
        known = np.where(codes < 0, np.nan, 1.0)
        if len(levels) == 1:
            return [Column(name, known, source)]
        return [
            Column(f"{name}_{level}", (codes == code) * known, source)
            for code, level in enumerate(levels)
            if code
        ]
    if not types.is_numeric_dtype(column.dtype):
        raise TypeError(text_message(column, name))
    values = column.to_numpy(float)
    refuse_infinite(values, column.index, name)
    return [Column(name, values, source)]


def check_level_count(column: pd.Series, name: str) -> None:
    """Raise if a categorical has about as many levels as rows, as an id has."""
    count = len(column.cat.categories)
    if count > 1 and 2 * count > len(column):
        raise ValueError(
            f"{name!r} has {count} levels for {len(column)} rows, too many to estimate. "
            "Leave it out, or merge its levels."
        )


def sentinel_warnings(values: Array, name: str) -> list[InputWarning]:
    """Warn of well-known codes for gaps that lie below all of a column's other values."""
    low = values[values <= SENTINELS.max()]
    coded = _holds_any(low, SENTINELS)
    suspects = np.unique(low[coded & (low < low[~coded].min(initial=0))])
    if not len(suspects):
        return []
    codes = ", ".join(f"{code:.10g}" for code in suspects)
    return [
        InputWarning(
            f"{name!r} holds {codes}, a common code for a missing value, which was fitted as a "
            f"real number. If it marks a gap, pass missing_values=[{codes}]."
        )
    ]


def _holds_any(values: Array, codes: Array) -> Array:
    """Find codes, also where storing them in single precision has rounded them."""
    storable = codes[np.abs(codes) <= np.finfo(np.float32).max]
    return np.isin(values, np.append(codes, storable.astype(np.float32)))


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


def refuse_infinite(values: Array, index: pd.Index, name: str) -> None:
    """Raise if any value is infinite."""
    if np.isinf(values).any():
        raise ValueError(
            f"{name!r} is infinite in rows {listing(index[np.isinf(values)])}. Look for a "
            "logarithm of zero or a division by zero, and mend those values."
        )
