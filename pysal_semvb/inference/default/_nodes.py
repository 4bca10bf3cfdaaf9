"""Fits with one parameter held at a value, which also give its log posterior's slope there."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .._posterior import Gaussian
from ._natural_gradient import MIN_AVERAGED, ascend, monte_carlo_error
from ._score import Score


@dataclass(frozen=True)
class Node:
    """The rest of theta given that parameter's `value`. Its mean moves along `tangent` with it.

    `slope` is that of its log posterior, and `imbalance` is ``E[(theta - mean) gradient'] + I``
    over the points that gave it. `error` is that of the mean, in sd.
    """

    value: float
    given: Gaussian
    tangent: Array
    slope: float
    slope_error: float
    imbalance: Array
    error: float
    curvedness: float
    reflections: int


def fit_node(
    score: Score,
    place: int,
    value: float,
    start: Gaussian,
    scores: Array,
    *,
    tol: float,
    max_iter: int,
) -> tuple[Node | None, int]:
    """Maximise the ELBO with entry `place` of theta held at `value`.

    Returns the node, or None if it did not settle, and the number of rounds taken.
    """
    rounds = []

    def gradients(points: Array) -> Array:
        whole = score(np.insert(points, place, value, axis=1))
        rounds.append((points, np.delete(whole, place, axis=1), whole[:, place]))
        return rounds[-1][1]

    score.restart()
    ascent = ascend(gradients, start, scores, tol=tol, max_iter=max_iter, on_restart=score.restart)
    if not np.isfinite(ascent.error):
        return None, len(rounds)
    best, last = ascent.best, rounds[-max(ascent.n_averaged, MIN_AVERAGED) :]
    points, rest, own = map(np.array, zip(*last, strict=True))
    size, covariance = len(best.mean), best.root @ best.root.T
    # Moving the rest too changes the slope by nothing on average. The move that leaves the least
    # noise is that of the mean, and it also cancels the error in the mean.
    flat = (rest - rest.mean(axis=1, keepdims=True)).reshape(-1, size)
    within = (points - points.mean(axis=1, keepdims=True)).reshape(-1, size)
    tangent = -np.linalg.solve(within.T @ flat, within.T @ own.ravel())
    slopes = own + rest @ tangent
    imbalance = (points - best.mean).reshape(-1, size).T @ rest.reshape(-1, size) / own.size
    node = Node(
        value,
        Gaussian.of(best.mean, covariance),
        tangent,
        float(slopes.mean()),
        monte_carlo_error((slopes - slopes.mean(axis=1, keepdims=True))[..., None]),
        imbalance + np.eye(size),
        ascent.error,
        ascent.curvedness,
        score.reflections,
    )
    return node, len(rounds)
