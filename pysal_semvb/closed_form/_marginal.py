"""The likelihood of the observed responses under MAR, at a cost that does not grow with n.

Let Z be the process's filtered [D, Ay], projected off A_u's columns. The likelihood needs only
G = Z'Z and log|A| - log|M_uu| / 2, both smooth in lambda.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import call
from typing import Any, TypeVar

import numpy as np

from .._types import Array
from ..linalg._interpolation import Interpolant
from ..linalg._peak import find_peak
from ..linalg._rows import batches
from ..linalg._threads import FEWEST_ROWS_FOR_THREADS, in_threads, tasks_at_once
from ..model._outcome import Outcome
from ..parameters._links import T_LIMIT, to_lambda

# A log density of t, given t, the determinant term and G's Cholesky factor.
Objective = Callable[[Array, Array, Array], Array]
Result = TypeVar("Result")
# With many coefficients, G is built for this many values of t at a time.
FEWEST_CELLS = 8
# The range ends where the log density has fallen this far: past five sd of a Gaussian.
DROP = 14.0
# The first range reaches this many sd from the mode, and an open end grows by this share of it.
FIRST_REACH, GROWTH = 6, 0.3
# Where the search starts: lambda of about 0.3, 0.65 and 0.85, which bracket most data.
FIRST_NODES = (0.3, 0.75, 1.15)
# z-scores of the observed neighbours' correlation. Below the first the search starts at a negative
# lambda, and only beyond the second is the other sign ruled out.
CLEARLY_NEGATIVE, SIGN_BEYOND_DOUBT = -3, 8
# Failing that, the mode's mirror image must lie this far below it, which leaves room for a rival
# peak that is not quite there.
MIRROR_DROP = 2 * DROP
# The sum of squares has zeros about sd sqrt(n) off the real axis. Nodes this many times as far from
# the range still help.
SMOOTH_WITHIN = 2.0
# Each search gains a digit or more.
MOST_SEARCHES = 8
# A pass over the factor dominates a solve, so even longer rows of Z share it a dozen at a time.
LONGEST_BATCHED = 300_000
# Each entry of Z is a float, and is held up to four times while it is projected.
BYTES_PER_VALUE = 32
# Beyond this, forming the Gram matrix would cost half the digits.
WELL_CONDITIONED = 1e8


class MarginalLikelihood:
    """Interpolates the likelihood in t, to within `tolerance` of its logarithm."""

    def __init__(self, outcome: Outcome, tolerance: float, tick: Callable[[], None]) -> None:
        self.outcome, self._tick = outcome, tick
        size, count = outcome.k + 1, outcome.n_observed
        self._logs, self._below = slice(1, size + 1), np.tril_indices(size, -1)
        # What an error in each entry of the table does to the log-likelihood.
        weights = np.full(1 + size + len(self._below[0]), np.sqrt(count))
        weights[0], weights[size] = 1, count
        self.table = Interpolant(self._tabulate_one, weights, tolerance, T_LIMIT, self._tabulate)

    def _tabulate_one(self, t: float) -> Array:
        return self._tabulate([t])[0]

    def _tabulate(self, places: list[float]) -> list[Array]:
        """Return the table's row at each t. A node's two factors are found side by side."""
        outcome, table = self.outcome, []
        threads = None if outcome.n >= FEWEST_ROWS_FOR_THREADS else 1
        # Asking for the sizes analyses both patterns.
        sizes = [
            lambda: outcome.process.space.log_filter.bytes,
            lambda: outcome.gaps.precision.bytes,
        ]
        n_bytes = sum(in_threads(call, sizes, threads))
        n_bytes += BYTES_PER_VALUE * (outcome.k + 1) * outcome.n
        step = tasks_at_once(outcome.n, n_bytes)
        for start in range(0, len(places), step):
            lams = [to_lambda(t) for t in places[start : start + step]]
            parts = (outcome.process.log_filter, self._project)
            tasks: list[Callable[[], Any]] = [partial(part, lam) for part in parts for lam in lams]
            results = in_threads(call, tasks, threads)
            for determinant, row in zip(results[: len(lams)], results[len(lams) :], strict=True):
                self._tick()
                row[0] += determinant
                table.append(row)
        return table

    def _project(self, lam: float) -> Array:
        """Return -log|M_uu| / 2 and G's log-Cholesky form, which stays positive definite."""
        outcome = self.outcome
        z = outcome.process.filtered(lam, outcome.complete(0.0))
        with outcome.gaps.factorised(lam) as factor:
            determinant = -factor.log_determinant / 2
            for rows in batches(len(z), min(outcome.n, LONGEST_BATCHED)):
                outcome.gaps.project_off(lam, factor, z[rows])
        root = gram_root(z.T) / np.sqrt(outcome.n_observed)
        return np.r_[determinant, np.log(np.diag(root)), root[self._below]]

    def _root(self, diagonal: Array, values: Array) -> Array:
        size = self.outcome.k + 1
        root = np.zeros((*values.shape[:-1], size, size))
        root[..., range(size), range(size)] = diagonal
        root[..., self._below[0], self._below[1]] = values[..., size + 1 :]
        return root * np.sqrt(self.outcome.n_observed)

    def _unpack(self, values: Array) -> tuple[Array, Array]:
        return values[..., 0], self._root(np.exp(values[..., self._logs]), values)

    def terms(self, t: Array) -> tuple[Array, Array]:
        """Return the determinant term and the lower Cholesky factor of G."""
        return self._unpack(self.table(t)[0])

    def in_pieces(self, work: Callable[[Array, Array, Array], Result], t: Array) -> list[Result]:
        """Apply `work` to t and its `terms`, as many at a time as keeps their memory small."""
        return [work(t[rows], *self.terms(t[rows])) for rows in self._pieces(len(t))]

    def _pieces(self, count: int) -> Iterator[slice]:
        return batches(count, (self.outcome.k + 1) ** 2, FEWEST_CELLS)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Return the log-likelihood and its gradient, for a stack of theta."""
        t = theta[:, self.outcome.layout.t]
        self.table(np.array([t.min(), t.max()]))  # The table must not widen between pieces.
        parts = (self._evaluate(theta[rows]) for rows in self._pieces(len(theta)))
        values, gradients = zip(*parts, strict=True)
        return np.concatenate(values), np.vstack(gradients)

    def _evaluate(self, theta: Array) -> tuple[Array, Array]:
        layout, count = self.outcome.layout, self.outcome.n_observed
        t = theta[:, layout.t]
        values, slopes = self.table(t if np.ptp(t) else t[:1])
        determinant, root = self._unpack(values)
        root_slope = self._root(np.exp(values[:, self._logs]) * slopes[:, self._logs], slopes)
        contrast = np.column_stack([-theta[:, layout.beta], np.ones(len(theta))])[:, None]
        errors, errors_slope = (contrast @ root)[:, 0], (contrast @ root_slope)[:, 0]
        log_sigma2 = theta[:, layout.log_sigma2]
        precision = np.exp(-log_sigma2)
        squares = np.vecdot(errors, errors) * precision
        gradient = layout.join(
            beta=(root[:, :-1] @ errors[..., None])[..., 0] * precision[:, None],
            t=slopes[:, 0] - np.vecdot(errors, errors_slope) * precision,
            log_sigma2=(squares - count) / 2,
        )
        return determinant - (squares + count * (log_sigma2 + np.log(2 * np.pi))) / 2, gradient

    def profile(self, t: Array, determinant: Array, root: Array) -> Array:
        """Return the log-likelihood at the best beta and sigma², up to a constant."""
        return determinant - self.outcome.n_observed * np.log(root[..., -1, -1])

    def locate(self, objective: Objective) -> tuple[float, float]:
        """Make the table cover every t at which `objective` is within `DROP` of its peak.

        Returns roughly where that peak is, and its sd.
        """

        def evaluate(places: list[float]) -> tuple[Array, Array]:
            determinant, root = self._unpack(self.table.exact_at(places))
            return objective(np.array(places), determinant, root), root[:, -1, -1] ** 2

        evidence = neighbour_evidence(self.outcome)
        side = -1.0 if evidence < CLEARLY_NEGATIVE else 1.0
        first, count = [side * t for t in FIRST_NODES], self.outcome.n_observed
        for _ in range(MOST_SEARCHES):
            mode, sd = find_peak(evaluate, count / 2, first, T_LIMIT)
            low, high = mode - FIRST_REACH * sd, mode + FIRST_REACH * sd
            if evidence * np.sign(mode) < SIGN_BEYOND_DOUBT:
                own, mirrored = evaluate([mode, -mode])[0]
                if own - mirrored < MIRROR_DROP:
                    low, high = min(low, -high), max(high, -low)
            self.table.start_over(SMOOTH_WITHIN * sd * np.sqrt(count))
            grid, heights = self._survey(objective, low, high, mode)
            if abs(grid[heights.argmax()] - mode) < FIRST_REACH * sd / 2 or low <= -mode <= high:
                break
            # Distant nodes misled the search, as they can where the errors are small beside x.
            first = list(self.table.nodes)
        while True:
            ends = np.array([self.table.low, self.table.high])
            open_ends = (heights[[0, -1]] > heights.max() - DROP) & (np.abs(ends) < T_LIMIT)
            if not open_ends.any():
                return mode, sd
            low, high = ends + open_ends * np.array([-GROWTH, GROWTH]) * np.ptp(ends)
            grid, heights = self._survey(objective, low, high, mode)

    def _survey(
        self, objective: Objective, low: float, high: float, mode: float
    ) -> tuple[Array, Array]:
        """Cover a range. Return points from one end to the other, and the objective at them."""
        self.table.cover(low, high)
        low, high = self.table.low, self.table.high
        grid = np.r_[low, np.clip(mode, low, high), np.linspace(low, high, 17)[1:]]
        return grid, np.concatenate(self.in_pieces(objective, grid))


def neighbour_evidence(outcome: Outcome) -> float:
    """Return the z-score of the correlation between residuals of observed neighbours."""
    among = outcome.w[outcome.observed_rows, outcome.observed_rows]
    spread = np.sqrt(2 * among.data @ among.data)
    return float(outcome.y_observed @ (among @ outcome.y_observed) / spread) if spread else 0.0


def gram_root(columns: Array) -> Array:
    """Return the lower Cholesky factor of the columns' Gram matrix."""
    gram = columns.T @ columns
    least, most = np.linalg.eigvalsh(gram)[[0, -1]]
    if most < WELL_CONDITIONED * least:
        return np.linalg.cholesky(gram)
    # Near lambda's bound the filter all but removes a constant, and squaring would lose it.
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    return triangle.T * np.sign(np.diag(triangle))
