"""Which rows of a table are dummies that the user wants left out."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..inputs._messages import listing, near_match
from ..inputs._problem import Grouping, Problem


def dummies_left_out(
    models: Sequence[tuple[Problem, Iterable[str]]], dummies: Any
) -> list[dict[str, str]]:
    """Return the names to leave out of each model's, each with its categorical variable.

    `dummies` is True, False, or the variables whose dummies stay.
    """
    if isinstance(dummies, bool | np.bool_):
        if dummies:
            return [{} for _ in models]
        dummies = []
    if not isinstance(dummies, str | list | tuple):
        raise TypeError(f"dummies must be True, False or a list of names, not {dummies!r}.")
    found = [
        {name: own for name in names if (own := _variable_of(name, problem))}
        for problem, names in models
    ]
    known, kept = list(dict.fromkeys(own for each in found for own in each.values())), set()
    for name in [dummies] if isinstance(dummies, str) else dummies:
        if name not in known and f"C({name})" not in known:
            raise ValueError(
                f"dummies names {name!r}, but the categorical variables are "
                f"{listing(known, 20) or 'none'}.{near_match(name, known)}"
            )
        kept |= {name, f"C({name})"}
    return [{row: own for row, own in each.items() if own not in kept} for each in found]


def _variable_of(name: str, problem: Problem) -> str | None:
    """Know a dummy by its name, under any prefix of a lag, a regime or the selection model."""
    matches = [
        each.name
        for each in problem.categories
        if f"{each.name}[" in name or _is_level(name, each, problem)
    ]
    # The selection model's own formula has categories that the fit does not keep.
    matches = matches or re.findall(r"^psi_(?:.*:)?(.+?)\[T\.", name)
    return max(matches, key=len, default=None)


def _is_level(name: str, grouping: Grouping, problem: Problem) -> bool:
    if f"{grouping.name}_" not in name:
        return False
    regimes = () if problem.design.regimes is None else problem.design.regimes.categories
    prefixes = "|".join(re.escape(f"{each}_") for each in ("psi", *regimes))
    found = re.fullmatch(rf"(?:{prefixes})?(?:W\d*_)?{re.escape(grouping.name)}_(.*)", name, re.S)
    return found is not None and found[1] in map(str, grouping.levels.categories)
