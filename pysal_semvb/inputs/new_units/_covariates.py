"""Reads the covariates of new units as those of the fitted ones were read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import SemvbWarning
from .._messages import listing, near_match
from .._problem import Problem, Source
from ..columns._covariates import covariates_of, dummies
from ..columns._doubts import sentinel_warnings
from ..columns._frames import as_frame, has_labels, is_table
from ..columns._reader import Column
from ..formulas._expression import Expression
from ..formulas._kept import KeptFormula
from ..formulas._terms import right_side

# A transformation that is fixed gives the fitted rows the same values again, to within this share.
SAME_VALUE = 1e-9


def new_covariates(problem: Problem, x: Any, found: list[SemvbWarning]) -> Array:
    """Return a row for each new unit, without the constant or lags. Warnings go to `found`."""
    sources, frame = problem.origin.sources, as_frame(x, "x")
    cells = _picked(sources, frame, has_labels(x))
    return read_again(problem, sources, cells, frame.index, found)


def read_again(
    problem: Problem,
    sources: Sequence[Source],
    cells: Sequence[pd.Series],
    index: pd.Index,
    found: list[SemvbWarning],
) -> Array:
    """Return the covariates that the new rows' cells give, with a column for each source."""
    columns = [
        Column(source.name, column, source.codes, numeric=source.levels is None)
        for source, column in zip(sources, cells, strict=True)
    ]
    gaps = np.zeros(len(index), bool)
    for source, column in zip(sources, columns, strict=True):
        check_known(column.values, source.name, problem)
        gaps |= column.gaps
    values = [np.empty((len(index), 0))]
    for source, column in zip(sources, columns, strict=True):
        if source.levels is not None:
            levels = as_levels(column.labels, source.levels, source.name, ~gaps)
            covariates = dummies(levels, source.name, 0)
        else:
            is_levels = column.values.dtype == "category"
            plain = Column(source.name, column.values.astype(object)) if is_levels else column
            covariates = covariates_of(plain, 0)
        for each in covariates:
            found += sentinel_warnings(each.values, each.name)
            if source.constant is None:
                values.append(each.values[:, None])
            elif (differs := np.abs(each.values - source.constant) > 0).any():
                raise ValueError(
                    f"{source.name!r} was {source.constant:g} in every fitted row, so its effect "
                    f"is unknown, but it differs in rows {listing(index[differs])}. Leave "
                    "those units out, or leave the column out of the fit."
                )
    return np.hstack(values)


def as_levels(column: pd.Series, levels: pd.Index, name: str, needed: Array) -> pd.Series:
    """Return the column as a categorical of the fit's levels, which the `needed` rows must have."""
    codes = levels.astype(object).get_indexer(pd.Index(column.astype(object), tupleize_cols=False))
    if (unseen := (codes < 0) & needed & column.notna().to_numpy()).any():
        raise ValueError(
            f"{name!r} is {listing(list(column[unseen].unique()))} in rows "
            f"{listing(column.index[unseen])}, but the fit saw only {listing(levels, 10)}. Recode "
            "those units to a level that it saw, or leave them out of x and w."
        )
    return pd.Series(pd.Categorical.from_codes(codes, levels), column.index)


def check_known(column: pd.Series, name: str, problem: Problem) -> None:
    """Raise if a column of the new units has gaps that the fit would have refused."""
    if column.hasnans and not problem.origin.omits:
        raise ValueError(
            f"{name!r} is missing in rows {listing(column.index[column.isna()])} of the new units, "
            "which have no prediction without it. Leave them out of x and w. An error model that "
            'is fitted with missing_x="omit" keeps them, and predicts NaN there.'
        )


def _picked(sources: tuple[Source, ...], frame: pd.DataFrame, labelled: bool) -> list[pd.Series]:
    """Return the frame's column for each source: by name where both have names, else by place."""
    wanted = [source.name if source.label is None else source.label for source in sources]
    lacking = [name for name in wanted if name not in frame.columns]
    had_labels = any(source.label is not None for source in sources)
    if labelled and list(frame.columns) != wanted and (had_labels or not lacking):
        if lacking and all(source.name in frame.columns for source in sources):
            wanted = [source.name for source in sources]
        return [named_column(frame, name) for name in wanted]
    if frame.shape[1] != len(sources):
        raise ValueError(
            f"x has {frame.shape[1]} columns, but the fit had {listing(wanted, 20)}. Give a row "
            "for each new unit, with those columns and no spatial lags."
        )
    return [column for _, column in frame.items()]


