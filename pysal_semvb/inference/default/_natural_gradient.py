"""Natural-gradient ascent of the ELBO for a full-covariance Gaussian, for any model.

Each round evaluates the log posterior's gradient at a balanced set of points. Their mean gives the
step, and their regression on the points gives the curvature. The points keep their place in
whitened coordinates, so a Markov chain attached to one hardly lags once the steps are small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .._posterior import Gaussian

MIN_AVERAGED = 3
# One round may multiply the precision by at most these factors.
PRECISION_CHANGE = (0.2, 16.0)
# Rounds are averaged once a step is under this many sd, beyond what noise explains.
SMALL_STEP = 0.3


@dataclass(frozen=True)
class Ascent:
    """The result. `error` and `curvedness` are in posterior standard deviations.

    `curvedness` is the part of the gradient that neither a Gaussian posterior nor noise explains,
    along the entry of theta where that is largest.
    """

    best: Gaussian
    visited: list[Gaussian]
    converged: bool
    error: float
    curvedness: float

    @property
    def path(self) -> Array:
        """The mean in each round."""
        return np.array([q.mean for q in self.visited])


def ascend(
    gradients: Callable[[Array], Array],
    start: Gaussian,
    scores: Array,
    *,
    tol: float,
    max_iter: int,
    on_restart: Callable[[], None] = lambda: None,
) -> Ascent:
    """Maximise the ELBO. `on_restart` hears when the rounds so far are left out of the average."""
    q, identity = start, np.eye(len(start.mean))
    visited: list[Gaussian] = []
    settled: list[tuple[Gaussian, Array]] = []
    for _ in range(max_iter):
        visited.append(q)
        raw = gradients(q.place(scores))
        whitened = raw @ q.root
        pull, curvature = whitened.mean(axis=0), _curvature(whitened, scores)
        # What +/- pairs share is noise or curvedness. A chain's lag grows with it, so both call
        # for shorter steps.
        shared = np.add(*np.split(whitened - pull, 2)) / np.sqrt(2)
        noise = _largest_variance(shared)
        allowed = (SMALL_STEP + 3 * np.sqrt(noise / len(scores))) * (3 if settled else 1)
        if max(np.abs(pull).max(), np.abs(curvature - identity).max()) < allowed:
            settled.append((q, raw))
        else:
            settled.clear()
            on_restart()
        if len(settled) >= MIN_AVERAGED:
            result = _average(settled[len(settled) // 4 :], scores, visited, tol)
            if result.converged:
                return result
        rate = 1 / (1 + min(noise, 9.0)) / np.sqrt(max(1, len(settled) / 4))
        q = _step(q, rate * pull, identity + rate * (curvature - identity))
    return result if len(settled) >= MIN_AVERAGED else Ascent(q, visited, False, np.inf, np.nan)


def _curvature(whitened: Array, scores: Array) -> Array:
    slopes = whitened.T @ scores / len(scores)
    return -(slopes + slopes.T) / 2


def _largest_variance(rows: Array) -> float:
    rows = rows.reshape(-1, rows.shape[-1])
    return float(np.linalg.eigvalsh(rows.T @ rows / len(rows))[-1])


def _step(q: Gaussian, pull: Array, precision: Array) -> Gaussian:
    sizes, axes = np.linalg.eigh(precision)
    shrink = axes / np.sqrt(np.clip(sizes, *PRECISION_CHANGE)) @ axes.T
    root = q.root @ shrink
    move = root @ shrink @ pull
    # Theta's entries are of order one, so a long move leaves the region that the round saw.
    reach = np.maximum(0.5, np.linalg.norm(q.root, axis=1))
    return Gaussian(q.mean + move / max(1, np.abs(move / reach).max()), root)


def _average(
    rounds: list[tuple[Gaussian, Array]], scores: Array, visited: list[Gaussian], tol: float
) -> Ascent:
    """Fit one linear gradient to several rounds, and measure its Monte Carlo error."""
    frame = Gaussian(
        np.mean([q.mean for q, _ in rounds], axis=0), np.mean([q.root for q, _ in rounds], axis=0)
    )
    inverse = np.linalg.inv(frame.root).T
    points = np.array([(q.place(scores) - frame.mean) @ inverse for q, _ in rounds])
    whitened = np.array([raw for _, raw in rounds]) @ frame.root
    pull, size = whitened.mean(axis=(0, 1)), len(frame.mean)
    within = (points - points.mean(axis=1, keepdims=True)).reshape(-1, size)
    slopes = np.linalg.solve(within.T @ within, within.T @ whitened.reshape(-1, size))
    curvature = -(slopes + slopes.T) / 2
    unexplained = whitened - pull + points @ curvature

    # Differences between rounds cancel each point's curvedness, and leave the chains' noise.
    lag = max(2, len(rounds) // 3)
    near, far = (_largest_variance(unexplained[i:] - unexplained[:-i]) / 2 for i in (1, lag))
    noise = max(near, far, 1e-300)
    memory = min(1 - near / noise, 0.98)
    error = np.sqrt(noise * (1 + memory) / (1 - memory) / (len(rounds) * len(scores)))
    along = unexplained @ (frame.root.T / np.linalg.norm(frame.root, axis=1))
    # Noise is nearly independent between rounds far apart, so their product keeps what is steady.
    steady = np.mean(
        along[:lag].mean(axis=0) * along[max(lag, len(rounds) - lag) :].mean(axis=0), axis=0
    )

    remaining = max(np.abs(pull).max(), np.abs(curvature - np.eye(size)).max())
    # The linear fit is carried over the remaining distance, with an error of second order.
    converged = bool(error < tol and remaining**2 < 2 * tol)
    best = _step(frame, pull, curvature)
    return Ascent(best, visited, converged, float(error), float(np.sqrt(max(steady.max(), 0))))
