"""The default where the missing responses integrate out, as they do under MAR."""

import numpy as np

from ..._types import Array
from ...model._model import Model
from .._checks import is_faithful
from .._exact import ExactPosterior
from .._fit import Fit, Run
from .._imputation import impute_directly
from .._posterior import balanced_scores
from ._natural_gradient import Ascent, ascend


def best_gaussian(model: Model, exact: ExactPosterior, run: Run) -> tuple[Ascent, Array]:
    """Maximise hybrid VB's ELBO, which is that of theta's marginal posterior, and trace it."""
    size, heights = model.layout.size, []

    def gradients(thetas: Array) -> Array:
        value, gradient = exact.likelihood.evaluate(thetas)
        prior, prior_gradient = model.prior.evaluate(thetas)
        heights.append(np.mean(value + prior) + model.log_jacobian)
        return gradient + prior_gradient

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
    ascent, elbo = best_gaussian(model, exact, run)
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
