"""Logistic regressions that start the selection model, and that check it."""

import numpy as np
from scipy.special import expit

from .._types import Array
from ..linalg._logistic import logistic_mode
from ..model._model import Model
from ..record._posterior import Gaussian

# A candidate of which the selection model leaves less than this share is in it already.
LEAST_NEW_SHARE = 1e-4


def with_selection_start(model: Model, outcome: Gaussian, y_missing: Array) -> Gaussian:
    """Extend a start for the outcome's parameters to psi, as if `y_missing` had been observed."""
    for odds in (absence.odds for absence in model.absences):
        response = model.complete(y_missing) + odds.offset
        x = np.column_stack([odds.x, *[response] * len(odds.estimated)])
        outcome = outcome.beside(_regress(model, x, odds.fixed * response))
    return outcome


def instruments(model: Model, y: Array) -> Array:
    """Return what predicts a response without it: the trend, and given neighbours' residuals."""
    (absence,) = model.absences
    neighbours = model.process.around(np.where(absence.sign < 0, y, 0))
    return np.column_stack([model.x, model.process.further_columns, neighbours])


def instrumented_z(model: Model, y_missing: Array, in_odds: Array) -> float:
    """Return the z-statistic of psi_y with each response replaced by its prediction.

    It tests MAR without leaning on normality. `y_missing` supplies any gaps that count as given,
    and `in_odds` any term's part in the log-odds.
    """
    (absence,) = model.absences
    y, given = model.complete(y_missing), absence.sign < 0
    features = instruments(model, y)
    predicted = features @ np.linalg.lstsq(features[given], y[given])[0] + absence.odds.offset
    fit = _regress(model, np.column_stack([absence.odds.x, predicted]), in_odds)
    return float(fit.mean[-1] / np.linalg.norm(fit.root[-1]))


def outside_selection(model: Model, candidates: Array) -> Array:
    """Return which of the (n, c) candidates the selection model's covariates do not span."""
    (absence,) = model.absences
    counted = absence.sign != 0
    x, candidates = absence.odds.x[counted], candidates[counted]
    new = candidates - x @ np.linalg.lstsq(x, candidates)[0]
    return np.linalg.norm(new, axis=0) > LEAST_NEW_SHARE * np.linalg.norm(candidates, axis=0)


def left_out_z(model: Model, y_missing: Array, candidates: Array, in_odds: Array) -> Array:
    """Return the score test of adding each of the (n, c) candidates to the selection model.

    `y_missing` is a joint draw with any term's part `in_odds`.
    """
    (absence,) = model.absences
    x = np.column_stack([absence.odds.x, model.complete(y_missing) + absence.odds.offset])
    chance, counted = expit(x @ _regress(model, x, in_odds).mean + in_odds), absence.sign != 0
    root = np.sqrt(counted * chance * (1 - chance))[:, None]
    new = candidates - x @ np.linalg.lstsq(root * x, root * candidates)[0]
    return ((absence.sign > 0) - chance * counted) @ new / np.linalg.norm(root * new, axis=0)


def _regress(model: Model, x: Array, offset: Array | float = 0.0) -> Gaussian:
    """Regress absence on `x`, whose columns take the priors of psi's first entries."""
    (absence,) = model.absences
    own, prior = model.layout.psi, model.prior.scores
    matrix = prior.matrix[own, own][:, : x.shape[1]]
    return Gaussian(*logistic_mode(x, offset, absence.sign, matrix, prior.shift[own]))
