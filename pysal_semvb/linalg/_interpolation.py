"""Polynomial interpolation of a costly smooth function, with as few evaluations as possible."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.polynomial import chebyshev

from .._types import Array

# Several times what the widest range needs at the default tolerance.
MAX_NODES = 160
# The test of accuracy leaves out two nodes, and needs a line through the rest.
MIN_NODES = 4
# Nodes closer together than this share of the range's radius would amplify rounding. Outside the
# range they must be further apart, by this share of their distance from it.
LEAST_GAP, LEAST_GAP_OUTSIDE = 1 / 30, 1 / 5
# A new node at an end of the range displaces those within this share of the radius.
END_GAP = 1 / 20
# A range that must widen takes this share of its length besides, so that it seldom does so twice.
MARGIN, LEAST_MARGIN = 1 / 4, 1e-3
# Up to this many terms, the last term measures the error. Beyond, the tail outweighs it.
QUICK_TERMS = 8
# The last term may be small by chance, so the one before must be within this many tolerances.
PREVIOUS_TERM = 10
# Relative error of the function's own values.
ROUNDING = 1e-13
# Beyond this many points, a loop over the terms is quicker than a cosine for each.
MANY_POINTS = 500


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
    batch
        Evaluates the function at a list of points, where that is quicker than one at a time.
    """

    def __init__(
        self,
        function: Callable[[float], Array],
        weights: Array,
        tolerance: float,
        limit: float,
        batch: Callable[[list[float]], Iterable[Array]] | None = None,
    ) -> None:
        self._function, self._weights, self._tolerance = function, weights, tolerance
        self.limit, self._batch = limit, batch
        self.nodes: dict[float, Array] = {}
        self.start_over(np.inf)

    def start_over(self, smooth_within: float) -> None:
        """Forget the range. Nodes farther from the next than `smooth_within` will not be reused.

        Past a singularity they would add next to nothing, and so pass for a sign of accuracy.
        """
        self.low, self.high, self._smooth_within = np.inf, -np.inf, smooth_within
        self.accurate = True

    def exact(self, t: float) -> Array:
        """Evaluate the function itself, and keep the result as a node."""
        return self.exact_at([t])[0]

    def exact_at(self, points: list[float]) -> Array:
        """Do so for several points at once, and return a row for each."""
        if new := [t for t in dict.fromkeys(points) if t not in self.nodes]:
            values = map(self._function, new) if self._batch is None else self._batch(new)
            self.nodes.update(zip(new, values, strict=True))
        return np.array([self.nodes[t] for t in points])

    def cover(self, low: float, high: float) -> None:
        """Make the range include `low` to `high`."""
        low, high = max(min(low, self.low), -self.limit), min(max(high, self.high), self.limit)
        if (low, high) == (self.low, self.high):
            return
        centre, radius = (high + low) / 2, (high - low) / 2
        used = _with_ends(self._reusable(centre, radius), low, high)
        candidates = np.cos(np.linspace(0, np.pi, 4 * MAX_NODES))
        while True:
            places = (np.array(used) - centre) / radius
            distances = np.log(np.abs(candidates[:, None] - places) + 1e-300)
            # The first nodes are needed whatever their values, so they make one batch.
            if len(used) >= MIN_NODES:
                values = self.exact_at(used)
                self.accurate = self._within_tolerance(places, values, distances)
                if self.accurate or len(used) >= MAX_NODES:
                    break
            # Leja's rule: the next node has the largest product of distances from the others.
            used.append(centre + radius * float(candidates[distances.sum(axis=1).argmax()]))
        self._fit_series(places, values, radius)
        self.low, self.high = low, high

    def _fit_series(self, places: Array, values: Array, radius: float) -> None:
        basis = chebyshev.chebvander(places, len(places) - 1)
        sizes = np.abs(basis).max(axis=1, keepdims=True)
        self._series = np.linalg.solve(basis / sizes, values / sizes)
        self._slopes = chebyshev.chebder(self._series) / radius
        self._orders = np.arange(len(places))

    def __call__(self, t: Array | float) -> tuple[Array, Array]:
        """Return values and slopes, with components on the last axis. Never extrapolates."""
        t = np.asarray(t)
        least, most = float(t.min()), float(t.max())
        if least < self.low or most > self.high:
            self._widen(least, most)
        place = (2 * t - self.high - self.low) / (self.high - self.low)
        place = np.minimum(np.maximum(place, -1), 1)
        if place.size > MANY_POINTS:
            basis = chebyshev.chebvander(place, self._orders[-1])
        else:
            basis = np.cos(np.arccos(place)[..., None] * self._orders)
        return basis @ self._series, basis[..., :-1] @ self._slopes

    def _widen(self, least: float, most: float) -> None:
        least, most = np.clip([least, most], -self.limit, self.limit)
        margin = (max(most, self.high) - min(least, self.low)) * MARGIN
        margin = max(margin, LEAST_MARGIN * min(self._smooth_within, 1))
        self.cover(
            least - margin if least < self.low else least,
            most + margin if most > self.high else most,
        )

    def _reusable(self, centre: float, radius: float) -> list[float]:
        """Choose known nodes, nearest first, that are far enough apart not to amplify rounding."""
        chosen: list[float] = []
        for t in sorted(self.nodes, key=lambda t: abs(t - centre)):
            outside = abs(t - centre) - radius
            gap = max(radius * LEAST_GAP, outside * LEAST_GAP_OUTSIDE)
            if outside < self._smooth_within and all(abs(t - other) > gap for other in chosen):
                chosen.append(t)
        return chosen

    def _within_tolerance(self, places: Array, values: Array, distances: Array) -> bool:
        """Tell whether the polynomial would do without its least useful node."""
        # Nodes inside the range keep their order; those outside follow, the farthest last.
        kept = np.argsort(np.maximum(np.abs(places), 1.01), kind="stable")
        tolerance = self._tolerance / max(1, len(places) / QUICK_TERMS)
        for allowed in (tolerance, PREVIOUS_TERM * tolerance):
            barycentric = 1 / (places[kept, None] - places[kept] + np.eye(len(kept))).prod(axis=1)
            term = np.abs(barycentric @ values[kept])
            rounding = ROUNDING * (np.abs(barycentric) @ np.abs(values[kept]))
            kept = kept[:-1]
            reach = np.exp(distances[:, kept].sum(axis=1).max())
            if ((term - rounding) * reach * self._weights).max() > allowed:
                return False
        return True


def _with_ends(nodes: list[float], low: float, high: float) -> list[float]:
    """Add a node at each end of the range that the nodes do not reach."""
    gap = (high - low) / 2 * END_GAP
    if min(nodes, default=np.inf) > low:
        nodes = [t for t in nodes if t > low + gap] + [low]
    if max(nodes) < high:
        nodes = [t for t in nodes if t < high - gap] + [high]
    return nodes
