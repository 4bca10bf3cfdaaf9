"""Wording shared by the input checks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._warnings import SemvbWarning
from ._problem import Problem

# Names that share this much of their letters may differ by a slip of the hand.
SIMILAR = 0.75


@dataclass
class Remarks:
    """What reading the inputs gave to say: notes for the summary, and warnings."""

    notes: list[str] = field(default_factory=list)
    warnings: list[SemvbWarning] = field(default_factory=list)

    @property
    def distinct_warnings(self) -> tuple[SemvbWarning, ...]:
        """The warnings, each once, though a column may have been used several times."""
        return tuple({str(warning): warning for warning in self.warnings}.values())

    def added_to(self, problem: Problem) -> Problem:
        """Return the problem with these remarks."""
        notes = tuple(dict.fromkeys(self.notes))
        return replace(problem, notes=notes, warnings=self.distinct_warnings)


def listing(items: Any, most: int = 5) -> str:
    """Quote the first few of a sequence of labels."""
    shown = [item.item() if isinstance(item, np.generic) else item for item in items[:most]]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(repr, shown)) + rest


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_between(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """Return `value` if it is a finite number strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = {
            (False, False): "a finite number",
            (True, False): f"a finite number above {low:g}",
        }.get((low > -np.inf, high < np.inf), f"a number between {low:g} and {high:g}")
        raise ValueError(f"{name} must be {limits}, not {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 20)}, not {value!r}.")
    return value


def check_names(names: Sequence[str] | None, known: list[str]) -> list[str]:
    """Return the chosen parameters, or all of them."""
    chosen = known if names is None else [names] if isinstance(names, str) else list(names)
    return [check_choice("A parameter", name, known) for name in chosen]


def near_match(name: Any, known: Iterable[Any]) -> str:
    """Return a space and a sentence on any known name that is nearly this one."""
    others = {str(label).strip().casefold(): label for label in known if label != name}
    close = get_close_matches(str(name).casefold(), others, 1, SIMILAR)
    return f" Did you mean {others[close[0]]!r}?" if close else ""


def check_known_names(argument: str, names: Iterable[Any], known: Any) -> None:
    """Raise if an argument names a column that there is not."""
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"{argument} names {listing(unknown)}, but the columns are {listing(known, 20)}."
            + near_match(unknown[0], known)
        )


def brief(value: float, sign: str = "") -> str:
    """Return four digits of a number, or all before its point, which an exponent would hide."""
    return f"{value:{sign},.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:{sign}.4g}"
