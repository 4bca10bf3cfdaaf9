"""Polyharmonic splines through scattered nodes. They have no length scale to choose."""

from functools import cache

import numpy as np
from scipy.spatial.distance import cdist

from .._types import Array
from ..linalg._compiled import compiled

# The squared error allowed for in a gradient, beside a kernel of order one; a height's is a tenth.
GRADIENT_NOISE, HEIGHT_NOISE = 0.02, 0.002
# The same for the values of `Cardinal`.
VALUE_NOISE = 0.01
# A quadratic trend is fitted only to this many nodes for each of its terms.
NODES_PER_TERM = 2
# A prior precision of the trend, which only matters where the nodes are too few to fix it.
RIDGE = 1e-9


@cache
def _pairs(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size)


def monomials(points: Array) -> Array:
    """Return (N, terms) values of the monomials up to degree two, lowest degree first."""
    padded = np.column_stack([np.ones(len(points)), points])
    first, second = _pairs(padded.shape[1])
    return padded[:, first] * padded[:, second]


class Hermite:
    """The r⁵ spline with a quadratic trend, through heights (m,) and gradients (m, d).

    It is exact for the logarithm of a Gaussian. What too few nodes leave open is a standard one.
    """

    def __init__(self, nodes: Array, heights: Array, gradients: Array) -> None:
        count, dimension = nodes.shape
        steps = np.eye(dimension)
        above, below = ((nodes[:, None] + side).reshape(-1, dimension) for side in (steps, -steps))
        trend = np.vstack([monomials(nodes), (monomials(above) - monomials(below)) / 2])
        size, terms = trend.shape
        system = np.zeros((size + terms, size + terms))
        system[:size, :size] = _kernel(nodes)
        system[:size, size:], system[size:, :size] = trend, trend.T
        system[size:, size:] = RIDGE * np.eye(terms)
        beyond = [heights + np.vecdot(nodes, nodes) / 2, (gradients + nodes).ravel(), [0] * terms]
        solved = np.linalg.solve(system, np.concatenate(beyond))
        self._nodes, self._trend = np.ascontiguousarray(nodes.T), solved[size:]
        self._by_height = solved[:count]
        self._by_gradient = np.ascontiguousarray(solved[count:size].reshape(nodes.shape).T)

    def __call__(self, points: Array) -> Array:
        """Return the heights at (N, d) points."""
        heights = _sum_kernel(points, self._nodes, self._by_height, self._by_gradient)
        return heights + monomials(points) @ self._trend - np.vecdot(points, points) / 2


def _kernel(nodes: Array) -> Array:
    """Return it between all heights and gradients. Its sign makes their noise negative."""
    (count, dimension), along = nodes.shape, nodes[:, None] - nodes
    r, identity = np.linalg.norm(along, axis=2), np.eye(count)
    across = (-5 * r[..., None] ** 3 * along).reshape(count, -1)
    gradients = np.einsum("ija,ijb->iajb", -15 * r[..., None] * along, along)
    for axis in range(dimension):
        gradients[:, axis, :, axis] -= 5 * r**3 + GRADIENT_NOISE * identity
    heights = r**5 - HEIGHT_NOISE * identity
    return np.block([[heights, across], [across.T, gradients.reshape(nodes.size, -1)]])


@compiled(any_order=True)
def _sum_kernel(points: Array, nodes: Array, by_height: Array, by_gradient: Array) -> Array:
    """Evaluate the kernel part. `nodes` and `by_gradient` are (d, m), so that loops vectorise."""
    (dimension, count), heights = nodes.shape, np.empty(len(points))
    squares, along = np.empty(count), np.empty(count)
    for i in range(len(points)):
        for j in range(count):
            squares[j] = along[j] = 0.0
        for a in range(dimension):
            for j in range(count):
                gap = points[i, a] - nodes[a, j]
                squares[j] += gap * gap
                along[j] += gap * by_gradient[a, j]
        total = 0.0
        for j in range(count):
            total += squares[j] * np.sqrt(squares[j]) * (squares[j] * by_height[j] - 5 * along[j])
        heights[i] = total
    return heights


class Cardinal:
    """The weights with which the r³ spline interpolates any values at (m, d) nodes.

    They are returned as the columns `places` of `size`.
    """

    def __init__(self, nodes: Array, places: Array, size: int) -> None:
        trend, count = monomials(nodes), len(nodes)
        if count < NODES_PER_TERM * trend.shape[1]:
            trend = trend[:, : nodes.shape[1] + 1]
        terms = trend.shape[1]
        kernel = cdist(nodes, nodes) ** 3 + VALUE_NOISE * np.eye(count)
        system = np.block([[kernel, trend], [trend.T, -RIDGE * np.diag(np.arange(terms) > 0)]])
        self._nodes, self._inverse = nodes, np.zeros((len(system), size))
        self._inverse[:, places] = np.linalg.inv(system)[:, :count]

    def __call__(self, points: Array) -> Array:
        """Return (N, size) weights, whose rows sum to one."""
        cubes, count = cdist(points, self._nodes, "sqeuclidean"), len(self._nodes)
        cubes *= np.sqrt(cubes)
        trend = monomials(points)[:, : len(self._inverse) - count]
        return cubes @ self._inverse[:count] + trend @ self._inverse[count:]
