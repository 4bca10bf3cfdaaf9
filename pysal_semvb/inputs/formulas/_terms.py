"""Turns each side of a formula into named columns, whose gaps stay where they were."""

import datetime
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import listing
from ..columns._cells import refuse_kind
from ..columns._design import without_idle_levels
from ..columns._estimability import check_level_count
from ..columns._reader import Column
from ..columns._size_limits import check_coefficient_count
from ..columns._text import text_message
from ._expression import Expression
from ._syntax import FormulaSide, Operand

# formulaic keeps columns by name, so a mark stops one such as "Intercept" from replacing another.
MARK = re.compile("\0[0-9]+\0")


class RightSide(NamedTuple):
    """The design without its constant, each categorical factor, and each term's columns by name."""

    matrix: pd.DataFrame
    categories: dict[str, pd.Series]
    terms: dict[str, list[int]]


def right_side(
    terms: FormulaSide,
    expressions: Mapping[Operand, Expression],
    columns: Mapping[str, Column],
    context: Mapping[str, Any],
    index: pd.Index,
    max_gb: float,
) -> RightSide:
    """Evaluate each factor on the rows where its columns are known. It is NaN in the others."""
    known = {
        factor: ~np.any(
            [np.zeros(len(index), bool), *(columns[name].gaps for name in own.columns)], 0
        )
        for factor, own in expressions.items()
    }
    omitted = ~np.all([np.ones(len(index), bool), *known.values()], axis=0)
    values, gaps, categories = {}, {}, {}
    for factor, rows in known.items():
        own = {name: columns[name].where(rows) for name in expressions[factor].columns}
        values[factor], gaps[factor] = expressions[factor].evaluate(own, context, rows.sum()), ~rows
        levels = _checked_categories(values[factor], factor.text, index[rows])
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
    matrix, unknown, spans = _model_matrix(terms, values, len(index), gaps)
    for (name, column), expected in zip(matrix.items(), unknown.T, strict=True):
        if (invalid := column.isna().to_numpy() & ~expected).any():
            raise ValueError(
                f"{name!r} is missing in rows {listing(index[invalid])}, though its columns are "
                "known there. Use a transformation that is defined for those values or, if they "
                "mark gaps, pass missing_values."
            )
    matrix = (matrix.mask(unknown) if unknown.any() else matrix).iloc[:, 1:].set_axis(index)
    return RightSide(matrix, categories, _named_terms(terms, expressions, spans))


def _named_terms(
    terms: FormulaSide, expressions: Mapping[Operand, Expression], spans: list[list[int]]
) -> dict[str, list[int]]:
    """Return the places after the constant of each term: as written, and by its only column."""
    written = {}
    by_column: dict[str, list[int]] = defaultdict(list)
    for term, span in zip(terms[1:], spans[1:], strict=True):
        written[":".join(factor.text for factor in term)] = places = [place - 1 for place in span]
        if len(term) == 1 and term[0] in expressions and len(expressions[term[0]].columns) == 1:
            by_column[expressions[term[0]].columns[0]] += places
    return by_column | written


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


def left_side(
    terms: FormulaSide,
    expressions: Mapping[Operand, Expression],
    columns: Mapping[str, Column],
    context: Mapping[str, Any],
    index: pd.Index,
) -> pd.Series:
    """Return the response, which has a gap wherever one of its columns has."""
    n = len(index)
    absent = np.reshape([column.gaps for column in columns.values()], (-1, n)).astype(bool)
    gaps = np.asarray(absent.any(axis=0))

    def spread(rows: Array) -> pd.Series:
        parts = {key: own.evaluate(columns, context, n, rows) for key, own in expressions.items()}
        result, values = _model_matrix(terms, parts, int(rows.sum()), {})[0], np.full(n, np.nan)
        if result.shape[1] != 1:
            raise ValueError("The left side of the formula must give one numeric column.")
        values[rows] = result.iloc[:, 0].to_numpy(float)
        return pd.Series(values, index, name=result.columns[0])

    if not gaps.any() or gaps.all():
        response = spread(np.ones(n, bool))
    else:
        response = _from_observed(spread, gaps, alone=bool(absent[:, gaps].all()))
    if columns:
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


def _model_matrix(
    terms: FormulaSide, values: Mapping[Operand, Any], n: int, gaps: Mapping[Operand, Array]
) -> tuple[pd.DataFrame, Array, list[list[int]]]:
    """Code the categories and multiply out the interactions, under formulaic's names.

    With them come a mask of the cells that rest on a factor's `gaps`, and each term's places.
    """
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import types

    keys = {factor: f"{factor.text}\0{place}\0" for place, factor in enumerate(values)}

    def looked_up(factor: Operand) -> Any:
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
    named = pd.DataFrame(matrix).rename(columns=lambda name: MARK.sub("", name))
    return named, unknown, list(matrix.model_spec.term_indices.values())


def _checked_categories(value: Any, name: str, index: pd.Index) -> pd.Series | None:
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
