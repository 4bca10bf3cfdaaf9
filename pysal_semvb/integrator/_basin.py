"""The density around one peak: a spline through the nodes there, and points that it weighs."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtrc, chdtri, ndtri, softmax

from .._types import Array
from ..linalg._compiled import compiled
from ._nodes import Node
from ._rule import Chart, Patch
from ._splines import Hermite

# The distances and depths below hold in up to this many dimensions. In more, a density's mass lies
# farther from its peak, and they grow with it.
FEW = 4
# All distances are in the chart's sd. A node is high if it lies less than HIGH below the basin's
# top. The spline is trusted within REACH of a high node. Nodes count within NEAR of one, which must
# be farther, or a mistake could never be corrected; but not within APART of a higher node.
HIGH, REACH, NEAR, APART = 6.0, 3.3, 4.5, 0.25
# Deeper than this, depth is compressed to its logarithm, lest a cliff make the spline ring.
CLIFF = 10.0
# No height is believed that is more than this above the top, or above the nearest node's tangent.
# A concave density never passes a tangent, and a spline's spurious bumps beyond a cliff do.
OVERSHOOT, ABOVE_TANGENT = 3.0, 1.0
# Half of a survey's points come from one normal with this sd, and the rest from around the nodes.
WHOLE_SD = 1.2
# Beyond this many of its own sd, a node's normal adds nothing that counts to their density.
LOCAL_REACH = 5.0
# Nodes deeper than this say little about the bulk, and are left out of the rule.
DEEPEST_MEMBER = 14.0
# A point with less than this share of the mean weight is dropped from the rule.
NEGLIGIBLE = 1e-4


def widened(radius: float, dimension: int) -> float:
    """Return the radius that leaves out as much of a normal as this one does in FEW dimensions."""
    return float(np.sqrt(chdtri(max(dimension, FEW), chdtrc(FEW, radius**2))))


def _deepened(depth: float, dimension: int) -> float:
    """Return the same for a depth below the peak."""
    return widened(np.sqrt(2 * depth), dimension) ** 2 / 2


class Proposal(NamedTuple):
    """So many points. Those around a node have this `sd`, and go by a `power` of its density."""

    size: int
    sd: float
    power: float


@dataclass(frozen=True)
class Survey:
    """(N, d) scores, with the spline's heights, log masses and distances from the nearest node."""

    scores: Array
    heights: Array
    log_masses: Array
    distances: Array


