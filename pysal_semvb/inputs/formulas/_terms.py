"""Turns the values of a formula's factors into named columns."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import listing
from ..columns._cells import text_message
from ..columns._reader import check_level_count, refuse_kind
from ._syntax import Factor, Terms

# formulaic keeps columns by name, so a mark stops one such as "Intercept" from replacing another.
MARK = re.compile("\0[0-9]+\0")


def model_matrix(
    terms: Terms, values: Mapping[Factor, Any], n: int, gaps: Mapping[Factor, Array]
) -> tuple[pd.DataFrame, Array]:
    """Code the categories and multiply out the interactions, under formulaic's names.

    The mask that comes with the columns shows the cells that rest on a factor's `gaps`.
    """
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import types

    keys = {factor: f"{factor.text}\0{place}\0" for place, factor in enumerate(values)}

    def looked_up(factor: Factor) -> Any:
        if factor in keys:
            return types.Factor(keys[factor], eval_method="lookup")
        return types.Factor(factor.text, eval_method="literal")

    formula = Formula([types.Term(map(looked_up, term)) for term in terms], _ordering="none")
    context = {keys[factor]: _encodable(value) for factor, value in values.items()}
    try:
        matrix = formula.get_model_matrix(
            pd.DataFrame(index=pd.RangeIndex(n)), context=context, na_action="ignore"
        )
    except FormulaicError as error:
        raise ValueError(f"Cannot evaluate the formula: {MARK.sub('', str(error))}") from error
    unknown = np.zeros(matrix.shape, bool, order="F")
    for factor, rows in gaps.items():
        for place in np.flatnonzero([keys[factor] in name for name in matrix.columns]):
            unknown[:, place] |= rows
    return pd.DataFrame(matrix).rename(columns=lambda name: MARK.sub("", name)), unknown


def checked_categories(value: Any, name: str, index: pd.Index) -> pd.Series | None:
    """Refuse a factor that cannot be a covariate, and return its categories if it has any."""
    column = getattr(value, "__wrapped__", value)
    if not isinstance(column, pd.Series):
        return None
    declared, column = column is not value, column.set_axis(index)
    if not declared:
        refuse_kind(column, name)
        if column.dtype == object and isinstance(column.iloc[0], datetime.date):
            raise TypeError(text_message(column, name))
    if column.dtype.kind in "biuf":
        return None
    gaps = column.isna().to_numpy()
    if gaps.any():
        raise ValueError(
            f"{name!r} gives no level to rows {listing(index[gaps])}. Make its bins, levels or "
            "mapping cover every row: pandas.cut leaves out its lowest edge unless "
            "include_lowest=True."
        )
    column = column.astype("category")
    if not declared:
        check_level_count(column, name)
    return column


def _encodable(value: Any) -> Any:
    """Make numbers floats, whose products cannot overflow, and anything else a categorical."""
    if type(value) is pd.DataFrame:
        return value.astype({name: float for name in value if value[name].dtype.kind in "biu"})
    if type(value) is pd.Series:
        return value.astype(float if value.dtype.kind in "biuf" else "category")
    return value
