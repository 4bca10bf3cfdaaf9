"""The one optimisation loop of the source paper's algorithms. It knows nothing of the model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...record._fit import Run
from ._factor_gaussian import FactorGaussian

DECAY, FLOOR = 0.95, 1e-6  # ADADELTA's usual constants (Zeiler 2012).
# Iterates are summed in windows, which merge in pairs when there are twice this many.
WINDOWS, FIRST_WINDOW = 16, 125


@dataclass(frozen=True)
class Optimum:
    """The averaged iterates, the watched entries' covariance, and means and ELBO by iteration."""

    family: FactorGaussian
    covariance: Array
    means: Array
    elbo: Array
    converged: bool
    error: float


def optimise(
    log_density: Callable[[Array], tuple[float, Array]],
    size: int,
    watched: int,
    run: Run,
    *,
    default_tol: float,
    burn_in: float,
) -> Optimum:
    """Fit a factor Gaussian to a roughly whitened density, by reparameterisation gradients.

    Iterates are averaged, less the first share `burn_in` of them. The loop stops when the averaged
    means and covariances of the first `watched` entries have a standard error below the tolerance.
    """
    tol, max_iter = run.tuning.tol or default_tol, run.tuning.max_iter or 100_000
    family = FactorGaussian.standard(size, run.tuning.n_factors or 4)
    gradient_squares, step_squares = np.zeros((2, *family.rows.shape))
    means, elbo = [], []
    averages = Averages(watched, burn_in)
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
        if averages.add(family, gradient[0]) and averages.error() < tol:
            break
    error = averages.error()
    return Optimum(*averages.result(), np.array(means), np.array(elbo), error < tol, error)


class Averages:
    """Averages of the iterates over windows of equal length, in memory that does not grow."""

    def __init__(self, watched: int, burn_in: float) -> None:
        self._watched, self._burn_in = watched, burn_in
        self._windows: list[dict[str, Array]] = []
        self._length, self._count = FIRST_WINDOW, 0
        self._sums: dict[str, Array] = {}

    def add(self, family: FactorGaussian, gradient: Array) -> bool:
        """Count an iterate and its mean's gradient, and tell whether they closed a window."""
        terms = {
            "rows": family.rows,
            "variance": family.variance,
            "mean": family.mean[: self._watched],
            "covariance": family.covariance(self._watched),
            "noise": gradient[: self._watched] ** 2,
        }
        self._sums = {name: self._sums.get(name, 0) + term for name, term in terms.items()}
        self._count += 1
        if self._count < self._length:
            return False
        self._windows.append(self._open_window())
        self._sums, self._count = {}, 0
        if len(self._windows) == 2 * WINDOWS:
            self._windows = [_mean(self._windows[i : i + 2]) for i in range(0, 2 * WINDOWS, 2)]
            self._length *= 2
        return True

    def _open_window(self) -> dict[str, Array]:
        return {name: total / self._count for name, total in self._sums.items()}

    def _kept(self) -> list[dict[str, Array]]:
        return self._windows[int(self._burn_in * len(self._windows)) :] or [self._open_window()]

    def result(self) -> tuple[FactorGaussian, Array]:
        """Return the averaged distribution, and the averaged covariance of the watched entries."""
        mean = _mean(self._kept())
        # B's jitter averages away, but D had allowed for it, so D follows from the whole variance.
        rest = mean["variance"] - (mean["rows"][2:] ** 2).sum(axis=0)
        mean["rows"][1] = np.sqrt(np.maximum(rest, 1e-12 * mean["variance"]))
        return FactorGaussian(mean["rows"]), mean["covariance"]

    def error(self) -> float:
        """Return the largest standard error, in standard deviations, counting any drift."""
        if len(self._windows) < WINDOWS:
            return np.inf
        kept = self._kept()
        sd = np.sqrt(np.mean([np.diag(window["covariance"]) for window in kept], axis=0))
        series = [
            np.r_[each["mean"] / sd, (each["covariance"] / np.outer(sd, 2 * sd)).ravel()]
            for each in kept
        ]
        stretches = np.array([part.mean(axis=0) for part in np.array_split(np.array(series), 4)])
        # Noisy gradients shorten ADADELTA's steps, so steady iterates alone prove little.
        squares = np.mean([window["noise"] for window in kept], axis=0)
        noise = sd * np.sqrt(squares / (len(kept) * self._length))
        return float(max(stretches.std(axis=0, ddof=1).max() / 2, noise.max()))


def _mean(windows: list[dict[str, Array]]) -> dict[str, Array]:
    return {name: np.mean([window[name] for window in windows], axis=0) for name in windows[0]}
