"""Reads and checks what is known of the missing responses."""

from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning, SemvbWarning
from .._messages import listing
from .._problem import Bounds
from ..columns._reader import SENTINELS, read_column, refuse_kind

SIDES = ("the lower bound", "the upper bound")
# How far a bound may force a value beyond all the observed ones, in their sd: before a warning,
# and before an error. A limit of censoring lies at their edge, or among them.
DOUBTFUL, ABSURD = 5, 25
# An upper bound under this share of the least of some positive values looks like a logarithm.
LIKE_A_LOGARITHM = 0.01
# Codes that say nothing of the value that they hide.
BLANK_WORDS = {"", "na", "nan", "null", "none", "missing", "unknown", "notavailable", "nodata"}


def split_bounds(bounds: Any) -> dict[str, Any]:
    """Return the sides that were given, by name."""
    if bounds is None:
        return {}
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        shown = repr(bounds) if np.ndim(np.array(bounds, object)) == 0 else type(bounds).__name__
        raise TypeError(
            f"bounds must be a pair (lower, upper), not {shown}. Each side is None, a number or a "
            "value for each unit, as in bounds=(50_000, None)."
        )
    for name, side in zip(SIDES, bounds, strict=True):
        if isinstance(side, str):
            raise TypeError(
                f"{name.capitalize()} is the text {side!r}. Pass a number or a value for each "
                "unit; only from_formula takes an expression."
            )
    return {name: side for name, side in zip(SIDES, bounds, strict=True) if side is not None}


def is_one_value(side: Any) -> bool:
    """Tell a bound for all units from one for each."""
    return isinstance(side, Number) or side is pd.NA or getattr(side, "shape", None) == ()


def read_bounds(
    sides: Mapping[str, pd.Series], y: Array, name_y: str, found: list[SemvbWarning]
) -> Bounds:
    """Check the sides, which are in the rows of `y`. Warnings are added to `found`."""
    missing = np.isnan(y)
    index = next(iter(sides.values())).index
    lower, upper = (
        _read_side(sides[name], name, missing) if name in sides else np.full(len(y), np.nan)
        for name in SIDES
    )
    _check_order(lower[missing], upper[missing], index[missing])
    found += _check_scale(lower[missing], upper[missing], index[missing], y[~missing], name_y)
    # A value under a top code was recorded because it was under it, and so for a bottom code.
    ceiling = _censoring_limit(lower, np.isnan(upper), y)
    floor = -_censoring_limit(-upper, np.isnan(lower), -y)
    lower, upper = np.where(missing, lower, floor), np.where(missing, upper, ceiling)
    return Bounds(
        np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    )


def _read_side(column: pd.Series, name: str, missing: Array) -> Array:
    """Return the side as floats, with NaN for no bound."""
    column = read_column(column, [])
    refuse_kind(column, name)
    if column.dtype == bool:
        raise TypeError(
            f"{name.capitalize()} is True or False. Give the limit itself, and NaN where there is "
            "none, as np.where(censored, 50_000, np.nan) does."
        )
    numbers = column
    if column.dtype.kind not in "iuf":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        text = (numbers.isna() & column.notna()).to_numpy() & missing
        if text.any():
            raise TypeError(
                f"{name.capitalize()} holds text, such as {column[text].iloc[0]!r}, in rows "
                f"{listing(column.index[text])}. Give numbers, and NaN where there is no bound."
            )
    values = numbers.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _check_order(lower: Array, upper: Array, index: pd.Index) -> None:
    if (crossed := lower > upper).any():
        raise ValueError(
            f"The lower bound is above the upper in rows {listing(index[crossed])} "
            f"({lower[crossed][0]:g} and {upper[crossed][0]:g} in the first). bounds is (lower, "
            "upper) of the missing value: for values over 50,000 it is (50_000, None). A "
            "transformation that decreases swaps the two."
        )
    if (equal := lower == upper).any():
        raise ValueError(
            f"The bounds are equal in rows {listing(index[equal])}, which makes the value an "
            f"observation. Put it in the response ({lower[equal][0]:g} in the first)."
        )


def _check_scale(
    lower: Array, upper: Array, index: pd.Index, seen: Array, name_y: str
) -> list[InputWarning]:
    found = []
    for name, side, excess in zip(
        SIDES, (lower, upper), (lower - seen.max(), seen.min() - upper), strict=True
    ):
        absurd, doubtful = excess > ABSURD * seen.std(), excess > DOUBTFUL * seen.std()
        if side is upper:
            doubtful |= (upper > 0) & (upper < LIKE_A_LOGARITHM * seen.min())
        if not doubtful.any():
            continue
        rows = absurd if absurd.any() else doubtful
        message = (
            f"{name.capitalize()} is {side[rows][0]:g} in rows {listing(index[rows])}, far beyond "
            f"the observed values of {name_y!r}, which run from {seen.min():g} to {seen.max():g}. "
            "Bounds are on the scale of the response: transform them as it was transformed."
        )
        if absurd.any():
            raise ValueError(message)
        found.append(InputWarning(message))
    return found


def _censoring_limit(lower: Array, open_above: Array, y: Array) -> Array:
    """Return each row's top code if the observed values all keep under it, and otherwise NaN."""
    missing = np.isnan(y)
    codes = np.unique(lower[missing & open_above & ~np.isnan(lower)])
    limit = np.where(np.isnan(lower), codes[0], lower) if len(codes) == 1 else lower
    censors = (~np.isnan(lower[missing])).any() and not (y > limit).any()
    return limit if censors else np.full(len(y), np.nan)


def bounds_hints(codes: Iterable[Any]) -> list[str]:
    """Return a note if any of the codes that made gaps may say where the value lies."""
    telling = [code for code in codes if not _is_blank(code)]
    if not telling:
        return []
    return [
        f"The gaps coded {listing(telling)} were fitted as if nothing were known of them. If such "
        "a value lies above, below or between known limits, pass bounds=(lower, upper)."
    ]


def _is_blank(code: Any) -> bool:
    number = pd.to_numeric(str(code), errors="coerce")
    if np.isfinite(number):
        return bool(np.isclose(number, SENTINELS, rtol=1e-6).any())
    # An asterisk is how many agencies mark a suppressed count.
    return (
        "".join(char for char in str(code).lower() if char.isalnum() or char == "*") in BLANK_WORDS
    )
