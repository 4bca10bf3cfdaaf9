"""Wording shared by the input checks."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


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


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 20)}, not {value!r}.")
    return value


def check_names(names: Sequence[str] | None, known: list[str]) -> list[str]:
    """Return the chosen parameters, or all of them."""
    chosen = known if names is None else [names] if isinstance(names, str) else list(names)
    return [check_choice("A parameter", name, known) for name in chosen]
