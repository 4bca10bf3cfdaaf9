"""A refit's forecasts of the responses that were hidden from it, each with its CRPS."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._types import Array
from ..inputs.assembly._unit_means import unit_means_of
from ..likelihoods._summary import Summary
from ..likelihoods.counts._marginals import CountMarginals
from ..linalg._rows import orthonormal
from ..linalg._threads import own_threads
from ..results._solution import Solution

PREDICTION = ["mean", "sd", "lower", "upper"]
# The quantiles behind the CRPS of a skewed forecast. They give it to about a thousandth.
LEVELS = (np.arange(50) + 0.5) / 50
# With sampling errors, each of those is blurred by this many.
ERRORS_PER_QUANTILE = 12


def forecast(y: Array, solution: Solution, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Return the hidden units' predictions with their CRPS, and then any of least squares."""
    return (_of_normal if solution.problem.counts is None else _of_counts)(y, solution)


def _of_normal(y: Array, solution: Solution) -> list[pd.DataFrame]:
    model, se, level = solution.model, solution.problem.se, solution.settings.level
    y, scale = solution.padded(y), model.scale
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
    is_normal = scale.is_linear and (model.is_gaussian or se is not None)
    quantiles = None if is_normal else solution.quantiles_of_gaps(LEVELS)[:, hidden]
    if se is not None:
        spatial, quantiles = _with_errors(spatial, quantiles, se[rows], level)
    plain = _least_squares(solution, y)
    of_plain = (
        None if scale.is_linear else scale.to_users(plain.normal_quantiles(LEVELS))[:, hidden]
    )
    columns = plain.in_users_units(scale, level)[:, hidden]
    return [scored(spatial, quantiles), scored(columns, of_plain)]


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


def _least_squares(solution: Solution, y: Array) -> Summary:
    """Return its forecasts of the gaps, on the working scale."""
    model, order = solution.model, solution.model.rows.order
    gaps, seen = slice(model.n_gaps), slice(model.n_gaps, None)
    means = unit_means_of(solution.problem.whole, order, seen)
    x = orthonormal(np.hstack([model.x, means.period_columns()]), seen)[0]
    x_gaps, x_seen, y_seen = x[gaps], x[seen], model.scale.through(y[order[seen]])[0]
    count = len(y_seen)
    mean, leverage = means.means(y_seen)[gaps], means.mean_variances()[gaps]
    y_seen = means.within(y_seen)
    slopes, leverage = y_seen @ x_seen / count, leverage + (x_gaps**2).sum(axis=1) / count
    squares = np.sum(((y_seen - x_seen @ slopes) / model.scale.sd) ** 2)
    variance = squares / (count - model.k - model.n_fixed) * (1 + leverage)
    return Summary(model.scale.to_working(mean + x_gaps @ slopes), variance)


def _of_counts(y: Array, solution: Solution) -> list[pd.DataFrame]:
    """Return the hidden counts' predictions, from their own distributions."""
    hidden = ~np.isnan(solution.padded(y)[solution.model.missing_rows])
    level = solution.settings.level
    rows = solution.model.missing_rows[hidden]
    levels = np.r_[(1 - level) / 2, (1 + level) / 2, LEVELS]
    bounds = solution.problem.bounds
    with own_threads(solution.settings.n_threads):
        marginals = solution.fit.imputation.marginals_in(solution.model)
        assert isinstance(marginals, CountMarginals)
        found = marginals.forecasts(np.sort(levels), hidden, bounds.hidden if bounds else None)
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
