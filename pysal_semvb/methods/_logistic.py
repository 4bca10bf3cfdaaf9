"""The logistic regression of absence on responses that are taken as known."""

import numpy as np

from .._types import Array
from ..linalg._logistic import logistic_mode
from ..model._model import Model
from ..record._posterior import Gaussian


def with_selection_start(model: Model, outcome: Gaussian, y_missing: Array) -> Gaussian:
    """Extend a start for the outcome's parameters to psi, as if `y_missing` had been observed."""
    for odds in (absence.odds for absence in model.absences):
        response = model.complete(y_missing) + odds.offset
        x = np.column_stack([odds.x, *[response] * len(odds.estimated)])
        outcome = outcome.beside(regress_absence(model, x, odds.fixed * response))
    return outcome


def regress_absence(model: Model, x: Array, offset: Array | float = 0.0) -> Gaussian:
    """Regress absence on `x`, whose columns take the priors of psi's first entries."""
    (absence,) = model.absences
    own, prior = model.layout.psi, model.prior.scores
    matrix = prior.matrix[own, own][:, : x.shape[1]]
    return Gaussian(*logistic_mode(x, offset, absence.sign, matrix, prior.shift[own]))
