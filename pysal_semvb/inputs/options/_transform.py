"""Checks a response, and its bounds, against the range of its transform."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...linalg._curves import NAMES
from .._messages import check_choice, listing
from .._problem import Problem

# The ends of each fixed transform's range. Only the square root takes in an end.
RANGES = {"log": (0.0, np.inf), "sqrt": (0.0, np.inf), "logit": (0.0, 1.0)}
FOR_NEGATIVES = (
    'If that is a code for a gap, pass it in missing_values. Otherwise use transform="flexible", '
    "which takes any value."
)
FOR_ZEROS = (
    "If a zero stands for a value too small to record, make it NaN and pass bounds=(None, limit). "
    'For counts, pass family="poisson" in place of transform. For true zeros, use transform="sqrt" '
    'or "flexible".'
)
FOR_ENDS = (
    "If such a share was rounded, make it NaN and pass bounds, such as (None, 0.005) or (0.995, "
    'None). If you have its counts, fit those with family="binomial", and the trials as exposure.'
)
FOR_PERCENTAGES = 'Divide percentages by 100. For other values, use transform="log" or "flexible".'


def check_transform(transform: object, family: str) -> None:
    """Refuse what is no transform, and any transform of counts."""
    if transform is None:
        return
    check_choice("transform, unless it is None,", transform, NAMES)
    if family != "normal":
        raise ValueError(
            f"Counts take no transform, since family={family!r} has a link of its own. Leave "
            'transform out or, for large counts, keep it and use family="normal".'
        )


def with_transform(problem: Problem, transform: str | None) -> Problem:
    """Add it, if every fitted response lies in its range."""
    y, faults = problem.y, []
    if transform in RANGES:
        faults.append(("negative", y < 0, FOR_NEGATIVES))
    if transform == "log":
        faults.append(("zero", y == 0, FOR_ZEROS))
    if transform == "logit":
        faults += [("above one", y > 1, FOR_PERCENTAGES), ("0 or 1", np.isin(y, [0, 1]), FOR_ENDS)]
    for fault, rows, advice in faults:
        if rows.any():
            raise ValueError(
                f"{problem.name_y!r} is {fault} in rows {listing(problem.index[rows])} "
                f'({y[rows][0]:.10g} in the first), which transform="{transform}" cannot take. '
                + advice
            )
    return replace(problem, transform=transform)


def within_range(problem: Problem, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the bounds, with NaN for those that the transform's range implies already."""
    if problem.transform not in RANGES:
        return lower, upper
    least, most = RANGES[problem.transform]
    under = np.less if problem.transform == "sqrt" else np.less_equal
    for name, side, empty in (
        ("upper", upper, under(upper, least)),
        ("lower", lower, lower >= most),
    ):
        if (rows := empty & np.isnan(problem.response)).any():
            raise ValueError(
                f"The {name} bound is {side[rows][0]:.10g} in rows {listing(problem.index[rows])}, "
                f'which leaves no value that transform="{problem.transform}" can take. Give bounds '
                f"in the units of {problem.name_y!r}, and do not transform them."
            )
    lower, upper = (
        np.where(under(side, least) | (side >= most), np.nan, side) for side in (lower, upper)
    )
    return lower, upper
