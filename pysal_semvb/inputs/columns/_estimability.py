"""Refuses data from which the model cannot be estimated."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._types import Array
from ...linalg._logistic import logistic_mode
from .._design_matrix import Design
from .._messages import listing
from .._problem import Problem
from ._text import text_message

# Below this relative singular value, rounding in the data decides the coefficients.
COLLINEAR = 1e-7
# With next to no prior, a separating coefficient has next to no curvature. Per sd of its column,
# any other has a standard error far below this.
FLAT_PRIOR_SD, UNBOUNDED_SD = 1e5, 30.0
# Log-odds beyond which an outcome counts as certain.
CERTAIN = 15.0
# In log-odds between the two values of a separating dummy, as Gelman, Jakulin, Pittau and Su (2008)
# advise. A wider prior would decide the fit.
DUMMY_PRIOR_SD = 2.5


def check_estimable(problem: Problem) -> None:
    """Raise a ValueError that names what the observed rows cannot tell."""
    seen, name = problem.informative, problem.name_y
    y, k = problem.y[seen], len(problem.design.names)
    lost = int(np.isfinite(problem.set_aside).sum())
    if not (seen.any() or lost):
        raise ValueError(f"{name!r} has no observed values: all {len(seen)} are missing.")
    effects = int(problem.known_units.sum()) if problem.has_effects else 0
    if effects and len(y) - effects < k + 3:
        raise ValueError(
            f"Too few observations: {effects} unit effects take up all but {len(y) - effects} of "
            f"the {len(y)} observed values of {name!r}, and the other parameters need {k + 3}. Use "
            'more periods, or Panel(..., effects="random") or effects=False.'
        )
    if len(y) < k + 3:
        raise ValueError(
            f"Too few observations: {name!r} has {len(y)} observed values, but {k} coefficients, "
            f"{problem.process.parameter} and the variance need at least {k + 3}. Use fewer "
            "covariates or more data."
            + f" Gaps in x cost {lost} more, which impute_frame would keep."
            * bool(lost)
        )
    x = problem.within(problem.design.standardised()[0])[seen]
    where = f"on the rows where {name!r} is observed" + " and x is complete" * bool(lost)
    if effects:
        _check_not_absorbed(problem.design, x, where)
    if problem.counts is not None:
        _check_rank(problem.design, _triangle(x), where, lambda: _unobserved_levels(problem))
        return
    check_bounds_can_hold(problem)
    if np.ptp(y) <= _rounding(y):
        raise ValueError(
            f"{name!r} is constant ({y[0]:g}) wherever it is observed, so there is nothing to fit. "
            "Check that it is the right column."
        )
    y = problem.within(np.nan_to_num(problem.transformed)[:, None])[seen, 0]
    triangle = _triangle(np.column_stack([x, y - y.mean()]))
    _check_rank(problem.design, triangle[:k, :k], where, lambda: _unobserved_levels(problem))
    if abs(triangle[k, k]) / np.sqrt(len(y)) <= 1e-10 * y.std() + _rounding(y):
        raise ValueError(
            f"The covariates{' and unit effects' * bool(effects)} fit {name!r} perfectly, so the "
            "errors have no variance. Remove the covariate that copies or defines the response."
        )


def check_bounds_can_hold(problem: Problem) -> None:
    """Refuse opposite bounds on rows that share their error, and have nothing of their own."""
    if problem.strata is None or problem.se is None or problem.nugget is not None:
        return
    sides = [*np.isfinite(problem.limits), problem.bounded]
    below, above, count = (np.bincount(problem.unit, each) for each in sides)
    if len(torn := np.flatnonzero(below * above * (count > 1))):
        raise ValueError(
            f"In units {listing(problem.unit_labels[torn])}, some rows have a lower bound and "
            "others an upper one. With se, a unit's true values differ only by their covariates "
            "and terms, so the bounds may contradict each other. Pass nugget=True."
        )


def absorbed_columns(left: Array) -> tuple[Array, int]:
    """Given what is `left` of standardised columns, return those in combinations that vanish.

    Return the number of such combinations too.
    """
    _, sizes, directions = np.linalg.svd(_triangle(left) / np.sqrt(len(left)))
    null = directions[sizes < COLLINEAR]
    return np.linalg.norm(null, axis=0) > 1e-4, len(null)


def _check_not_absorbed(design: Design, within: Array, where: str) -> None:
    """Refuse covariates, or combinations of them, that never change within a unit."""
    involved, count = absorbed_columns(within)
    if count:
        names = np.array(design.names)[involved]
        what, mend = listing(names, 20), "Leave it out"
        if len(names) > count:
            what = f"a combination of {what}"
            mend = (
                f"Leave out {count} of those columns. If they cross a variable with the "
                "periods, keep the variable and drop one period's term, by writing each of the "
                "others out, as in I(z * (year == 2001))"
            )
        raise ValueError(
            f"The unit effects absorb {what}, which never changes within a unit {where}. {mend}, "
            'or pass Panel(..., effects="random") or effects=False.'
        )


def _rounding(values: Array) -> float:
    return float(4 * np.finfo(float).eps * np.abs(values).max())


def check_mechanism(design: Design, absent: Array, problem: Problem) -> None:
    """Raise a ValueError if a selection model for the problem's response cannot be estimated."""
    name, at_random = problem.name_y, problem.process.estimator()
    if problem.bounded.any() and not absent.any():
        raise ValueError(
            f"Every gap in {name!r} has a bound, so all were censored and none withheld: there is "
            f"no selection to model, and no psi_y to vary. {at_random} with the same bounds is the "
            "whole model. For a gap that was withheld, give NaN as its bounds."
        )
    if np.isnan(problem.response).any() and not absent.any():
        raise ValueError(
            f"Every gap in {name!r} is in a row that is omitted, or has no relative variance, so "
            f"there is no selection to model. {at_random} is the whole model."
        )
    if not absent.any():
        raise ValueError(
            f"{name!r} has no missing values, so there is no selection to model. Use "
            f"{at_random}, or pass missing_values if the gaps are coded."
            + " An absent row takes no part in it: add that row, with its covariates and NaN."
            * (problem.panel is not None)
        )
    _check_rank(design, _triangle(design.standardised()[0]), "in x_miss")


