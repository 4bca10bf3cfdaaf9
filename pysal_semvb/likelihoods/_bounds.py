"""Gaps in a normal response, each of which may be known to lie between bounds.

Fresh draws alone would take a random walk through the smooth shapes of a large cluster. So a round
of steps first reflects every response about its conditional centre, which travels through those
shapes in a straight line (Adler 1981).
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from .._types import Array
from ..linalg._compiled import compiled, subroutine
from ..parameters._parameter import Entries
from ._likelihood import Family, Move
from ._marginals import TabulatedMarginals
from ._mills import ROOT_2PI, mills_ratio
from ._scale import Scale
from ._sites import Moments
from ._steps import State, Walk, centre_of, follow
from ._tables import Mixtures
from ._tilted import Tilted

# The closed form's variance cancels in a band narrower than this, or farther out, in sd.
NARROW, FAR = 0.1, 15.0
# There a Gauss-Legendre rule takes over, up to where the log density has fallen by this much.
BAND_NODES, BAND_WEIGHTS = legendre.leggauss(20)
BAND_DROP = 30.0
# An infinite bound is moved to this many sd, where it cuts off nothing.
NO_BOUND = 1e100
# From this many sd out, an exponential proposal beats a normal one for a truncated normal.
TAIL = 0.3
# A uniform proposal serves a band narrower than this, over the distance of its near end or one.
BAND = 1.5


class BoundedGaps(Family):
    """The (2, unknown) `bounds` of the responses, in the users' units, and infinite if unknown.

    All are gaps, unless `n_gaps` is less. Those without bounds should come first.
    """

    reflections = 2

    def __init__(self, bounds: Array, scale: Scale, n_gaps: int | None = None) -> None:
        self._bounds, self.limits, self.n_unknown = (
            bounds,
            scale.from_users(bounds),
            bounds.shape[1],
        )
        self.n_gaps = self.n_unknown if n_gaps is None else n_gaps
        self.n_free = int(np.r_[np.isfinite(bounds[:, : self.n_gaps]).any(axis=0), True].argmax())
        self.rows, self.is_gaussian = slice(self.n_free, self.n_gaps), self.n_free == self.n_gaps

    def on(self, scale: Scale) -> Self:
        return type(self)(self._bounds, scale, self.n_gaps)

    def start(self) -> Array:
        return np.zeros((2, self.n_gaps - self.n_free))

    def tilt(self, mean: Array, variance: Array) -> Array:
        return interval_tilt(mean, variance, self.limits[0, self.rows], self.limits[1, self.rows])

    def shape(self, sites: Array, moments: Moments, tilted: Tilted) -> None:
        super().shape(sites, moments, tilted)
        tilted.limits = self.limits

    def marginals(self, scale: Scale, nodes: list[Tilted], weights: Array) -> TabulatedMarginals:
        return TabulatedMarginals(Mixtures(scale, nodes, weights))

    def prepare_steps(self, walk: Walk, draws: Sequence[tuple[Self, Entries]]) -> list[Move]:
        for draw, (own, _) in enumerate(draws):
            walk.limits[:, draw] = own.limits
        np.clip(walk.state.y, *walk.limits, out=walk.state.y)
        return []

    def step(self, walk: Walk, reflects: bool) -> None:
        normal_steps(walk.state, walk.limits, walk.slices, walk.estimates, reflects, walk.rng)

    def data(self, walk: Walk, scales: Sequence[Scale]) -> Array:
        pairs = zip(scales, walk.state.y[:, : self.n_gaps], strict=True)
        return np.array([scale.to_users(y) for scale, y in pairs])


@compiled
def interval_tilt(mean: Array, variance: Array, lower: Array, upper: Array) -> Array:
    """Tilt by the indicator of a range, either end of which may be infinite."""
    result = np.empty((3, len(mean)))
    for i in range(len(mean)):
        sd, width = math.sqrt(variance[i]), upper[i] - lower[i]
        below, above = (lower[i] - mean[i]) / sd, (mean[i] - upper[i]) / sd
        # Mirrored if need be, the range starts at its end that is nearer to the mean.
        start, width = max(below, above, -NO_BOUND), min(width / sd, 2 * NO_BOUND)
        if width < NARROW or start > FAR:
            log_mass, shift, spread = _band_by_quadrature(start, width)
        else:
            log_mass, shift, spread = _band_in_closed_form(start, width)
        result[0, i] = log_mass
        result[1, i] = (shift if below > above else -shift) / sd
        result[2, i] = (spread - 1) / variance[i]
    return result


@subroutine
def _band_in_closed_form(start: float, width: float) -> tuple[float, float, float]:
    """Return the log mass, mean and variance of a standard normal on a band."""
    end, shift = start + width, max(start, 0.0) ** 2 / 2
    first, last = math.exp(shift - start**2 / 2), math.exp(shift - end**2 / 2)
    tail = first * mills_ratio(abs(start))
    mass = (tail if start > 0 else ROOT_2PI - tail) - last * mills_ratio(abs(end))
    mean = (first - last) / mass
    variance = 1 + (start * first - end * last) / mass - mean * mean
    return math.log(mass / ROOT_2PI) - shift, mean, variance


@subroutine
def _band_by_quadrature(start: float, width: float) -> tuple[float, float, float]:
    half, mass, first, second = min(width, BAND_DROP / max(start, 1.0)) / 2, 0.0, 0.0, 0.0
    for j in range(len(BAND_NODES)):
        offset = half * (1 + BAND_NODES[j])
        weight = BAND_WEIGHTS[j] * math.exp(-offset * (start + offset / 2))
        mass += weight
        first += weight * offset
        second += weight * offset * offset
    first /= mass
    log_mass = math.log(mass * half / ROOT_2PI) - start**2 / 2
    return log_mass, start + first, second / mass - first * first


@compiled(any_order=True)
def normal_steps(
    state: State,
    limits: Array,
    slices: Array,
    estimates: Array,
    reflects: bool,
    rng: np.random.Generator,
) -> None:
    """Draw or reflect each response, which is normal within the bounds that a `Walk` has."""
    for draw in range(state.y.shape[0]):
        y, noise = state.y[draw], state.noise[draw]
        for i in range(len(y)):
            free = state.own[draw, i] + noise[i]
            if free == 0:
                continue
            centre, variance = centre_of(state, draw, i), 1 / (1 / free + estimates[0, draw, i])
            mean = centre + variance * estimates[0, draw, i] * (estimates[1, draw, i] - centre)
            low = max(limits[0, draw, i], slices[0, draw, i])
            high = min(limits[1, draw, i], slices[1, draw, i])
            if not reflects:
                sd = math.sqrt(variance)
                score = truncated_normal((low - mean) / sd, (high - mean) / sd, rng)
                y[i] = min(max(mean + sd * score, low), high)
            elif low <= 2 * mean - y[i] <= high:
                y[i] = 2 * mean - y[i]
            follow(state, draw, i, centre, rng.standard_normal() if noise[i] else 0.0)


@subroutine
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
