"""The exact posterior, where the missing responses integrate out."""

import numpy as np

from ..model._model import Model
from ..record._comparison import check_second_peak, report_distance
from ..record._fit import Fit, Run
from ..record._posterior import Gaussian, Posterior
from ._imputation import impute_directly
from ._marginal import MarginalLikelihood
from ._quadrature import Quadrature

# The most mass in one cell of t: by default, which leaves a quantile within 0.01 sd, and for
# the exact method.
COARSE_CELL, FINE_CELL = 0.12, 0.03
# A start can do with a far cruder likelihood than a result, and so with fewer factorisations.
START_COARSENESS = 1e3


class ExactPosterior:
    """The exact posterior under MAR, which starts and checks the other algorithms."""

    def __init__(self, model: Model, run: Run, coarseness: float = 1.0) -> None:
        self._model = model
        tolerance = run.interpolation_tolerance(model) * coarseness
        self.likelihood = MarginalLikelihood(model.outcome, tolerance, run.tick)
        resolution = COARSE_CELL if coarseness >= 1 else FINE_CELL
        self.posterior = Quadrature(model, self.likelihood, resolution)

    def gaussian(self) -> Gaussian:
        """Return the Gaussian with the same moments, for the outcome's own parameters."""
        own = self._model.layout.outcome
        mean, covariance = self.posterior.mixture(self._model.layout).moments()
        return Gaussian.of(mean[own], covariance[own, own])

    def log_likelihood(self, posterior: Posterior) -> float:
        """Return the log-likelihood at the posterior means of beta, lambda and sigma²."""
        theta = posterior.mixture(self._model.layout).at_means(self._model.layout)
        return self.likelihood.evaluate(theta[None])[0][0] + self._model.log_jacobian

    def check_peaks(self, fit: Fit) -> None:
        """Warn if a fit that follows one mode of lambda has missed another."""
        slices = self.posterior.slices
        check_second_peak(self._model, fit, slices.t, slices.log_marginal)

    def annotate(self, fit: Fit) -> Fit:
        """Add the log-likelihood at the fit's estimates, and the fit's distance from here."""
        fit.log_likelihood = self.log_likelihood(fit.posterior)
        if fit.posterior is not self.posterior:
            report_distance(self._model, fit, self.posterior, "exact")
        if not self.likelihood.table.accurate:
            name = self._model.kind.parameter
            fit.fail(f"the likelihood could not be interpolated in {name}. Use a larger epsilon.")
        return fit


def fit_closed_form(model: Model, run: Run, coarseness: float = 1.0) -> Fit:
    """Return the exact posterior. An iteration is one grid, and its ELBO is the log evidence."""
    exact = ExactPosterior(model, run, coarseness)
    means, evidence = map(np.array, zip(*exact.posterior.grids, strict=True))
    imputation = impute_directly(model, exact.posterior, run)
    fit = Fit(exact.posterior, imputation, means, elbo=evidence + model.log_jacobian)
    fit.diagnostics = {
        "monte_carlo_error": 0.0,
        "shift_from_exact": 0.0,
        "width_ratio_to_exact": 1.0,
    }
    return exact.annotate(fit)
