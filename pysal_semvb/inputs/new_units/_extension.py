"""Extends a fitted problem to new units, whose responses are missing."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import SemvbWarning
from .._design_matrix import Design
from .._map import Strata, Weights
from .._messages import Remarks, listing
from .._problem import Counts, Problem
from ..columns._design import Covariate, spatial_lags, split_by_regime
from ..columns._frames import as_frame
from ..columns._reader import Column, codes_for
from ..formulas._kept import KeptFormula
from ..options._counts import read_exposure
from ..options._panel import check_absent
from ..options._per_unit import Units, crossed
from ..weights._matrix import read_weights
from ._covariates import NewFormulaData, as_levels, check_known, named_column, new_covariates
from ._levels import with_new_levels, with_new_strata
from ._noise import expressions_of_noise, noise_covariates, relative_variances
from ._panel_rows import frame_of_cells, with_new_cells
from ._weights import wider_weights


class NewUnits(NamedTuple):
    """The arguments of `predict`, as the user passed them."""

    x: Any
    w: Any
    regimes: Any
    nugget: Any
    exposure: Any
    align: str
    panel: Any
    unit: Any
    random: Any
    nugget_x: Any


def for_new_units(problem: Problem, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a formula's options that new units need too."""
    own = {key: options.get(key) for key in ("regimes", "nugget", "exposure")}
    return own | expressions_of_noise(problem)


def with_new_units(
    problem: Problem, formula: KeptFormula | None, given: NewUnits
) -> tuple[Problem, pd.Index]:
    """Return the problem with the new units last and only their warnings, and their index."""
    x, n = given.x, len(problem.y)
    if x is None and problem.origin.sources:
        raise TypeError("x is None, but the model has covariates. Give them for the new units.")
    had = {"panel": problem.panel, "unit": problem.strata, "random": problem.random}
    for key in (key for key in had if getattr(given, key) is not None and not had[key]):
        raise ValueError(f"The model was fitted without {key}. Leave it out here too.")
    if x is None and problem.panel is not None:
        x = frame_of_cells(given.panel)
    elif x is None and problem.strata is not None:
        if given.unit is None or isinstance(given.unit, str):
            raise TypeError("x is None, so pass the new rows' units themselves, as unit.")
        x = as_frame(given.unit, "unit").iloc[:, :0]
    elif x is None:
        x = pd.DataFrame(index=range(len(read_weights(given.w)[1]) - n))
    frame = as_frame(x, "x")
    if not len(frame):
        raise ValueError("There are no new units: x, or w beyond the fitted units, has no rows.")
    labels = frame.index if isinstance(given.x, pd.Series | pd.DataFrame) else None
    evaluated = None if formula is None else NewFormulaData(problem, formula, x)
    doubts: list[SemvbWarning] = []
    covariates = new_covariates(
        problem, x if evaluated is None else evaluated.covariates(doubts), doubts
    )
    cells, strata, known, found, ids = None, None, dict[str, Column](), doubts[:0], frame.index
    if problem.panel is not None:
        cells, known = with_new_cells(problem, frame, given.panel, given.w)
        weights = cells.weights_of_rows()
    elif problem.strata is not None:
        placed = with_new_strata(problem, frame, given.unit, given.w, given.align)
        strata, weights, known, found = placed
    else:
        weights, ids, found = wider_weights(problem, given.w, labels, len(frame), given.align)

    def named(name: str, is_limit: bool) -> Column:
        return Column(
            name, named_column(frame, name), codes_for(problem.origin.missing_values, name)
        )

    units = Units(frame.index, True, problem.origin.missing_values, named)

    def option(key: str, was_fitted: bool, fitted: Array | None = None) -> Column | None:
        """Return an option's values: as they are given, or else by the fit's own expression."""
        if (values := getattr(given, key)) is None:
            return None if evaluated is None else evaluated.option(key, fitted)
        if not was_fitted:
            raise ValueError(f"The model was fitted without {key}. Leave it out here too.")
        if key == "regimes":
            return Column(key, crossed(units.groups(values, key)))
        return units.take(values, key)

    regimes = option("regimes", problem.design.regimes is not None)
    design = _design(problem, covariates, regimes, weights, strata)
    nugget_x, lacking = noise_covariates(
        problem, given.nugget_x, units, covariates, evaluated, doubts
    )
    design = replace(design, omitted=design.omitted | np.pad(lacking, (n, 0)))
    relative = (
        None
        if problem.nugget is None
        else problem.nugget * (problem.origin.typical_variance or 1.0)
    )
    noise = option("nugget", problem.nugget is not None, relative)
    counts = problem.counts
    exposure = option(
        "exposure", bool(counts and counts.was_given), counts.exposure if counts else None
    )
    extended = problem.extended(design, weights)
    extended = replace(
        extended,
        nugget=relative_variances(problem, noise, len(frame), doubts),
        nugget_x=nugget_x,
        counts=counts and _counts(extended, exposure, n),
        panel=cells,
        strata=strata,
        random=with_new_levels(problem, frame, given.random, known, design.omitted[n:], doubts),
        warnings=Remarks(warnings=[*found, *doubts]).distinct_warnings,
    )
    if cells is not None:
        check_absent(extended)
    return extended, (ids if given.x is None else frame.index).copy()


def _design(
    problem: Problem,
    covariates: Array,
    regimes: Column | None,
    weights: Weights,
    strata: Strata | None,
) -> Design:
    """Stack the covariates, and lag them again: new neighbours change the fitted rows' lags."""
    old, count = problem.design, len(covariates)
    stacked = np.vstack([old.unsplit[:, 1 : 1 + covariates.shape[1]], covariates])
    columns = [Covariate("", values, 0) for values in stacked.T]
    columns += spatial_lags(columns, old.lags, weights.matrix, strata)
    values = unsplit = np.column_stack([np.ones(len(stacked)), *(each.values for each in columns)])
    groups = None
    if old.regimes is not None:
        levels = old.regimes.categories
        if regimes is None:
            raise ValueError(f"Pass regimes too: one of {listing(levels)} for each new unit.")
        check_known(regimes.labels, "regimes", problem)
        new = as_levels(regimes.labels, levels, "regimes", np.isfinite(covariates.sum(axis=1)))
        groups = pd.Categorical.from_codes(np.r_[old.regimes.codes, new.cat.codes], levels)
        values = split_by_regime(unsplit, groups)
    omitted = np.r_[old.omitted, np.zeros(count, bool)] | np.isnan(values).any(axis=1)
    values = values if old.kept is None else values[:, old.kept]
    return replace(old, values=values, omitted=omitted, unsplit=unsplit, regimes=groups)


def _counts(extended: Problem, exposure: Column | None, n: int) -> Counts:
    """Give the units after the first `n` their exposures."""
    counts = extended.counts
    assert counts is not None
    if counts.was_given and exposure is None:
        raise ValueError(
            "The model was fitted with an exposure, so pass the new units' too. With exposure=1 "
            "the counts are those of one person or trial."
        )
    exposures = counts.exposure.copy()
    exposures[n:] = 1 if exposure is None else read_exposure(exposure, counts.family)
    return replace(counts, exposure=exposures)
