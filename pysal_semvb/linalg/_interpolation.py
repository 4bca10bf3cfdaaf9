"""Polynomial interpolation of a costly smooth function, with as few evaluations as possible."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from .._types import Array

MAX_NODES = 160


class Interpolant:
    """A vector function of one variable, interpolated over a range that widens on demand.

    Nodes are nested (Leja points), so every evaluation made in any earlier search is reused.

    Parameters
    ----------
    function
        The costly function.
    weights
        What a unit error in each of its components costs.
    tolerance
        Nodes are added until leaving one out costs less than this anywhere in the range.
    limit
        The function is constant beyond plus and minus this value.
    """

    def __init__(
        self, function: Callable[[float], Array], weights: Array, tolerance: float, limit: float
    ) -> None:
        self._function, self._weights, self._tolerance = function, weights, tolerance
        self.limit = limit
        self.nodes: dict[float, Array] = {}
        self.low, self.high = np.inf, -np.inf
        self.accurate = True

    def exact(self, t: float) -> Array:
        """Evaluate the function itself, and keep the result as a node."""
        if t not in self.nodes:
            self.nodes[t] = self._function(t)
        return self.nodes[t]

    def cover(self, low: float, high: float) -> None:
        """Make the range include `low` to `high`."""
        low, high = max(min(low, self.low), -self.limit), min(max(high, self.high), self.limit)
        if (low, high) == (self.low, self.high):
            return
        centre, radius = (high + low) / 2, (high - low) / 2
        used = self._reusable(centre, radius)
        if min(used, default=np.inf) > low:
            used = [t for t in used if t > low + radius / 20] + [low]
        if max(used) < high:
            used = [t for t in used if t < high - radius / 20] + [high]
        grid = np.cos(np.linspace(0, np.pi, 4 * MAX_NODES))
        while True:
            places = (np.array(used) - centre) / radius
            values = np.array([self.exact(t) for t in used])
            distances = np.log(np.abs(grid[:, None] - places) + 1e-300)
            self.accurate = len(used) > 3 and self._within_tolerance(places, values, distances)
            if self.accurate or len(used) >= MAX_NODES:
                break
            used.append(centre + radius * float(grid[distances.sum(axis=1).argmax()]))
        basis = chebyshev.chebvander(places, len(used) - 1)
        sizes = np.abs(basis).max(axis=1, keepdims=True)
        self._series = np.linalg.solve(basis / sizes, values / sizes)
        self._slopes = chebyshev.chebder(self._series) / radius
        self._orders = np.arange(len(used))
        self.low, self.high = low, high

    def __call__(self, t: Array | float) -> tuple[Array, Array]:
        """Return values and slopes, with components on the last axis. Never extrapolates."""
        t = np.asarray(t)
        least, most = float(t.min()), float(t.max())
        if least < self.low or most > self.high:
            self._widen(least, most)
        place = (2 * t - self.high - self.low) / (self.high - self.low)
        basis = np.cos(np.arccos(np.minimum(np.maximum(place, -1), 1))[..., None] * self._orders)
        return basis @ self._series, basis[..., :-1] @ self._slopes

    def _widen(self, least: float, most: float) -> None:
        least, most = np.clip([least, most], -self.limit, self.limit)
        margin = max((max(most, self.high) - min(least, self.low)) / 4, 1e-3)
        self.cover(
            least - margin if least < self.low else least,
            most + margin if most > self.high else most,
        )

    def _reusable(self, centre: float, radius: float) -> list[float]:
        """Choose known nodes, nearest first, that are far enough apart not to amplify rounding."""
        chosen: list[float] = []
        for t in sorted(self.nodes, key=lambda t: abs(t - centre)):
            gap = max(radius / 30, (abs(t - centre) - radius) / 5)
            if all(abs(t - other) > gap for other in chosen):
                chosen.append(t)
        return chosen

    def _within_tolerance(self, places: Array, values: Array, distances: Array) -> bool:
        """Tell whether the polynomial would do without its least useful node.

        One coefficient may be small by chance, so the one before it must be fairly small too.
        """
        kept = np.argsort(np.maximum(np.abs(places), 1.01), kind="stable")
        # A series that needs many terms converges slowly, and its tail outweighs its last term.
        tolerance = self._tolerance / max(1, len(places) / 8)
        for allowed in (tolerance, 10 * tolerance):
            barycentric = 1 / (places[kept, None] - places[kept] + np.eye(len(kept))).prod(axis=1)
            term = np.abs(barycentric @ values[kept])
            rounding = 1e-13 * (np.abs(barycentric) @ np.abs(values[kept]))
            kept = kept[:-1]
            reach = np.exp(distances[:, kept].sum(axis=1).max())
            if ((term - rounding) * reach * self._weights).max() > allowed:
                return False
        return True
