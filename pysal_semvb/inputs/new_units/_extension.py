"""Extends a fitted problem to new units, whose responses are missing."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning, SemvbWarning
from .._messages import listing
from .._problem import Bounds, Design, Problem
from ..columns._design import spatial_lags, split_by_regime
from ..columns._reader import Column, as_frame, read_column
from ..formulas._kept import KeptFormula
from ..options._bounds import is_one_value
from ..options._nugget import read_relative_variances
from ..weights._alignment import rows_like
from ..weights._matrix import Weights, read_weights
from ._covariates import NewFormulaData, as_levels, check_known, named_column, new_covariates
from ._weights import wider_weights


class NewUnits(NamedTuple):
    """The arguments of `predict`, as the user passed them."""

    x: Any
    w: Any
    regimes: Any
    nugget: Any
    align: str


def with_new_units(
    problem: Problem, formula: KeptFormula | None, given: NewUnits
) -> tuple[Problem, pd.Index]:
    """Return the problem with the new units last and only their warnings, and their index."""
    x, n = given.x, len(problem.y)
    if x is None and problem.origin.sources:
        raise TypeError("x is None, but the model has covariates. Give them for the new units.")
    if x is None:
        x = pd.DataFrame(index=range(len(read_weights(given.w)[1]) - n))
    frame = as_frame(x, "x")
    if not len(frame):
        raise ValueError("There are no new units: x, or w beyond the fitted units, has no rows.")
    labels = frame.index if isinstance(given.x, pd.Series | pd.DataFrame) else None
    evaluated = None if formula is None else NewFormulaData(problem, formula, x)
    doubts: list[SemvbWarning] = []
    covariates = new_covariates(problem, x if evaluated is None else evaluated.covariates(), doubts)
    weights, ids, found = wider_weights(problem, given.w, labels, len(frame), given.align)

    regimes = formula.regimes if given.regimes is None and formula else given.regimes
    regimes = _option(regimes, "regimes", frame, problem.design.regimes is not None)
    design = _design(problem, covariates, regimes, weights)
    relative = _option(given.nugget, "nugget", frame, problem.nugget is not None)
    if relative is None and evaluated is not None:
        relative = evaluated.relative_variances()
    response, endless = (
        np.r_[problem.response, np.full(len(frame), np.nan)],
        np.full(len(frame), np.inf),
    )
    extended = replace(
        problem,
        y=np.where(design.omitted, np.nan, response),
        set_aside=response[design.omitted],
        design=design,
        weights=weights,
        index=pd.RangeIndex(len(response)),
        bounds=problem.bounds
        and Bounds(np.r_[problem.bounds.lower, -endless], np.r_[problem.bounds.upper, endless]),
        nugget=_relative_variances(problem, relative, len(frame), doubts),
        warnings=(*found, *doubts),
    )
    return _without_selection(extended, len(frame)), (
        ids if given.x is None else frame.index
    ).copy()


def _option(values: Any, name: str, frame: pd.DataFrame, was_fitted: bool) -> pd.Series | None:
    """Return a value for each new unit, from the name of a column of x or from the values."""
    if values is None:
        return None
    if not was_fitted:
        raise ValueError(f"The model was fitted without {name}. Leave it out here too.")
    if isinstance(values, str):
        return named_column(frame, values)
    if is_one_value(values):
        return pd.Series(values, frame.index)
    table = as_frame(values, name)
    if table.shape != (len(frame), 1):
        raise ValueError(f"{name} needs one value for each of the {len(frame)} new units.")
    by_index = isinstance(values, pd.Series | pd.DataFrame)
    return rows_like(table.iloc[:, 0], frame.index, name, by_index=by_index).set_axis(frame.index)


def _design(
    problem: Problem, covariates: Array, regimes: pd.Series | None, weights: Weights
) -> Design:
    """Stack the covariates, and lag them again: new neighbours change the fitted rows' lags."""
    old, count = problem.design, len(covariates)
    stacked = np.vstack([old.unsplit[:, 1 : 1 + covariates.shape[1]], covariates])
    columns = [Column("", values, 0) for values in stacked.T]
    columns += spatial_lags(columns, old.lags, weights.matrix)
    values = unsplit = np.column_stack([np.ones(len(stacked)), *(each.values for each in columns)])
    groups = None
    if old.regimes is not None:
        levels = old.regimes.categories
        if regimes is None:
            raise ValueError(f"Pass regimes too: one of {listing(levels)} for each new unit.")
        regimes = read_column(regimes, [])
        check_known(regimes, "regimes", problem)
        new = as_levels(regimes, levels, "regimes", np.isfinite(covariates.sum(axis=1)))
        groups = pd.Categorical.from_codes(np.r_[old.regimes.codes, new.cat.codes], levels)
        values = split_by_regime(unsplit, groups)
    omitted = np.r_[old.omitted, np.zeros(count, bool)] | np.isnan(values).any(axis=1)
    return replace(old, values=values, omitted=omitted, unsplit=unsplit, regimes=groups)


def _relative_variances(
    problem: Problem, given: pd.Series | None, count: int, found: list[SemvbWarning]
) -> Array | None:
    typical = problem.origin.typical_variance
    if problem.nugget is None:
        return None
    if given is not None:
        new = read_relative_variances(given, np.zeros(count, bool)) / (typical or 1.0)
        return np.r_[problem.nugget, new]
    if typical is not None:
        found.append(
            InputWarning(
                "The fit had relative variances, and the new units have none, so their intervals "
                f"are those of a typical fitted unit ({typical:.3g}). Pass theirs as nugget."
            )
        )
    return np.r_[problem.nugget, np.ones(count)]


def _without_selection(problem: Problem, count: int) -> Problem:
    """Extend any selection model by rows that take no part in it: nobody asked the new units."""
    if problem.mechanism is None:
        return problem
    old = problem.mechanism.design
    values = np.vstack([old.values, np.full((count, len(old.names)), np.nan)])
    design = Design(values, old.names, np.r_[old.omitted, np.ones(count, bool)], values)
    absent = np.r_[problem.mechanism.absent, np.zeros(count, bool)]
    return replace(problem, mechanism=replace(problem.mechanism, design=design, absent=absent))
