"""What a model keeps of its formula, so that new places can be read in the same way."""

import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..columns._reader import Column
from ._expression import State
from ._syntax import FormulaSide, Operand


class Scope:
    """The caller's variables that a formula names. They never keep a model from being pickled."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)
        # Each is a module's name, a pickle, or the reason why there is none.
        self._packed: dict[str, tuple[str, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        packed = {name: _pack(value) for name, value in self._values.items()}
        return {"_values": {}, "_packed": self._packed | packed}

    def values(self) -> dict[str, Any]:
        """Return the variables, unpacking any that came through a pickle."""
        return self._values | {name: _unpack(name, *each) for name, each in self._packed.items()}


class KeptTable:
    """The data, whose columns can be named after the fit. It is a view, which no pickle carries."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame: pd.DataFrame | None = frame.copy(deep=False)

    def __getstate__(self) -> dict[str, Any]:
        return {"_frame": None}

    @property
    def if_kept(self) -> pd.DataFrame | None:
        """The data, unless a pickle left it behind."""
        return self._frame

    def frame(self, wanted: str) -> pd.DataFrame:
        """Return the data, in which some text is `wanted`."""
        if self._frame is None:
            raise ValueError(
                f"A model that was pickled or copied no longer has its data, in which to find "
                f"{wanted!r}. Pass the values themselves."
            )
        return self._frame


def _pack(value: Any) -> tuple[str, Any]:
    if isinstance(value, ModuleType):
        return "module", value.__name__
    try:
        return "pickle", pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        return "fault", str(error)


def _unpack(name: str, kind: str, content: Any) -> Any:
    try:
        if kind == "fault":
            raise pickle.PicklingError(content)
        return import_module(content) if kind == "module" else pickle.loads(content)
    except (pickle.PickleError, AttributeError, ImportError) as error:
        raise ValueError(
            f"The formula uses {name!r}, which did not survive pickling ({error}). Define it in a "
            "module that can be imported, or predict in the process that made the fit."
        ) from error


@dataclass(frozen=True)
class KeptColumn:
    """A `column` in the fitted rows where it is `known`."""

    column: Column
    known: Array

    @classmethod
    def of(cls, column: Column) -> "KeptColumn":
        """Keep a copy."""
        known = column.where(~column.gaps)
        return cls(replace(known, stored=known.cells.copy()), ~column.gaps)

    def followed_by(self, cells: pd.Series, index: pd.Index) -> Column:
        """Return the fitted rows and then new ones, in the type that named the fitted levels."""
        old, read = self.column.cells, replace(self.column, stored=cells)
        known = np.r_[self.known, ~read.gaps]
        new = (read.labels if old.dtype.kind == "O" else read.values).dropna()
        if isinstance(old.dtype, pd.CategoricalDtype):
            levels = [*old.cat.categories, *new.unique()]
            kind = pd.CategoricalDtype(list(dict.fromkeys(levels)), old.cat.ordered)
            old, new = old.astype(object).astype(kind), new.astype(object).astype(kind)
        elif new.empty or (new.dtype.kind in "biuf" and (new.astype(old.dtype) == new).all()):
            new = new.astype(old.dtype)
        elif isinstance(new.dtype, pd.CategoricalDtype):
            new = new.astype(new.cat.categories.dtype)
        both = pd.concat([old, new] if len(new) else [old]).set_axis(np.flatnonzero(known))
        if both.dtype.kind in "biu" and not known.all():
            both = both.convert_dtypes()
        return replace(self.column, stored=both.reindex(range(len(known))).set_axis(index))


@dataclass(frozen=True)
class KeptFormula:
    """The right side's terms, and each of its factors as it was read, with its state.

    `options` has the same for those that were given in terms of the `columns`.
    """

    terms: FormulaSide
    factors: dict[Operand, tuple[Operand, State]]
    options: dict[str, tuple[Operand, State]]
    columns: dict[str, KeptColumn]
    scope: Scope
    table: KeptTable
