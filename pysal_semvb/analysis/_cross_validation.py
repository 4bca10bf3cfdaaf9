"""How well models impute, measured on responses that were observed."""

from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Seed
from .._warnings import IdentificationWarning, emit
from ..inputs._messages import listing
from ..inputs._problem import Problem
from ..inputs.weights._labels import match
from ..results._recipe import Recipe
from ..results._solution import Solution
from ..results._state import FitState, findings_of, findings_of_each, refitting, solution_of
from ._folds import LOO, is_loo, make_folds, patches, sparing_effects
from ._forecasts import PREDICTION, forecast, forecast_each
from ._least_squares import LeastSquares
from ._refits import run_refits

# Fewer patches than this say too little about their own variance.
FEWEST_PATCHES = 10


def cross_predict(
    model: Any, folds: Any = 5, *, n_jobs: int | None = None, seed: Seed = None
) -> pd.DataFrame:
    """Hide each fold of the observed responses in turn, refit, and predict them.

    Parameters
    ----------
    model, folds, n_jobs, seed
        As for `cross_validate`, which scores these predictions.

    Returns
    -------
    pandas.DataFrame
        A row for each row that was hidden, on the input's index: its ``observed`` value, the
        ``mean``, ``sd``, ``lower`` and ``upper`` of its prediction, its ``fold`` and its
        ``log_score``. ``tail_prob`` is the chance of a value as far out as the observed one, on
        either side, so sorting by it lists the outliers. Under "loo" the ``fold`` is "loo", or
        "refit" for a row that needed one.
    """
    recipe, rng = refitting(model, seed)
    hidden = make_folds(recipe.problem, folds, rng)
    table = _forecasts(model, hidden, folds, rng, n_jobs, with_crps=False)[0]
    table = table[["observed", *PREDICTION, "fold", "log_score", "tail_prob"]]
    return _labelled(table.set_axis(recipe.problem.index[table.index]), folds)


def cross_validate(
    model: Any, folds: Any = 5, *, n_jobs: int | None = None, seed: Seed = None
) -> pd.DataFrame:
    """Hide each fold of the observed responses in turn, refit, and score the imputations.

    Under MNAR a hidden unit still counts as having responded. The scores therefore describe units
    like the observed ones, and cannot show whether the missingness mechanism is right. Likewise,
    where `bounds` give a limit that no observed value passes, a hidden unit is known to keep to it,
    and a warning says that the scores describe the observed range only. A hidden count is taken out
    of any total that it belongs to.

    Parameters
    ----------
    model : object
        Any fitted model of this package, whose settings each refit keeps.
    folds : int, "loo", "gaps" or array-like, default 5
        "loo" leaves each row out by itself, and needs no refit but for a row that moves the
        variances or correlations far. In a long table the unit's other rows stay in; to leave whole
        areas out, pass the units' labels. A row that alone fixes a coefficient is not scored.
        A number gives random folds, which warn if the real gaps are much more clustered. "gaps"
        gives five folds of patches like the real gaps. In a panel each unit then lacks the periods
        that another really does, and with `unit` as large a share of its rows. Otherwise give a
        label for every row, such as its spatial block; a Series is matched by index. No fold hides
        all of a unit or a period that has a free effect.
    n_jobs : int, optional
        Number of joblib workers. The results do not depend on it.
    seed : int or numpy.random.Generator, optional
        By default one that the model's fit chose, so that repeated calls agree.

    Returns
    -------
    pandas.DataFrame
        A row for the ``spatial`` model and one for ``non-spatial`` least squares on the same
        covariates and transform or, for counts, the same model without spatial dependence. With
        `se`, forecasts are of the published estimates, with their sampling errors. Columns are
        ``rmse``, ``crps`` (the continuous ranked probability score, lower is better), the
        ``coverage`` of intervals at the model's level, the count ``n``, and ``log_score``: the mean
        log density of the responses in their own units, or of a count its log probability. There
        higher is better.
    """
    recipe, rng = refitting(model, seed)
    hidden = make_folds(recipe.problem, folds, rng)
    tables = _forecasts(model, hidden, folds, rng, n_jobs)
    if len(tables) == 1:  # Least squares does not apply.
        plain = recipe.without_dependence()
        tables += _forecasts(plain, hidden, folds, rng, n_jobs, "non-spatial ")
    return _labelled(pd.DataFrame(map(_scores, tables), index=["spatial", "non-spatial"]), folds)


