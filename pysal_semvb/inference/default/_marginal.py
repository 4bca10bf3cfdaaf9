"""The default where the missing responses integrate out, as they do under MAR."""

import numpy as np

from ..._types import Array
from ...model._model import Model
from .._checks import is_faithful
from .._exact import ExactPosterior
from .._fit import Fit, Run
from .._imputation import impute_directly
from .._posterior import balanced_scores
from .._quadrature import MANY_COEFFICIENTS
from ._natural_gradient import Ascent, ascend

# They give the ELBO to a few tenths.
ELBO_POINTS = 16


def _log_joint(model: Model, exact: ExactPosterior, thetas: Array) -> tuple[float, Array]:
    """Return the log joint density's mean over some points, and its gradient at each."""
    value, gradient = exact.likelihood.evaluate(thetas)
    prior, prior_gradient = model.prior.evaluate(thetas)
    return float(np.mean(value + prior) + model.log_jacobian), gradient + prior_gradient


def _matched_gaussian(model: Model, exact: ExactPosterior, run: Run) -> tuple[Ascent, Array]:
    """Return the Gaussian with the exact moments, and its ELBO.

    With many coefficients the ELBO's optimum is dear to find, and too narrow in sigma².
    """
    q, scores = exact.gaussian(), run.rng.standard_normal((ELBO_POINTS, model.layout.size))
    # Scores of exactly the mean length leave no noise in the quadratic part.
    scores *= np.sqrt(model.layout.size / np.vecdot(scores, scores))[:, None]
    elbo = _log_joint(model, exact, q.place(scores))[0] + q.entropy()
    return Ascent(q, [q], True, 0.0, 0.0), np.array([elbo])


def best_gaussian(model: Model, exact: ExactPosterior, run: Run) -> tuple[Ascent, Array]:
    """Maximise hybrid VB's ELBO, which is that of theta's marginal posterior, and trace it."""
    size, heights = model.layout.size, []

    def gradients(thetas: Array) -> Array:
        height, gradient = _log_joint(model, exact, thetas)
        heights.append(height)
        return gradient

    ascent = ascend(
        gradients,
        exact.gaussian(),
        balanced_scores(min(1000, 40_000 // size**2), size, run.rng),
        tol=run.tuning.tol or 0.002,
        max_iter=run.tuning.max_iter or 200,
    )
    return ascent, np.add(heights, [q.entropy() for q in ascent.visited])


def fit_marginal(model: Model, run: Run) -> Fit:
    """Return the best Gaussian if it is faithful to the exact posterior, and otherwise that."""
    exact = ExactPosterior(model, run)
    many = model.outcome.k > MANY_COEFFICIENTS
    ascent, elbo = (_matched_gaussian if many else best_gaussian)(model, exact, run)
    if is_faithful(model, ascent.best, exact.posterior):
        fit = Fit(ascent.best, impute_directly(model, ascent.best, run), ascent.path, elbo=elbo)
        fit.judge(ascent.converged, ascent.error)
        return exact.annotate(fit)
    exact.refine()
    fit = Fit(exact.posterior, impute_directly(model, exact.posterior, run), ascent.path, elbo=elbo)
    fit.diagnostics = {
        "monte_carlo_error": 0.0,
        "shift_from_exact": 0.0,
        "width_ratio_to_exact": 1.0,
    }
    fit.notes.append(
        "The best Gaussian was too far from the exact posterior, so the exact one is returned."
    )
    return exact.annotate(fit)
