"""Which rows of a table are dummies: those that the user leaves out, and those that fold."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..inputs._messages import listing, near_match
from ..inputs._problem import Grouping, Problem

# A set with more dummies than this is seldom read row by row, and pushes the rest off the screen.
MOST_UNFOLDED = 10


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


def dummies_folded(problem: Problem, names: Iterable[str]) -> dict[str, str]:
    """Return the names that belong to a large set of dummies, each with the set's label.

    A variable's lags, interactions and regimes are sets of their own.
    """
    coded = _coded_by_hand(problem)
    sets = {name: _set_of(name, problem) or coded.get(name) for name in names}
    sizes = Counter(sets.values())
    return {name: own for name, own in sets.items() if own and sizes[own] > MOST_UNFOLDED}


def _set_of(name: str, problem: Problem) -> str | None:
    """Return a dummy's name without its levels."""
    if (variable := _variable_of(name, problem)) is None:
        return None
    if f"{variable}[" in name:
        return re.sub(r"\[.*?\](?=:|$)", "", name, flags=re.S)
    return name.partition(f"{variable}_")[0] + variable


def _coded_by_hand(problem: Problem) -> dict[str, str]:
    """Label runs of adjacent columns of zeros and ones, of which no row has two."""
    design, runs = problem.design, list[list[str]]()
    # Each row's ones in the current run. Infinity closes the run, so the next dummy starts one.
    ones = np.full(len(design.unsplit), np.inf)
    for name, column in zip(problem.covariate_names, design.unsplit.T[1:], strict=False):
        column = np.nan_to_num(column)
        if _variable_of(name, problem) or not np.isin(column, (0, 1)).all():
            ones[:] = np.inf
        elif (ones := ones + column).max() > 1:
            ones = column
            runs.append([name])
        else:
            runs[-1].append(name)
    lags = ["", "W_", *(f"W{order}_" for order in range(2, design.lags.orders + 1))]
    prefixes = map("".join, product(["", *_prefixes(problem)], lags))
    return {
        prefix + name: f"{prefix}{run[0]} to {prefix}{run[-1]}"
        for prefix, run in product(prefixes, runs)
        for name in run
    }


def _prefixes(problem: Problem) -> list[str]:
    """Return those of the selection model and of the regimes."""
    regimes = () if problem.design.regimes is None else problem.design.regimes.categories
    return [f"{each}_" for each in ("psi", *regimes)]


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
    prefixes = "|".join(map(re.escape, _prefixes(problem)))
    found = re.fullmatch(rf"(?:{prefixes})?(?:W\d*_)?{re.escape(grouping.name)}_(.*)", name, re.S)
    return found is not None and found[1] in map(str, grouping.levels.categories)
