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
    selection = model.selection
    if selection is None:
        return outcome
    response = model.outcome.complete(y_missing) + selection.offset
    if selection.fixed is None:
        return outcome.beside(_regress(model, np.column_stack([selection.x, response])))
    return outcome.beside(_regress(model, selection.x, selection.fixed * response))


def instruments(model: Model, y: Array) -> Array:
    """Return what predicts a response without it: the trend, and given neighbours' residuals."""
    assert model.selection is not None
    neighbours = model.outcome.w @ np.where(model.selection.sign < 0, y, 0)
    return np.column_stack([model.x, model.spillovers, neighbours])


def instrumented_z(model: Model, y_missing: Array) -> float:
    """Return the z-statistic of psi_y with each response replaced by its prediction.

    It tests MAR without leaning on normality. `y_missing` supplies any gaps that count as given.
    """
    selection = model.selection
    assert selection is not None
    y, given = model.outcome.complete(y_missing), selection.sign < 0
    features = instruments(model, y)
    predicted = features @ np.linalg.lstsq(features[given], y[given])[0] + selection.offset
    fit = _regress(model, np.column_stack([selection.x, predicted]))
    return float(fit.mean[-1] / np.linalg.norm(fit.root[-1]))


def outside_selection(model: Model, candidates: Array) -> Array:
    """Return which of the (n, c) candidates the selection model's covariates do not span."""
    assert model.selection is not None
    counted = model.selection.sign != 0
    x, candidates = model.selection.x[counted], candidates[counted]
    new = candidates - x @ np.linalg.lstsq(x, candidates)[0]
    return np.linalg.norm(new, axis=0) > LEAST_NEW_SHARE * np.linalg.norm(candidates, axis=0)


def left_out_z(model: Model, y_missing: Array, candidates: Array) -> Array:
    """Return the score test of adding each of the (n, c) candidates to the selection model.

    `y_missing` is a joint draw, with which the responses are distributed as the true ones are.
    """
    selection = model.selection
    assert selection is not None
    x = np.column_stack([selection.x, model.outcome.complete(y_missing) + selection.offset])
    chance, counted = expit(x @ _regress(model, x).mean), selection.sign != 0
    root = np.sqrt(counted * chance * (1 - chance))[:, None]
    new = candidates - x @ np.linalg.lstsq(root * x, root * candidates)[0]
    return ((selection.sign > 0) - chance * counted) @ new / np.linalg.norm(root * new, axis=0)


def _regress(model: Model, x: Array, offset: Array | float = 0.0) -> Gaussian:
    """Regress absence on `x`, whose columns take the priors of psi's first entries."""
    assert model.selection is not None
    own, prior = model.layout.psi, model.prior.scores
    matrix = prior.matrix[own, own][:, : x.shape[1]]
    return Gaussian(*logistic_mode(x, offset, model.selection.sign, matrix, prior.shift[own]))
