"""How well models impute, measured on responses that were observed."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array, Seed
from .._warnings import IdentificationWarning, emit
from ..inputs._messages import listing
from ..inputs._problem import Problem
from ..inputs.weights._labels import match
from ..results._recipe import Recipe
from ..results._state import findings_of_each, refitting
from ._folds import make_folds, patches, sparing_effects
from ._forecasts import PREDICTION, forecast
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
        A row for each unit that was hidden, on the input's index: its ``observed`` value, the
        ``mean``, ``sd``, ``lower`` and ``upper`` of its prediction, and its ``fold``.
    """
    recipe, rng = refitting(model, seed)
    problem, hidden = recipe.problem, make_folds(recipe.problem, folds, rng)
    table = _predictions(recipe, hidden, rng, n_jobs)[0]
    fold = np.argmax(list(hidden.values()), axis=0)[table.index]
    table = table[["observed", *PREDICTION]].assign(
        fold=pd.Index(hidden, tupleize_cols=False)[fold]
    )
    return table.set_axis(problem.index[table.index])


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
    folds : int, "gaps" or array-like, default 5
        A number of random folds, which warn if the real gaps are much more clustered; "gaps" for
        five folds of patches like the real gaps; or a label for every unit, such as its spatial
        block. A Series is matched by index. In a panel, "gaps" has each unit lack the periods that
        another really does, and no fold hides all of a unit or a period that has a free effect.
        With `unit`, it has each lack as large a share of its rows as another does.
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
        ``coverage`` of intervals at the model's level, and the count ``n``.
    """
    recipe, rng = refitting(model, seed)
    hidden = make_folds(recipe.problem, folds, rng)
    tables = _predictions(recipe, hidden, rng, n_jobs)
    if len(tables) == 1:  # Least squares does not apply.
        tables += _predictions(recipe.without_dependence(), hidden, rng, n_jobs, "non-spatial ")
    return pd.DataFrame(map(_scores, tables), index=["spatial", "non-spatial"])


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
        difference. Neighbours that were hidden together count as one observation.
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
        spared = sparing_effects(recipe.problem, _in_order(hidden, rows[name].argsort()))
        hidden = _in_order(spared, rows[name])
    seen = np.any(list(hidden.values()), axis=0)
    for name, recipe in recipes.items():
        own = _in_order(hidden, rows[name].argsort())
        table = _predictions(recipe, own, rng, n_jobs, f"{name!r}, ")[0]
        tables.append(table.loc[rows[name][seen]])
    result = pd.DataFrame(map(_scores, tables), index=pd.Index(models, tupleize_cols=False))
    crps = np.array([table["crps"] for table in tables])
    differences, groups = crps - crps[result["crps"].argmin()], patches(first.problem, hidden)[seen]
    errors = [_standard_error(each, groups) for each in differences]
    return result.assign(crps_diff=differences.mean(axis=1), crps_diff_se=errors)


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


def _predictions(
    recipe: Recipe,
    hidden: dict[Any, Array],
    rng: np.random.Generator,
    n_jobs: int | None,
    prefix: str = "",
) -> list[pd.DataFrame]:
    """Return the model's predictions, and any of least squares, by the units' positions."""
    recipes = {}
    for label, rows in hidden.items():
        try:
            recipes[f"{prefix}fold {label!r}"] = recipe.hiding(rows)
        except ValueError as error:
            raise ValueError(
                f"With {prefix}fold {label!r} hidden: {error} Or use smaller folds."
            ) from error
    folds = run_refits(partial(forecast, recipe.problem.y), recipes, rng, n_jobs)
    tables = [pd.concat(tables).sort_index() for tables in zip(*folds, strict=True)]
    if (unknown := tables[0].index[tables[0]["mean"].isna()]).size:
        message = (
            f"The {prefix}forecasts of rows {listing(recipe.problem.index[unknown])} have so long "
            "a tail that their means are NaN, and so is the rmse. Go by the crps."
        )
        emit([IdentificationWarning(message)])
    return tables


def _scores(table: pd.DataFrame) -> dict[str, float]:
    return {
        "rmse": float(np.sqrt(((table["observed"] - table["mean"]) ** 2).mean(skipna=False))),
        "crps": float(table["crps"].mean()),
        "coverage": float(table["observed"].between(table["lower"], table["upper"]).mean()),
        "n": len(table),
    }
