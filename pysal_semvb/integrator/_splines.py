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
# Along an axis, distance counts by this power of its share of the squared bends, and by no less
# than the second number: a bend may yet show beyond the nodes.
BEND_POWER, LEAST_SHARE = 1 / 3, 0.2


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
        heights, gradients = heights + np.vecdot(nodes, nodes) / 2, gradients + nodes
        axes, shares = _bends(nodes, gradients)
        self._metric, steps = axes * shares, axes.T / shares[:, None]
        above, below = ((nodes[:, None] + side).reshape(-1, dimension) for side in (steps, -steps))
        trend = np.vstack([monomials(nodes), (monomials(above) - monomials(below)) / 2])
        size, terms = trend.shape
        system = np.zeros((size + terms, size + terms))
        nodes = nodes @ self._metric
        _fill_kernel(nodes, GRADIENT_NOISE / shares**2, system)
        system[:size, size:], system[size:, :size] = trend, trend.T
        system[size:, size:] = RIDGE * np.eye(terms)
        beyond = [heights, (gradients @ steps.T).ravel(), [0] * terms]
        solved = np.linalg.solve(system, np.concatenate(beyond))
        self._nodes, self._trend = np.ascontiguousarray(nodes.T), solved[size:]
        self._by_height = solved[:count]
        self._by_gradient = np.ascontiguousarray(solved[count:size].reshape(nodes.shape).T)

    def __call__(self, points: Array) -> Array:
        """Return the heights at (N, d) points."""
        heights = _sum_kernel(
            points @ self._metric, self._nodes, self._by_height, self._by_gradient
        )
        return heights + monomials(points) @ self._trend - np.vecdot(points, points) / 2


def _bends(nodes: Array, gradients: Array) -> tuple[Array, Array]:
    """Return the principal axes of what a quadratic leaves of the gradients, and their shares.

    Distance counts for less along an axis where the density is nearly normal, so that few nodes
    describe one that is skewed in a few of its variables.
    """
    design = np.column_stack([np.ones(len(nodes)), nodes])
    left = gradients - design @ np.linalg.lstsq(design, gradients)[0]
    sizes, axes = np.linalg.eigh(left.T @ left / len(nodes))
    sizes = sizes + GRADIENT_NOISE
    return axes, np.maximum((sizes / sizes[-1]) ** BEND_POWER, LEAST_SHARE)


@compiled
def _fill_kernel(nodes: Array, noise: Array, system: Array) -> None:
    """Write the kernel between all heights and gradients, whose sign makes the noise negative."""
    count, dimension = nodes.shape
    for i in range(count):
        for j in range(count):
            square = 0.0
            for a in range(dimension):
                square += (nodes[i, a] - nodes[j, a]) ** 2
            r = np.sqrt(square)
            system[i, j] = square * square * r - HEIGHT_NOISE * (i == j)
            for a in range(dimension):
                along, column = nodes[i, a] - nodes[j, a], count + j * dimension + a
                system[i, column] = system[column, i] = -5 * square * r * along
                for b in range(dimension):
                    value = -15 * r * along * (nodes[i, b] - nodes[j, b])
                    if a == b:
                        value -= 5 * square * r + noise[a] * (i == j)
                    system[count + i * dimension + b, column] = value


@compiled(fastmath={"reassoc", "contract", "nsz", "nnan"})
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
        self._nodes, self._inverse = np.ascontiguousarray(nodes.T), np.zeros((len(system), size))
        self._inverse[:, places] = np.linalg.inv(system)[:, :count]

    def __call__(self, points: Array) -> Array:
        """Return (N, size) weights, whose rows sum to one."""
        return _cubic_basis(points, self._nodes, len(self._inverse)) @ self._inverse


@compiled(fastmath={"reassoc", "contract", "nsz", "nnan"})
def _cubic_basis(points: Array, nodes: Array, width: int) -> Array:
    """Return the cubed distances from (d, m) nodes, and then `monomials` up to this width."""
    (dimension, count), basis = nodes.shape, np.zeros((len(points), width))
    for i in range(len(points)):
        for a in range(dimension):
            for j in range(count):
                basis[i, j] += (points[i, a] - nodes[a, j]) ** 2
        for j in range(count):
            basis[i, j] *= np.sqrt(basis[i, j])
        column = count
        for a in range(-1, dimension):
            for b in range(a, dimension):
                if column < width:
                    basis[i, column] = (points[i, a] if a >= 0 else 1) * (
                        points[i, b] if b >= 0 else 1
                    )
                column += 1
    return basis
