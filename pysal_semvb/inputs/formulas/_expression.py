"""Evaluates one Python expression on a frame's columns, with the arithmetic of real numbers."""

import ast
from collections.abc import Collection, Mapping
from copy import deepcopy
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array
from ..columns._cells import plain_column
from ..columns._reader import Column
from ..columns._text import is_numbers_as_text
from ._foreign import FUNCTIONS, SHIFTS
from ._mentions import Mentions
from ._syntax import BACKTICKS, QUOTED, Backticks, Operand, on_columns

# Integers and floats agree to rounding, or else differ grossly through overflow.
SAME_NUMBER = 1e-9
# The code for an option's value that a code in one of its columns left unknown.
UNKNOWN = "\0unknown"
State = dict[str, Any]


class Attempt(NamedTuple):
    """A value, or the error to raise if no other attempt succeeds, and the transforms' state."""

    value: Any
    state: State


class Expression:
    """A factor of a formula, and the `columns` and other `names` that it reads.

    `learnt` holds what transforms such as ``scale`` took from the last evaluation. Given as
    `state`, that is applied to other rows.
    """

    def __init__(
        self, factor: Operand, available: Collection[str], state: State | None = None
    ) -> None:
        self._state = self.learnt = state or {}
        self.factor, self.text, self.is_name = factor, factor.text, factor.kind == "lookup"
        self._available, backticks = available, Backticks()
        if self.is_name:
            code = f"Q({self.text!r})"
        else:
            code = QUOTED.sub(lambda found: found[1] or found[0], backticks.hide(self.text))
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError as error:
            raise ValueError(f"Cannot evaluate {self.text!r}: {error.msg}. {BACKTICKS}") from error
        mentions = Mentions(tree, available, backticks)
        self._code = ast.unparse(mentions.visit(tree))
        self._mentions, self._called = mentions.found, mentions.called
        self.names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        self.columns = list(dict.fromkeys(each.column for each in self._mentions.values()))

    def evaluate(
        self,
        columns: Mapping[str, Column],
        context: Mapping[str, Any],
        n: int,
        rows: Array | None = None,
        keeping_codes: Collection[str] = (),
    ) -> Any:
        """Return the value for all n rows, or those in a mask, on the default index.

        It is a plain Series, a frame, or formulaic's own wrapper as from ``C()``.
        """
        views, text = {}, []
        for alias, mention in self._mentions.items():
            column = columns[mention.column]
            view = mention.view(column, context, keeps_codes=column.name in keeping_codes)
            views[alias] = view.reset_index(drop=True)
            if column.is_numbers_as_text:
                text.append(column)
                # Text never equals a number, and nothing would fail.
                if mention.compares_with_number:
                    raise ValueError(column.text_message())
        frame = pd.DataFrame(views, pd.RangeIndex(n))
        value, self.learnt = self._without_overflow(frame if rows is None else frame[rows], context)
        if isinstance(value, ValueError):
            if text:
                raise ValueError(f"{value} {text[0].text_message()}") from value
            raise value
        sliced = any(mention.slices_text for mention in self._mentions.values())
        if text and type(value) is pd.Series and not sliced and is_numbers_as_text(value):
            raise ValueError(text[0].text_message())
        return value

    def as_column(
        self,
        columns: Mapping[str, Column],
        context: Mapping[str, Any],
        index: pd.Index,
        keeping_codes: Collection[str] = (),
    ) -> Column:
        """Return an option's value for each unit, as coded where a code left it unknown."""
        if self.is_name:
            column = columns[self.text]
            return column.keeping_numbers() if self.text in keeping_codes else column
        value = self.evaluate(columns, context, len(index), None, keeping_codes)
        frame = pd.DataFrame(getattr(value, "__wrapped__", value)).set_axis(index)
        if frame.shape[1] != 1:
            raise ValueError(
                f"{self.text!r} must give a single column, but gives {frame.shape[1]}."
            )
        cells = frame.iloc[:, 0]
        for column in (columns[name] for name in self.columns):
            if (unknown := column.coded & cells.isna().to_numpy()).any():
                cells = cells.astype(object).mask(unknown, UNKNOWN)
        return Column(self.text, cells, (UNKNOWN,) if cells.dtype == object else ())

    def shifts_rows(self, context: Mapping[str, Any]) -> bool:
        """Tell whether it moves values along the rows, without groups or the caller's own code."""
        own = {name for name in self.names if callable(context.get(name))}
        return "groupby" not in self._called and not SHIFTS.isdisjoint(self._called - own)

    def _without_overflow(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> Attempt:
        """Evaluate on integers, which name levels and index tables, unless they overflow."""
        whole = self._attempt(frame, context)
        integers = [name for name in frame if frame[name].dtype.kind in "iu"]
        if not integers or self.is_name:
            return whole
        real = self._attempt(frame.astype(dict.fromkeys(integers, float)), context)
        if _agree(whole.value, real.value):
            return whole
        # Floats also differ for sound reasons, as in str(code). Python's integers cannot overflow.
        exact = self._attempt(frame.astype(dict.fromkeys(integers, object)), context)
        if _agree(whole.value, exact.value):
            return whole
        return next(
            (each for each in (real, exact) if not isinstance(each.value, ValueError)), whole
        )

    def _attempt(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> Attempt:
        from formulaic.transforms import TRANSFORMS
        from formulaic.utils.stateful_transforms import stateful_eval

        names, state = {**TRANSFORMS, "pooled_se": _pooled_se, **context}, deepcopy(self._state)
        for name in self._called & TRANSFORMS.keys():
            if not callable(names[name]):  # The caller has a variable such as `scale`.
                names[name] = TRANSFORMS[name]
        for name in self._called & self.names & FUNCTIONS.keys():
            if not callable(names.get(name)):
                raise ValueError(f"Cannot evaluate {self.text!r}. {FUNCTIONS[name]}")
        if names["C"] is TRANSFORMS["C"]:
            names["C"] = _categories
        for alias, mention in self._mentions.items():
            names[alias] = frame[alias].rename(mention.column).copy()
        try:
            with np.errstate(all="ignore"):  # Invalid values are reported later, with their rows.
                value = stateful_eval(self._code, names, {}, state, None)
            return Attempt(_plain_value(value, len(frame)), state)
        except Exception as error:  # noqa: BLE001 (the user's code may raise anything)
            cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
            unknown = error.name if isinstance(error, NameError) else None
            hint = f" {on_columns(unknown, self._available)}" if unknown else ""
            failure = ValueError(f"Cannot evaluate {self.text!r} ({cause}).{hint}")
            failure.__cause__ = error
            return Attempt(failure, state)


def _pooled_se(se: Any, size: Any = 1) -> Any:
    """Return standard errors of the same mean variance for their size, which follow size alone.

    A value that is no error, such as a negative code, is kept for the checks on `se` to find.
    """
    spread = se**2 * size
    valid = (se >= 0) & (spread >= 0) & np.isfinite(spread)
    pooled = np.sum(np.extract(valid, spread)) / np.sum(valid)
    return np.sqrt(pooled / size) * (se >= 0) + se * (se < 0)


def _categories(data: Any, *arguments: Any, levels: Any = None, **options: Any) -> Any:
    """Call formulaic's C(), with a gap wherever a row has none of the levels."""
    from formulaic.transforms import C

    column = pd.Series(getattr(data, "__wrapped__", data))
    if levels is None:
        return C(plain_column(column).astype("category"), *arguments, **options)
    levels = list(levels)
    codes = pd.Index(levels, dtype=object).get_indexer(column.astype(object))
    column = pd.Series(pd.Categorical.from_codes(codes, levels))
    return C(column, *arguments, levels=levels, **options)


def _plain_value(value: Any, n: int) -> Any:
    inner = getattr(value, "__wrapped__", value)
    if isinstance(inner, dict):
        return value
    if isinstance(value, Real):
        return pd.Series(np.full(n, float(value)))
    if np.ndim(inner) == 0 or len(inner) != n:
        raise ValueError(f"it must give one value for each of the {n} rows")
    if inner is not value:
        return value
    if np.ndim(value) == 1:
        return plain_column(pd.Series(value).reset_index(drop=True))
    return pd.DataFrame(value).reset_index(drop=True).apply(plain_column)


def _agree(first: Any, second: Any) -> bool:
    """Tell whether two values are the same numbers, or group the rows in the same way."""
    if isinstance(first, ValueError) or isinstance(second, ValueError):
        return False
    one, other = (_comparable(value) for value in (first, second))
    return one.shape == other.shape and np.allclose(one, other, SAME_NUMBER, 0, equal_nan=True)


def _comparable(value: Any) -> np.ndarray:
    columns = [column for _, column in pd.DataFrame(getattr(value, "__wrapped__", value)).items()]
    return np.array(
        [
            column.to_numpy(float) if column.dtype.kind in "biuf" else pd.factorize(column)[0]
            for column in columns
        ]
    )
