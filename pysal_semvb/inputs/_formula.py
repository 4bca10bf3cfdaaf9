"""Evaluates formulas through formulaic, without ever dropping a row or making a new gap."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import InputWarning
from ._columns import blank_codes, codes_for, read_response, refuse_gaps, sentinel_warnings
from ._messages import listing


@dataclass(frozen=True)
class Evaluated:
    """A formula's response, with the warnings that its raw columns deserved."""

    response: pd.Series
    warnings: list[InputWarning]


class FormulaData:
    """A user's frame, on which formulas are evaluated."""

    def __init__(self, data: pd.DataFrame, missing_values: Any, context: Mapping[str, Any]) -> None:
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a DataFrame or GeoDataFrame, not {type(data).__name__}.")
        if isinstance(missing_values, Mapping):
            unknown = [name for name in missing_values if name not in data]
            if unknown:
                raise ValueError(f"missing_values names {listing(unknown)}, which data lacks.")
        self._data, self._missing_values = data, missing_values
        # A column from outside the frame would escape the checks on gaps and on row order.
        self._context = {
            name: value for name, value in context.items() if not _is_column(value, len(data))
        }
        self._warnings: list[InputWarning] = []

    def outcome(self, formula: str) -> tuple[Evaluated, pd.DataFrame]:
        """Evaluate ``response ~ covariates``."""
        parsed = self._parse(formula)
        if not hasattr(parsed, "lhs"):
            raise ValueError(f'The formula {formula!r} has no response. Write "y ~ a + b".')
        raw = self._columns(parsed.lhs, formula)
        raw = raw.assign(**{name: read_response(raw[name], name) for name in raw})
        result = self._evaluate(parsed.lhs, raw)
        if result.shape[1] != 1:
            raise ValueError(f"The left side of {formula!r} must give one numeric column.")
        response = result.iloc[:, 0]
        if raw.shape[1]:
            _check_same_gaps(response, raw.isna().any(axis=1).to_numpy())
        return Evaluated(response, self._warnings), self._covariates(parsed.rhs, formula)

    def selection(self, formula: str) -> pd.DataFrame:
        """Evaluate ``~ covariates``."""
        parsed = self._parse(formula)
        if hasattr(parsed, "lhs"):
            raise ValueError(
                f'missing_formula must have no left side, as in "~ a + b", but is {formula!r}.'
            )
        return self._covariates(parsed, formula)

    def check_x_miss(self, x_miss: Any) -> None:
        """Refuse selection covariates from outside the frame, whose codes would stay numbers."""
        if self._missing_values is not None and _is_column(x_miss, len(self._data)):
            raise ValueError(
                "With a formula, missing_values applies to the columns of data, not to values in "
                'x_miss. Put those covariates in data, and pass missing_formula="~ a + b".'
            )

    def column(self, name: str) -> pd.Series:
        """Return one column of the data."""
        if name not in self._data:
            raise ValueError(f"data has no column {name!r}.")
        return blank_codes(self._data[name], codes_for(name, self._missing_values))

    def _parse(self, formula: str) -> Any:
        from formulaic import Formula

        available = [name for name, kind in self._data.dtypes.items() if kind.name != "geometry"]
        with _explained(formula):
            return Formula(formula, _context={"__formulaic_variables_available__": available})

    def _covariates(self, terms: Any, formula: str) -> pd.DataFrame:
        if isinstance(terms, tuple):
            raise ValueError(f"The formula {formula!r} has several parts. Leave out the '|'.")
        if "1" not in [str(term) for term in terms]:
            raise ValueError(
                f"The formula {formula!r} removes the constant, but these models always have one. "
                "Leave out '- 1' or '0 +'."
            )
        raw = self._columns(terms, formula)
        for name in raw:
            refuse_gaps(raw[name], name)
        return self._evaluate(terms, raw).iloc[:, 1:]

    def _columns(self, terms: Any, formula: str) -> pd.DataFrame:
        """Return the columns that the terms read, with the user's codes blanked."""
        used = set()
        for factor in (factor for term in terms for factor in term.factors):
            used.add(factor.expr)
            if factor.eval_method.value == "python":
                used.update(_names_in(factor.expr))
        columns = {}
        for name in (name for name in self._data if name in used):
            if self._data[name].ndim > 1 or self._data[name].dtype.name == "geometry":
                raise TypeError(f"{name!r} in {formula!r} is a geometry or a repeated column.")
            column = self.column(name)
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.cat.remove_unused_categories()
            elif pd.api.types.is_numeric_dtype(column.dtype):
                self._warnings += sentinel_warnings(column.to_numpy(float, na_value=np.nan), name)
            columns[name] = column.array
        return pd.DataFrame(columns, index=self._data.index)

    def _evaluate(self, terms: Any, raw: pd.DataFrame) -> pd.DataFrame:
        # Invalid values are reported afterwards, with their rows.
        with np.errstate(all="ignore"), _explained(terms):
            result = terms.get_model_matrix(
                raw.reset_index(drop=True), context=self._context, na_action="ignore"
            )
        return pd.DataFrame(result).set_axis(raw.index)


@contextmanager
def _explained(formula: Any) -> Iterator[None]:
    """Turn formulaic's own errors into the ValueError that other bad input gets."""
    from formulaic.errors import FormulaicError

    try:
        yield
    except FormulaicError as error:
        raise ValueError(f"Cannot evaluate the formula {str(formula)!r}: {error}") from error


def _is_column(value: Any, n: int) -> bool:
    if isinstance(value, pd.Series | pd.DataFrame | np.ndarray):
        return value.shape[:1] == (n,)
    return isinstance(value, list) and len(value) == n


def _names_in(expression: str) -> set[str]:
    """Return the variables in a Python term, whether bare, in backticks or quoted in Q()."""
    matches = re.findall(r"""`(.+?)`|Q\(['"](.+?)['"]\)|(?<![.\w])(\w+)\b(?!\()""", expression)
    return {name for groups in matches for name in groups if name}


def _check_same_gaps(response: pd.Series, gaps: np.ndarray) -> None:
    invalid = ~np.isfinite(response.to_numpy(float, na_value=np.nan))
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
