"""How well models impute, measured on responses that were observed."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._types import Array, Seed
from ..estimators._recipe import Recipe
from ..estimators._results import Solution, describe, normal_quantiles
from ..estimators._state import records_of, refitting
from ..inference._fit import Summary
from ..inputs._messages import listing
from ..inputs._problem import Problem
from ..inputs.weights._labels import match
from ..model._model import Model
from ._folds import make_folds, patches
from ._refits import run_refits

PREDICTION = ["mean", "sd", "lower", "upper"]
# The quantiles behind the CRPS of a skewed forecast. They give it to about a thousandth.
LEVELS = (np.arange(50) + 0.5) / 50
# With sampling errors, each of those is blurred by this many.
ERRORS_PER_QUANTILE = 12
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
    and a warning says that the scores describe the observed range only.

    Parameters
    ----------
    model : object
        Any fitted model of this package, whose settings each refit keeps.
    folds : int, "gaps" or array-like, default 5
        A number of random folds, which warn if the real gaps are much more clustered; "gaps" for
        five folds of patches like the real gaps; or a label for every unit, such as its spatial
        block. A Series is matched by index. In a panel, "gaps" has each unit lack the periods that
        another really does, and no fold hides all of a unit that has an effect.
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
    if recipe.problem.counts is not None:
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
    recipes = {name: each.recipe for name, each in records_of(models).items()}
    first, rng = refitting(next(iter(models.values())), seed)
    rows = {name: _rows_in(recipe.problem, first.problem, name) for name, recipe in recipes.items()}
    seen = np.all([~each.problem.missing[rows[name]] for name, each in recipes.items()], axis=0)
    if not seen.any():
        raise ValueError("The models omit different rows, and have no observed one in common.")
    hidden, tables = make_folds(first.problem, folds, rng), []
    hidden = {label: each & seen for label, each in hidden.items() if (each & seen).any()}
    seen = np.any(list(hidden.values()), axis=0)
    for name, recipe in recipes.items():
        own = {label: each[rows[name].argsort()] for label, each in hidden.items()}
        table = _predictions(recipe, own, rng, n_jobs, f"{name!r}, ")[0]
        tables.append(table.loc[rows[name][seen]])
    result = pd.DataFrame(map(_scores, tables), index=pd.Index(models, tupleize_cols=False))
    crps = np.array([table["crps"] for table in tables])
    differences, groups = crps - crps[result["crps"].argmin()], patches(first.problem, hidden)[seen]
    errors = [_standard_error(each, groups) for each in differences]
    return result.assign(crps_diff=differences.mean(axis=1), crps_diff_se=errors)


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
    read = _predict if recipe.problem.counts is None else _predict_counts
    folds = run_refits(partial(read, recipe.problem.y), recipes, rng, n_jobs)
    return [pd.concat(tables).sort_index() for tables in zip(*folds, strict=True)]


def _predict(y: Array, solution: Solution, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Return the hidden units' predictions with their CRPS: spatial, then by least squares."""
    model, se, level = solution.model, solution.problem.se, solution.settings.level
    y = solution.padded(y)
    hidden = ~np.isnan(y[model.missing_rows])
    rows = model.missing_rows[hidden]

    def scored(columns: Array, quantiles: Array | None) -> pd.DataFrame:
        """Score rows of means, lower ends, upper ends and sds: as normal, or by their quantiles."""
        table = pd.DataFrame(columns.T, rows, ["mean", "lower", "upper", "sd"])[PREDICTION]
        crps = (
            _normal_crps(y[rows], table)
            if quantiles is None
            else _quantile_crps(y[rows], quantiles)
        )
        return table.assign(observed=y[rows], crps=crps)

    spatial = solution.imputed()[["mean", "lower", "upper", "sd"]].to_numpy()[rows].T
    # Without a transform, a sampling error blurs any skew of the true value's forecast.
    is_normal = model.curve is None and (model.gaps_integrate_out or se is not None)
    quantiles = None if is_normal else solution.quantiles_of_gaps(LEVELS)[:, hidden]
    if se is not None:
        spatial, quantiles = _with_errors(spatial, quantiles, se[rows], level)
    plain = _least_squares(model, y)
    of_plain = (
        None if model.curve is None else model.to_users(normal_quantiles(plain, LEVELS))[:, hidden]
    )
    return [scored(spatial, quantiles), scored(describe(model, plain, level)[:, hidden], of_plain)]


