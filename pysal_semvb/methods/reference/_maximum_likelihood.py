"""Marginal maximum likelihood under MAR (Suesse 2018)."""

import numpy as np
from scipy.optimize import minimize_scalar

from ..._types import Array
from ...closed_form._imputation import impute_directly
from ...closed_form._marginal import MarginalLikelihood
from ...engine._other_posteriors import centred_on
from ...linalg._filter import filter_pieces
from ...linalg._precision import Precision
from ...model._model import Model
from ...model._outcome import Outcome
from ...parameters._links import lambda_slope, to_lambda
from ...record._comparison import check_second_peak
from ...record._fit import Fit, Run
from ...record._posterior import Gaussian

# At lambda's bound the likelihood is flat in t. This curvature keeps the covariance finite.
LEAST_CURVATURE = 0.25
# For central differences of the gradient; in t, as a share of its range.
STEP = 1e-4


def fit_plain_likelihood(model: Model, run: Run) -> Fit:
    """Return the estimates, with their asymptotic normal distribution as the posterior."""
    outcome, layout = model.outcome, model.layout
    likelihood = MarginalLikelihood(outcome, 100 * run.epsilon, run.tick)
    profile = likelihood.profile
    likelihood.locate(profile)
    grid = np.linspace(likelihood.table.low, likelihood.table.high, 401)
    heights = np.concatenate(likelihood.in_pieces(profile, grid))
    best = int(heights.argmax())
    search = minimize_scalar(
        lambda t: -profile(t, *likelihood.terms(t)),
        bounds=(grid[max(best - 1, 0)], grid[min(best + 1, 400)]),
        options={"xatol": run.epsilon * min(np.ptp(grid), 1)},
    )
    root = likelihood.terms(search.x)[1]
    beta = np.linalg.solve(root[:-1, :-1].T, root[-1, :-1])
    sigma2 = root[-1, -1] ** 2 / outcome.n_observed
    theta = layout.join(beta=beta, t=search.x, log_sigma2=np.log(sigma2))

    if outcome.n_missing:
        information = _observed_information(likelihood, theta)
    else:
        information = _expected_information(outcome, theta)
    place, others = layout.t, np.delete(np.arange(layout.size), layout.t)
    cross = information[place, others]
    explained = cross @ np.linalg.solve(information[np.ix_(others, others)], cross)
    information[place, place] = max(information[place, place], explained + LEAST_CURVATURE)
    normal = Gaussian.of(theta, np.linalg.inv(information))

    imputation = centred_on(theta, model, impute_directly(model, normal, run))
    value = likelihood.evaluate(theta[None])[0][0] + model.log_jacobian
    fit = Fit(normal, imputation, theta[None], log_likelihood=value)
    check_second_peak(model, fit, grid, heights)
    if not (search.success and likelihood.table.accurate):
        fit.fail("the likelihood's maximum was not found. Use a larger epsilon.")
    return fit


def _observed_information(likelihood: MarginalLikelihood, theta: Array) -> Array:
    sizes = np.full(len(theta), STEP)
    sizes[likelihood.outcome.layout.t] *= min(likelihood.table.high - likelihood.table.low, 1)
    steps = np.diag(sizes)
    change = likelihood.evaluate(theta - steps)[1] - likelihood.evaluate(theta + steps)[1]
    change /= 2 * sizes[:, None]
    return (change + change.T) / 2


def _expected_information(outcome: Outcome, theta: Array) -> Array:
    """Return spreg's information on complete data: that in y's mean, and in its covariance."""
    layout, process, t = outcome.layout, outcome.process, theta[outcome.layout.t]
    beta, lam = theta[layout.beta], to_lambda(t)
    mean = process.mean_and_slopes(beta, lam)[0]
    slopes = process.filtered(lam, mean)
    slopes[-1] = process.errors(beta, lam, mean)[1] * lambda_slope(t)
    information, pair = np.zeros((layout.size, layout.size)), [layout.t, layout.log_sigma2]
    information[layout.spreg_betas, layout.spreg_betas] = (
        slopes @ slopes.T / layout.sigma(theta) ** 2
    )
    information[np.ix_(pair, pair)] += _information_in_covariance(outcome, t)
    return information


def _information_in_covariance(outcome: Outcome, t: float) -> Array:
    """Return it for (t, log sigma²), without inverting A."""
    lam = to_lambda(t)
    step = 1e-3 * (1 - abs(lam))
    below, at, above = (outcome.process.log_filter(lam + shift) for shift in (-step, 0, step))
    trace, trace_of_square = (below - above) / (2 * step), (2 * at - below - above) / step**2
    # The squared norm of W inverse(A) is the derivative of log|M + e W'W| in e.
    matrix = Precision(filter_pieces(outcome.w, outcome.n), outcome.gaps.precision.max_gb)
    nudge = 1e-4 * (1 - abs(lam)) ** 2
    sides = [matrix.log_determinant([1, -lam, lam**2 + change]) for change in (nudge, -nudge)]
    norm, slope = (sides[0] - sides[1]) / (2 * nudge), lambda_slope(t)
    cross = trace * slope
    return np.array([[(trace_of_square + norm) * slope**2, cross], [cross, outcome.n / 2]])
