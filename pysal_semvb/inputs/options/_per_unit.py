"""The one way to take a value for each unit, whichever keyword it is for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import listing, near_match
from .._problem import Problem
from ..columns._cells import refuse_kind
from ..columns._doubts import is_sentinel
from ..columns._frames import as_frame
from ..columns._reader import Column, as_number, codes_for
from ..columns._text import reads_as_number, text_message
from ..weights._alignment import rows_like

# Nobody groups by more columns than this. A longer list is one of labels, whatever its length.
MOST_GROUP_COLUMNS = 10


def is_one_value(given: Any) -> bool:
    """Tell a value for all units from one for each."""
    return isinstance(given, Number) or given is pd.NA or getattr(given, "shape", None) == ()


def split_groups(given: Any, name: str, n: int, *, by_formula: bool) -> dict[str, Any]:
    """Return each of a list of columns under a key of its own, and other labels under `name`."""
    is_list = isinstance(given, list | tuple | pd.Index)
    if not is_list or len(given) == n or len(given) > MOST_GROUP_COLUMNS:
        return {name: given}
    names = {each for each in given if isinstance(each, str)}
    if not 0 < len(given) == len(names) + sum(map(pd.api.types.is_list_like, given)):
        return {name: given}
    if names and not by_formula:
        raise ValueError(
            f"{name} is {len(given)} names or labels, but there are {n} rows. Names cannot be "
            "looked up here: pass the columns themselves, as a DataFrame."
        )
    return {f"{name}[{place}]": each for place, each in enumerate(given)}


def crossed(columns: Sequence[Column]) -> pd.Series:
    """Return one column's labels or, for several, tuples with a gap wherever a part has one."""
    first, *others = parts = [column.labels for column in columns]
    if not others:
        return first
    tuples = pd.Series(list(zip(*parts, strict=True)), first.index)
    return tuples.mask(np.any([column.gaps for column in columns], axis=0))


@dataclass(frozen=True)
class Units:
    """The rows that values are wanted for. A Series is matched to them `by_index`, or by position.

    `evaluate` gives the column that some text stands for, and is told if that is for a limit.
    `response` has the labels of the column that any limits are for.
    """

    index: pd.Index
    by_index: bool = True
    missing_values: Any = None
    evaluate: Callable[[str, bool], Column] | None = None
    response: tuple[Any, ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "Units":
        """Return the units of a fit, for values that are passed after it."""
        return cls(problem.index, problem.index_was_given)

    def take(self, given: Any, name: str, *, any_number: bool = False) -> Column:
        """Return one value, a value for each unit, or an expression as a column on `index`.

        If it may be `any_number`, as a limit or a label may, an ordinary number is a code only
        if declared for this very column: a top code is a gap in the response, but its own bound.
        """
        columns = self.take_all(given, name, any_number=any_number)
        if len(columns) > 1:
            shape = len(self.index), len(columns)
            raise ValueError(f"{name} must be a single column, but has shape {shape}.")
        return columns[0]

    def groups(self, given: Any, name: str, *, any_number: bool = True) -> list[Column]:
        """Return the columns that label the groups: one, a table's, or those of a list."""
        parts = split_groups(given, name, len(self.index), by_formula=self.evaluate is not None)
        taken = (self.take_all(part, key, any_number=any_number) for key, part in parts.items())
        return [column for columns in taken for column in columns]

    def take_all(self, given: Any, name: str, *, any_number: bool = True) -> list[Column]:
        """Return what `take` does, but for each column of a table."""
        if isinstance(given, str):
            if self.evaluate is None:
                raise TypeError(
                    f"{name} is the text {given!r}. Pass a value for each unit; only from_formula "
                    "takes an expression."
                )
            return [self.evaluate(given, any_number).on(self.index)]
        if is_one_value(given):
            return [Column(name, pd.Series(np.asarray(given)[()], self.index))]
        frame = as_frame(given, name)
        if not frame.shape[1]:
            raise ValueError(f"{name} has no columns.")
        by_index = self.by_index and isinstance(given, pd.Series | pd.DataFrame)
        aligned = (
            rows_like(each, self.index, name, by_index=by_index) for _, each in frame.items()
        )
        return [self._column(cells, name, any_number) for cells in aligned]

    def _column(self, cells: pd.Series, name: str, any_number: bool) -> Column:
        codes = codes_for(self.missing_values, cells.name)
        is_own = isinstance(self.missing_values, Mapping) and cells.name not in self.response
        if any_number and not is_own:
            codes = tuple(code for code in codes if np.isnan(as_number(code)) or is_sentinel(code))
        label = cells.name if isinstance(cells.name, str) else name
        return Column(label, cells, codes).on(self.index)


def read_numbers(column: Column, name: str, advice: str, needed: Array | bool = True) -> Array:
    """Return an option's floats. Text in the rows that are not `needed` counts as a gap."""
    values = column.values
    if values.dtype == bool:
        raise TypeError(f"{name} is True or False. {advice}")
    refuse_kind(values, name)
    if values.dtype.kind in "iuf":
        return column.numbers()
    text = ~(reads_as_number(values).to_numpy() | column.gaps)
    if (faults := text & needed).any():
        option = "" if column.name.lower() == name.lower() else f"{name}: "
        raise TypeError(option + text_message(values[faults], column.name))
    return values.astype(object).mask(text).to_numpy(float, na_value=np.nan)


def read_variable(values: Any, argument: str, problem: Problem, frame: Any) -> pd.Series:
    """Return it as named floats in the fit's rows. Text names a column of `frame`, or of x."""
    if isinstance(values, str):
        columns, names = list(getattr(frame, "columns", [])), problem.design.names
        if values not in columns and values in names:
            return pd.Series(problem.design.values[:, names.index(values)], name=values)
        if values not in columns:
            known = [*names, *columns]
            raise ValueError(
                f"{argument} names {values!r}, but the columns are {listing(known, 20)}."
                f"{near_match(values, known)} For another variable, pass its values."
            )
        values = frame[values]
    column = Units.of(problem).take(values, argument)
    refuse_kind(column.values, argument)
    if column.values.dtype.kind not in "iufb":
        raise TypeError(column.text_message())
    if not np.isfinite(column.numbers()[~problem.missing]).any():
        raise ValueError(f"{argument} has no value at any observed unit. Check the column.")
    return pd.Series(column.numbers(), name=column.name)
