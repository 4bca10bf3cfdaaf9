"""Reads and checks the nugget's relative variances."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Array
from .._messages import Remarks, listing
from .._problem import Problem
from ..columns._reader import Column
from ._per_unit import is_one_value, read_numbers


def has_values(nugget: Any) -> bool:
    """Tell relative variances from True or False, and refuse what is neither."""
    if nugget is None or isinstance(nugget, bool | np.bool_):
        return False
    if is_one_value(nugget):
        raise TypeError(
            f"nugget is {nugget!r}, but must be True, False or a relative variance for each unit. "
            "Its size is estimated; Priors(log_nugget=(mean, sd)) says what you know of it."
        )
    return True


def with_nugget(problem: Problem, column: Column | None, remarks: Remarks) -> Problem:
    """Add a nugget, with relative variances scaled to a geometric mean of one where observed.

    The problem must have its bounds already.
    """
    if column is None:
        return replace(problem, nugget=np.ones(len(problem.y)))
    values, seen = read_relative_variances(column), ~problem.missing
    # A censored estimate is published without its margin of error, but its bounds still hold.
    assumed = ~np.isfinite(values) & problem.bounded | np.isnan(values) & seen & column.coded
    known = (seen | problem.informative) & np.isfinite(values)
    assumed |= ~np.isfinite(values) & (problem.exposure == 0)
    if (bad := seen & ~known & ~(assumed & known.any())).any():
        raise ValueError(
            f"nugget is missing or infinite in rows {listing(problem.index[bad])}, where the "
            "response is observed. Give those rows a relative variance, or make y NaN there."
        )
    typical = float(np.exp(np.log(values[known]).mean())) if known.any() else 1.0
    if assumed.any():
        remarks.notes.append(
            f"Rows {listing(problem.index[assumed])} have bounds or a response, but no relative "
            f"variance, so they count as typical units ({typical:.3g})."
        )
    relative = np.where(assumed, 1.0, np.where(np.isnan(values), np.inf, values / typical))
    origin = replace(problem.origin, typical_variance=typical)
    return replace(problem, nugget=relative, origin=origin)


def read_relative_variances(column: Column) -> Array:
    """Return them as floats, with NaN where they are unknown."""
    advice = "Give relative variances as numbers, such as 1 / households."
    values = read_numbers(column, "nugget", advice)
    if (bad := values <= 0).any():
        raise ValueError(
            f"nugget is not positive in rows {listing(column.stored.index[bad])} "
            f"({values[bad][0]:g} in the first). It holds relative variances: give a precise unit "
            "a small positive one."
        )
    return values
