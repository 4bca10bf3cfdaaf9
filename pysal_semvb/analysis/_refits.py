"""Runs many refits of one model, in parallel if asked, with results that do not depend on how."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from .._warnings import SemvbWarning, emit
from ..results._recipe import Recipe
from ..results._solution import Solution

Result = TypeVar("Result")


def run_refits(
    read: Callable[[Solution, np.random.Generator], Result],
    recipes: Mapping[str, Recipe],
    rng: np.random.Generator,
    n_jobs: int | None,
    if_in_all: str | None = None,
) -> list[Result]:
    """Solve each recipe and `read` its solution in the worker. Raise their warnings here.

    A warning with the text `if_in_all` is raised only if every refit has it.
    """
    from joblib import Parallel, delayed

    seeds = rng.integers(2**63, size=len(recipes)).tolist()
    outcomes = Parallel(n_jobs)(
        delayed(_refit)(read, recipe, seed)
        for recipe, seed in zip(recipes.values(), seeds, strict=True)
    )
    affected: dict[tuple[type[SemvbWarning], str], list[str]] = {}
    for label, (_, found) in zip(recipes, outcomes, strict=True):
        for warning in found:
            affected.setdefault((type(warning), str(warning)), []).append(label)
    emit(
        kind(f"At {', '.join(labels)}: {text}")
        for (kind, text), labels in affected.items()
        if text != if_in_all or len(labels) == len(recipes)
    )
    return [result for result, _ in outcomes]


def _refit(
    read: Callable[[Solution, np.random.Generator], Result], recipe: Recipe, seed: int
) -> tuple[Result, list[SemvbWarning]]:
    rng = np.random.default_rng(seed)
    solution = recipe.solve(rng)
    return read(solution, rng), solution.fit.warnings
