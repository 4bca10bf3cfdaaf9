"""The integrator's coordinates: each hyperparameter's score, in the order of theta."""

import numpy as np

from .._types import Array
from ..parameters._layout import Layout

# The step of central differences. The map is smooth on a scale of one, so they give ten digits.
STEP = 1e-5


class Coordinates:
    """The map from (..., d) points to theta, whose coefficients it leaves at zero."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def __call__(self, points: Array) -> Array:
        """Return theta."""
        return self._with_log_jacobian(points)[..., :-1]

    def log_jacobian(self, points: Array) -> Array:
        """Return what turns a log density of theta into one of the points."""
        return self._with_log_jacobian(points)[..., -1]

    def _with_log_jacobian(self, points: Array) -> Array:
        result = np.zeros((*points.shape[:-1], self._layout.size + 1))
        theta = self._layout.read(result)
        for place, each in enumerate(self._layout.hyperparameters):
            theta[each], log_slope = each.at_score(points[..., place])
            result[..., -1] += log_slope
        for each in self._layout.hyperparameters:
            result[..., -1] += each.adjust(theta)
        return result

    def pull_back(self, point: Array, height: float, gradient: Array) -> tuple[float, Array]:
        """Turn a log density of theta, and its gradient, into those of the point."""
        steps = STEP * np.eye(len(point))
        values = self._with_log_jacobian(np.vstack([point + steps, point - steps, point]))
        slopes = (values[: len(point)] - values[len(point) : -1]) / (2 * STEP)
        return height + values[-1, -1], slopes @ np.append(gradient, 1)
