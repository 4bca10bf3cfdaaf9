"""Reads and checks a table whose numeric columns may all have gaps."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import InputWarning, SemvbWarning
from ._long_table import with_absent_rows
from ._map import Cells, Weights
from ._messages import Remarks, check_between, check_known_names, listing
from .columns._covariates import dummies
from .columns._doubts import doubts_about, limit_warnings
from .columns._frames import as_frame, check_row_count, is_table
from .columns._reader import LEADING_ZERO, Column, codes_for
from .columns._size_limits import check_coefficient_count
from .options._bounds import (
    SIDES,
    checked_bounds,
    limits_left_in,
    range_warnings,
    read_sides,
    split_bounds,
)
from .options._long_rows import numbering_warnings
from .options._per_unit import Units, is_one_value
from .options._swap import swap_warnings
from .weights._alignment import align_rows
from .weights._id_columns import ID_NAME
from .weights._matrix import label_warnings, prepare_weights, read_weights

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
class GappyTable:
    """The user's frame, the columns to impute, and the `complete` predictors, one to a row."""

    frame: pd.DataFrame
    gappy: list[GappyColumn]
    complete: Array
    weights: Weights
    warnings: tuple[SemvbWarning, ...]
    cells: Cells | None = None


def read_table(
    data: Any,
    w: Any,
    *,
    columns: Any,
    bounds: Any,
    missing_values: Any,
    align: str,
    max_gb: float,
    panel: Any = None,
) -> GappyTable:
    """Line the table up with the weights, and sort its columns. Nothing is changed."""
    if not is_table(data):
        raise TypeError(f"data must be a DataFrame or a GeoDataFrame, not {type(data).__name__}.")
    labelled, (matrix, ids) = isinstance(data, pd.DataFrame), read_weights(w)
    frame = data if labelled else as_frame(data, "data")
    check_between("max_factor_gb", max_gb, 0)
    chosen, cells, own = _chosen(frame, columns, bounds, missing_values), None, frame.index
    remarks = Remarks(warnings=[*label_warnings(w)])
    check_row_count(len(frame), "data", len(ids) if panel is None else None, takes_unit=False)
    if panel is None:
        alignment = align_rows({"data": own} if labelled else {}, ids, align, {"data": frame})
        remarks.warnings += alignment.warnings
        weights = prepare_weights(matrix, ids, alignment.rows.get("w"), max_gb)
    else:
        frame, cells = with_absent_rows(frame, panel, (matrix, ids), align, max_gb)
        remarks.warnings += numbering_warnings(cells, cells.names[0], align)
        chosen = [label for label in chosen if label not in cells.names]
        weights = cells.weights_of_rows()

    gappy, complete, units = [], [], Units(own, missing_values=missing_values)
    for place, (label, stored) in enumerate(frame.items()):
        if label not in chosen or stored.dtype.name == "geometry":
            continue
        column = Column(str(label), stored, codes_for(missing_values, label))
        if column.gaps.any():
            limited = replace(units, response=(label,))
            gappy.append(_gappy(column, place, (bounds or {}).get(label), limited, remarks))
        else:
            complete += _predictors(column, remarks, named=columns is not None)
    check_coefficient_count(
        (2 if cells is None else 8) * (len(gappy) + len(complete)),
        len(frame),
        "data, with its spatial lags,",
        max_gb,
    )
    if cells is not None and gappy:
        # The added rows would hide how few units the caller's own have.
        given = replace(cells, unit=cells.unit[: len(own)], period=cells.period[: len(own)])
        remarks.warnings += swap_warnings(given, lambda: gappy[0].values[: len(own)])
    predictors = np.reshape(complete, (-1, len(frame)))
    table = GappyTable(frame, gappy, predictors, weights, remarks.distinct_warnings, cells)
    _check_no_perfect_fit(table)
    if cells is not None:
        _check_lacking(gappy, cells)
    return table


def _chosen(frame: pd.DataFrame, columns: Any, bounds: Any, missing_values: Any) -> list[Any]:
    """Return the labels of the columns that take part, which must be all that the options name."""
    if not isinstance(bounds, Mapping | None):
        raise TypeError('bounds must be a dict from columns to pairs, as in {"income": (0, None)}.')
    chosen = list(
        frame.columns if columns is None else [columns] if isinstance(columns, str) else columns
    )
    check_known_names("columns", chosen, frame.columns)
    check_known_names("bounds", bounds or (), chosen)
    if isinstance(missing_values, Mapping):
        check_known_names("missing_values", missing_values, chosen)
    return chosen


