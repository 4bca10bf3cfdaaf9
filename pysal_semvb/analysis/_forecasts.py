"""A refit's forecasts of the responses that were hidden from it, each with its CRPS."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._types import Array
from ..model._model import Model
from ..record._fit import Summary
from ..results._solution import Solution, describe, normal_quantiles

PREDICTION = ["mean", "sd", "lower", "upper"]
# The quantiles behind the CRPS of a skewed forecast. They give it to about a thousandth.
LEVELS = (np.arange(50) + 0.5) / 50
# With sampling errors, each of those is blurred by this many.
ERRORS_PER_QUANTILE = 12


def forecast(y: Array, solution: Solution, rng: np.random.Generator) -> list[pd.DataFrame]:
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
    effects, gaps = model.effects, slice(len(x_gaps))
    mean, leverage = effects.means(y_seen)[gaps], effects.mean_variances()[gaps]
    y_seen = effects.within(y_seen)
    slopes, leverage = y_seen @ x_seen / count, leverage + (x_gaps**2).sum(axis=1) / count
    variance = np.sum(((y_seen - x_seen @ slopes) / model.scale) ** 2) / (
        count - k - model.effects.count
    )
    return Summary(model.to_working(mean + x_gaps @ slopes), variance * (1 + leverage))


def forecast_counts(y: Array, solution: Solution, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Return the hidden counts' predictions, from their own distributions."""
    hidden = ~np.isnan(solution.padded(y)[solution.model.missing_rows])
    level = solution.settings.level
    rows = solution.model.missing_rows[hidden]
    levels = np.r_[(1 - level) / 2, (1 + level) / 2, LEVELS]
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
