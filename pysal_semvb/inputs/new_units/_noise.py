"""Reads the noise of new units: their relative variances, and the covariates that it follows."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._types import Array
from ..._warnings import InputWarning, SemvbWarning
from .._messages import listing
from .._problem import NoiseCovariate, Problem, Source
from ..columns._reader import Column
from ..options._nugget import read_relative_variances
from ..options._per_unit import Units
from ._covariates import NewFormulaData, read_again


def relative_variances(
    problem: Problem, given: Column | None, count: int, found: list[SemvbWarning]
) -> Array | None:
    """Return any of the fitted units, and then those of so many new ones."""
    typical = problem.origin.typical_variance
    if problem.nugget is None:
        return None
    if given is not None:
        new = read_relative_variances(given) / (typical or 1.0)
        return np.r_[problem.nugget, np.where(np.isnan(new), np.inf, new)]
    if typical is not None:
        found.append(
            InputWarning(
                "The fit had relative variances, and the new units have none, so their intervals "
                f"are those of a typical fitted unit ({typical:.3g}). Pass theirs as nugget."
            )
        )
    return np.r_[problem.nugget, np.ones(count)]


def expressions_of_noise(problem: Problem) -> dict[str, str]:
    """Return the parts of `nugget_x` that a formula evaluated, by the keys that it keeps."""
    sources = (each for each in problem.origin.nugget_x if isinstance(each, Source))
    return {f"nugget_x[{each.name}]": each.name for each in sources if each.label is not None}


def noise_covariates(
    problem: Problem,
    given: Any,
    units: Units,
    covariates: Array,
    evaluated: NewFormulaData | None,
    found: list[SemvbWarning],
) -> tuple[tuple[NoiseCovariate, ...], Array]:
    """Return those of all the rows, and which new rows lack one. `covariates` are the new x."""
    columns = iter(_columns(problem, given, units, evaluated))
    parts = [
        covariates[:, [part]]
        if isinstance(part, int)
        else read_again(problem, [part], [next(columns).values], units.index, found)
        for part in problem.origin.nugget_x
    ]
    values = np.hstack([covariates[:, :0], *parts])
    return tuple(
        replace(each, scores=np.r_[each.scores, np.nan_to_num(new - each.centre) / each.sd])
        for each, new in zip(problem.nugget_x, values.T, strict=True)
    ), np.isnan(values).any(axis=1)


def _columns(
    problem: Problem, given: Any, units: Units, evaluated: NewFormulaData | None
) -> list[Column]:
    """Return a column for each part of `nugget_x` that is not in x."""
    names = [each.name for each in problem.origin.nugget_x if isinstance(each, Source)]
    if given is not None and not names:
        reason = "named columns of x" if problem.nugget_x else "was not given"
        raise ValueError(f"In the fit, nugget_x {reason}. Leave it out here.")
    if given is None:
        fitted = {each.covariate: each.centre + each.sd * each.scores for each in problem.nugget_x}
        texts = expressions_of_noise(problem).items()
        own = [evaluated.option(key, fitted.get(text)) for key, text in texts if evaluated]
        if len(columns := [each for each in own if each is not None]) < len(names):
            raise ValueError(
                f"The noise's variance follows {listing(names, 20)}, so pass the new units' values "
                "too, as nugget_x."
            )
        return columns
    columns = units.groups(given, "nugget_x", any_number=False)
    if set(names) <= set(by_name := {each.name: each for each in columns}):
        return [by_name[name] for name in names]
    if len(columns) != len(names):
        raise ValueError(
            f"nugget_x has {len(columns)} columns, but the fit had {listing(names, 20)}. Give a "
            "row for each new unit, with those columns."
        )
    return columns
