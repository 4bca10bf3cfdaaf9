"""The exact posterior under MAR with a nugget."""

import numpy as np

from .._types import Array
from ..model._links import from_lambda
from ..model._model import Model
from ..model._noisy_marginal import NoisyLikelihood
from ._checks import check_second_peak
from ._fit import Fit, Run
from ._noisy_quadrature import NoisyQuadrature
from ._posterior import Gaussian
from ._smoothing import draw_gaps, smooth

# The error allowed in the log density at its peak, over epsilon.
TOLERANCE = 3e5


class NoisyExactPosterior:
    """It is the result under MAR, and otherwise a start."""

    def __init__(self, model: Model, run: Run, coarseness: float = 1.0) -> None:
        assert model.noise is not None
        self._model, tolerance = model, run.epsilon * TOLERANCE * coarseness
        self.likelihood = NoisyLikelihood(model.noise, tolerance, run.tick)
        self.posterior = NoisyQuadrature(model, self.likelihood)

    def gaussian(self) -> Gaussian:
        """Return the Gaussian with the same moments, for the outcome's own parameters."""
        own = self._model.layout.outcome
        mean, covariance = self.posterior.mixture(self._model.layout).moments()
        return Gaussian.of(mean[own], covariance[own, own])

    def draw_gaps(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return one draw of the missing responses."""
        return draw_gaps(self._model, theta, rng)

    def check_peaks(self, fit: Fit) -> None:
        """Warn if a fit that follows one mode of lambda has missed another."""
        check_second_peak(self._model, fit, *self.posterior.t_profile())

    def log_likelihood(self) -> float:
        """Return the log-likelihood at the posterior means of beta, lambda and both variances."""
        layout = self._model.layout
        mixture = self.posterior.mixture(layout)
        theta, weights, centres = mixture.moments()[0], mixture.weights, mixture.centres
        sigma2 = np.exp(centres[:, layout.log_sigma2])
        kappa = weights @ (sigma2 * np.exp(centres[:, layout.log_kappa])) / (weights @ sigma2)
        theta[layout.log_sigma2] = np.log(weights @ sigma2)
        t = from_lambda((weights @ layout.lam(centres)).item())
        terms = self.likelihood.exact_terms(t, float(self.likelihood.noise.level(np.log(kappa))))
        return self.likelihood.given_terms(theta[None], *terms)[0] + self._model.log_jacobian


def fit_noisy_exact(model: Model, run: Run, coarseness: float = 1.0) -> Fit:
    """Return the posterior by quadrature."""
    exact = NoisyExactPosterior(model, run, coarseness)
    fit = Fit(exact.posterior, smooth(model, exact.posterior, run), exact.gaussian().mean[None])
    fit.log_likelihood = exact.log_likelihood()
    if not exact.likelihood.accurate:
        fit.fail(
            f"the likelihood could not be interpolated in {model.kind.parameter} and the nugget. "
            "Use a larger epsilon, or give one of them a prior."
        )
    return fit
