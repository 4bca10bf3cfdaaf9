"""The joint density of theta and the missing responses."""

from .._types import Array
from ._model import Model


class JointDensity:
    """log p(theta, y, which are absent) in the plain model, with log|A| good to `tolerance`.

    It belongs to one thread, because the interpolant widens when it must.
    """

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model, self.log_determinant = model, model.process.space.interpolant(tolerance)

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
        read = self.model.layout.read
        for absence in self.model.absences:
            y = outcome.complete(y_missing, theta.shape[:-1])
            value = value + absence.log_density(read(theta), y, read(gradient), y_gradient)
        return value, gradient, y_gradient
