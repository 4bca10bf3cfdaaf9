"""The average multipliers of a lag model, as functions of rho. No matrix is ever inverted.

A coefficient on the l-th spatial lag of a covariate has the direct multiplier tr(inverse(A) W^l) /
n and the total one mean(inverse(A) W^l 1). Each obeys m(l) = m(l) at rho = 0, plus rho m(l + 1), so
only the highest order is interpolated. docs/mathematics.md has the derivation.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._interpolation import Interpolant
from ..parameters._links import EDGE
from ..terms._spatial import Spatial

# The error allowed in an interpolant's slope, over epsilon. The bound is cautious, and far below
# the width of any posterior.
TOLERANCE = 100.0
# A table is built again if its tolerance should have been less than this share of what it was.
SLACK = 0.1
# Dividing by a power of rho as small as this leaves six digits.
LEAST_POWER = 1e-10
# Row sums that agree to this share count as equal. It passes weights stored in single precision.
EQUAL_SUMS = 1e-6
# A point estimate alone still needs a range, for a slope.
LEAST_RANGE = 1e-3


def power_averages(w: sparse.csr_array, highest: int) -> tuple[Array, Array]:
    """Return the mean diagonal entry and the mean row sum of W's powers, from 0 to `highest`."""
    n, traces, means = w.shape[0], [1.0], [1.0]
    power, sums = w, np.ones(n)
    for order in range(1, highest + 1):
        sums = w @ sums
        means.append(float(sums.mean()))
        # W's diagonal is zero, and each further trace needs only the power before it.
        traces.append((power * w.T).sum() / n if order > 1 else 0.0)
        power = power @ w if 1 < order < highest else power
    return np.array(traces), np.array(means)


class Multipliers:
    """The multipliers for lags from 0 to `highest`, with rho for weights of radius one."""

    def __init__(self, space: Spatial, highest: int, epsilon: float) -> None:
        self._w, self._determinant, self._n = space.w, space.log_filter, space.size
        self._top, self._tolerance = max(highest, 1), TOLERANCE * epsilon
        self._traces, self._means = power_averages(self._w, self._top - 1)
        self._sums = np.ones(self._n)
        for _ in range(self._top):
            self._sums = self._w @ self._sums
        self.accurate = True

    def __call__(self, rho: Array) -> tuple[Array, Array]:
        """Return the direct and the total multipliers, with a row for each order."""
        tail, slope = self._interpolated(self._tail, rho, slope=True)
        direct, total = [self._top * tail + rho * slope], [self._top_total(rho)]
        for trace, mean in zip(self._traces[::-1], self._means[::-1], strict=True):
            direct.append(trace + rho * direct[-1])
            total.append(mean + rho * total[-1])
        return np.array(direct[::-1]), np.array(total[::-1])

    def _tail(self, rho: float) -> float:
        """Return the series of -log|A| / n from the top order on, over that power of rho."""
        least = LEAST_POWER ** (1 / self._top)
        if abs(rho) < least:
            return float(np.interp(rho, [-least, least], [self._tail(-least), self._tail(least)]))
        head = sum(self._traces[order] * rho**order / order for order in range(1, self._top))
        return (-self._determinant(rho) / self._n - head) / rho**self._top

    def _top_total(self, rho: Array) -> Array:
        sums, lagged = self._sums, self._w @ self._sums
        ratio = lagged @ sums / (sums @ sums or 1.0)
        if np.abs(lagged - ratio * sums).max() <= EQUAL_SUMS * np.abs(sums).max():
            return np.asarray(sums.mean() / (1 - rho * ratio))

        def without_poles(at: float) -> float:
            return float(self._determinant.solve(at, sums).mean() * (1 - at**2))

        return self._interpolated(without_poles, rho, slope=False)[0] / (1 - rho**2)

    def _interpolated(
        self, function: Callable[[float], float], rho: Array, *, slope: bool
    ) -> tuple[Array, Array]:
        """Return a function's values and, at no cost at the fit's own nodes, its `slope`.

        It is interpolated in atanh(rho), which moves the singularities at the bounds far away.
        The result is then divided by 1 - rho², and so is its error. At a bound that is no pole
        nothing else grows, so the tolerance must shrink in step.
        """
        places, room = np.arctanh(rho), 1 - rho**2
        low, high = places.min() - LEAST_RANGE, places.max() + LEAST_RANGE
        known = self._determinant.known if slope else []
        nodes = {np.arctanh(lam): np.array([function(lam)]) for lam in known}
        share = 1.0
        while True:
            table = Interpolant(
                lambda place: np.array([function(np.tanh(place))]),
                np.ones(1),
                self._tolerance * share * (min(high - low, 1) if slope else 1),
                np.arctanh(EDGE),
            )
            table.nodes = nodes
            table.cover(low, high)
            values, slopes = (each[:, 0] for each in table(places))
            needed = float((room + np.abs(slopes if slope else values)).min())
            if needed > SLACK * share:
                self.accurate &= table.accurate
                return values, slopes / room
            share = needed
