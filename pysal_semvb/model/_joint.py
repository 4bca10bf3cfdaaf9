"""The joint density of theta and the missing responses."""

import numpy as np

from .._types import Array
from ..linalg._interpolation import Interpolant
from ._model import Model
from ._parameters import T_LIMIT, to_lambda


class JointDensity:
    """log p(theta, y, which responses are absent), with log|A| interpolated to `tolerance`."""

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model = model
        exact = model.outcome.log_determinant
        self.log_determinant = Interpolant(
            lambda t: np.array([exact(to_lambda(t))]), np.ones(1), tolerance, T_LIMIT
        )

    def without_missing_selection(
        self, theta: Array, y_missing: Array
    ) -> tuple[Array, Array, Array]:
        """Return what `evaluate` does, less the selection terms of the missing units."""
        outcome, selection, k = self.model.outcome, self.model.selection, self.model.outcome.k
        value, gradient, y_gradient = outcome.evaluate(theta, y_missing)
        determinant, slope = self.log_determinant(theta[..., k])
        prior, prior_gradient = self.model.prior.evaluate(theta)
        value = value + determinant[..., 0] + prior
        gradient += prior_gradient
        gradient[..., k] += slope[..., 0]
        if selection is not None:
            rows = slice(outcome.n_missing, None)
            given, given_gradient, _ = selection.evaluate(theta, outcome.y_observed, rows)
            value, gradient = value + given, gradient + given_gradient
        return value, gradient, y_gradient

    def evaluate(self, theta: Array, y_missing: Array) -> tuple[Array, Array, Array]:
        """Return the log density, and its gradients in theta and in the missing responses."""
        value, gradient, y_gradient = self.without_missing_selection(theta, y_missing)
        selection = self.model.selection
        if selection is not None:
            rows = slice(self.model.outcome.n_missing)
            absent, absent_gradient, surprise = selection.evaluate(theta, y_missing, rows)
            value, gradient = value + absent, gradient + absent_gradient
            y_gradient += selection.slope(theta) * surprise
        return value, gradient, y_gradient
