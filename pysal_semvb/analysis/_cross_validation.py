"""How well the model imputes, measured on responses that were observed."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._types import Array, Seed
from ..estimators._base import refitting
from ..estimators._results import Solution
from ..inputs._alignment import rows_like
from ..inputs._columns import as_frame
from ..inputs._messages import check_count, listing
from ..inputs._problem import Problem
from ._refits import run_refits


def cross_validate(
    model: Any, folds: Any = 5, *, n_jobs: int | None = None, seed: Seed = None
) -> pd.DataFrame:
    """Hide each fold of the observed responses in turn, refit, and score the imputations.

    Under MNAR a hidden unit still counts as having responded. The scores therefore describe units
    like the observed ones, and cannot show whether the missingness mechanism is right. Likewise,
    where `bounds` give a limit that no observed value passes, a hidden unit is known to keep to it.

    Parameters
    ----------
    model : VB_Error_MAR, VB_Error_MNAR or ML_Error_MAR
        The fitted model, whose settings each refit keeps.
    folds : int or array-like, default 5
        A number of random folds, or a label for every unit, such as its spatial block. A Series is
        matched by index.
    n_jobs : int, optional
        Number of joblib workers. The results do not depend on it.
    seed : int or numpy.random.Generator, optional
        By default one that the model's fit chose, so that repeated calls agree.

    Returns
    -------
    pandas.DataFrame
        A row for the ``spatial`` model and one for ``non-spatial`` least squares on the same
        covariates. Columns are ``rmse``, ``crps`` (the continuous ranked probability score, lower
        is better), the ``coverage`` of intervals at the model's level, and the count ``n``.
    """
    recipe, rng = refitting(model, seed)
    hidden, recipes = _folds(recipe.problem, folds, rng), {}
    for label, rows in hidden.items():
        try:
            recipes[f"fold {label!r}"] = recipe.hiding(rows)
        except ValueError as error:
            raise ValueError(
                f"With fold {label!r} hidden: {error} Or use smaller folds."
            ) from error
    read = partial(_predict, ~recipe.problem.missing)
    predictions = np.concatenate(run_refits(read, recipes, rng, n_jobs), axis=-1)
    truth = np.concatenate([recipe.problem.y[rows] for rows in hidden.values()])
    scores = [_scores(truth, *prediction) for prediction in predictions]
    return pd.DataFrame(scores, index=["spatial", "non-spatial"])


def _folds(problem: Problem, folds: Any, rng: np.random.Generator) -> dict[Any, Array]:
    seen = ~problem.missing
    if np.ndim(folds) == 0:
        if check_count("folds", folds, least=2) > seen.sum():
            raise ValueError(f"folds is {folds}, but only {seen.sum()} responses are observed.")
        labels = pd.Series(np.zeros(len(seen), dtype=int))
        labels[seen] = 1 + rng.permutation(seen.sum()) % folds
    else:
        frame = as_frame(folds, "folds")
        if frame.shape[1] != 1:
            raise ValueError(f"folds must be one label for each unit, but has shape {frame.shape}.")
        by_index = problem.index_was_given and isinstance(folds, pd.Series | pd.DataFrame)
        labels = rows_like(frame.iloc[:, 0], problem.index, "folds", by_index=by_index)
    unlabelled = seen & labels.isna().to_numpy()
    if unlabelled.any():
        raise ValueError(f"folds has no label in rows {listing(problem.index[unlabelled])}.")
    codes, names = pd.factorize(labels, sort=True)
    return {names.tolist()[code]: seen & (codes == code) for code in np.unique(codes[seen])}


def _predict(seen: Array, solution: Solution, rng: np.random.Generator) -> Array:
    """Return the hidden units' means, sds and intervals: spatial, then by least squares."""
    model, hidden = solution.model, seen & solution.problem.missing
    spatial = solution.imputed()[["mean", "sd", "lower", "upper"]].to_numpy()

    # The working response is the least-squares residual, on an orthonormal design.
    outcome = model.outcome
    leverage = (model.x[outcome.gaps.rows] ** 2).sum(axis=1) / outcome.n_observed
    variance = (1 + leverage) * outcome.n_observed / (outcome.n_observed - outcome.k)
    plain = np.zeros(spatial.shape)
    plain[model.missing_rows, 0] = model.to_response(np.zeros(outcome.n_missing))
    plain[model.missing_rows, 1] = model.scale * np.sqrt(variance)
    reach = ndtri((1 + solution.settings.level) / 2) * plain[:, 1:2]
    plain[:, 2:] = plain[:, :1] + reach * np.array([-1, 1])
    return np.array([spatial[hidden].T, plain[hidden].T])


def _scores(truth: Array, mean: Array, sd: Array, lower: Array, upper: Array) -> dict[str, float]:
    errors = truth - mean
    z = errors / sd
    # The CRPS of a normal forecast (Gneiting and Raftery 2007).
    crps = sd * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)
    return {
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "crps": float(crps.mean()),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "n": len(errors),
    }
