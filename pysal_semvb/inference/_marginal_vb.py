"""The MAR algorithms that integrate the missing responses out: the default, and quadrature."""

import numpy as np

from .._types import Array
from ..model._marginal import MarginalLikelihood
from ..model._model import Model
from ..model._parameters import from_lambda, to_lambda
from ._checks import compare
from ._fit import Fit, Run
from ._imputation import impute_mar
from ._natural_gradient import Ascent, ascend
from ._posterior import Gaussian, Posterior, balanced_scores
from ._quadrature import Quadrature


class ExactPosterior:
    """The exact posterior under MAR, which starts and checks the other algorithms."""

    def __init__(self, model: Model, run: Run, coarseness: float = 1.0) -> None:
        self._model = model
        tolerance = run.interpolation_tolerance(model) * coarseness
        self.likelihood = MarginalLikelihood(model.outcome, tolerance, run.tick)
        self.posterior = Quadrature(model, self.likelihood, 0.12 if coarseness >= 1 else 0.03)

    def gaussian(self) -> Gaussian:
        """Return the Gaussian with the same mean and covariance."""
        return Gaussian.of(*self.posterior.mixture(self._model.outcome.k).moments())

    def log_likelihood(self, posterior: Posterior) -> float:
        """Return the log-likelihood at the posterior means of beta, lambda and sigma²."""
        k = self._model.outcome.k
        mixture = posterior.mixture(k)
        theta = mixture.moments()[0]
        theta[k] = from_lambda(mixture.weights @ to_lambda(mixture.centres[:, k]))
        theta[k + 1] = np.log(mixture.weights @ np.exp(mixture.centres[:, k + 1]))
        return self.likelihood.evaluate(theta[None])[0][0] + self._model.log_jacobian

    def annotate(self, fit: Fit) -> Fit:
        """Add the log-likelihood at the fit's estimates, and the fit's distance from here."""
        fit.log_likelihood = self.log_likelihood(fit.posterior)
        if fit.posterior is not self.posterior:
            compare(self._model, fit, self.posterior)
        if not self.likelihood.table.accurate:
            fit.fail("the likelihood could not be interpolated in lambda. Use a larger epsilon.")
        return fit


def fit_exact(model: Model, run: Run) -> Fit:
    """Return the posterior by quadrature."""
    exact = ExactPosterior(model, run, coarseness=0.1)
    imputation = impute_mar(model, exact.posterior, run)
    return exact.annotate(Fit(exact.posterior, imputation, exact.gaussian().mean[None]))


def best_gaussian(model: Model, exact: ExactPosterior, run: Run) -> tuple[Ascent, Array]:
    """Maximise hybrid VB's ELBO, which is that of theta's marginal posterior, and trace it."""
    size, heights = model.parameters.size, []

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


def fit_marginal_vb(model: Model, run: Run) -> Fit:
    """Return the best Gaussian, checked against the exact posterior."""
    exact = ExactPosterior(model, run)
    ascent, elbo = best_gaussian(model, exact, run)
    fit = Fit(ascent.best, impute_mar(model, ascent.best, run), ascent.path, elbo=elbo)
    fit.judge(ascent.converged, ascent.error)
    return exact.annotate(fit)
