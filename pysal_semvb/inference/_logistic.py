"""Logistic regression by Newton's method: a start for the selection model, and a check on it."""

import numpy as np
from scipy.special import expit

from .._types import Array
from ..model._model import Model
from ..model._parameters import Affine
from ._posterior import Gaussian


def with_selection_start(model: Model, outcome: Gaussian, y_missing: Array) -> Gaussian:
    """Extend a start for the outcome's parameters to psi, as if `y_missing` had been observed."""
    selection = model.selection
    if selection is None:
        return outcome
    response = model.outcome.complete(y_missing) + selection.offset
    own = model.layout.psi
    prior = Affine(model.prior.scores.matrix[own, own], model.prior.scores.shift[own])
    if selection.fixed is None:
        return outcome.beside(
            _fit(np.vstack([selection.x.T, response]).T, 0.0, selection.sign, prior)
        )
    return outcome.beside(_fit(selection.x, selection.fixed * response, selection.sign, prior))


def separates(model: Model) -> bool:
    """Tell whether the selection covariates predict some units' response or absence perfectly."""
    selection = model.selection
    assert selection is not None
    size = selection.x.shape[1]
    # With next to no prior, separation leaves a direction with next to no curvature.
    fit = _fit(selection.x, 0.0, selection.sign, Affine(1e-5 * np.eye(size), np.zeros(size)))
    return bool(np.linalg.norm(fit.root, 2) > 30)


def _fit(x: Array, offset: Array | float, sign: Array, prior: Affine) -> Gaussian:
    def cost(psi: Array) -> tuple[float, Array]:
        margin = sign * (x @ psi + offset)
        softplus = np.maximum(-margin, 0) + np.log1p(np.exp(-np.abs(margin)))
        return softplus.sum() + prior(psi) @ prior(psi) / 2, margin

    psi = np.zeros(x.shape[1])
    value, margin = cost(psi)
    for _ in range(60):
        miss = expit(-margin)
        gradient = (sign * miss) @ x - prior(psi) @ prior.matrix
        curvature = x.T * (miss * (1 - miss)) @ x + prior.matrix.T @ prior.matrix
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < 1e-7:
            break
        while (trial := cost(psi + step))[0] > value:
            step /= 2
        psi, (value, margin) = psi + step, trial
    return Gaussian(psi, np.linalg.inv(np.linalg.cholesky(curvature)).T)
