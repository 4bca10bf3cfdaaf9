"""Marginal maximum likelihood under MAR (Suesse 2018)."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from ..._types import Array
from ...linalg._precision import Precision, precision_terms
from ...model._links import lambda_slope, to_lambda
from ...model._marginal import MarginalLikelihood
from ...model._model import Model
from ...model._outcome import Outcome
from .._checks import check_second_peak
from .._fit import Fit, Run
from .._imputation import impute_directly
from .._posterior import Gaussian

# At lambda's bound the likelihood is flat in t. This curvature keeps the covariance finite.
LEAST_CURVATURE = 0.25


def fit_maximum_likelihood(model: Model, run: Run) -> Fit:
    """Return the estimates, with their asymptotic normal distribution as the posterior."""
    outcome, layout = model.outcome, model.layout
    likelihood = MarginalLikelihood(outcome, 100 * run.epsilon, run.tick)

    def profile(t: Array, determinant: Array, root: Array) -> Array:
        return determinant - outcome.n_observed * np.log(root[..., -1, -1])

    likelihood.locate(profile)
    grid = np.linspace(likelihood.table.low, likelihood.table.high, 401)
    heights = profile(grid, *likelihood.terms(grid))
    best = int(heights.argmax())
    search = minimize_scalar(
        lambda t: -profile(t, *likelihood.terms(t)),
        bounds=(grid[max(best - 1, 0)], grid[min(best + 1, 400)]),
        options={"xatol": run.epsilon},
    )
    root = likelihood.terms(search.x)[1]
    beta = np.linalg.solve(root[:-1, :-1].T, root[-1, :-1])
    sigma2 = root[-1, -1] ** 2 / outcome.n_observed
    theta = layout.join(beta=beta, t=search.x, log_sigma2=np.log(sigma2))

    information = _observed_information(likelihood, theta)
    if not outcome.n_missing:
        information = block_diag(
            information[layout.beta, layout.beta], _expected_information(outcome, search.x)
        )
    place, others = layout.t, np.delete(np.arange(layout.size), layout.t)
    cross = information[place, others]
    explained = cross @ np.linalg.solve(information[np.ix_(others, others)], cross)
    information[place, place] = max(information[place, place], explained + LEAST_CURVATURE)
    normal = Gaussian.of(theta, np.linalg.inv(information))

    # Imputations are the conditional means at the estimates; their variance allows for error there.
    imputation = replace(impute_directly(model, normal, run), mean=outcome.conditional_mean(theta))
    value = likelihood.evaluate(theta[None])[0][0] + model.log_jacobian
    fit = Fit(normal, imputation, theta[None], log_likelihood=value)
    check_second_peak(model, fit, grid, heights)
    if not (search.success and likelihood.table.accurate):
        fit.fail("the likelihood's maximum in lambda was not found. Use a larger epsilon.")
    return fit


def _observed_information(likelihood: MarginalLikelihood, theta: Array) -> Array:
    steps = 1e-5 * np.eye(len(theta))
    change = likelihood.evaluate(theta - steps)[1] - likelihood.evaluate(theta + steps)[1]
    return (change + change.T) / 4e-5


def _expected_information(outcome: Outcome, t: float) -> Array:
    """Return spreg's information for (t, log sigma²) on complete data, without inverting A."""
    lam = to_lambda(t)
    step = 1e-3 * (1 - abs(lam))
    below, at, above = (outcome.log_determinant(lam + shift) for shift in (-step, 0, step))
    trace, trace_of_square = (below - above) / (2 * step), (2 * at - below - above) / step**2
    # The squared norm of W inverse(A) is the derivative of log|M + e W'W| in e.
    matrix, nudge = Precision(*precision_terms(outcome.w, outcome.n)), 1e-4 * (1 - abs(lam)) ** 2
    sides = [matrix.log_determinant(lam, square=lam**2 + change) for change in (nudge, -nudge)]
    norm, slope = (sides[0] - sides[1]) / (2 * nudge), lambda_slope(t)
    cross = trace * slope
    return np.array([[(trace_of_square + norm) * slope**2, cross], [cross, outcome.n / 2]])
