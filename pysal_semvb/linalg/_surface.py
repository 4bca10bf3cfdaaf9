"""Kernel interpolation of a costly smooth function of several variables, at nodes that it chooses.

Nodes go where the power function, which bounds the error, is largest beside what is allowed. In
Newton's form (Müller and Schaback 2009) each new node also shows how large the errors really are.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from .._types import Array

# About twice what the widest posteriors have been seen to need.
MAX_NODES = 1000
# Errors are predicted from those met at this many of the latest nodes.
RECENT = 6
# One call adds at most this share of the nodes, so that the caller can redirect the effort.
MOST_ADDED = 0.2
# Below this the power function is rounding error. The kernel is then narrowed by this factor.
LEAST_POWER, NARROWING = 2e-7, 1.5
ALL = slice(None)


class Surface:
    """A vector function of points, scaled so that it is analytic within about one of each.

    `weights` says what a unit error in each component costs.
    """

    def __init__(self, function: Callable[[Array], Array], weights: Array, first: Array) -> None:
        self._function, self._weights, self._sharpness = function, weights, 1.0
        self.nodes, self._values = first, np.array([function(point) for point in first])
        self._factorise()

    def _kernel(self, nodes: Array, points: Array) -> Array:
        """Return the inverse multiquadric between each node and each point."""
        return np.asarray((1 + cdist(nodes, points, "sqeuclidean") * self._sharpness**2) ** -0.5)

    def _factorise(self) -> None:
        gram = self._kernel(self.nodes, self.nodes) + (LEAST_POWER / 4) ** 2 * np.eye(
            len(self.nodes)
        )
        self._root = np.linalg.cholesky(gram)
        self._terms = solve_triangular(self._root, self._values - self._values[0], lower=True)

    def _basis(self, points: Array) -> Array:
        return solve_triangular(
            self._root, self._kernel(self.nodes, points), lower=True, check_finite=False
        )

    def __call__(self, points: Array, components: int | slice = ALL) -> Array:
        """Return a row of components for each point."""
        return self._values[0, components] + self._basis(points).T @ self._terms[:, components]

    def refine(self, points: Array, allowed: Array) -> bool:
        """Add some of `points` as nodes, if their errors may be more than is `allowed`."""
        basis, before = self._basis(points), len(self.nodes)
        squares = 1 - (basis**2).sum(axis=0)
        for _ in range(min(1 + int(MOST_ADDED * before), MAX_NODES - before)):
            power = np.sqrt(np.maximum(squares, (LEAST_POWER / 2) ** 2))
            size = np.abs(self._terms[-RECENT:] * self._weights).max(axis=1)
            excess = np.sqrt(np.mean(size**2)) * power / allowed
            best = int(excess.argmax())
            if excess[best] < 1:
                break
            if power[best] < LEAST_POWER:
                self._sharpness *= NARROWING
                self._factorise()
                return True
            self._add(points[best], basis[:, best], power[best])
            row = (self._kernel(self.nodes[-1:], points)[0] - basis[:, best] @ basis) / power[best]
            basis, squares = np.vstack([basis, row]), squares - row**2
        return len(self.nodes) > before

    def _add(self, point: Array, basis: Array, power: float) -> None:
        value = self._function(point)
        term = (value - self._values[0] - basis @ self._terms) / power
        self.nodes, self._values = np.vstack([self.nodes, point]), np.vstack([self._values, value])
        self._terms = np.vstack([self._terms, term])
        self._root = np.block([[self._root, np.zeros((len(basis), 1))], [basis, power]])

    @property
    def is_exhausted(self) -> bool:
        """Whether refinement was cut short."""
        return len(self.nodes) >= MAX_NODES
