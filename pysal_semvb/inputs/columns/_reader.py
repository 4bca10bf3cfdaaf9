"""The one reader of a user's cells. Formulas, options and tables all get their columns from it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._types import Array
from .._messages import listing
from ._cells import plain_column, refuse_kind
from ._text import is_numbers_as_text, reads_as_number, text_message

# Text such as "01001" is a code, whatever else its column holds.
LEADING_ZERO = r"\s*0\d"


@dataclass(frozen=True)
class Column:
    """A column as the user stored it, and what its cells mean under these `codes` for gaps.

    It is `numeric` if other rows have shown that its text stands for numbers.
    """

    name: str
    stored: pd.Series
    codes: tuple[Any, ...] = ()
    numeric: bool = False

    @cached_property
    def cells(self) -> pd.Series:
        """The cells in a plain type, with their codes."""
        return plain_column(self.stored)

    @cached_property
    def coded(self) -> Array:
        """Which cells hold a code."""
        return holds(self.cells, self.codes)

    @cached_property
    def labels(self) -> pd.Series:
        """The cells with gaps for the codes. Text stays text."""
        if not self.coded.any():
            return self.cells
        if self.cells.dtype.kind in "biuf":
            return self.cells.astype(float).mask(self.coded)
        return plain_column(self.cells.mask(self.coded))

    @cached_property
    def values(self) -> pd.Series:
        """The `labels`, but as numbers if nothing except the codes made them text."""
        if self.labels.dtype != object or not (self.numeric or self.coded.any()):
            return self.labels
        known = pd.Series(self.labels.dropna().astype(str).unique(), dtype=object)
        if not reads_as_number(known).all() or known.str.match(LEADING_ZERO).any():
            return self.labels
        whole = not self.labels.hasnans and known.str.fullmatch(r"\s*[-+]?\d{1,18}\s*").all()
        return self.labels.astype(np.int64 if whole else float)

    @cached_property
    def is_numbers_as_text(self) -> bool:
        """Whether the `values` are text, though most of them look like numbers."""
        return is_numbers_as_text(self.values)

    @property
    def gaps(self) -> Array:
        """Which values are unknown."""
        return self.values.isna().to_numpy()

    @property
    def held_codes(self) -> list[Any]:
        """The codes that some cell holds."""
        found = pd.Series(self.cells[self.coded].unique())
        return [code for code in self.codes if holds(found, [code]).any()]

    def numbers(self) -> Array:
        """Return floats, with NaN for gaps, where nothing but numbers can be meant."""
        refuse_kind(self.values, self.name)
        if self.values.dtype.kind in "biuf":
            return self.values.to_numpy(float, copy=True)
        cells = self.values.astype(object)
        if not reads_as_number(cells.dropna()).all():
            raise ValueError(self.text_message())
        return cells.to_numpy(float, na_value=np.nan)

    def finite_numbers(self) -> Array:
        """Return the `numbers`, none of which may be infinite."""
        values = self.numbers()
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"{self.name!r} is infinite in rows {listing(self.stored.index[infinite])}. "
                "Look for a logarithm of zero or a division by zero, and mend those values."
            )
        return values

    def complete_labels(self, role: str) -> pd.Series:
        """Return the `labels`, or any dates as they are stored, where none may be missing."""
        is_time = self.stored.dtype.kind in "mM" or isinstance(self.stored.dtype, pd.PeriodDtype)
        values = self.stored if is_time else self.labels
        if values.hasnans:
            raise ValueError(
                f"{role[0].upper()}{role[1:]} is missing in rows "
                f"{listing(values.index[values.isna()])}. Every row needs one."
            )
        is_levels = isinstance(values.dtype, pd.CategoricalDtype)
        return values.astype(values.cat.categories.dtype) if is_levels else values

    def text_message(self) -> str:
        """Quote the values that are no numbers."""
        return text_message(self.values, self.name)

    def where(self, rows: Array) -> "Column":
        """Return some rows. Integers and bools keep their type if those rows have no gap."""
        if rows.all():
            return self
        return replace(self, stored=self.stored[rows], numeric=self.values.dtype != object)

    def on(self, index: pd.Index) -> "Column":
        """Return the column with other labels for its rows."""
        return replace(self, stored=self.stored.set_axis(index))

    def keeping_numbers(self) -> "Column":
        """Return the column as numbers, among them any codes that are numbers."""
        words = tuple(code for code in self.codes if np.isnan(as_number(code)))
        return replace(self, codes=words, numeric=self.values.dtype != object)

    def with_codes(self) -> pd.Series:
        """Return the cells, with each code in words spelt as it was declared."""
        words = [code for code in self.codes if isinstance(code, str)]
        return self._showing(self.cells, words if self.cells.dtype.kind == "O" else [])

    def tested_against(self, constants: Iterable[Any]) -> pd.Series:
        """Return the values so that a test finds these: as codes, or in cells that are padded."""
        constants = list(constants)
        spelt = any(isinstance(each, str) and np.isfinite(as_number(each)) for each in constants)
        return self._showing(self.labels if spelt else self.values, constants)

    def _showing(self, base: pd.Series, constants: Iterable[Any]) -> pd.Series:
        was_text = self.labels.dtype == object and self.values.dtype != object
        for constant in constants:
            rows = holds(self.cells, [constant])
            if not isinstance(constant, str):
                rows &= self.coded
            elif not was_text:
                rows &= self.coded | _spells(self.cells, [constant])
            if not (base[rows].astype(object) == constant).all():
                is_number = base.dtype.kind == "f" and not isinstance(constant, str)
                base = (base if is_number else base.astype(object)).mask(rows, constant)
        return base


def codes_for(missing_values: Any, *names: Any) -> tuple[Any, ...]:
    """Return the user's codes for gaps in a column, under the first of its names that has any."""
    codes = missing_values
    if isinstance(missing_values, Mapping):
        codes = next((missing_values[name] for name in names if name in missing_values), None)
    return () if codes is None else tuple(codes) if types.is_list_like(codes) else (codes,)


def as_number(code: Any) -> float:
    """Return the number that a code is or spells, or NaN."""
    return float(pd.to_numeric(pd.Series([code], dtype=object), errors="coerce").iloc[0])


def holds(cells: pd.Series, codes: Iterable[Any]) -> Array:
    """Find codes, as text or as numbers, also where single precision has rounded them."""
    codes = list(codes)
    if not codes or cells.dtype.name == "geometry":
        return np.zeros(len(cells), bool)
    numbers = np.array([number for number in map(as_number, codes) if not np.isnan(number)])
    storable = numbers[np.abs(numbers) <= np.finfo(np.float32).max]
    numbers = np.append(numbers, storable.astype(np.float32))
    if cells.dtype.kind in "biuf":
        return np.isin(cells.to_numpy(float), numbers)
    values = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return _spells(cells, codes) | np.isin(values, numbers)


def _spells(cells: pd.Series, codes: list[Any]) -> Array:
    if cells.dtype.kind in "biuf":
        return np.zeros(len(cells), bool)
    stripped = cells.astype(object).astype(str).str.strip()
    return (stripped.isin([str(code).strip() for code in codes]) & cells.notna()).to_numpy()
