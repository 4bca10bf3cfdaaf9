"""Which rows of a table are dummies that the user wants left out."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..inputs._messages import listing, near_match
from ..inputs._problem import Grouping


def dummies_left_out(
    names: Iterable[str], categories: Sequence[Grouping], dummies: Any
) -> dict[str, str]:
    """Return the names to leave out, each with its categorical variable.

    `dummies` is True, False, or the variables whose dummies stay.
    """
    if isinstance(dummies, bool | np.bool_):
        if dummies:
            return {}
        dummies = []
    if not isinstance(dummies, str | list | tuple):
        raise TypeError(f"dummies must be True, False or a list of names, not {dummies!r}.")
    found = {name: own for name in names if (own := _variable_of(name, categories))}
    known = list(dict.fromkeys(found.values()))
    for name in [dummies] if isinstance(dummies, str) else dummies:
        if name not in known and f"C({name})" not in known:
            raise ValueError(
                f"dummies names {name!r}, but the categorical variables are "
                f"{listing(known, 20) or 'none'}.{near_match(name, known)}"
            )
        found = {row: own for row, own in found.items() if own not in (name, f"C({name})")}
    return found


def _variable_of(name: str, categories: Sequence[Grouping]) -> str | None:
    """Know a dummy by its name, under any prefix of a lag, a regime or the selection model."""
    matches = [
        each.name
        for each in categories
        if f"{each.name}[" in name or _ends_in_level(f"_{name}", each)
    ]
    # The selection model's own formula has categories that the fit does not keep.
    matches = matches or re.findall(r"^psi_(?:.*:)?(.+?)\[T\.", name)
    return max(matches, key=len, default=None)


def _ends_in_level(name: str, grouping: Grouping) -> bool:
    stem = f"_{grouping.name}_"
    return stem in name and name.endswith(tuple(f"{stem}{x}" for x in grouping.levels.categories))
