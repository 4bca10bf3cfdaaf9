"""The default method, for any model."""

from ...model._model import Model
from .._fit import Fit, Run
from .._noisy_exact import fit_noisy_exact
from ._marginal import fit_marginal
from ._sampled import fit_sampled


def fit_default(model: Model, run: Run) -> Fit:
    """Integrate the missing responses out if that can be done, and otherwise sample them."""
    if not model.gaps_integrate_out:
        return fit_sampled(model, run)
    if model.noise is None:
        return fit_marginal(model, run)
    fit = fit_noisy_exact(model, run)
    fit.notes.append("A nugget's posterior is seldom Gaussian, so the exact one is returned.")
    return fit
