"""The default method, for any model."""

from ...model._model import Model
from .._fit import Fit, Run
from ._marginal import fit_marginal
from ._sampled import fit_sampled


def fit_default(model: Model, run: Run) -> Fit:
    """Integrate the missing responses out if that can be done, and otherwise sample them."""
    return (fit_marginal if model.gaps_integrate_out else fit_sampled)(model, run)
