"""The posterior that some nodes along one parameter imply, by integrating their slopes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from ..._types import Array
from .._ridge import Ridge
from ._nodes import Node

# No interval holds over a third of the mass, so a cell holds about a hundredth at most.
CELLS_PER_INTERVAL = 32


@dataclass(frozen=True)
class Curve:
    """The log density of that parameter which some nodes, in increasing order, imply."""

    nodes: list[Node]

    @cached_property
    def knots(self) -> Array:
        """The nodes' values."""
        return np.array([node.value for node in self.nodes])

    @cached_property
    def _roots(self) -> Array:
        return np.array([node.given.root for node in self.nodes])

    @cached_property
    def slopes(self) -> Array:
        """The nodes' slopes, less what the errors in their covariances put there."""
        stretch = np.gradient(self._roots, self.knots, axis=0) @ np.linalg.inv(self._roots)
        return np.array(
            [
                node.slope + np.vdot(each.T, node.imbalance)
                for node, each in zip(self.nodes, stretch, strict=True)
            ]
        )

    @cached_property
    def _edges(self) -> Array:
        places = np.arange((len(self.nodes) - 1) * CELLS_PER_INTERVAL + 1) / CELLS_PER_INTERVAL
        return np.interp(places, np.arange(len(self.nodes)), self.knots)

    @cached_property
    def _integral(self) -> CubicSpline:
        """The function whose product with the slopes is the log density."""
        return CubicSpline(self.knots, np.eye(len(self.nodes))).antiderivative()

    @cached_property
    def _rule(self) -> Array:
        return self._integral((self._edges[:-1] + self._edges[1:]) / 2)

    def drop(self, value: float) -> float:
        """Return how far the log density at `value` is below its top."""
        return float((self._rule @ self.slopes).max() - self._integral(value) @ self.slopes)

    def _weights(self, heights: Array) -> Array:
        weights = np.exp(heights - heights.max()) * np.diff(self._edges)
        return weights / weights.sum()

    @cached_property
    def weights(self) -> Array:
        """The posterior's mass in each cell."""
        return self._weights(self._rule @ self.slopes)

    @cached_property
    def masses(self) -> Array:
        """The mass between each node and the next."""
        return self.weights.reshape(-1, CELLS_PER_INTERVAL).sum(axis=1)

    @property
    def node_masses(self) -> Array:
        """The mass that each node stands for."""
        return np.convolve(self.masses, [0.5, 0.5])

    @property
    def curvedness(self) -> float:
        """How far the rest of theta is from Gaussian, on average."""
        return float(self.node_masses @ [node.curvedness for node in self.nodes])

    @cached_property
    def squared_errors(self) -> Array:
        """Each node's part in the squared Monte Carlo error of the posterior, in sd.

        A tilt of the log density by one per sd moves the posterior by one sd.
        """
        errors = np.array([node.slope_error for node in self.nodes])
        parts = ((self._rule - self.weights @ self._rule) * errors) ** 2
        # A peak that looks low may only have been unlucky.
        hopeful = self._weights(self._rule @ self.slopes + 2 * np.sqrt(parts.sum(axis=1)))
        own = np.minimum([node.error for node in self.nodes], 1.0)
        return hopeful @ parts + (self.node_masses * own) ** 2

    @property
    def error(self) -> float:
        """The Monte Carlo error, in sd."""
        return float(np.sqrt(self.squared_errors.sum()))

    def mean(self, place: int) -> Array:
        """Return theta's posterior mean, roughly."""
        thetas = [np.insert(node.given.mean, place, node.value) for node in self.nodes]
        centres = (self._edges[:-1] + self._edges[1:]) / 2
        return np.asarray(self.weights @ CubicSpline(self.knots, thetas)(centres))

    def ridge(self, place: int) -> Ridge:
        """Return the posterior."""
        means = np.array([node.given.mean for node in self.nodes])
        return Ridge(place, self._edges, self.weights, self.knots, means, self._roots)