def unbounded_columns(x: Array, sign: Array) -> tuple[Array, int]:
    """Tell which coefficients separate the rows by their `sign`, and how many rows they settle."""
    size = x.shape[1]
    mode, root = logistic_mode(x, 0.0, sign, np.eye(size) / FLAT_PRIOR_SD, np.zeros(size))
    n_certain = int((sign * (x @ mode) > CERTAIN).sum())
    return (np.linalg.norm(root, axis=1) > UNBOUNDED_SD) & bool(n_certain), n_certain


def _triangle(columns: Array) -> Array:
    return np.asarray(np.linalg.qr(columns, mode="r"))


def _unobserved_levels(problem: Problem) -> str:
    """Name a category's levels that have no observed response, overall or else in one regime."""
    design, seen = problem.design, problem.informative
    parts = {"": seen}
    for column in np.flatnonzero(design.constants) if design.n_regimes > 1 else ():
        regime = design.names[column].rpartition("_CONSTANT")[0]
        parts[f" in regime {regime!r}"] = seen & (design.values[:, column] != 0)
    for part, rows in parts.items():
        for category in problem.categories:
            counts = category.levels[rows].value_counts()
            if rows.any() and not counts.all():
                return (
                    f"No {problem.name_y!r} is observed{part} where {category.name!r} is "
                    f"{listing(counts.index[counts == 0])}"
                )
    return ""


def _check_rank(
    design: Design, triangle: Array, where: str, find_cause: Callable[[], str] = str
) -> None:
    _, sizes, directions = np.linalg.svd(triangle)
    null = directions[np.count_nonzero(sizes > COLLINEAR * sizes.max(initial=0)) :]
    if not len(null):
        return
    involved = np.linalg.norm(null, axis=0) > 1e-4
    slopes = involved & (design.constants == 0)
    names = np.array(design.names)
    if cause := find_cause():
        raise ValueError(
            f"{cause}, so the data cannot estimate the coefficients of "
            f"{listing(names[slopes if slopes.any() else involved])}. Merge such a level with "
            "another, or leave that covariate out."
        )
    lags = [column for family in design.columns_by_covariate() for column in family[1:]]
    own = np.delete(triangle, lags, axis=1)
    if lags and np.linalg.matrix_rank(own, COLLINEAR * sizes[0]) == own.shape[1]:
        raise ValueError(
            f"The spatial lags make columns {listing(names[involved], 20)} collinear {where}, as "
            "when all of a unit's neighbours share its level of a dummy. Lag only the other "
            "covariates, by naming them in slx_vars."
        )
    if slopes.sum() <= len(null):
        raise ValueError(
            f"{listing(names[slopes if slopes.any() else involved], 20)} does not vary {where}, "
            "so the data cannot estimate its coefficient. Leave it out, or merge its level or "
            "regime with another."
        )
    raise ValueError(
        f"Columns {listing(names[involved], 20)} are collinear {where}: one is a linear "
        "combination of the others and the constant. Leave one of them out."
    )


def check_level_count(column: pd.Series, name: str) -> None:
    """Raise if a categorical has about as many levels as rows, as an id has."""
    count, is_text = len(column.cat.categories), column.cat.categories.inferred_type == "string"
    if count > 1 and 2 * count > len(column):
        raise ValueError(
            f"{name!r} has {count} levels for {len(column)} rows, too many to estimate. "
            "Leave it out, or merge its levels."
            + (f" Otherwise, {text_message(column, name)}" if is_text else "")
        )
