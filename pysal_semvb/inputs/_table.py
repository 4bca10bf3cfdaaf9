"""Reads and checks a table whose numeric columns may all have gaps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import InputWarning, SemvbWarning
from ._messages import check_between, listing
from .columns._cells import is_numbers_as_text
from .columns._covariates import is_table
from .columns._estimability import check_coefficient_count
from .columns._reader import (
    as_frame,
    codes_for,
    codes_in,
    read_column,
    read_covariate,
    read_response,
    sentinel_warnings,
)
from .options._bounds import is_one_value, read_bounds, split_bounds
from .weights._alignment import align_rows, rows_like
from .weights._matrix import Weights, label_warnings, prepare_weights, read_weights

# Words or categories with fewer rows to a level are names or ids, and predict nothing.
# On a large map, more levels than this would make every step slow.
ROWS_PER_LEVEL, MOST_LEVELS = 10, 100
# A residual sd below this share of a column's own is rounding, perhaps in single precision.
PERFECT_FIT = 1e-6


@dataclass(frozen=True)
class GappyColumn:
    """A column to impute, its `place` in the frame, and each row's bounds if it is a gap."""

    name: str
    place: int
    values: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Table:
    """The user's frame, the columns to impute, and the `complete` predictors, one to a row."""

    frame: pd.DataFrame
    gappy: list[GappyColumn]
    complete: Array
    weights: Weights
    warnings: list[SemvbWarning]


def read_table(
    data: Any, w: Any, *, columns: Any, bounds: Any, missing_values: Any, align: str, max_gb: float
) -> Table:
    """Line the table up with the weights, and sort its columns. Nothing is changed."""
    if not is_table(data):
        raise TypeError(f"data must be a DataFrame or a GeoDataFrame, not {type(data).__name__}.")
    labelled, (matrix, ids) = isinstance(data, pd.DataFrame), read_weights(w)
    frame = data if labelled else as_frame(data, "data")
    if len(frame) != len(ids):
        raise ValueError(
            f"data has {len(frame)} rows but w has {len(ids)} units. Build w from the same rows, "
            "including those with gaps."
        )
    if not isinstance(bounds, Mapping | None):
        raise TypeError('bounds must be a dict from columns to pairs, as in {"income": (0, None)}.')
    chosen = list(
        frame.columns if columns is None else [columns] if isinstance(columns, str) else columns
    )
    _check_names("columns", chosen, frame.columns)
    _check_names("bounds", bounds or (), chosen)
    _check_names(
        "missing_values", missing_values if isinstance(missing_values, Mapping) else (), chosen
    )
    alignment = align_rows({"data": frame.index} if labelled else {}, ids, align, {"data": frame})
    found: list[SemvbWarning] = [*label_warnings(w), *alignment.warnings]

    gappy, complete = [], []
    for place, (label, raw) in enumerate(frame.items()):
        if label not in chosen or raw.dtype.name == "geometry":
            continue
        column = _read(raw, str(label), codes_for(label, missing_values))
        if column.dtype.kind in "iuf":
            found += sentinel_warnings(column.to_numpy(float), str(label))
        if column.hasnans:
            gappy.append(_gappy(column, str(label), place, (bounds or {}).get(label), found))
        else:
            complete += _predictors(column, str(label))
    check_between("max_factor_gb", max_gb, 0)
    weights = prepare_weights(matrix, ids, alignment.rows.get("w"), max_gb)
    check_coefficient_count(
        2 * (len(gappy) + len(complete)), len(frame), "data, with its spatial lags,", max_gb
    )
    table = Table(frame, gappy, np.reshape(complete, (-1, len(frame))), weights, found)
    _check_no_perfect_fit(table)
    return table


def _check_names(argument: str, names: Any, known: Any) -> None:
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{argument} names {listing(unknown)}, but the columns are {listing(known, 20)}."
        )


def _read(raw: pd.Series, name: str, codes: list[Any]) -> pd.Series:
    """Return a column in a plain type. One with gaps must be numbers."""
    column = read_column(raw, codes)
    if not column.hasnans:
        return column
    is_bool = pd.api.types.infer_dtype(raw[column.notna().to_numpy()]) == "boolean"
    # A code such as "Suppressed" is what made a column of numbers text.
    if (column.dtype.kind == "f" and not is_bool) or (
        is_numbers_as_text(column) and codes_in(raw, codes)
    ):
        return pd.Series(read_response(column, name), column.index)
    raise ValueError(
        f"{name!r} has gaps in rows {listing(column.index[column.isna()])}, but holds {raw.dtype} "
        "values, and only numbers can be imputed. Give those rows a level of their own, such as "
        '"unknown", or pass columns without it.'
    )


def _predictors(column: pd.Series, name: str) -> list[Array]:
    """Return a complete column as numbers or dummies, if it can predict anything."""
    if column.dtype.kind not in "biuf":
        is_words = pd.api.types.infer_dtype(column) in ("string", "categorical")
        if not is_words or column.nunique() > min(len(column) / ROWS_PER_LEVEL, MOST_LEVELS):
            return []
        column = column.astype("category")
    return [each.values for each in read_covariate(column, name, 0) if np.ptp(each.values)]


def _gappy(
    column: pd.Series, name: str, place: int, bounds: Any, found: list[SemvbWarning]
) -> GappyColumn:
    values, count = column.to_numpy(), column.nunique()
    if count < 2:
        raise ValueError(
            f"{name!r} has {'one value' if count else 'no values'} apart from its gaps, so there "
            "is nothing to learn from. Fill it yourself, or pass columns without it."
        )
    if count == 2:
        message = (
            f"{name!r} takes only two values, but is imputed as a continuous variable. If it is a "
            "category, give its gaps a level of their own."
        )
        found.append(InputWarning(message))
    lower, upper = np.full(len(values), -np.inf), np.full(len(values), np.inf)
    if sides := {
        side: _aligned(each, side, column.index) for side, each in split_bounds(bounds).items()
    }:
        try:
            read = read_bounds(sides, values, name, found)
        except (ValueError, TypeError) as error:
            raise type(error)(f"In the bounds of {name!r}: {error}") from error
        lower, upper = read.lower, read.upper
    return GappyColumn(name, place, values, lower, upper)


def _aligned(side: Any, name: str, index: pd.Index) -> pd.Series:
    if is_one_value(side):
        return pd.Series(np.asarray(side)[()], index)
    frame = as_frame(side, name)
    if frame.shape != (len(index), 1):
        raise ValueError(f"{name.capitalize()} needs one value, or one for each row of data.")
    by_index = isinstance(side, pd.Series | pd.DataFrame)
    return rows_like(frame.iloc[:, 0], index, name, by_index=by_index).set_axis(index)


def _check_no_perfect_fit(table: Table) -> None:
    """Refuse a column that the others define, which would hold the chains where they start."""
    values = np.vstack([*(column.values for column in table.gappy), table.complete])
    values = values[:, ~np.isnan(values).any(axis=0)]
    if values.shape[1] < len(values) + 3:
        return
    values -= values.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(values, axis=1)
    triangle = np.asarray(np.linalg.qr(values.T / np.where(sizes, sizes, 1), mode="r"))
    for place, column in enumerate(table.gappy):
        own, others = triangle[:, place], np.delete(triangle, place, axis=1)
        left = own - others @ np.linalg.lstsq(others, own, PERFECT_FIT**2)[0]
        if sizes[place] and np.linalg.norm(left) < PERFECT_FIT:
            raise ValueError(
                f"{column.name!r} is a linear combination of other columns, such as a total or a "
                "copy. Pass columns without it, and compute it from each completed table."
            )
