"""Refuses random terms that the data cannot tell from each other, or from the rest of the model."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import Remarks
from .._problem import Problem
from .._random_terms import RandomTerm
from ..columns._estimability import COLLINEAR
from ._period_effects import beyond_effects


class Pattern(NamedTuple):
    """All that sets a term's covariance, in a form that does not depend on the labels.

    `blocks` numbers the sets of rows that are independent of each other.
    """

    blocks: Array
    spatial: bool
    periods: Array
    loadings: Array

    def equals(self, other: "Pattern") -> bool:
        """Tell whether two terms have the same covariances, but for their parameters."""
        pairs = (self.blocks, other.blocks), (self.periods, other.periods)
        is_alike = self.spatial == other.spatial and np.allclose(self.loadings, other.loadings)
        return is_alike and all(np.array_equal(*each) for each in pairs)


def _pattern(problem: Problem, term: RandomTerm) -> Pattern:
    zeros, sizes = np.zeros(len(problem.y), int), term.loadings / np.abs(term.loadings).max()
    groups = term.groups.codes if term.groups else zeros
    blocks = groups * len(problem.unit_labels) + problem.unit * (term.by_unit and not term.spatial)
    periods = term.periods.codes if term.periods else zeros
    return Pattern(pd.factorize(blocks)[0], term.spatial, periods, sizes)


def _other_patterns(problem: Problem) -> dict[str, Pattern]:
    """Return those of the spatial errors and of any nugget, by what messages call them."""
    n, cells, found = len(problem.y), problem.panel, {}
    zeros, ones = np.zeros(n, int), np.ones(n)
    blocks, periods = zeros, zeros
    if cells is not None:
        blocks, periods = (zeros, cells.period) if cells.serial else (cells.period, zeros)
    if not problem.process.lags_y:
        found["the spatial errors"] = Pattern(pd.factorize(blocks)[0], True, periods, ones)
    if problem.nugget is not None and problem.origin.typical_variance is None:
        found["the nugget, which has a value for each row"] = Pattern(
            np.arange(n), False, zeros, ones
        )
    return found


def check_random(problem: Problem, remarks: Remarks) -> None:
    """Raise for a term that adds nothing, and note a slope that has no mean."""
    if not problem.random:
        return
    x = np.linalg.qr(beyond_effects(problem, problem.design.standardised()[0]))[0]

    def is_absorbed(values: Array) -> bool:
        left = beyond_effects(problem, values[:, None])
        size = np.linalg.norm(values[problem.informative])
        return bool(np.linalg.norm(left - x @ (x.T @ left)) <= COLLINEAR * size)

    for term in problem.random:
        codes = [each for each, _ in term.axes(problem.unit, len(problem.unit_labels))]
        seen = pd.MultiIndex.from_arrays(codes).factorize()[0]
        if not seen.any():
            raise ValueError(
                f"The random term {term.name!r} has one level, which cannot be told from "
                f"{'the coefficient' if term.slope else 'the constant'}. Leave the term out."
            )
        # If one arbitrary set of its values is absorbed, then all are.
        if is_absorbed(np.cos(seen**2 + 0.5) * term.loadings):
            effects = " and the panel's effects" * (
                problem.has_effects or problem.has_period_effects
            )
            raise ValueError(
                f"The covariates{effects} already give each observed level of the random term "
                f"{term.name!r} a free value, so nothing tells of its variance. Leave out the "
                "term, or the dummies or effects that it repeats."
            )
        if term.slope and not is_absorbed(term.loadings):
            remarks.notes.append(
                f"{term.slope.name!r} is not among the covariates, so the slopes of {term.name!r} "
                "vary about zero. Add it to x for a mean slope."
            )
    patterns = {
        f"the random term {each.name!r}": _pattern(problem, each) for each in problem.random
    }
    for (one, own), (other, theirs) in combinations(
        (patterns | _other_patterns(problem)).items(), 2
    ):
        if own.equals(theirs):
            raise ValueError(
                f"The data cannot tell {one} from {other}: they link the rows in the same way. "
                "Leave the term out."
            )
