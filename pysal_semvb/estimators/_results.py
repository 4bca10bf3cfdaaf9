"""A fit in the users' units and row order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._types import Array
from ..inference._fit import Fit
from ..inputs._problem import Problem
from ..model._model import Model


@dataclass(frozen=True)
class Estimates:
    """Point estimates and their covariance, and a table with the intervals."""

    mean: Array
    covariance: Array
    table: pd.DataFrame


def _tails(level: float) -> Array:
    return np.array([(1 - level) / 2, 0.5, (1 + level) / 2])


def _estimates(problem: Problem, mean: Array, covariance: Array, quantiles: Array) -> Estimates:
    table = pd.DataFrame(
        np.column_stack([mean, np.sqrt(np.diag(covariance)), quantiles.T]),
        index=list(problem.parameter_names),
        columns=["mean", "sd", "lower", "median", "upper"],
    )
    return Estimates(mean, covariance, table)


def posterior_estimates(problem: Problem, model: Model, fit: Fit, level: float) -> Estimates:
    """Return posterior means, and equal-tailed credible intervals."""
    parameters = model.parameters
    mean, covariance = fit.posterior.mixture(parameters.k).moments(parameters)
    quantiles = parameters.link(fit.posterior.quantiles(parameters, _tails(level)))
    return _estimates(problem, mean, covariance, quantiles)


def likelihood_estimates(problem: Problem, model: Model, fit: Fit, level: float) -> Estimates:
    """Return the maximum with its delta-method covariance, and intervals that respect bounds."""
    parameters = model.parameters
    theta, covariance = fit.posterior.mixture(parameters.k).moments()
    jacobian = parameters.jacobian(theta)
    quantiles = parameters.link(fit.posterior.quantiles(parameters, _tails(level)))
    return _estimates(
        problem, parameters.natural(theta), jacobian @ covariance @ jacobian.T, quantiles
    )


def z_table(estimates: pd.DataFrame) -> pd.DataFrame:
    """Return rows of estimates as spreg's `output`, with normal z and p."""
    mean, sd = estimates["mean"].to_numpy(), estimates["sd"].to_numpy()
    z = mean / np.where(sd > 0, sd, np.nan)
    columns = {"coefficients": mean, "std_err": sd, "zt_stat": z, "prob": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame({"var_names": list(estimates.index), **columns})


def imputed_table(problem: Problem, model: Model, fit: Fit, level: float) -> pd.DataFrame:
    """Return every unit's value: observed, or imputed with a normal interval."""
    mean, sd = problem.y.copy(), np.zeros(len(problem.y))
    mean[model.missing_rows] = model.to_response(fit.imputation.mean)
    sd[model.missing_rows] = model.scale * np.sqrt(np.maximum(fit.imputation.variance, 0))
    reach = ndtri((1 + level) / 2) * sd
    columns = {"mean": mean, "sd": sd, "lower": mean - reach, "upper": mean + reach}
    return pd.DataFrame({**columns, "missing": problem.missing}, index=problem.index.copy())


def completed_responses(
    problem: Problem, model: Model, fit: Fit, size: int, rng: np.random.Generator
) -> Array:
    """Return the response with its gaps filled by joint draws, one to a column."""
    completed = np.repeat(problem.y[:, None], size, axis=1)
    if len(model.missing_rows):
        draws = fit.imputation.completer.draw(model, size, rng)
        completed[model.missing_rows] = model.to_response(draws).T
    return completed
