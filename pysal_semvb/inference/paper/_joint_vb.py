"""The source paper's joint VB (Algorithm 1): one factor Gaussian for theta and the missing y."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

from ..._types import Array
from ...model._joint import JointDensity
from ...model._model import Model
from ...model._parameters import to_lambda
from .._checks import compare
from .._exact import ExactPosterior
from .._fit import Fit, Imputation, Run
from .._logistic import selection_start
from .._posterior import Gaussian
from ..default._sampled import fit_augmented_vb
from ._adadelta import optimise
from ._factor_gaussian import FactorGaussian

BIAS = (
    "Joint VB treats neighbouring missing values as nearly independent. When many are missing, it "
    "pulls lambda towards zero, inflates sigma-square and misstates the imputations' uncertainty."
)


@dataclass(frozen=True)
class JointCompleter:
    """Draws the missing responses from the variational distribution itself."""

    family: FactorGaussian

    def draw(self, model: Model, size: int, rng: np.random.Generator) -> Array:
        family = self.family
        draws = np.array([family.deviation(family.noise(rng)) for _ in range(size)])
        return (family.mean + draws)[:, model.parameters.size :]


def _start(model: Model, rng: np.random.Generator) -> Gaussian:
    """Fit the data with their gaps filled independently, much as this family will fill them."""
    outcome = model.outcome
    filled = np.r_[rng.standard_normal(outcome.n_missing), outcome.y_observed]
    lagged = outcome.w @ filled

    def log_variance(t: float) -> float:
        return np.log(np.mean((filled - to_lambda(t) * lagged) ** 2))

    t = minimize_scalar(
        lambda t: outcome.n * log_variance(t) / 2 - outcome.log_determinant(to_lambda(t)),
        bounds=(-2, 2),
        options={"xatol": 0.01},
    ).x
    design = outcome.x - to_lambda(t) * (outcome.w @ outcome.x)
    information = design.T @ design * outcome.n_observed / outcome.n / np.exp(log_variance(t))
    t_information = 2 + (outcome.w.data @ outcome.w.data) * 2
    likelihood = block_diag(information, t_information, outcome.n / 2)
    prior = model.prior.scores.matrix[: outcome.k + 2, : outcome.k + 2]
    covariance = np.linalg.inv(likelihood + prior.T @ prior)
    mean = likelihood @ np.r_[np.zeros(outcome.k), t, log_variance(t)]
    mean -= model.prior.scores.shift[: outcome.k + 2] @ prior
    start = Gaussian.of(covariance @ mean, covariance)
    if model.selection is None:
        return start
    return start.beside(selection_start(model, filled[: outcome.n_missing]))


def fit_joint_vb(model: Model, run: Run) -> Fit:
    """Maximise the ELBO of theta and the missing responses together."""
    frame, size = _start(model, run.rng), model.parameters.size
    density = JointDensity(model, run.interpolation_tolerance(model))

    def log_density(point: Array) -> tuple[float, Array]:
        value, gradient, y_gradient = density.evaluate(frame.place(point[:size]), point[size:])
        return float(value), np.concatenate([gradient @ frame.root, y_gradient])

    # The start is farther off than hybrid VB's, and the family's bias dwarfs a finer tolerance.
    entries = size + model.outcome.n_missing
    optimum = optimise(log_density, entries, size, run, default_tol=0.12, burn_in=0.5)
    family = optimum.family
    fit = Fit(
        frame.compose(family.mean[:size], optimum.covariance),
        Imputation(family.mean[size:], family.variance[size:], JointCompleter(family)),
        frame.place(optimum.means),
        elbo=optimum.elbo + np.linalg.slogdet(frame.root)[1] + model.log_jacobian,
        notes=[BIAS],
    )
    fit.judge(optimum.converged, optimum.error)
    if model.selection is None:
        return ExactPosterior(model, run).annotate(fit)
    pilot = fit_augmented_vb(model, run.untuned())
    compare(model, fit, pilot.posterior)
    fit.inherit(pilot)
    return fit
