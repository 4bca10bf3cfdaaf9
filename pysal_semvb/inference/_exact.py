"""The exact posterior, where the missing responses integrate out."""

import numpy as np

from ..model._marginal import MarginalLikelihood
from ..model._model import Model
from ..model._parameters import from_lambda, to_lambda
from ._checks import compare
from ._fit import Fit, Run
from ._posterior import Gaussian, Posterior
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