class Basin:
    """The points that lie nearer to peak number `own` than to the others."""

    def __init__(self, peaks: Array, own: int, chart: Chart, nodes: list[Node]) -> None:
        self._peaks, self._own, self.chart = peaks, own, chart
        points = np.array([node.point for node in nodes])
        heights, scores = np.array([node.height for node in nodes]), chart.scores(points)
        inside = self._holds(points)
        self.top = heights[inside].max()
        distances, depths = cdist(scores, scores), self.top - heights
        dimension = points.shape[1]
        high, cliff = depths < _deepened(HIGH, dimension), _deepened(CLIFF, dimension)
        available, members = distances[inside & high].min(axis=0) < widened(NEAR, dimension), []
        for j in depths.argsort(kind="stable"):
            if available[j]:
                members.append(j)
                available &= distances[j] > APART
        self._members = np.array(members)
        self._nodes = scores[members]
        self._depths = depths[members]
        excess = np.maximum(self._depths / cliff, 1)
        self._gradients = np.array([nodes[j].gradient for j in members]) @ chart.root
        self._spline = Hermite(
            self._nodes,
            -np.minimum(self._depths, cliff) - cliff * np.log(excess),
            self._gradients / excess[:, None],
        )

    def _holds(self, points: Array) -> Array:
        return cdist(points, self._peaks).argmin(axis=1) == self._own

    @property
    def size(self) -> int:
        """The number of nodes that the spline passes through."""
        return len(self._members)

    @property
    def log_volume(self) -> float:
        """What turns a log density of the variables into one of the scores."""
        return float(np.log(self.chart.root.diagonal()).sum())

    def survey(self, proposal: Proposal) -> Survey:
        """Weigh a fixed set of quasi-random points, by importance sampling."""
        dimension = self._nodes.shape[1]
        levels, normals = _quasi_random(proposal.size // 2, dimension)
        shares = np.exp(-proposal.power * np.maximum(self._depths, 0))
        shares /= shares.sum()
        homes = np.searchsorted(shares.cumsum()[:-1], levels)
        scores = np.vstack([WHOLE_SD * normals, self._nodes[homes] + proposal.sd * normals])
        scores = scores[self._holds(self.chart.place(scores))]
        limits = _deepened(HIGH, dimension), widened(LOCAL_REACH, dimension)
        distances, from_high, tangents, density = _surroundings(
            scores, self._nodes, self._depths, self._gradients, shares, proposal.sd, limits
        )
        kept = from_high < widened(REACH, dimension)
        ceilings = np.minimum(tangents[kept] + ABOVE_TANGENT, OVERSHOOT)
        heights = self.top + np.minimum(self._spline(scores[kept]), ceilings)
        log_masses = heights + self.log_volume - np.log(proposal.size * density[kept])
        return Survey(scores[kept], heights, log_masses, distances[kept])

    def patch(self, survey: Survey, log_total: float) -> tuple[Patch, Array]:
        """Return this basin's part of the rule and its points' heights, given all basins' mass."""
        weights = softmax(survey.log_masses)
        deepest = _deepened(DEEPEST_MEMBER, self._nodes.shape[1])
        kept, used = weights > NEGLIGIBLE * weights.mean(), self._depths < deepest
        share = np.exp(np.logaddexp.reduce(survey.log_masses) - log_total)
        weights = weights[kept] * (share / weights[kept].sum())
        patch = Patch(
            self.chart, survey.scores[kept], weights, self._members[used], self._nodes[used]
        )
        return patch, survey.heights[kept]


@cache
def _quasi_random(size: int, dimension: int) -> tuple[Array, Array]:
    """Return even levels, and normal scores in opposite pairs from a Kronecker sequence.

    Its steps are the powers of a generalised golden ratio, which solves x^(d+1) = x + 1.
    """
    polynomial = np.r_[1, np.zeros(dimension - 1), -1, -1]
    steps = np.roots(polynomial).real.max() ** -np.arange(1.0, dimension + 1)
    half = ndtri((0.5 + np.arange(1, size // 2 + 1)[:, None] * steps) % 1)
    return (np.arange(size) + 0.5) / size, np.hstack([half, -half]).reshape(size, dimension)


@compiled(any_order=True)
def _surroundings(
    scores: Array,
    nodes: Array,
    depths: Array,
    gradients: Array,
    shares: Array,
    sd: float,
    limits: tuple[float, float],
) -> tuple[Array, Array, Array, Array]:
    """Return what the nodes say of each point.

    That is its distance from any node and from a high one, the height of the nearest node's tangent
    there, and the density of the mixture that the points stand for. The `limits` are HIGH and
    LOCAL_REACH in this dimension.
    """
    dimension, result, (high, reach) = scores.shape[1], np.empty((4, len(scores))), limits
    for i in range(len(scores)):
        local, nearest, least, least_high = 0.0, 0, 1e300, 1e300
        for j in range(len(nodes)):
            square = 0.0
            for a in range(dimension):
                square += (scores[i, a] - nodes[j, a]) ** 2
            if square < least:
                nearest, least = j, square
            if depths[j] < high:
                least_high = min(least_high, square)
            if square < (reach * sd) ** 2:
                local += shares[j] * np.exp(square / (-2 * sd * sd))
        tangent, length = -depths[nearest], 0.0
        for a in range(dimension):
            tangent += gradients[nearest, a] * (scores[i, a] - nodes[nearest, a])
            length += scores[i, a] ** 2
        whole = np.exp(length / (-2 * WHOLE_SD**2)) / WHOLE_SD**dimension
        result[0, i], result[1, i], result[2, i] = np.sqrt(least), np.sqrt(least_high), tangent
        result[3, i] = (whole + local / sd**dimension) / 2 / np.sqrt(2 * np.pi) ** dimension
    return result[0], result[1], result[2], result[3]
