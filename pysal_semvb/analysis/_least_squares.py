"""Least squares on a model's covariates and free effects, the baseline of cross-validation."""

import numpy as np

from .._types import Array
from ..inputs.assembly._unit_means import unit_means_of
from ..likelihoods._marginals import RowSummary
from ..linalg._rows import orthonormal
from ..results._solution import Solution

# A row with a leverage this near one is all that fixes some coefficient.
ROUNDING = 1e-8


class LeastSquares:
    """The fit to the rows that tell of the coefficients. Rows are in the model's order."""

    def __init__(self, solution: Solution) -> None:
        model, self._problem = solution.model, solution.problem.whole
        first = int(self._problem.informative[model.rows.order].argmax())
        self._model, self._seen, count = model, slice(first, None), model.n - first
        self._means = unit_means_of(self._problem, model.rows.order, self._seen)
        self._x = orthonormal(np.hstack([model.x, self._means.period_columns()]), self._seen)[0]
        self._leverage = self._means.mean_variances() + np.vecdot(self._x, self._x) / count
        self._spare = count - model.k - model.n_fixed

    @property
    def indispensable(self) -> Array:
        """Which rows have a coefficient or an effect to themselves."""
        return self._leverage > 1 - ROUNDING

    def _fitted(self) -> tuple[Array, Array]:
        """Return every row's fitted value on the working scale, and the residuals."""
        scale, seen = self._model.scale, self._seen
        y = scale.through(self._problem.y[self._model.rows.order[seen]])[0]
        fitted = self._means.means(y) + self._x @ (self._means.within(y) @ self._x[seen] / len(y))
        return scale.to_working(fitted), (y - fitted[seen]) / scale.sd

    def at(self, rows: Array) -> RowSummary:
        """Return its forecasts of some gaps."""
        fitted, residuals = self._fitted()
        variance = residuals @ residuals / self._spare
        return RowSummary(fitted[rows], variance * (1 + self._leverage[rows]))

    def without_each(self, rows: Array) -> RowSummary:
        """Return its forecasts of some observed rows, each from all the others."""
        (fitted, residuals), left = self._fitted(), 1 - self._leverage[rows]
        own = residuals[rows - self._seen.start]
        variance = (residuals @ residuals - own**2 / left) / (self._spare - 1)
        return RowSummary(fitted[rows] + own - own / left, variance / left)
