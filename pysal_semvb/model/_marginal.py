"""The likelihood of the observed responses under MAR, at a cost that does not grow with n.

Let Z be [X, y] with each missing row replaced by its conditional mean given the observed rows.
The likelihood needs only G = (AZ)'(AZ) and log|A| - log|M_uu| / 2, both smooth in lambda.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial

from .._types import Array
from ..linalg._interpolation import Interpolant
from ..linalg._rows import batches
from ._outcome import Outcome
from ._parameters import T_LIMIT, to_lambda

# A log density of t, given t, the determinant term and G's Cholesky factor.
Objective = Callable[[Array, Array, Array], Array]
# The range ends where the log density has fallen this far: past five sd of a Gaussian.
DROP = 14.0


def _observed_rows(outcome: Outcome) -> Array:
    return np.vstack([outcome.x[outcome.n_missing :].T, outcome.y_observed])


def conditional_rows(outcome: Outcome, lam: float) -> Array:
    """Return Z's missing rows, transposed."""
    outcome.precision.update(lam)
    observed = _observed_rows(outcome)
    pulled = np.empty((len(observed), outcome.n_missing))
    for rows in batches(len(observed), outcome.n):
        pulled[rows] = outcome.pull(lam, observed[rows])
    return outcome.precision.solve(pulled)


class MarginalLikelihood:
    """Interpolates the likelihood in t, to within `tolerance` of its logarithm."""

    def __init__(self, outcome: Outcome, tolerance: float, tick: Callable[[], None]) -> None:
        self.outcome, self._tick = outcome, tick
        size, count = outcome.k + 1, outcome.n_observed
        self._below = np.tril_indices(size, -1)
        weights = np.full(1 + size + len(self._below[0]), np.sqrt(count))
        weights[0], weights[size] = 1, count
        self.table = Interpolant(self._tabulate, weights, tolerance, T_LIMIT)

    def _tabulate(self, t: float) -> Array:
        """Return the determinant term and G's log-Cholesky form, which stays positive definite."""
        self._tick()
        outcome, lam = self.outcome, to_lambda(t)
        # The larger matrix goes first, while no other factor takes up memory.
        determinant = outcome.log_determinant(lam)
        z = np.hstack([conditional_rows(outcome, lam), _observed_rows(outcome)])
        for row in z:
            row -= lam * (outcome.w @ row)
        root = _gram_root(z.T) / np.sqrt(outcome.n_observed)
        determinant -= outcome.precision.log_determinant() / 2
        return np.r_[determinant, np.log(np.diag(root)), root[self._below]]

    def _root(self, diagonal: Array, values: Array) -> Array:
        size = self.outcome.k + 1
        root = np.zeros((*values.shape[:-1], size, size))
        root[..., range(size), range(size)] = diagonal
        root[..., self._below[0], self._below[1]] = values[..., size + 1 :]
        return root * np.sqrt(self.outcome.n_observed)

    def _unpack(self, values: Array) -> tuple[Array, Array]:
        return values[..., 0], self._root(np.exp(values[..., 1 : self.outcome.k + 2]), values)

    def terms(self, t: Array) -> tuple[Array, Array]:
        """Return the determinant term and the lower Cholesky factor of G."""
        return self._unpack(self.table(t)[0])

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Return the log-likelihood and its gradient, for a stack of theta."""
        k, count = self.outcome.k, self.outcome.n_observed
        values, slopes = self.table(theta[:, k])
        determinant, root = self._unpack(values)
        logs = slice(1, k + 2)
        root_slope = self._root(np.exp(values[:, logs]) * slopes[:, logs], slopes)
        contrast = np.column_stack([-theta[:, :k], np.ones(len(theta))])[:, None]
        errors, errors_slope = (contrast @ root)[:, 0], (contrast @ root_slope)[:, 0]
        precision = np.exp(-theta[:, k + 1])
        squares = np.vecdot(errors, errors) * precision
        gradient = np.column_stack(
            [
                (root[:, :k] @ errors[..., None])[..., 0] * precision[:, None],
                slopes[:, 0] - np.vecdot(errors, errors_slope) * precision,
                (squares - count) / 2,
            ]
        )
        value = determinant - (squares + count * (theta[:, k + 1] + np.log(2 * np.pi))) / 2
        return value, gradient

    def locate(self, objective: Objective) -> None:
        """Make the table cover every t at which `objective` is within `DROP` of its peak."""
        evidence = self._neighbour_evidence()
        mode, sd = self._climb(objective, -1.0 if evidence < -3 else 1.0)
        low, high = mode - 6 * sd, mode + 6 * sd
        if evidence * np.sign(mode) < 8:
            # Few observed units touch, so the opposite sign of lambda may fit as well.
            low, high = min(low, -high), max(high, -low)
        while True:
            self.table.cover(low, high)
            low, high = self.table.low, self.table.high
            grid = np.r_[low, np.clip(mode, low, high), np.linspace(low, high, 17)[1:]]
            heights = objective(grid, *self.terms(grid))
            open_ends = (heights[[0, -1]] > heights.max() - DROP) & (
                np.abs(grid[[0, -1]]) < T_LIMIT
            )
            if not open_ends.any():
                return
            low, high = np.array([low, high]) + open_ends * np.array([-0.3, 0.3]) * (high - low)

    def _neighbour_evidence(self) -> float:
        """Return the z-score of the correlation between residuals of observed neighbours."""
        outcome = self.outcome
        among = outcome.w[outcome.n_missing :, outcome.n_missing :]
        spread = np.sqrt(2 * among.data @ among.data)
        return float(outcome.y_observed @ (among @ outcome.y_observed) / spread) if spread else 0.0

    def _climb(self, objective: Objective, side: float) -> tuple[float, float]:
        """Return the objective's mode and width, from exact values that the table then reuses."""
        heights: dict[float, float] = {}
        wanted = [side * t for t in (0.3, 0.75, 1.15)]
        for _ in range(40):
            values = np.array([self.table.exact(t) for t in wanted])
            heights.update(
                zip(wanted, objective(np.array(wanted), *self._unpack(values)), strict=True)
            )
            nodes = sorted(heights)
            best = max(nodes, key=heights.__getitem__)
            place = nodes.index(best)
            if abs(best) == T_LIMIT:
                return best, 0.5
            left, right = nodes[max(place - 1, 0)], nodes[min(place + 1, len(nodes) - 1)]
            near = list({left, right, *sorted(nodes, key=lambda t: abs(t - best))[:4]})
            curve = Polynomial.fit(near, [heights[t] for t in near], len(near) - 1)
            turns = np.r_[best, np.clip(curve.deriv().roots().real, left, right)]
            mode = float(turns[curve(turns).argmax()])
            if best in (left, right) and abs(mode - best) < 1e-6:  # Still climbing at an end.
                wanted = [float(np.clip(best + 1.3 * (2 * best - left - right), -T_LIMIT, T_LIMIT))]
                continue
            sd = 1 / np.sqrt(max(-curve.deriv(2)(mode), 4.0))
            if abs(mode - best) < (12 if len(nodes) > 3 else 3) * sd or mode in heights:
                break
            wanted = [mode]
        return mode, sd


def _gram_root(columns: Array) -> Array:
    """Return the lower Cholesky factor of the columns' Gram matrix."""
    gram = columns.T @ columns
    if np.linalg.cond(gram) < 1e8:
        return np.linalg.cholesky(gram)
    # Near lambda's bound the filter all but removes a constant, and squaring would lose it.
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    return triangle.T * np.sign(np.diag(triangle))