def compare(
    models: Mapping[Any, Any], folds: Any = 5, *, n_jobs: int | None = None, seed: Seed = None
) -> pd.DataFrame:
    """Cross-validate several models of one response on the same folds.

    Parameters
    ----------
    models : dict
        From names to fitted models. They must have the same response, in the same units and with
        the same gaps. Their `transform` may differ, since scores are in the response's units. The
        first one's weights shape the folds. Rows that any of them omits for gaps in x are not
        scored.
    folds, n_jobs, seed
        As for `cross_validate`.

    Returns
    -------
    pandas.DataFrame
        A row for each name, with `cross_validate`'s columns. ``crps_diff`` is how much worse its
        CRPS is than the best model's, and ``crps_diff_se`` is the standard error of that paired
        difference. Neighbours that were hidden together count as one observation. ``log_score``
        comes after those, and then ``log_score_diff``, which is how far below the best model's it
        is, with ``log_score_diff_se``.
    """
    recipes = {name: each.recipe for name, each in findings_of_each(models).items()}
    first, rng = refitting(next(iter(models.values())), seed)
    rows = {name: _rows_in(recipe.problem, first.problem, name) for name, recipe in recipes.items()}
    seen = np.all([~each.problem.missing[rows[name]] for name, each in recipes.items()], axis=0)
    if not seen.any():
        raise ValueError("The models omit different rows, and have no observed one in common.")
    hidden, tables = make_folds(first.problem, folds, rng), []
    hidden = {label: each & seen for label, each in hidden.items() if (each & seen).any()}
    for name, recipe in recipes.items():
        own = _in_order(hidden, rows[name].argsort())
        hidden = _in_order(
            own if is_loo(folds) else sparing_effects(recipe.problem, own), rows[name]
        )
    for name, model in models.items():
        own = _in_order(hidden, rows[name].argsort())
        table = _forecasts(model, own, folds, rng, n_jobs, f"{name!r}, ")[0]
        tables.append(table.set_axis(rows[name].argsort()[table.index]))
    scored = reduce(np.intersect1d, (table.index for table in tables))
    tables = [table.loc[scored] for table in tables]
    result = pd.DataFrame(map(_scores, tables), index=pd.Index(models, tupleize_cols=False))
    groups = first.problem.unit if is_loo(folds) else patches(first.problem, hidden)
    for score, sign in (("crps", 1), ("log_score", -1)):
        values = np.array([sign * table[score] for table in tables])
        differences = values - values[values.mean(axis=1).argmin()]
        result[f"{score}_diff"] = differences.mean(axis=1)
        result[f"{score}_diff_se"] = [_standard_error(each, groups[scored]) for each in differences]
    # Released programs know the first six by their places.
    last = result.columns.str.startswith("log_score")
    return _labelled(result.iloc[:, last.argsort(kind="stable")], folds)


def _labelled(table: pd.DataFrame, folds: Any) -> pd.DataFrame:
    return table.rename_axis(columns="one row left out") if is_loo(folds) else table


def _in_order(hidden: dict[Any, Array], rows: Array) -> dict[Any, Array]:
    return {label: each[rows] for label, each in hidden.items()}


def _rows_in(problem: Problem, first: Problem, name: Any) -> Array:
    """Return where each of the first problem's units is in another, whose response must match."""
    rows = np.arange(len(problem.y))
    if problem.index_was_given and first.index_was_given and not problem.index.equals(first.index):
        matched = match(first.index, problem.index) if len(rows) == len(first.y) else None
        rows = rows if matched is None else matched
    if len(rows) != len(first.y):
        fault = f"has {len(rows)} units, and the first {len(first.y)}"
    else:
        tolerance = 1e-6 * np.nanstd(first.y)
        same = np.isclose(
            problem.response[rows], first.response, rtol=0, atol=tolerance, equal_nan=True
        )
        if same.all():
            return rows
        fault = f"differs from the first in rows {listing(first.index[~same])}"
    raise ValueError(
        f"Scores of different responses cannot be compared: that of model {name!r} {fault}. Fit "
        'every model to the same y, with the same gaps. To compare scales, pass transform="log" '
        "or the like, and leave y as it is."
    )