def _with_errors(
    columns: Array, quantiles: Array | None, se: Array, level: float
) -> tuple[Array, Array | None]:
    """Turn the forecasts of true values into those of their estimates."""
    mean, sd, tails = columns[0], np.hypot(columns[-1], se), np.array([1 - level, 1 + level]) / 2
    if quantiles is None:
        return np.vstack([mean, mean + np.outer(ndtri(tails), sd), sd]), None
    # Each quantile meets several errors, which the golden ratio spreads evenly.
    points = np.arange(ERRORS_PER_QUANTILE * len(LEVELS)) + 0.5
    errors = np.outer(ndtri(points * (np.sqrt(5) - 1) / 2 % 1), se)
    found = np.quantile(
        quantiles.repeat(ERRORS_PER_QUANTILE, axis=0) + errors, np.r_[tails, LEVELS], axis=0
    )
    return np.vstack([mean, found[:2], sd]), found[2:]


def _least_squares(model: Model, y: Array) -> Summary:
    """Return its forecasts of the gaps, on the working scale."""
    # The working design is orthonormal on the observed rows.
    x_gaps, x_seen = np.split(model.x, [len(model.missing_rows)])
    y_seen, (count, k) = y[model.order[len(x_gaps) :]], x_seen.shape
    y_seen = y_seen if model.curve is None else model.curve(y_seen)
    mean, leverage = np.zeros((2, len(x_gaps)))
    if model.periods is not None and model.n_effects:
        gaps, seen = np.split(model.periods.unit, [len(x_gaps)])
        sizes = np.maximum(np.bincount(seen, None, model.periods.n_units), 1)
        levels = np.bincount(seen, y_seen, len(sizes)) / sizes
        mean, leverage, y_seen = levels[gaps], 1 / sizes[gaps], y_seen - levels[seen]
    slopes, leverage = y_seen @ x_seen / count, leverage + (x_gaps**2).sum(axis=1) / count
    variance = np.sum(((y_seen - x_seen @ slopes) / model.scale) ** 2) / (
        count - k - model.n_effects
    )
    return Summary(model.to_working(mean + x_gaps @ slopes), variance * (1 + leverage))


def _predict_counts(y: Array, solution: Solution, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Return the hidden counts' predictions, from their own distributions."""
    hidden, level = (
        ~np.isnan(solution.padded(y)[solution.model.missing_rows]),
        solution.settings.level,
    )
    rows, levels = (
        solution.model.missing_rows[hidden],
        np.r_[(1 - level) / 2, (1 + level) / 2, LEVELS],
    )
    found = solution.forecast_counts(np.sort(levels), ~np.isnan(y) & solution.problem.missing)
    quantiles = found.quantiles[levels.argsort().argsort()][:, hidden]
    columns = np.c_[found.mean[hidden], np.sqrt(found.variance[hidden]), quantiles[:2].T]
    crps = _quantile_crps(y[rows], quantiles[2:])
    return [pd.DataFrame(columns, rows, PREDICTION).assign(observed=y[rows], crps=crps)]


def _normal_crps(truth: Array, prediction: pd.DataFrame) -> Array:
    """Return the CRPS of normal forecasts (Gneiting and Raftery 2007)."""
    sd = prediction["sd"].to_numpy()
    z = (truth - prediction["mean"].to_numpy()) / sd
    return sd * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)


def _quantile_crps(truth: Array, quantiles: Array) -> Array:
    """Return the CRPS as twice the mean pinball loss, given a row of quantiles for each level."""
    return 2 * np.mean(((truth < quantiles) - LEVELS[:, None]) * (quantiles - truth), axis=0)


def _scores(table: pd.DataFrame) -> dict[str, float]:
    return {
        "rmse": float(np.sqrt(np.mean((table["observed"] - table["mean"]) ** 2))),
        "crps": float(table["crps"].mean()),
        "coverage": float(table["observed"].between(table["lower"], table["upper"]).mean()),
        "n": len(table),
    }
