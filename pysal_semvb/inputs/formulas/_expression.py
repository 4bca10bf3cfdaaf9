"""Evaluates one Python expression on a frame's columns, with the arithmetic of real numbers."""

import ast
import unicodedata
from collections.abc import Collection, Mapping
from copy import deepcopy
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array
from ..columns._cells import is_numbers_as_text, plain_column, text_message
from ._syntax import QUOTED, Backticks, Factor, Unreadable

ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
# Integers and floats agree to rounding, or else differ grossly through overflow.
SAME_NUMBER = 1e-9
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
        self, factor: Factor, available: Collection[str], state: State | None = None
    ) -> None:
        self._state = self.learnt = state or {}
        self.factor, self.text, self.is_name = factor, factor.text, factor.kind == "lookup"
        backticks = Backticks()
        if self.is_name:
            code = f"Q({self.text!r})"
        else:
            code = QUOTED.sub(lambda found: found[1] or found[0], backticks.hide(self.text))
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError as error:
            raise Unreadable(f"Cannot evaluate {self.text!r}: {error.msg}.") from error
        self._uses = _Uses(tree, available, backticks)
        self._code = ast.unparse(self._uses.visit(tree))
        self.names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        self.columns = list(dict.fromkeys(self._uses.columns.values()))

    def evaluate(
        self, frame: pd.DataFrame, context: Mapping[str, Any], rows: Array | None = None
    ) -> Any:
        """Return the value for all rows, or those in a mask, on the default index.

        It is a plain Series, a frame, or formulaic's own wrapper as from ``C()``.
        """
        text = [name for name in self.columns if is_numbers_as_text(frame[name])]
        for name in text:
            if name in self._uses.compared:  # Text never equals a number, and nothing would fail.
                raise ValueError(text_message(frame[name], name))
        own = frame[self.columns].reset_index(drop=True)
        value, self.learnt = self._without_overflow(own if rows is None else own[rows], context)
        failed = isinstance(value, ValueError)
        still_text = type(value) is pd.Series and is_numbers_as_text(value)
        if text and (failed or (still_text and not self._uses.slices_text)):
            message = text_message(frame[text[0]], text[0])
            if failed:
                raise ValueError(f"{value} {message}") from value
            raise ValueError(message)
        if failed:
            raise value
        return value

    def _without_overflow(self, frame: pd.DataFrame, context: Mapping[str, Any]) -> Attempt:
        """Evaluate on integers, which name levels and index tables, unless they overflow."""
        whole = self._attempt(frame, context)
        integers = [name for name in self.columns if frame[name].dtype.kind in "iu"]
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

        names, state = {**TRANSFORMS, **context}, deepcopy(self._state)
        for name in self._uses.called & TRANSFORMS.keys():
            if not callable(names[name]):  # The caller has a variable such as `scale`.
                names[name] = TRANSFORMS[name]
        if names["C"] is TRANSFORMS["C"]:
            names["C"] = _categories
        for alias, name in self._uses.columns.items():
            # NumPy adds bools by "or", and takes their functions in half precision.
            counted = frame[name].dtype == bool and alias in self._uses.counted
            names[alias] = frame[name].astype(np.int64) if counted else frame[name].copy()
        try:
            with np.errstate(all="ignore"):  # Invalid values are reported later, with their rows.
                value = stateful_eval(self._code, names, {}, state, None)
            return Attempt(_plain_value(value, len(frame)), state)
        except Exception as error:  # noqa: BLE001 (the user's code may raise anything)
            cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
            failure = Unreadable(f"Cannot evaluate {self.text!r} ({cause}).")
            failure.__cause__ = error
            return Attempt(failure, state)


class _Uses(ast.NodeTransformer):
    """Gives each mention of a column its own alias, and notes how the column is used there."""

    def __init__(self, tree: ast.AST, available: Collection[str], backticks: Backticks) -> None:
        nodes = list(ast.walk(tree))
        # Python normalises identifiers, so that the micro sign becomes a Greek letter.
        self._known = {unicodedata.normalize("NFKC", name): name for name in available}
        self._known |= {name: name for name in available} | backticks.names
        self._available = available
        for node in nodes:
            if isinstance(node, ast.arg):
                self._known.pop(node.arg, None)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self._known.pop(node.id, None)
        self._parents = {child: node for node in nodes for child in ast.iter_child_nodes(node)}
        self.columns: dict[str, str] = {}
        self.counted: set[str] = set()
        self.compared: set[str] = set()
        self.called = {_callee(node) for node in nodes}
        self.slices_text = any(getattr(node, "attr", "") == "str" for node in nodes)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        is_function = getattr(self._parents[node], "func", None) is node
        if is_function or node.id not in self._known:
            return node
        return self._alias(node, self._known[node.id])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _callee(node) == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._alias(node, str(node.args[0].value))
        return self.generic_visit(node)

    def _alias(self, node: ast.AST, name: str) -> ast.Name:
        if name not in self._available:
            raise Unreadable(f"data has no column {name!r}.")
        alias = f"_column_{len(self.columns)}_"
        self.columns[alias] = name
        path = [node]
        while path[-1] in self._parents:
            path.append(self._parents[path[-1]])
        if _counts_bools(path):
            self.counted.add(alias)
        if _compares_with_number(path[1]):
            self.compared.add(name)
        return ast.Name(alias, ast.Load())


def _callee(node: ast.AST) -> str:
    function = getattr(node, "func", None)
    return getattr(function, "id", getattr(function, "attr", ""))


def _compares_with_number(node: ast.AST) -> bool:
    sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
    return any(type(getattr(side, "value", None)) in (int, float) for side in sides)


def _counts_bools(path: list[ast.AST]) -> bool:
    """Tell whether bools are 0 and 1 at the start of this path from a name to the root."""
    operators = {type(getattr(node, "op", None)) for node in path}
    picks_rows = any(getattr(node, "slice", None) in path for node in path)
    names_levels = "C" in map(_callee, path) and operators.isdisjoint({ast.Add, ast.Sub})
    if ast.Invert in operators or picks_rows or names_levels:
        return False
    function = vars(np).get(_callee(path[1]))
    if isinstance(function, np.ufunc):
        return not {"d->d", "dd->d"}.isdisjoint(function.types)
    return isinstance(getattr(path[1], "op", None), ARITHMETIC)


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
