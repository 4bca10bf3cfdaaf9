"""The exact posterior, returned as it is."""

from ...model._model import Model
from .._exact import ExactPosterior
from .._fit import Fit, Run
from .._imputation import impute_directly
from .._noisy_exact import fit_noisy_exact


def fit_exact(model: Model, run: Run) -> Fit:
    """Return the posterior by quadrature."""
    if model.noise is not None:
        return fit_noisy_exact(model, run, coarseness=0.3)
    exact = ExactPosterior(model, run, coarseness=0.1)
    imputation = impute_directly(model, exact.posterior, run)
    return exact.annotate(Fit(exact.posterior, imputation, exact.gaussian().mean[None]))
