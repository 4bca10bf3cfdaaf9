"""Test statistics of a selection model, from logistic regressions of absence."""

import numpy as np
from scipy.special import expit

from .._types import Array
from ..methods._logistic import regress_absence
from ..model._model import Model

# A candidate of which the selection model leaves less than this share is in it already.
LEAST_NEW_SHARE = 1e-4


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
    fit = regress_absence(model, np.column_stack([absence.odds.x, predicted]), in_odds)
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
    chance = expit(x @ regress_absence(model, x, in_odds).mean + in_odds)
    counted = absence.sign != 0
    root = np.sqrt(counted * chance * (1 - chance))[:, None]
    new = candidates - x @ np.linalg.lstsq(root * x, root * candidates)[0]
    return ((absence.sign > 0) - chance * counted) @ new / np.linalg.norm(root * new, axis=0)