def named_column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """Return the one column of the new units' frame that has this label, or this label as text."""
    places = [place for place, label in enumerate(frame.columns) if name in (label, str(label))]
    if len(places) != 1:
        raise ValueError(
            f"x has {len(places) or 'no'} column{'s' * bool(places)} {name!r}, and the model needs "
            f"one. Its columns are {listing(frame.columns, 20)}.{near_match(name, frame.columns)}"
        )
    return frame.iloc[:, places[0]]


class NewFormulaData:
    """The new units' raw columns, evaluated after the fitted rows so that levels carry over."""

    def __init__(self, problem: Problem, formula: KeptFormula, x: Any) -> None:
        if not is_table(x):
            raise TypeError(
                "The model was fitted from a formula, so x must be a frame with the raw columns "
                f"{listing(list(formula.columns), 20)}, not {type(x).__name__}."
            )
        self._problem, self._formula, self._frame = problem, formula, as_frame(x, "x")
        self._index = pd.Index([*problem.index, *self._frame.index], tupleize_cols=False)

    def _stacked(self, names: list[str]) -> dict[str, Column]:
        kept = self._formula.columns
        return {
            name: kept[name].followed_by(named_column(self._frame, name), self._index)
            for name in names
        }

    def covariates(self, found: list[SemvbWarning]) -> pd.DataFrame:
        """Return the formula's columns for the new units. Warnings go to `found`."""
        problem, formula, n = self._problem, self._formula, len(self._problem.y)
        expressions = {
            factor: Expression(read, formula.columns, state)
            for factor, (read, state) in formula.factors.items()
        }
        names = list(dict.fromkeys(name for own in expressions.values() for name in own.columns))
        stacked, limit = self._stacked(names), problem.origin.max_factor_gb
        for name, column in stacked.items():
            check_known(column.values.iloc[n:], name, problem)
            found += (
                sentinel_warnings(column.numbers()[n:], name)
                if column.values.dtype.kind in "if"
                else []
            )
        columns, categories, _ = right_side(
            formula.terms, expressions, stacked, formula.scope.values(), self._index, limit
        )
        for group in problem.categories:
            if group.name in categories:
                old, new = categories[group.name].iloc[:n], categories[group.name].iloc[n:]
                if not set(old[problem.recordable].unique()) <= set(group.levels.categories):
                    raise _moved(group.name)
                as_levels(new, group.levels.categories, group.name, np.ones(len(new), bool))
        names = [source.name for source in problem.origin.sources]
        if list(columns) != names:
            raise _moved(next(iter(set(columns) ^ set(names)), names[0]))
        varying = [source.constant is None for source in problem.origin.sources]
        for place, (name, column) in enumerate(columns.loc[:, varying].items()):
            _check_unmoved(column, problem.design.unsplit[:, 1 + place], name, problem)
        return columns.iloc[n:].set_axis(self._frame.index)

    def option(self, key: str, fitted: Array | None = None) -> Column | None:
        """Return an option that the fit had as an expression, if the new units have its columns.

        It must give the `fitted` values again.
        """
        if key not in self._formula.options:
            return None
        (factor, state), n = self._formula.options[key], len(self._problem.y)
        expression = Expression(factor, self._formula.columns, state)
        if not set(expression.columns) <= set(map(str, self._frame.columns)):
            return None
        stacked = self._stacked(expression.columns)
        column = expression.as_column(stacked, self._formula.scope.values(), self._index)
        if fitted is not None:
            # A fitted unit without a value of its own may have been given a typical one.
            again = pd.Series(np.where(column.gaps[:n], fitted, column.numbers()[:n]))
            _check_unmoved(again, fitted, factor.text, self._problem)
        return column.where(np.arange(len(self._index)) >= n).on(self._frame.index)


def _check_unmoved(stacked: pd.Series, fitted: Array, name: str, problem: Problem) -> None:
    again = stacked.to_numpy(float)[: len(fitted)][problem.recordable]
    fitted = fitted[problem.recordable]
    if not np.allclose(again, fitted, SAME_VALUE, SAME_VALUE * np.ptp(fitted)):
        raise _moved(name)


def _moved(name: str) -> ValueError:
    return ValueError(
        f"{name!r} changes in the fitted rows when the new ones are added, so it cannot be carried "
        "over. Use center() or scale() for a statistic of a column, and fixed edges for bins, or "
        "compute the column before the fit."
    )
