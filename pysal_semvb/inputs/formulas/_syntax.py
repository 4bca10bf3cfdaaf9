"""Parses formulas, whatever the columns are called."""

import keyword
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from ..._warnings import InputWarning
from .._messages import listing, near_match
from ._foreign import BAR

# Strings are matched too, so that a backtick within one is left alone.
QUOTED = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'""")
ALIAS = re.compile(r"_quoted_\d+_")
BACKTICKS = "A column's name that is no Python identifier needs backticks."


def on_columns(unknown: str, columns: Collection[str]) -> str:
    """Return what to tell of the data's columns, if a formula has a name that is none of them."""
    return (
        f"The columns are {listing(list(columns), 20)}.{near_match(unknown, columns)} {BACKTICKS} "
        "For a level of the index, use reset_index() first."
    )


class Backticks:
    """Swaps names in backticks for identifiers, and back.

    formulaic's own swap fails on Python's keywords, and on names that hold a quote.
    """

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def hide(self, text: str) -> str:
        """Return the text with an alias for each name that needs its backticks."""
        return QUOTED.sub(self._replace, text)

    def show(self, text: str) -> str:
        """Undo `hide`."""
        return ALIAS.sub(
            lambda found: f"`{self.names[found[0]]}`" if found[0] in self.names else found[0], text
        )

    def spelling(self, name: str) -> str:
        """Return a column's alias if it has one, and otherwise its name."""
        return next((alias for alias, own in self.names.items() if own == name), name)

    def _replace(self, found: re.Match[str]) -> str:
        name = found[1]
        if name is None or _is_identifier(name):
            return found[0]
        if name not in self.names.values():
            self.names[f"_quoted_{len(self.names)}_"] = name
        return self.spelling(name)


@dataclass(frozen=True)
class Operand:
    """One factor of a term: a ``lookup`` of a name, ``python`` code, or a ``literal`` number."""

    text: str
    kind: str


FormulaSide = list[tuple[Operand, ...]]
CONSTANT_TERM = (Operand("1", "literal"),)


def parse(formula: Any, columns: Collection[str]) -> tuple[FormulaSide | None, FormulaSide]:
    """Return the terms on the left, if there is a left, and right. A dot stands for `columns`."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.formula import SimpleFormula

    backticks = Backticks()
    hidden = backticks.hide(formula) if isinstance(formula, str) else formula
    available = [backticks.spelling(name) for name in columns]
    try:
        parsed = Formula(hidden, _context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        # formulaic follows its message with the formula in terminal colours.
        cause = backticks.show(str(error).partition("\n")[0])
        hint = BAR if "|" in str(hidden) else BACKTICKS
        raise ValueError(f"Cannot evaluate the formula {formula!r}: {cause} {hint}") from error

    def factor(own: Any) -> Operand:
        kind = own.eval_method.value
        if kind == "python":
            return Operand(backticks.show(own.expr), kind)
        return Operand(backticks.names.get(own.expr, own.expr), kind)

    def terms(side: Any) -> FormulaSide:
        if not isinstance(side, SimpleFormula):
            raise ValueError(f"The formula {formula!r} has several parts. {BAR}")
        return [tuple(map(factor, term.factors)) for term in side]

    if hasattr(parsed, "lhs"):
        return terms(parsed.lhs), terms(parsed.rhs)
    return None, terms(parsed)


def misread_names(formula: Any, terms: FormulaSide, columns: Iterable[str]) -> list[InputWarning]:
    """Warn where a name such as ``income-tax`` was read as an operation on other columns."""
    written = [":".join(factor.text for factor in term) for term in terms]
    bare = QUOTED.sub("``", formula) if isinstance(formula, str) else ""
    return [
        InputWarning(
            f"data has a column {name!r}, but the formula reads those words as an operation. "
            f"To use the column, write `{name}` with the backticks."
        )
        for name in columns
        if not _is_identifier(name.strip())
        and any(map(str.isalpha, name))
        and re.search(rf"(?<![\w.]){re.escape(name)}(?!\w)", bare)
        and not any(name in term for term in written)
    ]


def _is_identifier(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)
