"""How an expression uses each column that it mentions, and so which form of the column it gets."""

import ast
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..columns._reader import Column
from ._syntax import Backticks, on_columns

ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
# Functions and methods that look for their other arguments among a column's cells.
TESTS = {"eq", "ne", "isin", "equal", "not_equal", "map", "replace", "apply", "C"}
# What passes a column's cells on as they are.
CONVERSIONS = {"values", "array", "to_numpy", "astype"}


@dataclass(frozen=True)
class Mention:
    """A column's name, and the `path` of nodes from there to the expression's root."""

    column: str
    path: list[ast.AST]

    @property
    def slices_text(self) -> bool:
        """Whether it is read through pandas' ``.str``."""
        return _attr(self.path[1]) == "str"

    @property
    def compares_with_number(self) -> bool:
        """Whether it stands on one side of a comparison, and a number on the other."""
        parent = self.path[1]
        sides = [parent.left, *parent.comparators] if isinstance(parent, ast.Compare) else []
        return any(type(getattr(side, "value", None)) in (int, float) for side in sides)

    def view(self, column: Column, context: Mapping[str, Any], *, keeps_codes: bool) -> pd.Series:
        """Return the column in the form that this use of it needs."""
        sought = list(self._sought(context))
        if keeps_codes:
            computes = self._computes() or self.compares_with_number
            if not (computes or sought):
                return column.with_codes()
            column = column.keeping_numbers()
        if self.slices_text:
            return column.with_codes()
        values = column.tested_against(sought)
        # NumPy adds bools by "or", and takes their functions in half precision.
        return values.astype(np.int64) if values.dtype == bool and self._counts_bools() else values

    def _sought(self, context: Mapping[str, Any]) -> Iterator[Any]:
        """Yield the numbers and words that the column is tested for."""
        path = [
            node for node in self.path[1:] if CONVERSIONS.isdisjoint({_attr(node), callee(node)})
        ]
        test = path[_attr(path[0]) in TESTS]
        if not (isinstance(test, ast.Compare) or callee(test) in TESTS):
            return
        for node in ast.walk(test):
            value: Any = None
            if isinstance(node, ast.Constant):
                value = node.value
            elif isinstance(node, ast.Name):
                value = context.get(node.id)
            elif isinstance(node, ast.UnaryOp) and isinstance(node.operand, ast.Constant):
                value = -node.operand.value if isinstance(node.operand.value, int | float) else None
            for each in value if isinstance(value, list | tuple | set | dict) else [value]:
                if isinstance(each, str | Real):
                    yield each

    def _computes(self) -> bool:
        function = vars(np).get(callee(self.path[1]))
        if isinstance(function, np.ufunc):
            return not {"d->d", "dd->d"}.isdisjoint(function.types)
        return isinstance(getattr(self.path[1], "op", None), ARITHMETIC)

    def _counts_bools(self) -> bool:
        path = self.path
        operators = {type(getattr(node, "op", None)) for node in path}
        picks_rows = any(getattr(node, "slice", None) in path for node in path)
        names_levels = "C" in map(callee, path) and operators.isdisjoint({ast.Add, ast.Sub})
        return self._computes() and not (ast.Invert in operators or picks_rows or names_levels)


class Mentions(ast.NodeTransformer):
    """Gives each mention of a column an alias of its own, under which it is `found`."""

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
        self.found: dict[str, Mention] = {}
        self.called = {callee(node) for node in nodes}

    def visit_Name(self, node: ast.Name) -> ast.AST:
        is_function = getattr(self._parents[node], "func", None) is node
        if is_function or node.id not in self._known:
            return node
        return self._alias(node, self._known[node.id])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if callee(node) == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._alias(node, str(node.args[0].value))
        return self.generic_visit(node)

    def _alias(self, node: ast.AST, name: str) -> ast.Name:
        if name not in self._available:
            raise ValueError(f"data has no column {name!r}. {on_columns(name, self._available)}")
        alias, path = f"_column_{len(self.found)}_", [node]
        while path[-1] in self._parents:
            path.append(self._parents[path[-1]])
        self.found[alias] = Mention(name, path)
        return ast.Name(alias, ast.Load())


def callee(node: ast.AST) -> str:
    """Return the name of the function or method that a node calls, if it is a call."""
    function = getattr(node, "func", None)
    return getattr(function, "id", getattr(function, "attr", ""))


def _attr(node: ast.AST) -> str:
    return getattr(node, "attr", "")
