"""A user's frame, on which formulas and the expressions of options are evaluated."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import Remarks, check_between, check_known_names
from ..columns._design import find_gaps
from ..columns._doubts import doubts_about
from ..columns._frames import as_frame, is_foreign, is_foreign_table
from ..columns._reader import Column, codes_for
from ..columns._text import is_numbers_as_text, reads_as_number
from ..weights._matrix import MAX_FACTOR_GB
from ._expression import Expression
from ._foreign import ACROSS_UNITS
from ._kept import KeptColumn, KeptFormula, KeptTable, Scope
from ._syntax import CONSTANT_TERM, FormulaSide, Operand, misread_names, parse
from ._terms import RightSide, left_side, right_side


@dataclass(frozen=True)
class Evaluated:
    """A formula's response, with what the formula knows and its columns cannot show.

    `measured` is the response's own column before any transformation, if it has one. `terms` has
    the places of the covariates that each term gave, and `codes` those that made the gaps.
    """

    response: pd.Series
    source: "FormulaData"
    measured: list[tuple[str, Array]]
    categories: dict[str, pd.Series]
    terms: dict[str, list[int]]
    codes: list[Any]


class FormulaData:
    """Reads each column once, and never drops a row or makes a new gap."""

    def __init__(
        self,
        data: pd.DataFrame,
        missing_values: Any,
        context: Mapping[str, Any],
        *,
        omit: bool = False,
        max_gb: float = MAX_FACTOR_GB,
    ) -> None:
        self.has_index = isinstance(data, pd.DataFrame)
        if is_foreign_table(data):
            data = as_frame(data, "data")
        if not isinstance(data, pd.DataFrame):
            raise TypeError(
                "data must be a pandas or polars DataFrame, a GeoDataFrame or an Arrow table, "
                f"not {type(data).__name__}."
            )
        if isinstance(missing_values, Mapping):
            check_known_names("missing_values", missing_values, data.columns)
        self.frame, self.missing_values, self.remarks = data, missing_values, Remarks()
        self._omit, self._max_gb = omit, check_between("max_factor_gb", max_gb, 0)
        self._labels = {str(label): label for label in data}
        # A column from outside the frame would escape the checks on gaps and on row order.
        self._context = {
            name: value for name, value in context.items() if not _is_column(value, len(data))
        }
        self._columns: dict[str, Column] = {}
        # The first column of measurements on the left side, as `deaths` is in deaths / pop.
        self._measured: list[str] = []
        self._right: FormulaSide = []
        self._is_long = False
        self._learnt: dict[Operand, Expression] = {}

    def outcome(self, formula: str, is_long: bool = False) -> tuple[Evaluated, pd.DataFrame]:
        """Evaluate ``response ~ covariates``, perhaps on a panel's long table."""
        self._is_long = is_long
        left, _ = self._parse(formula)
        if left is None:
            raise ValueError(f'The formula {formula!r} has no response. Write "y ~ a + b".')
        expressions = self._expressions(left)
        columns = self._left_columns(expressions)
        response = left_side(left, expressions, columns, self._context, self.frame.index)
        _, right = self._parse(formula, taken=list(columns))
        self._right, self._learnt = right, self._right_expressions(right, formula)
        covariates, categories, terms = self._covariates(right, self._learnt)
        self.remarks.warnings += misread_names(formula, left + right, self._labels)
        measured = [(name, columns[name].numbers()) for name in self._measured]
        codes = [code for name in columns for code in self.column(name).held_codes]
        return Evaluated(response, self, measured, categories, terms, codes), covariates

    def selection(self, formula: str) -> pd.DataFrame:
        """Evaluate ``~ covariates``."""
        left, right = self._parse(formula)
        if left is not None:
            raise ValueError(
                f'missing_formula must have no left side, as in "~ a + b", but is {formula!r}.'
            )
        self.remarks.warnings += misread_names(formula, right, self._labels)
        return self._covariates(right, self._right_expressions(right, formula)).matrix

    def option(self, text: str, is_limit: bool = False) -> Column:
        """Evaluate the name of a column, or an expression.

        In a limit the response keeps its codes, which may be the bounds or say which they are.
        """
        expression = self._option(text)
        columns = self._read(expression.columns)
        return expression.as_column(
            columns, self._context, self.frame.index, self._measured if is_limit else ()
        )

    def keep(self, options: Mapping[str, Any]) -> KeptFormula:
        """Return what it takes to evaluate the last outcome, and these options, at new places."""
        own = {key: self._option(text) for key, text in options.items() if isinstance(text, str)}
        expressions = [*self._learnt.values(), *own.values()]
        names = {name for each in expressions for name in each.names} & self._context.keys()
        return KeptFormula(
            self._right,
            {factor: (each.factor, each.learnt) for factor, each in self._learnt.items()},
            {key: (each.factor, each.learnt) for key, each in own.items()},
            {
                name: KeptColumn.of(self.column(name))
                for each in expressions
                for name in each.columns
            },
            Scope({name: self._context[name] for name in names}),
            KeptTable(self.frame),
        )

    def check_x_miss(self, x_miss: Any) -> None:
        """Refuse selection covariates from outside the frame, whose codes would stay numbers."""
        if self.missing_values is not None and _is_column(x_miss, len(self.frame)):
            raise ValueError(
                "With a formula, missing_values applies to the columns of data, not to values in "
                'x_miss. Put those covariates in data, and pass missing_formula="~ a + b".'
            )

    def column(self, name: str) -> Column:
        """Return one column of the data."""
        if name not in self._columns:
            label = self._labels[name]
            cells = self.frame[label]
            if cells.ndim > 1 or cells.dtype.name == "geometry":
                raise TypeError(f"{name!r} is a geometry or a repeated column.")
            self._columns[name] = Column(name, cells, codes_for(self.missing_values, label))
        return self._columns[name]

    def _read(self, names: Collection[str]) -> dict[str, Column]:
        columns = {name: self.column(name) for name in names}
        for column in columns.values():
            self.remarks.warnings += doubts_about(column)
        return columns

    def _parse(
        self, formula: str, taken: Collection[str] = ()
    ) -> tuple[FormulaSide | None, FormulaSide]:
        available = [
            str(label)
            for label, kind in self.frame.dtypes.items()
            if kind.name != "geometry" and str(label) not in taken
        ]
        return parse(formula, available)

    def _option(self, text: str) -> Expression:
        kind = "lookup" if text in self._labels else "python"
        return Expression(Operand(text, kind), self._labels)

    def _expressions(self, terms: FormulaSide) -> dict[Operand, Expression]:
        expressions = {}
        for factor in (factor for term in terms for factor in term if factor.kind != "literal"):
            outside = factor.text not in self._labels and factor.text in self._context
            own = Operand(factor.text, "python") if outside else factor
            expressions[factor] = Expression(own, self._labels)
        return expressions

    def _left_columns(self, expressions: dict[Operand, Expression]) -> dict[str, Column]:
        """Return the left side's columns: as numbers, unless they pick or group the rows."""
        columns = {}
        for name in dict.fromkeys(name for own in expressions.values() for name in own.columns):
            column = self.column(name)
            if Operand(name, "lookup") in expressions or not _is_grouping(column.values):
                column = Column(name, pd.Series(column.finite_numbers(), self.frame.index))
                self._measured = self._measured or [name]
            self.remarks.warnings += doubts_about(column)
            columns[name] = column
        return columns

    def _right_expressions(self, terms: FormulaSide, formula: str) -> dict[Operand, Expression]:
        if CONSTANT_TERM not in terms:
            raise ValueError(
                f"The formula {formula!r} removes the constant, but these models always have one. "
                "Leave out '- 1' or '0 +'."
            )
        return self._expressions(terms)

    def _covariates(self, terms: FormulaSide, expressions: dict[Operand, Expression]) -> RightSide:
        columns = self._read([name for own in expressions.values() for name in own.columns])
        cells = [(name, column.values) for name, column in columns.items()]
        find_gaps(cells, len(self.frame), omit=self._omit)
        shifts = [
            f"{own.text!r} {ACROSS_UNITS}"
            for own in expressions.values()
            if self._is_long and own.shifts_rows(self._context)
        ]
        # A shift leaves a gap, which is an error, unless the formula fills it.
        self.remarks.warnings += map(InputWarning, shifts)
        try:
            return right_side(
                terms, expressions, columns, self._context, self.frame.index, self._max_gb
            )
        except ValueError as error:
            if shifts:
                raise ValueError(f"{shifts[0]} As it is, {error}") from error
            raise


def _is_column(value: Any, n: int) -> bool:
    if isinstance(value, pd.Series | pd.DataFrame | np.ndarray):
        return value.shape[:1] == (n,)
    sized = isinstance(value, list) or (is_foreign(value) and hasattr(value, "__len__"))
    return sized and len(value) == n


def _is_grouping(values: pd.Series) -> bool:
    """Tell a column that picks or groups rows on the left side from one of measurements."""
    if values.hasnans:
        return False
    if values.dtype.kind != "O":
        return bool(values.dtype == bool)
    return not (reads_as_number(values).any() or is_numbers_as_text(values))
