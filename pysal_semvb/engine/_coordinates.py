"""Coordinates for the hyperparameters in which their posterior has short tails and few bends.

They are t, which is lambda's normal score; the log of the total variance; with a nugget, the normal
score of its ratio under the default prior; phi's normal score; any curve's skew and log tail; and
asinh of psi_y in its natural unit. Where sigma's prior is exponential, the total sd is given by its
normal score under that prior. What a curve's shape does to the variance is taken out of it.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from .._types import Array
from ..model._model import Model
from ..parameters._links import EDGE

# The step of central differences. The map is smooth on a scale of one, so they give ten digits.
STEP = 1e-5
# psi_y's unit is never more than its prior's sd over this, so that the prior is no cliff.
UNITS_IN_PRIOR = 2.0
# The least total sd, over its exponential prior's mean. Below it, integrating z out would cancel
# all the digits of the coefficients' precision.
LEAST_SD = 1e-5


class Coordinates:
    """The map from (..., d) points to theta, whose coefficients it leaves at zero."""

    def __init__(self, model: Model) -> None:
        self._layout = layout = model.layout
        self.unit, self._first_shape = 1.0, model.first_shape
        if model.selection is not None and layout.psi_y is not None:
            prior_sd = np.linalg.norm(
                np.linalg.inv(model.prior.scores.matrix[layout.psi, layout.psi])[-1]
            )
            self.unit = 1 / np.hypot(1 / model.selection.unit, UNITS_IN_PRIOR / prior_sd)
        self._shares = np.ones(2)
        if layout.log_kappa is not None:
            # Data fix the variances' sum. A prior that is tighter fixes one of them instead, and
            # then the other must drop out of the total, or the posterior is a thin curved ridge.
            stated = model.prior.scores.matrix.diagonal()[[layout.log_kappa, layout.log_sigma2]]
            self._shares = 1 / (1 + 2 * stated**2 / model.n_known)
        self._log_mean_square = None
        if model.prior.exponential_sigma:
            self._log_mean_square = -model.prior.log_variances.shift[0]

    def __call__(self, points: Array) -> Array:
        """Return theta."""
        return self._with_log_jacobian(points)[..., :-1]

    def of_log_variance(self, log_variance: float) -> tuple[float, float]:
        """Return the second coordinate at a total variance, and its slope in the logarithm."""
        if self._log_mean_square is None:
            return log_variance, 1.0
        sd = np.exp((log_variance - self._log_mean_square) / 2)
        score = -float(ndtri_exp(-sd))
        return score, float(sd / 2 * np.exp(score**2 / 2 - sd) * np.sqrt(2 * np.pi))

    def log_jacobian(self, points: Array) -> Array:
        """Return what turns a log density of theta into one of the points."""
        return self._with_log_jacobian(points)[..., -1]

    def _with_log_jacobian(self, points: Array) -> Array:
        layout = self._layout
        result = np.zeros((*points.shape[:-1], layout.size + 1))
        result[..., layout.t], result[..., layout.log_sigma2] = points[..., 0], points[..., 1]
        if self._log_mean_square is not None:
            above = log_ndtr(-points[..., 1])
            result[..., layout.log_sigma2] = self._log_mean_square + 2 * np.log(LEAST_SD - above)
            result[..., -1] = np.log(np.sqrt(2 / np.pi) / (LEAST_SD - above)) - above
            result[..., -1] -= points[..., 1] ** 2 / 2
        if layout.log_kappa is not None:
            # A half-Cauchy ratio of sds is the tangent of a uniform angle.
            score = points[..., 2]
            angle = EDGE * np.pi / 2 * ndtr(score)
            kappa = np.tan(angle) ** 2
            result[..., layout.log_kappa] = np.log(kappa)
            result[..., layout.log_sigma2] -= np.log(self._shares[0] + self._shares[1] * kappa)
            result[..., -1] += np.log(EDGE * np.sqrt(2 * np.pi) / np.sin(2 * angle)) - score**2 / 2
        if layout.serial is not None:
            result[..., layout.serial] = points[..., len(layout.variances) + 1]
        if self._first_shape is not None:
            first = len(layout.variances) + 1 + (layout.serial is not None)
            result[..., layout.shape] = shapes = points[..., first : first + 2]
            result[..., layout.log_sigma2] += self._first_shape.log_variance(shapes)
        if layout.psi_y is not None:
            result[..., layout.psi_y] = self.unit * np.sinh(points[..., -1])
            result[..., -1] += np.log(self.unit * np.cosh(points[..., -1]))
        return result

    def pull_back(self, point: Array, height: float, gradient: Array) -> tuple[float, Array]:
        """Turn a log density of theta, and its gradient, into those of the point."""
        steps = STEP * np.eye(len(point))
        values = self._with_log_jacobian(np.vstack([point + steps, point - steps, point]))
        slopes = (values[: len(point)] - values[len(point) : -1]) / (2 * STEP)
        return height + values[-1, -1], slopes @ np.append(gradient, 1)