def _predictors(column: Column, remarks: Remarks, *, named: bool) -> list[Array]:
    """Return a complete column as numbers or dummies, if it can predict anything."""
    values = column.values
    if values.dtype.kind in "biuf":
        found = [column.finite_numbers()]
    else:
        is_words = pd.api.types.infer_dtype(values) in ("string", "categorical")
        is_levels = is_words and values.nunique() <= min(len(values) / ROWS_PER_LEVEL, MOST_LEVELS)
        _check_text(column, remarks, named=named, is_levels=is_levels)
        if not is_levels:
            return []
        found = [each.values for each in dummies(values.astype("category"), column.name, 0)]
    remarks.warnings += doubts_about(column)
    return [each for each in found if np.ptp(each)]


def _check_text(column: Column, remarks: Remarks, *, named: bool, is_levels: bool) -> None:
    """Never lose numbers, or a column that was `named`, in silence."""
    text = column if is_levels else Column(column.name, column.values.astype(object))
    if text.is_numbers_as_text:
        cells = text.values.astype(str)
        # Digits alone may be the codes of a few districts or, in a whole table, ids.
        digits = cells.str.isdecimal().all()
        if digits and is_levels:
            return
        if named:
            raise ValueError(text.text_message())
        if not (digits and (cells.str.match(LEADING_ZERO).any() or _is_id_name(column.name))):
            fate = "used as categories" if is_levels else "left out"
            remarks.warnings.append(InputWarning(f"{text.text_message()} It was {fate}."))
    elif named and not is_levels:
        message = (
            f"{column.name!r} is neither numbers nor a few levels, so it predicts nothing and is "
            "only copied. Convert it, or leave it out of columns."
        )
        remarks.warnings.append(InputWarning(message))


def _is_id_name(name: str) -> bool:
    return bool(ID_NAME.search(name) or re.search("(?i)fips|zip|tract|nuts|post", name))


def _gappy(column: Column, place: int, bounds: Any, units: Units, remarks: Remarks) -> GappyColumn:
    values, name, index = _imputable(column), column.name, column.stored.index
    remarks.warnings += doubts_about(column)
    count = len(np.unique(values[~column.gaps]))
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
        remarks.warnings.append(InputWarning(message))
    try:
        given = split_bounds(bounds)
        sides = {key: units.take(side, key, any_number=True) for key, side in given.items()}
        lower, upper = read_sides(sides, column.gaps[: len(units.index)])
        # A panel's added rows have the bounds that are one number for all.
        lower, upper = (
            np.r_[
                side,
                np.full(
                    len(index) - len(side), side[0] if is_one_value(given.get(key)) else np.nan
                ),
            ]
            for key, side in zip(SIDES, (lower, upper), strict=True)
        )
        checked = checked_bounds(lower, upper, values, index, name, remarks)
    except (ValueError, TypeError) as error:
        raise type(error)(f"In the bounds of {name!r}: {error}") from error
    kept = limits_left_in(values, lower, upper, index, name)
    remarks.warnings += kept or limit_warnings([(name, values)])
    # Zero is the floor that an amount's imputations are meant to be given.
    bounded = column.gaps & (np.nan_to_num(lower) != 0) | column.gaps & np.isfinite(upper)
    constant = np.ones((len(values), 1))
    remarks.warnings += range_warnings(values, lambda: (constant,), lower, upper, bounded, name)
    return GappyColumn(name, place, values, checked.lower, checked.upper)


def _imputable(column: Column) -> Array:
    """Return the values of a column with gaps, which must be numbers."""
    kind, gaps = column.where(~column.gaps).values.dtype.kind, column.gaps
    if kind in "iuf" or gaps.all() or (column.is_numbers_as_text and column.coded.any()):
        return column.finite_numbers()
    if column.is_numbers_as_text:
        raise ValueError(column.text_message())
    raise ValueError(
        f"{column.name!r} has gaps in rows {listing(column.stored.index[gaps])}, but holds "
        f"{column.stored.dtype} values, and only numbers can be imputed. Give those rows a level "
        'of their own, such as "unknown", or pass columns without it.'
    )


def _check_lacking(gappy: list[GappyColumn], cells: Cells) -> None:
    """Refuse a period that a column lacks, and a trait that a unit lacks: nothing holds them."""
    for column in gappy:
        if len(unseen := np.setdiff1d(cells.period, cells.period[~np.isnan(column.values)])):
            periods = listing([cells.clock.labels[step] for step in unseen])
            raise ValueError(
                f"{column.name!r} has no value in {periods}, and each period has a level of its "
                "own, which nothing would tell. Leave out those rows, or pass columns without it."
            )
        by_unit = pd.Series(column.values).groupby(cells.unit)
        lacking = by_unit.count() == 0
        if lacking.any() and by_unit.count().max() > 1 and by_unit.nunique().max() == 1:
            raise ValueError(
                f"{column.name!r} never changes within a unit, and units "
                f"{listing(cells.labels[lacking.index[lacking]])} have no value. Impute it first, "
                "in a table with one row for each unit, or pass columns without it."
            )


def _check_no_perfect_fit(table: GappyTable) -> None:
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
