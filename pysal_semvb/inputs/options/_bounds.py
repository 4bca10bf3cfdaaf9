"""Reads and checks what is known of the missing responses."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import Remarks, listing
from .._problem import Bounds, Problem
from ..columns._doubts import is_sentinel, piles_up
from ..columns._reader import Column, as_number
from ._per_unit import read_numbers
from ._transform import within_range

SIDES = ("the lower bound", "the upper bound")
# How far a bound may force a value beyond all the observed ones, in their sd: before a warning,
# and before an error. A limit of censoring lies at their edge, or among them.
DOUBTFUL, ABSURD = 5, 25
# An upper bound under this share of the least of some positive values looks like a logarithm.
LIKE_A_LOGARITHM = 0.01
# A range that cuts off this share of the gaps' forecasts, on average, changes their imputations.
BINDING = 0.005
# A value and its limit may each have been rounded to single precision, or transformed apart.
SAME_VALUE = 1e-6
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
    return {name: side for name, side in zip(SIDES, bounds, strict=True) if side is not None}


def with_bounds(
    problem: Problem, sides: Mapping[str, Column], codes: list[Any], remarks: Remarks
) -> tuple[Problem, bool]:
    """Add the bounds or, without any, look at the gaps' `codes`. Tell if y holds its limits."""
    if not sides:
        remarks.notes += bounds_hints(codes)
        return problem, False
    lower, upper = within_range(problem, *read_sides(sides, np.isnan(problem.response)))
    kept = limits_left_in(problem.response, lower, upper, problem.index, problem.name_y)
    bounds = checked_bounds(lower, upper, problem.response, problem.index, problem.name_y, remarks)
    problem = replace(problem, bounds=bounds)
    if problem.curve is not None:
        lower, upper = problem.curve(lower), problem.curve(upper)
    remarks.warnings += kept + range_warnings(
        problem.transformed,
        problem.design.standardised,
        lower,
        upper,
        problem.bounded,
        problem.name_y,
    )
    if (
        lost := np.any([side.coded for side in sides.values()], 0)
        & problem.missing
        & ~problem.bounded
    ).any():
        remarks.notes.append(
            f"The gaps in rows {listing(problem.index[lost])} have no bounds, since one of "
            "missing_values left those unknown."
        )
    if problem.bounded.any():
        return problem, bool(kept)
    remarks.notes.append(
        "The bounds bind nowhere: no missing response has one, and observed ones ignore them."
    )
    return replace(problem, bounds=None), bool(kept)


def read_sides(sides: Mapping[str, Column], missing: Array) -> tuple[Array, Array]:
    """Return each row's lower and upper bound as it was given, with NaN for none."""
    advice = "Give the limit itself, and NaN for none, as np.where(censored, 50_000, np.nan) does."
    values = np.full((2, len(missing)), np.nan)
    for side, name in zip(values, SIDES, strict=True):
        if name in sides:
            side[:] = read_numbers(sides[name], name.capitalize(), advice, missing)
    lower, upper = np.where(np.isfinite(values), values, np.nan)
    return lower, upper


def checked_bounds(
    lower: Array, upper: Array, y: Array, index: pd.Index, name_y: str, remarks: Remarks
) -> Bounds:
    """Check the sides against each other and against `y`, in whose rows they are."""
    missing = np.isnan(y)
    of_gaps = lower[missing], upper[missing], index[missing]
    _check_order(*of_gaps)
    remarks.warnings += _check_scale(*of_gaps, y[~missing], name_y)
    # A value under a top code was recorded because it was under it, and so for a bottom code.
    ceiling = _censoring_limit(lower, np.isnan(upper), y)
    floor = -_censoring_limit(-upper, np.isnan(lower), -y)
    lower, upper = np.where(missing, lower, floor), np.where(missing, upper, ceiling)
    return Bounds(
        np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
    )


