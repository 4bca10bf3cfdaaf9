"""Forecasts of responses that were hidden, by a refit or else one at a time, with their scores."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, softmax

from .._types import Array
from ..engine._left_out import read_cavities
from ..likelihoods._marginals import RowSummary
from ..likelihoods._tilted import Tilted
from ..likelihoods.counts._counts import BandedCounts
from ..likelihoods.counts._marginals import CountMarginals
from ..linalg._threads import own_threads
from ..results._solution import Solution
from ._judges import Blend, CountJudge, Judge, ResponseJudge, count_forecasts
from ._least_squares import LeastSquares

PREDICTION = ["mean", "sd", "lower", "upper"]
# The quantiles behind the CRPS of a skewed forecast. They give it to about a thousandth.
LEVELS = (np.arange(50) + 0.5) / 50
# With sampling errors, each of those is blurred by this many.
ERRORS_PER_QUANTILE = 12
# Where leaving a row out keeps less than this share of the nodes' effective number, it moves the
# hyperparameters by about an sd or more, to where the fit has too few nodes.
LEAST_SHARE = 0.4


def forecast(y: Array, solution: Solution, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Return a refit's scored predictions of the hidden rows, and then any of least squares."""
    model, y = solution.model, solution.padded(y)
    hidden = ~np.isnan(y[model.missing_rows])
    judge = _judge(solution, np.flatnonzero(hidden), y)
    with own_threads(solution.settings.n_threads):
        marginals = solution.fit.imputation.marginals_in(model)
        weights, nodes = marginals.components()
        blend = Blend.of(weights[:, None], np.array([*map(judge.at_node, nodes)]))
        if isinstance(judge, CountJudge):
            assert isinstance(marginals, CountMarginals)
            found = count_forecasts(marginals, hidden, judge.skipped, _ends(solution), LEVELS)
            return [_scored(solution, judge, blend, *found)]
    rows = model.missing_rows[hidden]
    columns = solution.imputed()[["mean", "lower", "upper", "sd"]].to_numpy()[rows].T
    is_normal = _is_normal(solution, model.is_gaussian)
    quantiles = None if is_normal else solution.quantiles_of_gaps(LEVELS)[:, hidden]
    plain = LeastSquares(solution).at(judge.rows)
    return [_scored(solution, judge, blend, columns, quantiles), _of_plain(solution, judge, plain)]


def forecast_each(
    solution: Solution, rows: Array, *, with_crps: bool
) -> tuple[list[pd.DataFrame], Array]:
    """Return the same for some observed rows, each without its own datum, from the fit itself.

    Return those of the rows that need a refit too. Without its datum, a row's nodes have their
    weights over its density at each. The CRPS is the dearest part, so unless asked it is rough.
    """
    model, y = solution.model, solution.padded(solution.problem.y)
    judge = _judge(solution, model.rows.order.argsort()[rows], y)
    with own_threads(solution.settings.n_threads):
        weights, found = read_cavities(model, solution.fit, judge.at_node)
        own = softmax(np.log(weights)[:, None] - found[:, 0], axis=0)
        blend = Blend.of(own, found)
        is_normal = _is_normal(solution, not np.isfinite(judge.limits).any())
        # The quantiles also give the interval of a transformed estimate.
        is_needed = not is_normal and (with_crps or solution.problem.se is not None)
        columns, quantiles = judge.forecasts(
            blend, _ends(solution), LEVELS[: len(LEVELS) * is_needed]
        )
    tables = [_scored(solution, judge, blend, columns, quantiles if is_needed else None)]
    if isinstance(judge, ResponseJudge):
        tables.append(_of_plain(solution, judge, LeastSquares(solution).without_each(judge.rows)))
    return tables, rows[~((1 / weights) @ own**2 < 1 / LEAST_SHARE)]


def _ends(solution: Solution) -> Array:
    return np.array([1 - solution.settings.level, 1 + solution.settings.level]) / 2


def _is_normal(solution: Solution, is_gaussian: bool) -> bool:
    # Without a transform, a sampling error blurs any skew of the true value's forecast.
    return solution.model.scale.is_linear and (is_gaussian or solution.problem.se is not None)


def _judge(solution: Solution, rows: Array, y: Array) -> Judge:
    """Return that of some of the model's rows, given the data `y` in the caller's order."""
    model, problem = solution.model, solution.problem.whole
    own, bounds = model.rows.order[rows], problem.bounds
    limits = np.outer([-np.inf, np.inf], np.ones(len(own)))
    if bounds is not None:
        limits = np.array([bounds.lower[own], bounds.upper[own]])
    if not isinstance(model.family, BandedCounts):
        se = 0.0 if problem.se is None else problem.se[own]
        return ResponseJudge(rows, model.scale, y[own], limits, se)
    assert problem.counts is not None
    bands, limits = model.family.bands, np.clip(limits, 0, problem.counts.most[own])
    parts = bands.size[rows], bands.offset[rows], bounds.hidden if bounds else None
    return CountJudge(rows, model.scale, y[own], limits, *parts)


def _scored(
    solution: Solution, judge: Judge, blend: Blend, columns: Array, quantiles: Array | None
) -> pd.DataFrame:
    """Score rows of means, lower ends, upper ends and sds: as normal, or by their quantiles."""
    if isinstance(judge, ResponseJudge) and np.ndim(judge.se):
        columns, quantiles = _with_errors(
            columns, quantiles, np.asarray(judge.se), solution.settings.level
        )
    rows = solution.model.rows.order[judge.rows]
    table = pd.DataFrame(columns.T, rows, ["mean", "lower", "upper", "sd"])[PREDICTION]
    crps = _normal_crps(judge.y, table) if quantiles is None else _quantile_crps(judge.y, quantiles)
    log_score, tail_prob = judge.scores(blend)
    return table.assign(observed=judge.y, crps=crps, log_score=log_score, tail_prob=tail_prob)


def _of_plain(solution: Solution, judge: Judge, plain: RowSummary) -> pd.DataFrame:
    """Score normal forecasts on the working scale, which know of no limits or errors."""
    scale, limits = (
        judge.scale.of_rows(judge.rows),
        np.full(judge.limits.shape, np.inf) * [[-1], [1]],
    )
    own = ResponseJudge(np.arange(len(judge.y)), scale, judge.y, limits)
    found = own.at_node(Tilted.normal(plain.mean, plain.variance, scale))
    quantiles = None if scale.is_linear else scale.to_users(plain.normal_quantiles(LEVELS))
    columns = plain.in_users_units(scale, solution.settings.level)
    blend = Blend.of(np.ones((1, 1)), found[None])
    return _scored(solution, replace(own, rows=judge.rows), blend, columns, quantiles)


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


def _normal_crps(truth: Array, prediction: pd.DataFrame) -> Array:
    """Return the CRPS of normal forecasts (Gneiting and Raftery 2007)."""
    sd = prediction["sd"].to_numpy()
    z = (truth - prediction["mean"].to_numpy()) / sd
    return sd * (z * (2 * ndtr(z) - 1) + np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)


def _quantile_crps(truth: Array, quantiles: Array) -> Array:
    """Return the CRPS as twice the mean pinball loss, given a row of quantiles for each level."""
    return 2 * np.mean(((truth < quantiles) - LEVELS[:, None]) * (quantiles - truth), axis=0)
