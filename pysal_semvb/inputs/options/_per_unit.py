"""Reads a numeric variable that is passed after a fit."""

from typing import Any

import numpy as np
import pandas as pd

from .._messages import listing
from .._problem import Problem
from ..columns._reader import as_frame, read_column
from ..weights._alignment import rows_like


def read_variable(values: Any, argument: str, problem: Problem, frame: Any) -> pd.Series:
    """Return it as named floats in the fit's rows. Text names a column of `frame`, or of x."""
    if isinstance(values, str):
        columns, names = list(getattr(frame, "columns", [])), problem.design.names
        if values not in columns and values in names:
            return pd.Series(problem.design.values[:, names.index(values)], name=values)
        if values not in columns:
            raise ValueError(
                f"{argument} names {values!r}, but the columns are "
                f"{listing([*names, *columns], 20)}. For another variable, pass its values."
            )
        values = frame[values]
    table, name = as_frame(values, argument), getattr(values, "name", None)
    if table.shape[1] != 1:
        raise ValueError(f"{argument} must be a single column, but has shape {table.shape}.")
    by_index = problem.index_was_given and isinstance(values, pd.Series | pd.DataFrame)
    column = read_column(
        rows_like(table.iloc[:, 0], problem.index, argument, by_index=by_index), []
    )
    if column.dtype.kind not in "iufb":
        raise TypeError(f"{argument} must be numbers, not values of type {column.dtype}.")
    numbers = column.to_numpy(float, na_value=np.nan)
    if not np.isfinite(numbers[~problem.missing]).any():
        raise ValueError(f"{argument} has no value at any observed unit. Check the column.")
    return pd.Series(numbers, name=argument if name is None else name)