def limits_left_in(
    y: Array, lower: Array, upper: Array, index: pd.Index, name_y: str, *, ties: bool = True
) -> list[InputWarning]:
    """Warn of censored values that hold their limit, as R's survreg and brms want them to.

    `ties` tells whether a pile of values at a limit shows that. Among counts it is usual.
    """
    # Equal sides are how those tools state an exact value.
    rows, stated = np.zeros(len(y), bool), ~np.isnan(y) & (lower != upper)
    for side in (lower, upper):
        given = stated & ~np.isnan(side)
        at_limit = given & np.isclose(y, side, SAME_VALUE, 0)
        if at_limit.sum() == np.isfinite(y).sum():  # The side is the response itself, with codes.
            continue
        if at_limit.sum() == given.sum() or (
            ties and piles_up(np.where(at_limit, 0, y - side)[given])
        ):
            rows |= at_limit
    # Or they hold a stand-in, such as half of a detection limit, and no gap has a bound.
    bounded = ~(np.isnan(lower) & np.isnan(upper))
    within = ~(y < lower) & ~(y > upper)
    if not bounded[np.isnan(y)].any() and not bounded[~np.isnan(y)].all() and within[bounded].all():
        rows |= bounded & stated
    message = (
        f"{name_y!r} has a value in rows {listing(index[rows])}, at or within their own bounds. "
        "Bounds apply to gaps alone, so these were fitted as exact. If they were censored, set "
        "them to NaN, as y.mask(censored) does."
    )
    return [InputWarning(message)] if rows.any() else []


def idle_expression_warnings(problem: Problem) -> list[InputWarning]:
    """Warn of expressions that bound none of the gaps, as a test that is never true does."""
    message = (
        "The expressions in bounds give no gap a bound, so the fit has none. Check their tests: "
        "a coded response is not NaN, but equals its code, as in deaths == 'Suppressed'."
    )
    return [InputWarning(message)] if problem.missing.any() and not problem.bounded.any() else []


def range_warnings(
    y: Array,
    design: Callable[[], tuple[Array, ...]],
    lower: Array,
    upper: Array,
    bounded: Array,
    name_y: str,
) -> list[InputWarning]:
    """Warn of bounds that give the range of the observed values, as a Tobit's limits do."""
    seen = ~np.isnan(y)
    holds_all = []
    for side, sign, other in ((lower, 1, upper), (upper, -1, lower)):
        beyond_all = sign * side <= np.min(sign * y[seen])
        # Limits that differ by unit hold each unit's own value.
        if (sign * side < sign * y)[seen].all() and np.isnan(other).all():
            beyond_all[:] = True
        holds_all.append(beyond_all | np.isnan(side))
    rows = bounded & holds_all[0] & holds_all[1]
    # One gap in an open band, among others in narrow ones, is no range.
    if not rows.any() or 2 * rows.sum() <= bounded.sum():
        return []
    x = design()[0]
    slopes = np.linalg.lstsq(x[seen], y[seen])[0]
    mean, sd = x[rows] @ slopes, np.std(y[seen] - x[seen] @ slopes)
    cut_off = np.nansum(ndtr(np.array([lower[rows] - mean, mean - upper[rows]]) / sd), axis=0)
    message = (
        f"Every observed value of {name_y!r} lies inside the bounds, but bounds say where "
        "the gaps are, and these push them inwards. If the gaps lie outside the limits, as in a "
        "Tobit, pass bounds=(np.where(above, right, np.nan), np.where(below, left, np.nan)). If "
        "the limits are only the range of possible values, leave bounds out, and pass "
        'transform="logit" or "log".'
    )
    return [InputWarning(message)] if cut_off.mean() > BINDING else []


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
            "Bounds are on the scale of the response as you pass it: transform them only if you "
            "transformed it yourself."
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
    if np.isfinite(as_number(code)):
        return is_sentinel(code)
    # An asterisk is how many agencies mark a suppressed count.
    return (
        "".join(char for char in str(code).lower() if char.isalnum() or char == "*") in BLANK_WORDS
    )
