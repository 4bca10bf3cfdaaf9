"""The one optimisation loop of the source paper's algorithms. It knows nothing of the model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ._factor_gaussian import FactorGaussian
from ._fit import Run

DECAY, FLOOR = 0.95, 1e-6  # ADADELTA's usual constants (Zeiler 2012).
# Iterates are summed in up to twice this many windows; the later half of them is averaged.
WINDOWS, FIRST_WINDOW = 8, 125


@dataclass(frozen=True)
class Optimum:
    """The averaged iterates, with the leading means and the ELBO's estimate at every iteration."""

    family: FactorGaussian
    means: Array
    elbo: Array
    converged: bool
    error: float


def optimise(
    log_density: Callable[[Array], tuple[float, Array]], size: int, watched: int, run: Run
) -> Optimum:
    """Fit a factor Gaussian to a roughly whitened density, by reparameterisation gradients.

    It stops when the first `watched` entries' means and log sd have a standard error below `tol`.
    """
    tol, max_iter = run.tuning.tol or 0.04, run.tuning.max_iter or 50_000
    family = FactorGaussian.standard(size, run.tuning.n_factors or 4)
    gradient_squares, step_squares = np.zeros((2, *family.rows.shape))
    means, elbo = [], []
    windows: list[Array] = []
    total, count, length = np.zeros(family.rows.shape), 0, FIRST_WINDOW
    for _ in range(max_iter):
        run.tick()
        noise = family.noise(run.rng)
        deviation = family.deviation(noise)
        value, gradient = log_density(family.mean + deviation)
        own_value, own_gradient = family.log_density(deviation)
        gradient = family.pull_back(noise, gradient - own_gradient)
        gradient_squares += (1 - DECAY) * (gradient**2 - gradient_squares)
        step = gradient * np.sqrt((step_squares + FLOOR) / (gradient_squares + FLOOR))
        step_squares += (1 - DECAY) * (step**2 - step_squares)
        family = FactorGaussian(family.rows + step)

        means.append(family.mean[:watched].copy())
        elbo.append(value - own_value)
        # Whole variances are summed in D's place: B's jitter averages away, but D allowed for it.
        total[0] += family.mean
        total[1] += family.variance
        total[2:] += family.rows[2:]
        count += 1
        if count == length:
            windows.append(total / count)
            total, count = np.zeros(family.rows.shape), 0
            if len(means) >= 2 * WINDOWS * FIRST_WINDOW and _error(windows, watched) < tol:
                break
            if len(windows) == 4 * WINDOWS:
                windows = [(a + b) / 2 for a, b in zip(windows[::2], windows[1::2], strict=True)]
                length *= 2
    error = _error(windows, watched) if len(windows) >= 2 * WINDOWS else np.inf
    rows = np.mean(windows[len(windows) // 2 :] or [total / count], axis=0)
    rows[1] = np.sqrt(np.maximum(rows[1] - (rows[2:] ** 2).sum(axis=0), 1e-12 * rows[1]))
    return Optimum(FactorGaussian(rows), np.array(means), np.array(elbo), error < tol, error)


def _error(windows: list[Array], watched: int) -> float:
    """Return the largest standard error of the averaged half, counting any drift across it."""
    later = np.array([window[:2, :watched] for window in windows[len(windows) // 2 :]])
    series = np.hstack([later[:, 0] / np.sqrt(later[:, 1].mean(axis=0)), np.log(later[:, 1]) / 2])
    # Neighbouring windows are correlated, so the error is taken from four long stretches.
    stretches = np.array([part.mean(axis=0) for part in np.array_split(series, 4)])
    return float(stretches.std(axis=0, ddof=1).max() / 2)
