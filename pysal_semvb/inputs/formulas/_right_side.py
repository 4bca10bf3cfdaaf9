"""Evaluates a formula's covariates, each factor on the rows in which its columns are known."""

from collections.abc import Callable, Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import listing
from ..columns._covariate_count import check_coefficient_count
from ..columns._omission import without_idle_levels
from ._syntax import Factor, Terms
from ._terms import checked_categories, model_matrix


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
