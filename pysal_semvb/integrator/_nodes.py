"""The places where the density was evaluated, each started from those around it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._types import Array

# A state is known only roughly, so extrapolating along a line is taken to err by this share.
STATE_NOISE = 0.05


@dataclass(frozen=True)
class Node:
    """The log density and its gradient at a point, and whatever `state` their evaluation left.

    A `rough` node is good enough to climb by, but not to integrate with.
    """

    point: Array
    height: float
    gradient: Array
    state: Any = None
    rough: bool = False


class Need(NamedTuple):
    """How good a gradient must be: the density's (d,) `sds`, and a factor on its squared error."""

    sds: Array
    slack: float = 1.0


@dataclass(frozen=True)
class Request:
    """A point to evaluate.

    `guess` holds weights and states of other nodes, nearest first, that extrapolate to this one.
    """

    point: Array
    need: Need
    guess: list[tuple[float, Any]]


# Evaluates a batch. The variables must be scaled so that states change little over a step of 0.1.
Density = Callable[[list[Request]], list[Node]]


class Nodes:
    """All evaluations so far. A batch is an iteration, after which `best` gets the highest node."""

    def __init__(self, density: Density, max_iter: int) -> None:
        self._density, self._max_iter = density, max_iter
        self.all: list[Node] = []
        self.best: list[Node] = []

    @property
    def exhausted(self) -> bool:
        """Whether no iteration is left."""
        return len(self.best) >= self._max_iter

    def add(self, points: Sequence[Array] | Array, needs: Sequence[Need]) -> list[Node]:
        """Evaluate a batch. Its members do not see each other, so threads change nothing."""
        requests = [
            Request(point, need, self._guess(point))
            for point, need in zip(points, needs, strict=True)
        ]
        self.all += (found := self._density(requests))
        self.best.append(max(self.all, key=lambda node: node.height))
        return found

    def _guess(self, point: Array) -> list[tuple[float, Any]]:
        """Weigh the nearest nodes so that a slope, and curvature of order one, cancel best."""
        if not self.all:
            return []
        offsets = np.array([node.point for node in self.all]) - point
        squares = np.vecdot(offsets, offsets) + np.finfo(float).eps
        near = squares.argsort()[: 2 * len(point) + 1]
        offsets, squares = offsets[near], squares[near]
        errors = offsets @ offsets.T + np.diag(squares * (squares + STATE_NOISE**2))
        weights = np.linalg.solve(errors, np.ones(len(near)))
        weights /= weights.sum()
        return [(weight, self.all[j].state) for weight, j in zip(weights, near, strict=True)]
