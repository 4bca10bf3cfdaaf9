"""Reads and checks the nugget's relative variances."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import listing
from .._problem import Problem
from ..columns._reader import read_column, refuse_kind
from ._bounds import is_one_value


def has_values(nugget: Any) -> bool:
    """Tell relative variances from True or False, and refuse what is neither."""
    if nugget is None or isinstance(nugget, bool | np.bool_):
        return False
    if isinstance(nugget, str):
        raise TypeError(
            f"nugget is the text {nugget!r}. Pass True, or a relative variance for each unit; only "
            "from_formula takes an expression."
        )
    if is_one_value(nugget):
        raise TypeError(
            f"nugget is {nugget!r}, but must be True, False or a relative variance for each unit. "
            "Its size is estimated; Priors(log_nugget=(mean, sd)) says what you know of it."
        )
    return True


def with_nugget(problem: Problem, column: pd.Series | None) -> Problem:
    """Add a nugget, with relative variances scaled to a geometric mean of one where observed."""
    if column is None:
        return replace(problem, nugget=np.ones(len(problem.y)))
    values = read_relative_variances(column, ~problem.missing)
    typical = float(np.exp(np.log(values[~problem.missing]).mean()))
    origin = replace(problem.origin, typical_variance=typical)
    return replace(problem, nugget=values / typical, origin=origin)


def read_relative_variances(column: pd.Series, observed: Array) -> Array:
    """Return them as floats, with infinity where they are unknown."""
    column = read_column(column, [])
    refuse_kind(column, "nugget")
    if column.dtype.kind not in "iuf":
        raise TypeError(
            f"nugget holds values of type {column.dtype}, such as {column.iloc[0]!r}. Give "
            "relative variances as numbers, such as 1 / households."
        )
    values = column.to_numpy(float, na_value=np.nan)
    if (bad := values <= 0).any():
        raise ValueError(
            f"nugget is not positive in rows {listing(column.index[bad])} ({values[bad][0]:g} in "
            "the first). It holds relative variances: give a precise unit a small positive one."
        )
    if (bad := observed & ~np.isfinite(values)).any():
        raise ValueError(
            f"nugget is missing or infinite in rows {listing(column.index[bad])}, where the "
            "response is observed. Give those rows a relative variance, or make y NaN there."
        )
    return np.where(np.isfinite(values), values, np.inf)
