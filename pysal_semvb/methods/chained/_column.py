"""One step of chained equations: a posterior draw of one column's gaps, given the other columns.

The column follows a spatial lag model on a design that the caller supplies. Rho is drawn with the
coefficients, the variance and the free gaps integrated out, so many gaps do not slow it.
docs/mathematics.md has the derivation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from ..._types import Array
from ...likelihoods._bounds import normal_steps
from ...likelihoods._steps import Neighbours, Walk
from ...linalg._filter import LogDeterminant, filter_pieces, filter_weights
from ...linalg._interpolation import Interpolant
from ...linalg._precision import Precision
from ...model._gaps import GapColumns
from ...parameters._links import SLOPE, to_lambda

# Rho reaches 0.9998 of its bound. Over that range log|A| has this error, and this many knots.
FARTHEST_T, DETERMINANT_ERROR, KNOTS = 3.0, 0.05, 1201
# The coefficients' prior sd on standardised data. It only holds those that the data leave open.
COEFFICIENT_SD = 2.5
# For each unit, well above the rounding in a Gram matrix.
LEAST_RIDGE = 1e-11
# The window of a slice step, times the root of the number of known values: about 12 sd of t.
WINDOW = 16.0
# They carry a cluster of bounded gaps several units wide across its range in one step.
REFLECTIONS = 8


def determinant_curve(w: sparse.csr_array, max_gb: float, tick: Callable[[], None]) -> CubicSpline:
    """Return log|A| plus the log of a uniform prior on rho, as a function of t."""
    exact = LogDeterminant(w, max_gb)

    def evaluate(t: float) -> Array:
        tick()
        return np.array([exact(to_lambda(t))])

    t = np.linspace(-FARTHEST_T, FARTHEST_T, KNOTS)
    values = Interpolant(evaluate, np.ones(1), DETERMINANT_ERROR, FARTHEST_T)(t)[0][:, 0]
    return CubicSpline(t, values - (SLOPE * t) ** 2)


@dataclass(frozen=True)
class Products:
    """The design's columns, y and Wy, with y's free gaps at zero, in all that rho's density needs.

    `own` is their values at those gaps, and `lagged` their products with W's columns there.
    """

    gram: Array
    own: Array
    lagged: Array
    ridge: Array


class Regression(NamedTuple):
    """A value of t's log density, and the regression there: its root, scores and sum of squares."""

    height: float
    root: Array
    scores: Array
    squares: float


def _leading(w: sparse.csr_array, size: int, max_gb: float) -> GapColumns:
    return GapColumns(w, Precision(filter_pieces(w, size), max_gb))


class ColumnSampler:
    """Draws the gaps of one standardised column, which keep to their bounds.

    `rows` lists the gaps, free ones first. Its factors' analyses serve every step and chain.
    """

    def __init__(
        self,
        values: Array,
        bounds: tuple[Array, Array],
        w: sparse.csr_array,
        curve: CubicSpline,
        max_gb: float,
    ) -> None:
        missing = np.isnan(values)
        bounded = missing & np.isfinite(bounds).any(axis=0)
        self._order = np.argsort(bounded + 2 * ~missing, kind="stable")
        self.rows, self._curve = self._order[: missing.sum()], curve
        self.ranges = bounds[0][self.rows], bounds[1][self.rows]
        self._values, self._w = values[self._order], w[self._order][:, self._order].sorted_indices()
        self._free = self._gaps = _leading(self._w, int((missing & ~bounded).sum()), max_gb)
        self._neighbours = None
        if bounded.any():
            self._gaps = _leading(self._w, len(self.rows), max_gb)
            self._neighbours = Neighbours(self._gaps.precision, 0, len(self.rows), len(self.rows))
        self._count = len(values) - self._free.size

    def step(
        self, design: Array, state: Array, t: float | None, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Return new values of the gaps and of t. `design` has a row for each predictor."""
        free, y = self._free, self._values.copy()
        y[: len(state)], y[free.rows] = state, 0
        design = design.take(self._order, axis=1)
        products = self._products(np.vstack([design, y, self._w @ y]))
        t, (_, root, scores, squares) = self._draw_t(products, t, rng)
        lam, sigma = to_lambda(t), np.sqrt(squares / rng.chisquare(self._count - len(design)))
        trend = np.linalg.solve(root.T, scores + sigma * rng.standard_normal(len(design))) @ design
        shock = trend - y + lam * (self._w @ y) + sigma * rng.standard_normal(len(y))
        with free.factorised(lam) as factor:
            y[free.rows] = factor.solve(free.gather(lam, shock))
        state = y[: len(state)].copy()
        if self._neighbours is not None:
            y[: len(state)] = 0
            pulls = self._gaps.gather(lam, y - lam * (self._w @ y) - trend)[None] / sigma**2
            weights, drawn = np.array([filter_weights(lam)]) / sigma**2, state[None]
            own = self._neighbours.state(weights, pulls, 0 * drawn, drawn.copy(), drawn)
            walk = Walk(own, np.empty(0), rng)
            walk.limits[:, 0] = self.ranges
            for reflects in [True] * REFLECTIONS + [False]:
                normal_steps(own, walk.limits, walk.slices, walk.estimates, reflects, rng)
        return state, t

    def _products(self, columns: Array) -> Products:
        k, own = len(columns) - 2, columns[:, self._free.rows]
        gram, least = columns @ columns.T, LEAST_RIDGE * columns.shape[1]
        # The residual variance without rho puts the coefficients' prior on the data's scale.
        known = (gram - own @ own.T)[:-1, :-1] + least * np.eye(k + 1)
        variance = np.linalg.cholesky(known)[k, k] ** 2 / (self._count - k)
        ridge = np.diag(np.r_[np.full(k, variance / COEFFICIENT_SD**2), 0] + least)
        return Products(gram, own, self._free.lag_back(columns), ridge)

    def _evaluate(self, products: Products, t: float) -> Regression:
        lam, k = to_lambda(t), len(products.gram) - 2
        mixing = np.eye(k + 1, k + 2)
        mixing[k, k + 1] = -lam
        gathered = mixing @ (products.own - lam * products.lagged)
        with self._free.factorised(lam) as factor:
            gram = mixing @ products.gram @ mixing.T - factor.solve(gathered) @ gathered.T
            height = self._curve(t) - factor.log_determinant / 2
        root = np.linalg.cholesky(gram + products.ridge)
        logs = np.log(root.diagonal())
        height -= logs[:k].sum() + (self._count - k) * logs[k]
        return Regression(float(height), root[:k, :k], root[k, :k], root[k, k] ** 2)

    def _draw_t(
        self, products: Products, t: float | None, rng: np.random.Generator
    ) -> tuple[float, Regression]:
        """Take a slice step (Neal 2003) in a window of fixed width. A new chain takes the mode."""
        width = WINDOW / np.sqrt(self._count)
        if t is None:
            search = minimize_scalar(
                lambda at: -self._evaluate(products, at).height,
                bounds=(-FARTHEST_T, FARTHEST_T),
                options={"xatol": width / 4},
            )
            return float(search.x), self._evaluate(products, search.x)
        level = self._evaluate(products, t).height - rng.exponential()
        low = t - width * rng.random()
        low, high = max(low, -FARTHEST_T), min(low + width, FARTHEST_T)
        while (found := self._evaluate(products, trial := rng.uniform(low, high))).height < level:
            low, high = (trial, high) if trial < t else (low, trial)
        return trial, found
