"""The joint density of theta and the missing responses."""

import numpy as np

from .._types import Array
from ..linalg._interpolation import Interpolant
from ..parameters._links import T_LIMIT, to_lambda
from ._model import Model


class JointDensity:
    """log p(theta, y, what is known of the gaps), with log|A| interpolated to `tolerance`.

    It belongs to one thread, because the interpolant widens when it must.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model = model
        exact = model.outcome.log_determinant
        self.log_determinant = Interpolant(
            lambda t: np.array([exact(to_lambda(t))]),
            np.ones(1),
            tolerance,
            T_LIMIT,
            lambda places: exact.at(map(to_lambda, places))[:, None],
        )

    def of_theta_alone(self, theta: Array) -> tuple[Array, Array]:
        """Return log|A| plus the log prior, and its gradient."""
        t = self.model.layout.t
        determinant, slope = self.log_determinant(theta[..., t])
        value, gradient = self.model.prior.evaluate(theta)
        gradient[..., t] += slope[..., 0]
        return value + determinant[..., 0], gradient

    def evaluate(self, theta: Array, y_missing: Array) -> tuple[Array, Array, Array]:
        """Return the log density, and its gradients in theta and in the missing responses."""
        outcome = self.model.outcome
        value, gradient, y_gradient = outcome.evaluate(theta, y_missing)
        rest, rest_gradient = self.of_theta_alone(theta)
        value, gradient = value + rest, gradient + rest_gradient
        if (selection := self.model.selection) is not None:
            own = selection.evaluate(theta, outcome.complete(y_missing, theta.shape[:-1]))
            value, gradient = value + own[0], gradient + own[1]
            y_gradient += own[2][..., outcome.gaps.rows]
        return value, gradient, y_gradient
