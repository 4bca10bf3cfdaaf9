"""Evaluates formulas through formulaic, without ever dropping a row or making a new gap."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import check_between, listing
from ..columns._cells import reads_as_number
from ..columns._design import find_gaps
from ..columns._frames import is_foreign, is_foreign_table
from ..columns._reader import (
    as_frame,
    codes_for,
    codes_in,
    read_column,
    read_response,
    sentinel_warnings,
)
from ..weights._matrix import MAX_FACTOR_GB
from ._expression import Expression
from ._kept import KeptColumn, KeptFormula, Scope
from ._syntax import CONSTANT_TERM, Factor, Terms, Unreadable, backtick_hint, misread_names, parse
from ._terms import model_matrix, right_side, transformed_response


@dataclass(frozen=True)
class Evaluated:
    """A formula's response, with what the formula knows and its columns cannot show."""

    response: pd.Series
    warnings: list[InputWarning]
    data: pd.DataFrame
    has_index: bool
    categories: dict[str, pd.Series]
    codes: list[Any]


class FormulaData:
    """A user's frame, on which formulas are evaluated."""

    def __init__(
        self,
        data: pd.DataFrame,
        missing_values: Any,
        context: Mapping[str, Any],
        *,
        omit: bool = False,
        max_gb: float = MAX_FACTOR_GB,
    ) -> None:
        self._has_index = isinstance(data, pd.DataFrame)
        if is_foreign_table(data):
            data = as_frame(data, "data")
        if not isinstance(data, pd.DataFrame):
            raise TypeError(
                "data must be a pandas or polars DataFrame, a GeoDataFrame or an Arrow table, "
                f"not {type(data).__name__}."
            )
        if isinstance(missing_values, Mapping):
            unknown = [name for name in missing_values if name not in data]
            if unknown:
                raise ValueError(f"missing_values names {listing(unknown)}, which data lacks.")
        self._data, self._missing_values, self._omit = data, missing_values, omit
        self._max_gb = check_between("max_factor_gb", max_gb, 0)
        self._labels = {str(label): label for label in data}
        # A column from outside the frame would escape the checks on gaps and on row order.
        self._context = {
            name: value for name, value in context.items() if not _is_column(value, len(data))
        }
        self._warnings: list[InputWarning] = []
        self._coded_responses: list[str] = []
        self._right: Terms = []
        self._learnt: dict[Factor, Expression] = {}

    def outcome(self, formula: str) -> tuple[Evaluated, pd.DataFrame]:
        """Evaluate ``response ~ covariates``."""
        with self._explained(formula):
            left, _ = self._parse(formula)
            if left is None:
                raise ValueError(f'The formula {formula!r} has no response. Write "y ~ a + b".')
            expressions = self._expressions(left)
            raw = self._read(expressions, response=True)
            response = self._response(left, expressions, raw)
            _, right = self._parse(formula, taken=list(raw))
            self._right, self._learnt = right, self._right_expressions(right, formula)
            covariates, categories = self.covariates(right, self._learnt)
        self._warnings += misread_names(formula, left + right, self._labels)
        held = {
            name: codes_in(self._data[label], codes_for(label, self._missing_values))
            for name, label in self._labels.items()
            if name in raw
        }
        self._coded_responses = [name for name in held if held[name]]
        codes = [code for own in held.values() for code in own]
        found = Evaluated(response, self._warnings, self._data, self._has_index, categories, codes)
        return found, covariates

    def selection(self, formula: str) -> pd.DataFrame:
        """Evaluate ``~ covariates``."""
        with self._explained(formula):
            left, right = self._parse(formula)
            if left is not None:
                raise ValueError(
                    f'missing_formula must have no left side, as in "~ a + b", but is {formula!r}.'
                )
            self._warnings += misread_names(formula, right, self._labels)
            return self.covariates(right, self._right_expressions(right, formula))[0]

    def bounds(self, bounds: Any) -> Any:
        """Evaluate each side of the bounds that is an expression. Call `outcome` first."""
        if not isinstance(bounds, tuple | list):
            return bounds
        return [self.evaluated(side) for side in bounds]

    def evaluated(self, option: Any) -> Any:
        """Return an expression's value for each row, and anything else as it is."""
        return self._values(option) if isinstance(option, str) else option

    def _option(self, text: str) -> Expression:
        return Expression(
            Factor(text, "lookup" if text in self._labels else "python"), self._labels
        )

    def _values(self, text: str) -> pd.DataFrame:
        with self._explained(text):
            expression, columns = self._option(text), {}
            for name in expression.columns:
                # A coded response keeps its codes, which say which bound a gap has.
                coded = name in self._coded_responses
                column = self.column(name, blanked=not coded)
                if column.dtype.kind in "if" and not coded:
                    self._warnings += sentinel_warnings(column.to_numpy(float), name)
                columns[name] = column.reset_index(drop=True)
            frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self._data)))
            value = expression.evaluate(frame, self._context)
        return pd.DataFrame(getattr(value, "__wrapped__", value)).set_axis(self._data.index)

    def keep(self, nugget: Any, regimes: Any) -> KeptFormula:
        """Return what it takes to evaluate the last outcome's covariates at new places."""
        noise = self._option(nugget) if isinstance(nugget, str) else None
        expressions = [*self._learnt.values(), *([] if noise is None else [noise])]
        columns = {}
        for name in (name for each in expressions for name in each.columns):
            known = self.column(name).notna().to_numpy()
            codes = codes_for(self._labels[name], self._missing_values)
            columns[name] = KeptColumn(self.column(name, known).copy(), known, codes)
        names = {name for each in expressions for name in each.names} & self._context.keys()
        return KeptFormula(
            self._right,
            {factor: (own.factor, own.learnt) for factor, own in self._learnt.items()},
            columns,
            Scope({name: self._context[name] for name in names}),
            None if noise is None else noise.factor,
            regimes if isinstance(regimes, str) else None,
        )

    def check_x_miss(self, x_miss: Any) -> None:
        """Refuse selection covariates from outside the frame, whose codes would stay numbers."""
        if self._missing_values is not None and _is_column(x_miss, len(self._data)):
            raise ValueError(
                "With a formula, missing_values applies to the columns of data, not to values in "
                'x_miss. Put those covariates in data, and pass missing_formula="~ a + b".'
            )

    def column(self, name: str, rows: Array | None = None, *, blanked: bool = True) -> pd.Series:
        """Return one column of the data, or some `rows` of it, read as the constructor reads it."""
        if name not in self._labels:
            raise ValueError(f"data has no column {name!r}.")
        label = self._labels[name]
        column = self._data[label]
        if column.ndim > 1 or column.dtype.name == "geometry":
            raise TypeError(f"{name!r} is a geometry or a repeated column.")
        codes = codes_for(label, self._missing_values) if blanked else []
        return read_column(column if rows is None else column[rows], codes).rename(name)

    @contextmanager
    def _explained(self, formula: str) -> Iterator[None]:
        """Add to an error the backticks that the formula lacks."""
        try:
            yield
        except Unreadable as error:
            hint = backtick_hint(formula, self._labels)
            raise ValueError(f"{str(error).rstrip('.')}.{hint}") from error.__cause__

    def _parse(self, formula: str, taken: Collection[str] = ()) -> tuple[Terms | None, Terms]:
        available = [
            str(label)
            for label, kind in self._data.dtypes.items()
            if kind.name != "geometry" and str(label) not in taken
        ]
        return parse(formula, available)

    def _expressions(self, terms: Terms) -> dict[Factor, Expression]:
        expressions = {}
        for factor in (factor for term in terms for factor in term if factor.kind != "literal"):
            outside = factor.text not in self._labels and factor.text in self._context
            own = Factor(factor.text, "python") if outside else factor
            expressions[factor] = Expression(own, self._labels)
        return expressions

    def _read(self, expressions: dict[Factor, Expression], *, response: bool) -> pd.DataFrame:
        """Return the columns that the expressions use, checked as the constructor checks them."""
        columns = {}
        for name in dict.fromkeys(name for own in expressions.values() for name in own.columns):
            column = self.column(name)
            if response and (Factor(name, "lookup") in expressions or not _is_grouping(column)):
                column = pd.Series(read_response(column, name))
            if column.dtype.kind in "if":
                self._warnings += sentinel_warnings(column.to_numpy(float), name)
            columns[name] = column.reset_index(drop=True)
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self._data)))
        return frame.set_axis(self._data.index)

    def _response(
        self, terms: Terms, expressions: dict[Factor, Expression], raw: pd.DataFrame
    ) -> pd.Series:
        def evaluate(rows: Array) -> pd.Series:
            values = {
                factor: own.evaluate(raw, self._context, rows)
                for factor, own in expressions.items()
            }
            result = model_matrix(terms, values, int(rows.sum()), {})[0]
            if result.shape[1] != 1:
                raise ValueError("The left side of the formula must give one numeric column.")
            return result.iloc[:, 0]

        return transformed_response(evaluate, raw)

    def _right_expressions(self, terms: Terms, formula: str) -> dict[Factor, Expression]:
        if CONSTANT_TERM not in terms:
            raise Unreadable(
                f"The formula {formula!r} removes the constant, but these models always have one. "
                "Leave out '- 1' or '0 +'."
            )
        return self._expressions(terms)

    def covariates(
        self, terms: Terms, expressions: dict[Factor, Expression]
    ) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
        """Return the design without its constant, and each categorical factor in it."""
        raw = self._read(expressions, response=False)
        find_gaps(list(raw.items()), len(raw), omit=self._omit)
        known = {
            factor: raw[own.columns].notna().all(axis=1).to_numpy()
            for factor, own in expressions.items()
        }

        def evaluate(factor: Factor) -> Any:
            own, rows, frame = expressions[factor], known[factor], raw
            if not rows.all():  # Read again, since gaps had turned integers and bools into floats.
                frame = pd.DataFrame({name: self.column(name, rows).array for name in own.columns})
                frame = frame.set_axis(raw.index[rows])
            return own.evaluate(frame, self._context)

        return right_side(terms, known, evaluate, self._data.index, self._max_gb)


def _is_column(value: Any, n: int) -> bool:
    if isinstance(value, pd.Series | pd.DataFrame | np.ndarray):
        return value.shape[:1] == (n,)
    sized = isinstance(value, list) or (is_foreign(value) and hasattr(value, "__len__"))
    return sized and len(value) == n


def _is_grouping(column: pd.Series) -> bool:
    """Tell a column that picks or groups rows on the left side from one of measurements."""
    if column.hasnans:
        return False
    return column.dtype == bool or (column.dtype.kind == "O" and not reads_as_number(column).any())
