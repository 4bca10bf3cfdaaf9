"""The source paper's joint VB (Algorithm 1): one factor Gaussian for theta and the missing y."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize_scalar

from ..._types import Array
from ...closed_form._exact import ExactPosterior
from ...engine._fit import fit_default
from ...likelihoods._marginals import RowSummary
from ...linalg._rows import batches
from ...model._joint import JointDensity
from ...model._model import Model
from ...parameters._links import to_lambda
from ...record._comparison import report_distance
from ...record._fit import Draws, Fit, Imputation, Run, TakeDraws
from ...record._posterior import Gaussian
from .._logistic import with_selection_start
from ._adadelta import optimise
from ._factor_gaussian import FactorGaussian

BIAS = (
    "Joint VB treats neighbouring missing values as nearly independent. When many are missing, it "
    "pulls lambda towards zero, inflates sigma-square and misstates the imputations' uncertainty."
)


@dataclass(frozen=True)
class JointCompleter:
    """Draws the missing responses from the variational distribution itself."""

    follows_model: ClassVar[bool] = False
    family: FactorGaussian
    frame: Gaussian

    def stream(self, model: Model, size: int, rng: np.random.Generator, take: TakeDraws) -> None:
        """Hand joint draws to `take` a few at a time."""
        family = self.family
        for rows in batches(size, model.n):
            moves = [family.deviation(family.noise(rng)) for _ in range(rows.stop - rows.start)]
            scores, y = np.hsplit(family.mean + np.array(moves), [model.layout.size])
            take(rows, Draws(self.frame.place(scores), y, model.scale.to_users(y), y))


def _start(model: Model, rng: np.random.Generator) -> Gaussian:
    """Fit the data with their gaps filled independently, much as this family will fill them."""
    outcome, layout, own = model.outcome, model.layout, model.layout.outcome
    filled = outcome.complete(rng.standard_normal(outcome.n_missing))
    lagged = outcome.w @ filled

    def log_variance(t: float) -> float:
        return np.log(np.mean((filled - to_lambda(t) * lagged) ** 2))

    t = minimize_scalar(
        lambda t: outcome.n * log_variance(t) / 2 - outcome.process.log_filter(to_lambda(t)),
        bounds=(-2, 2),
        options={"xatol": 0.01},
    ).x
    design = outcome.process.filtered(to_lambda(t), filled)[:-1]
    t_information = 2 + (outcome.w.data @ outcome.w.data) * 2
    likelihood = np.diag(layout.join(t=t_information, log_sigma2=outcome.n / 2)[own])
    likelihood[layout.beta, layout.beta] = (
        design @ design.T * outcome.n_observed / outcome.n / np.exp(log_variance(t))
    )
    prior = model.prior.scores.matrix[own, own]
    covariance = np.linalg.inv(likelihood + prior.T @ prior)
    mean = likelihood @ layout.join(t=t, log_sigma2=log_variance(t))[own]
    mean -= model.prior.scores.shift[own] @ prior
    start = Gaussian.of(covariance @ mean, covariance)
    return with_selection_start(model, start, filled[outcome.gaps.rows])


def fit_joint_vb(model: Model, run: Run) -> Fit:
    """Maximise the ELBO of theta and the missing responses together."""
    frame, size = _start(model, run.rng), model.layout.size
    density = JointDensity(model, run.interpolation_tolerance(model))

    def log_density(point: Array) -> tuple[float, Array]:
        value, gradient, y_gradient = density.evaluate(frame.place(point[:size]), point[size:])
        return float(value), np.concatenate([gradient @ frame.root, y_gradient])

    # The start is farther off than hybrid VB's, and the family's bias dwarfs a finer tolerance.
    entries = size + model.outcome.n_missing
    optimum = optimise(log_density, entries, size, run, default_tol=0.12, burn_in=0.5)
    family = optimum.family
    imputed = RowSummary(family.mean[size:], family.variance[size:])
    fit = Fit(
        frame.compose(family.mean[:size], optimum.covariance),
        Imputation(imputed, JointCompleter(family, frame)),
        frame.place(optimum.means),
        elbo=optimum.elbo + np.linalg.slogdet(frame.root)[1] + model.log_jacobian,
        notes=[BIAS],
    )
    fit.judge(optimum.converged, optimum.error)
    if model.has_closed_form:
        return ExactPosterior(model, run).annotate(fit)
    pilot = fit_default(model, run.untuned())
    report_distance(model, fit, pilot.posterior, "default")
    fit.inherit(pilot)
    return fit
