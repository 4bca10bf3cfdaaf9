"""A distribution as weighted points, and how values at a few nodes stand for those at all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from .._types import Array
from ._splines import Cardinal, monomials

# What an error costs the positive weights in the total, a mean and a second moment, beside one in
# the mass around a node.
MOMENT_COSTS = (100.0, 30.0, 5.0)
# The same for the third and fourth powers along each axis, on which the ends of intervals rest.
CUBE_COST, FOURTH_COST = 1.0, 0.3
# A node with less weight is not worth reading.
LEAST_WEIGHT = 1e-4
# Draws are blurred by this many sd, so that none repeats. It widens them by 0.02%.
BLUR = 0.02


@dataclass(frozen=True)
class Chart:
    """Coordinates in which a basin's mass has mean zero and unit covariance."""

    centre: Array
    root: Array

    @classmethod
    def of(cls, points: Array, weights: Array) -> "Chart":
        """Return the chart of (N, d) points, whose weights sum to one."""
        centre = weights @ points
        return cls(centre, np.linalg.cholesky((points - centre).T * weights @ (points - centre)))

    @property
    def sds(self) -> Array:
        """Each variable's sd."""
        return np.linalg.norm(self.root, axis=1)

    def scores(self, points: Array) -> Array:
        """Map points to these coordinates."""
        return (points - self.centre) @ np.linalg.inv(self.root).T

    def place(self, scores: Array) -> Array:
        """Map them back."""
        return self.centre + scores @ self.root.T


@dataclass(frozen=True)
class Patch:
    """One basin: its weighted points as (N, d) scores, and the scores of its `members` nodes."""

    chart: Chart
    scores: Array
    weights: Array
    members: Array
    nodes: Array

    def node_weights(self) -> Array:
        """Return weights, none negative, with which the members best stand for the points."""
        dimension = self.nodes.shape[1]
        costs = np.repeat(MOMENT_COSTS, [1, dimension, dimension * (dimension + 1) // 2])

        def features(scores: Array, weights: Array) -> Array:
            near = cdist(scores / 2, self.nodes / 2, "sqeuclidean")
            np.exp(np.negative(near, out=near), out=near)
            squares = scores**2
            higher = CUBE_COST * weights @ (squares * scores), FOURTH_COST * weights @ squares**2
            return np.hstack([weights @ monomials(scores) * costs, weights @ near, *higher])

        mass, own = self.weights.sum(), features(self.nodes, np.eye(len(self.nodes)))
        wanted = features(self.scores, self.weights / mass)
        weights = nnls(own.T, wanted, maxiter=100 * len(self.nodes))[0]
        return weights * (mass / weights.sum())


@dataclass(frozen=True)
class Rule:
    """A patch for each basin, over `size` nodes in all."""

    patches: list[Patch]
    size: int

    @cached_property
    def weights(self) -> Array:
        """The (N,) weights of all the points, which sum to one."""
        return np.concatenate([patch.weights for patch in self.patches])

    @cached_property
    def node_weights(self) -> Array:
        """The (m,) weights for mixing distributions over the nodes. Many are zero, none below."""
        weights = np.zeros(self.size)
        for patch in self.patches:
            weights[patch.members] += patch.node_weights()
        weights[weights < LEAST_WEIGHT] = 0
        return weights / weights.sum()

    @cached_property
    def _cardinals(self) -> list[Cardinal]:
        return [Cardinal(patch.nodes, patch.members, self.size) for patch in self.patches]

    def points(self) -> tuple[Array, Array]:
        """Return all (N, d) points, and the (N, m) weights that interpolate the nodes there."""
        return self._locate([patch.scores for patch in self.patches])

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the same for independent draws."""
        counts, scores = rng.multinomial(size, self.weights), []
        for patch in self.patches:
            own, counts = np.split(counts, [len(patch.weights)])
            chosen = patch.scores.repeat(own, axis=0)
            scores.append(chosen + BLUR * rng.standard_normal(chosen.shape))
        (points, shares), order = self._locate(scores), rng.permutation(size)
        return points[order], shares[order]

    def _locate(self, scores: list[Array]) -> tuple[Array, Array]:
        points = [patch.chart.place(each) for patch, each in zip(self.patches, scores, strict=True)]
        shares = [cardinal(each) for cardinal, each in zip(self._cardinals, scores, strict=True)]
        return np.vstack(points), shares[0] if len(shares) == 1 else np.vstack(shares)


def spread_out(points: Array, worth: Array, distances: Array, count: int) -> list[int]:
    """Choose points in turn: each has the largest worth times cubed distance from any node."""
    chosen = []
    for _ in range(count):
        chosen.append(int((worth * distances * distances * distances).argmax()))
        distances = np.minimum(distances, cdist(points[chosen[-1:]], points)[0])
    return chosen
