"""Turns the values of a formula's factors into named columns."""

import datetime
import re
from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import listing
from ..columns._cells import text_message
from ..columns._design import without_idle_levels
from ..columns._estimability import check_coefficient_count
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


def right_side(
    terms: Terms,
    known: Mapping[Factor, Array],
    evaluate: Callable[[Factor], Any],
    index: pd.Index,
    max_gb: float,
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """Return the design without its constant, and each categorical factor in it.

    `evaluate` gives a factor's value on its `known` rows. Its columns are NaN in the others.
    """
    omitted = ~np.all([np.ones(len(index), bool), *known.values()], axis=0)
    values, gaps, categories = {}, {}, {}
    for factor, rows in known.items():
        values[factor], gaps[factor] = evaluate(factor), ~rows
        levels = checked_categories(values[factor], factor.text, index[rows])
        places = np.where(rows, rows.cumsum() - 1, -1)
        if levels is not None:
            levels = pd.Series(levels.array.take(places, allow_fill=True), index)
            categories[factor.text] = levels = without_idle_levels(levels, omitted)
            gaps[factor] = levels.isna().to_numpy()
        if gaps[factor].any():
            # A complete row stands in for the gaps, until their columns have been made.
            stand_in = places[np.argmin(omitted)]
            values[factor] = _taken(values[factor], np.where(gaps[factor], stand_in, places))
    widths = {
        factor: _width(value, categories.get(factor.text)) for factor, value in values.items()
    }
    count = sum(prod(widths.get(factor, 1) for factor in term) for term in terms)
    check_coefficient_count(count, len(index), "The formula", max_gb)
    matrix, unknown = model_matrix(terms, values, len(index), gaps)
    for (name, column), expected in zip(matrix.items(), unknown.T, strict=True):
        if (invalid := column.isna().to_numpy() & ~expected).any():
            raise ValueError(
                f"{name!r} is missing in rows {listing(index[invalid])}, though its columns are "
                "known there. Use a transformation that is defined for those values or, if they "
                "mark gaps, pass missing_values."
            )
    return (matrix.mask(unknown) if unknown.any() else matrix).iloc[:, 1:].set_axis(
        index
    ), categories


def _width(value: Any, levels: pd.Series | None) -> int:
    """Return the fewest columns that a factor gives."""
    inner = getattr(value, "__wrapped__", value)
    if levels is not None:
        return len(levels.cat.categories) - 1
    return len(inner) - 1 if isinstance(inner, dict) else prod(np.shape(inner)[1:])


def _taken(value: Any, places: Array) -> Any:
    """Return some rows of a factor's value, in any of the forms that formulaic gives it."""
    from formulaic.materializers.types import FactorValues

    inner = getattr(value, "__wrapped__", value)
    if isinstance(inner, dict):
        taken: Any = {key: _taken(column, places) for key, column in inner.items()}
    elif isinstance(inner, pd.Series | pd.DataFrame):
        taken = inner.iloc[places].reset_index(drop=True)
        if isinstance(getattr(taken, "dtype", None), pd.CategoricalDtype):
            taken = taken.cat.remove_unused_categories()
    else:
        taken = np.asarray(inner)[places]
    return taken if inner is value else FactorValues(taken, metadata=value.__formulaic_metadata__)


def transformed_response(evaluate: Callable[[Array], pd.Series], raw: pd.DataFrame) -> pd.Series:
    """Return the left side on `raw`'s index. `evaluate` gives it for the rows in a mask."""
    absent = raw.isna().to_numpy()
    gaps, everywhere = absent.any(axis=1), np.ones(len(raw), bool)

    def spread(rows: Array) -> pd.Series:
        part, values = evaluate(rows), np.full(len(raw), np.nan)
        values[rows] = part.to_numpy(float)
        return pd.Series(values, raw.index, name=part.name)

    if not gaps.any() or gaps.all():
        response = spread(everywhere)
    else:
        response = _from_observed(spread, gaps, alone=bool(absent[gaps].all()))
    if raw.shape[1]:
        _check_same_gaps(response, gaps)
    return response


def _from_observed(spread: Callable[[Array], pd.Series], gaps: Array, *, alone: bool) -> pd.Series:
    """Keep gaps out of statistics such as the mean in scale(), which one NaN would spoil.

    Unless the response is `alone`, complete columns keep all their rows where that works.
    """
    try:
        whole = spread(np.ones(len(gaps), bool))
    except ValueError:  # Some functions refuse NaN. Any other fault is raised again here.
        return spread(~gaps)
    valid = np.isfinite(whole.to_numpy())
    if valid.any() and not (alone and np.array_equal(valid, ~gaps)):
        return whole
    try:
        return spread(~gaps)
    except ValueError:
        if valid.any():  # The user's own function needs every row, and has coped with the gaps.
            return whole
        raise


def _check_same_gaps(response: pd.Series, gaps: Array) -> None:
    invalid = ~np.isfinite(response.to_numpy())
    if (invalid & ~gaps).any():
        raise ValueError(
            f"{response.name!r} turns observed values into NaN or infinity in rows "
            f"{listing(response.index[invalid & ~gaps])}. Use a transformation that is defined "
            "there, or pass missing_values if those values mark gaps."
        )
    if (gaps & ~invalid).any():
        raise ValueError(
            f"{response.name!r} turns missing values into numbers in rows "
            f"{listing(response.index[gaps & ~invalid])}. If that is intended, compute the column "
            "first and name it in the formula."
        )
