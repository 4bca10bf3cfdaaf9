"""Reads and checks the nugget's relative variances."""

from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from ._bounds import is_one_value
from ._columns import read_column, refuse_kind
from ._messages import listing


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


def read_relative_variances(column: pd.Series, observed: Array) -> Array:
    """Return them with a geometric mean of one where observed, and infinity where unknown."""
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
    return np.where(np.isfinite(values), values, np.inf) / np.exp(np.log(values[observed]).mean())
