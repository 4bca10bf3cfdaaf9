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

# The fewest rounds from which noise can be told from its memory.
MIN_AVERAGED = 3
# One round may multiply the precision by at most these factors.
PRECISION_CHANGE = (0.2, 16.0)
# Rounds are averaged once a step is under this many sd, beyond what noise explains.
SMALL_STEP = 0.3
# Noise explains this many of its standard errors, and only a step this many times larger than
# would have started the average ends it.
NOISE_ERRORS, HYSTERESIS = 3, 3
# Noise shortens the steps, but to no less than a tenth, lest a far start stall.
MOST_DAMPING = 9.0
# Steps shrink as one over the root of the number of averaged rounds, from this many on.
FULL_STEPS = 4
# Theta's entries are of order one, so a longer move would leave the region that the round saw.
LEAST_REACH = 0.5
# The first quarter of the averaged rounds still remembers the approach, and is left out.
BURN_IN_DIVISOR = 4
# Above this, the estimate of the noise's autocorrelation is itself mostly noise.
MOST_MEMORY = 0.98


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
    n_averaged: int = 0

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
    hopeless: Callable[[Gaussian], bool] = lambda q: False,
) -> Ascent:
    """Maximise the ELBO, unless a round's Gaussian shows that to be `hopeless`.

    `on_restart` hears when the rounds so far are left out of the average.
    """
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
        allowed = (SMALL_STEP + NOISE_ERRORS * np.sqrt(noise / len(scores))) * (
            HYSTERESIS if settled else 1
        )
        if max(np.abs(pull).max(), np.abs(curvature - identity).max()) < allowed:
            settled.append((q, raw))
        else:
            settled.clear()
            on_restart()
        if len(settled) >= MIN_AVERAGED:
            result = _average(settled[len(settled) // BURN_IN_DIVISOR :], scores, visited, tol)
            if result.converged:
                return result
        rate = 1 / (1 + min(noise, MOST_DAMPING)) / np.sqrt(max(1, len(settled) / FULL_STEPS))
        q = _step(q, rate * pull, identity + rate * (curvature - identity))
        if hopeless(q):
            return Ascent(q, visited, False, np.inf, np.nan)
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
    reach = np.maximum(LEAST_REACH, np.linalg.norm(q.root, axis=1))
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
    pull, curvature = whitened.mean(axis=(0, 1)), _pooled_curvature(points, whitened)
    unexplained = whitened - pull + points @ curvature
    error = monte_carlo_error(unexplained)

    remaining = max(np.abs(pull).max(), np.abs(curvature - np.eye(len(pull))).max())
    # The linear fit is carried over the remaining distance, with an error of second order.
    converged = bool(error < tol and remaining**2 / 2 < tol)
    along_entries = unexplained @ (frame.root.T / np.linalg.norm(frame.root, axis=1))
    best = _step(frame, pull, curvature)
    return Ascent(best, visited, converged, error, _steady_size(along_entries), len(rounds))


def _pooled_curvature(points: Array, whitened: Array) -> Array:
    """Regress gradients on points, both as round by point by entry, within each round."""
    size = points.shape[-1]
    within = (points - points.mean(axis=1, keepdims=True)).reshape(-1, size)
    slopes = np.linalg.solve(within.T @ within, within.T @ whitened.reshape(-1, size))
    return -(slopes + slopes.T) / 2


def _distant(rounds: Array) -> int:
    """Return how far apart rounds are taken to have independent noise."""
    return max(2, len(rounds) // 3)


def monte_carlo_error(unexplained: Array) -> float:
    """Return the standard error of the mean gradient, taking each chain's noise to be AR(1)."""
    lags = (1, _distant(unexplained))
    # Differences between rounds cancel each point's curvedness, and leave the chains' noise.
    near, far = (_largest_variance(unexplained[i:] - unexplained[:-i]) / 2 for i in lags)
    noise = max(near, far, 1e-300)
    memory = min(1 - near / noise, MOST_MEMORY)
    count = unexplained.shape[0] * unexplained.shape[1]
    return float(np.sqrt(noise * (1 + memory) / (1 - memory) / count))


def _steady_size(unexplained: Array) -> float:
    """Return the largest root mean square of what early and late rounds share: not noise."""
    lag = _distant(unexplained)
    early, late = unexplained[:lag], unexplained[max(lag, len(unexplained) - lag) :]
    return float(np.sqrt(max(np.mean(early.mean(axis=0) * late.mean(axis=0), axis=0).max(), 0)))
