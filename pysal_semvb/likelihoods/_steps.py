"""Exact Gibbs steps for one unknown response at a time, under any bounds, selection and noise.

Fresh draws alone would take a random walk through the smooth shapes of a large cluster. So a sweep
can first reflect every unit about its conditional centre several times, which travels through those
shapes in a straight line (Adler 1981).
"""

import math
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._compiled import compiled
from ..model._gaps import GapColumns
from ..model._panel import Periods
from .counts._steps import given_count

# From this many sd out, an exponential proposal beats a normal one for a truncated normal.
TAIL = 0.3
# A uniform proposal serves a band narrower than this, over the distance of its near end or one.
BAND = 1.5


class Terms(NamedTuple):
    """Each response is z plus `noise`, lies within bounds, and has the factor expit(a + b y).

    `intercept` is a and `slope` is b; a slope of zero is no factor. Any (2, units) `estimates`
    are the precision and the value of an estimate of each response.
    """

    lower: Array
    upper: Array
    noise: Array
    intercept: Array
    slope: Array
    estimates: Array | None = None


class UnitSteps:
    """The columns of A = I - lambda W for some units, on one pattern for every lambda."""

    def __init__(self, gaps: GapColumns, periods: Periods | None = None) -> None:
        lagged = gaps.transposed[: gaps.size]
        both = sparse.csr_array(lagged + 1j * sparse.eye_array(*lagged.shape))
        self._starts, self._rows = both.indptr.astype(np.int64), both.indices.astype(np.int64)
        self._own, self._lagged = both.data.imag.copy(), both.data.real.copy()
        self._periods = periods if periods is not None and periods.serial else None
        if self._periods is not None:
            # Each error enters its own period's shock, and the next one's.
            self._cells, self._starts = self._rows, 2 * self._starts
            self._rows = np.column_stack(
                [self._cells, self._periods.following[self._cells]]
            ).ravel()

    def at(self, phi: float) -> "UnitSteps":
        """Return the columns with a panel's filter in time."""
        if self._periods is None:
            return self
        steps, periods = copy(self), self._periods
        weights = np.column_stack([periods.own_weights(phi), -phi * ~periods.is_last])[self._cells]
        steps._own, steps._lagged = (
            (each[:, None] * weights).ravel() for each in (self._own, self._lagged)
        )
        return steps

    def columns(self, lam: float) -> tuple[Array, Array, Array]:
        """Return them in compressed form: where each starts, and its entries' rows and values."""
        return self._starts, self._rows, self._own - lam * self._lagged

    def run(
        self,
        lam: float,
        sigma: float,
        errors: Array,
        z: Array,
        y: Array,
        terms: Terms,
        schedule: tuple[int, int],
        rng: np.random.Generator,
        counts: Array | None = None,
    ) -> None:
        """Change z, y and the (n,) errors in place, by so many sweeps of so many reflections.

        `counts` is (5, units): each count's offset, size and band, and roughly its information.
        """
        pattern, (sweeps, reflections) = self.columns(lam), schedule
        estimates = np.zeros((2, len(y))) if terms.estimates is None else terms.estimates
        _steps(
            *pattern, sigma, errors, z, y, *terms[:-1], estimates, counts, sweeps, reflections, rng
        )


@compiled(fastmath={"contract", "reassoc", "arcp"})
def _steps(
    starts: Array,
    rows: Array,
    values: Array,
    sigma: float,
    errors: Array,
    z: Array,
    y: Array,
    lower: Array,
    upper: Array,
    noise: Array,
    intercept: Array,
    slope: Array,
    estimates: Array,
    counts: Array | None,
    sweeps: int,
    reflections: int,
    rng: np.random.Generator,
) -> None:
    for step in range(sweeps * (reflections + 1)):
        reflects = step % (reflections + 1) < reflections
        for i in range(len(y)):
            precision, push = 0.0, 0.0
            for entry in range(starts[i], starts[i + 1]):
                precision += values[entry] ** 2
                push += values[entry] * errors[rows[entry]]
            centre, own = z[i] - push / precision, sigma * sigma / precision
            variance = 1 / (1 / (own + noise[i]) + estimates[0, i])
            mean = centre + variance * estimates[0, i] * (estimates[1, i] - centre)
            low, high, sd = lower[i], upper[i], math.sqrt(variance)
            if slope[i]:
                # A slice under the logistic curve is one more bound (Neal 2003).
                odds, depth = intercept[i] + slope[i] * y[i], rng.standard_exponential()
                depth += max(-odds, 0.0) + math.log1p(math.exp(-abs(odds)))
                edge = (-depth - math.log(-math.expm1(-depth)) - intercept[i]) / slope[i]
                edge = min(edge, y[i]) if slope[i] > 0 else max(edge, y[i])
                low, high = (max(low, edge), high) if slope[i] > 0 else (low, min(high, edge))
            if counts is not None:
                y[i] = given_count(y[i], mean, variance, counts[:, i], rng)
            elif not reflects:
                score = truncated_normal((low - mean) / sd, (high - mean) / sd, rng)
                y[i] = min(max(mean + sd * score, low), high)
            elif low <= 2 * mean - y[i] <= high:
                y[i] = 2 * mean - y[i]
            move = y[i] - z[i]
            if noise[i]:
                share = noise[i] / (own + noise[i])
                move += share * (centre - y[i]) + math.sqrt(share * own) * rng.standard_normal()
            z[i] += move
            for entry in range(starts[i], starts[i + 1]):
                errors[rows[entry]] += move * values[entry]


@compiled
def truncated_normal(low: float, high: float, rng: np.random.Generator) -> float:
    """Draw a standard normal between bounds, however far out, by rejection (Robert 1995)."""
    sign = -1.0 if high < -low else 1.0
    low, high = (-high, -low) if sign < 0 else (low, high)
    if not low < high:
        return sign * low
    peak = max(low, 0.0)
    rate = (peak + math.sqrt(peak * peak + 4)) / 2
    while True:
        if (high - low) * max(peak, 1.0) < BAND:
            value = low + (high - low) * rng.random()
            cost = (value - peak) * (value + peak) / 2
        elif low > TAIL:
            value = low + rng.standard_exponential() / rate
            cost = (value - rate) ** 2 / 2
        else:
            value, cost = rng.standard_normal(), 0.0
            value = abs(value) if low > 0 else value
        if low <= value <= high and (cost == 0 or cost < rng.standard_exponential()):
            return sign * value