def _standard_error(differences: Array, groups: Array) -> float:
    count, centred = len(differences), differences - differences.mean()
    sums = np.bincount(np.unique(groups, return_inverse=True)[1], centred)
    variance = sums @ sums * len(sums) / max(len(sums) - 1, 1)
    if len(sums) < FEWEST_PATCHES:
        variance = max(variance, centred @ centred)
    return float(np.sqrt(variance) / count)


def _forecasts(
    fitted: FitState | Recipe,
    hidden: dict[Any, Array],
    folds: Any,
    rng: np.random.Generator,
    n_jobs: int | None,
    prefix: str = "",
    *,
    with_crps: bool = True,
) -> list[pd.DataFrame]:
    """Return the model's predictions, and any of least squares, by the rows' positions."""
    recipe = fitted if isinstance(fitted, Recipe) else findings_of(fitted).recipe
    if is_loo(folds):
        solution = fitted.solve(rng) if isinstance(fitted, Recipe) else solution_of(fitted)
        tables = _left_out(recipe, solution, hidden[LOO], rng, n_jobs, prefix, with_crps)
    else:
        tables = _refitted(recipe, hidden, rng, n_jobs, prefix)
    if (unknown := tables[0].index[tables[0]["mean"].isna()]).size:
        message = (
            f"The {prefix}forecasts of rows {listing(recipe.problem.index[unknown])} have so long "
            "a tail that their means are NaN, and so is the rmse. Go by the crps."
        )
        emit([IdentificationWarning(message)])
    return tables


def _left_out(
    recipe: Recipe,
    solution: Solution,
    wanted: Array,
    rng: np.random.Generator,
    n_jobs: int | None,
    prefix: str,
    with_crps: bool,
) -> list[pd.DataFrame]:
    problem, places = recipe.problem, solution.model.rows.order.argsort()[: len(wanted)]
    needed = LeastSquares(solution).indispensable[places] | problem.anchors | problem.lacks_effect
    if not len(rows := np.flatnonzero(wanted & ~needed)):
        raise ValueError("Each observed row alone fixes a coefficient, so none can be left out.")
    tables, failed = forecast_each(solution, rows, with_crps=with_crps)
    tables = [table.assign(fold=LOO) for table in tables]
    if len(failed):
        hidden = {f"position {row}": np.arange(len(wanted)) == row for row in failed}
        own = _refitted(recipe, hidden, rng, n_jobs, prefix)[0].assign(fold="refit")
        tables[0] = pd.concat([tables[0].drop(failed), own]).sort_index()
    return tables


def _refitted(
    recipe: Recipe,
    hidden: dict[Any, Array],
    rng: np.random.Generator,
    n_jobs: int | None,
    prefix: str,
) -> list[pd.DataFrame]:
    recipes = {}
    for label, rows in hidden.items():
        try:
            recipes[f"{prefix}fold {label!r}"] = recipe.hiding(rows)
        except ValueError as error:
            raise ValueError(
                f"With {prefix}fold {label!r} hidden: {error} Or use smaller folds."
            ) from error
    found = run_refits(partial(forecast, recipe.problem.y), recipes, rng, n_jobs)
    labels = pd.Index(hidden, tupleize_cols=False).repeat([len(own[0]) for own in found])
    return [pd.concat(own).assign(fold=labels).sort_index() for own in zip(*found, strict=True)]


def _scores(table: pd.DataFrame) -> dict[str, float]:
    return {
        "rmse": float(np.sqrt(((table["observed"] - table["mean"]) ** 2).mean(skipna=False))),
        "crps": float(table["crps"].mean()),
        "coverage": float(table["observed"].between(table["lower"], table["upper"]).mean()),
        "n": len(table),
        "log_score": float(table["log_score"].mean()),
    }
