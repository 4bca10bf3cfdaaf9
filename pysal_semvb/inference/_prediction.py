"""Carries a fitted posterior to a model with more units, and imputes there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from ..model._layout import Layout
from ..model._links import EDGE, from_lambda, to_lambda
from ..model._model import Model
from ..model._parameters import Parameters
from ._fit import Completer, Imputation, Run
from ._imputation import DirectCompleter, impute_directly
from ._posterior import Gaussian, Mixture, Posterior
from ._smoothing import NoisyCompleter, smooth
from ._sweep_moments import GibbsCompleter

# Chains that stand for the posterior: this many values in all, within limits.
AFFORDABLE_VALUES, FEWEST_CHAINS, MOST_CHAINS = 2e5, 32, 400
# Sweeps from a draw under MAR, beyond those that the fit's own chains take from their means.
BURN_IN = 8
# For a fit that had no Gibbs chains to say how long they remember.
UNTUNED_BURN_IN = 30
# With more of the posterior beyond the new weights' bound, cutting it off would show.
MOST_BEYOND_BOUND = 1e-3


@dataclass(frozen=True)
class Carried:
    """A posterior in another model's theta, in which the users' parameters are the same.

    `stretch` is the new weights' spectral radius over the old ones'.
    """

    posterior: Posterior
    old: Parameters
    new: Parameters
    stretch: float

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.new.linear.matrix[: self.new.layout.size])

    def _with_new_t(self, values: Array) -> Array:
        if self.stretch != 1:
            t = self.new.layout.t
            values[..., t] = from_lambda(to_lambda(values[..., t]) * self.stretch)
        return values

    def place(self, thetas: Array) -> Array:
        """Return the new model's theta for each of the old one's."""
        new, values = self.new, self._with_new_t(self.old.unlinked(thetas))
        values -= new.linear.shift + new.layout.lam(values) * new.shear
        return values[..., : new.layout.size] @ self._inverse.T

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.place(self.posterior.draw(size, rng))

    def mixture(self, layout: Layout) -> Mixture:
        own, matrix = (
            self.posterior.mixture(layout),
            self._inverse @ self.old.linear.matrix[: layout.size],
        )
        return Mixture(own.weights, self.place(own.centres), matrix @ own.within @ matrix.T)

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        return self._with_new_t(self.posterior.quantiles(self.old, levels))


def carry(posterior: Posterior, old: Parameters, radius: float, model: Model) -> Carried:
    """Return the posterior, which was fitted under weights of this radius, in the model's theta."""
    stretch = model.radius / radius
    if stretch > 1:
        tails = np.array([MOST_BEYOND_BOUND, 1 - MOST_BEYOND_BOUND])
        farthest = np.abs(to_lambda(posterior.quantiles(old, tails)[:, old.layout.t])).max()
        if farthest * stretch > EDGE:
            raise ValueError(
                f"These weights allow {model.kind.parameter} up to {1 / model.radius:.4g}, but the "
                f"fit has it as far out as {farthest / radius:.4g}. Row-standardise both weights, "
                "or refit on this w with the new units as rows whose response is NaN."
            )
    return Carried(posterior, old, model.parameters, stretch)


def impute_under(model: Model, posterior: Posterior, fitted: Completer, run: Run) -> Imputation:
    """Impute every gap without refitting. `fitted` is how the fit drew its own gaps."""
    if model.gaps_integrate_out:
        return (impute_directly if model.noise is None else smooth)(model, posterior, run)
    start = (DirectCompleter if model.noise is None else NoisyCompleter)(posterior).draw(
        model, 1, run.rng
    )[0]
    burn_in, reflections = UNTUNED_BURN_IN, 0
    if isinstance(fitted, GibbsCompleter):
        burn_in, reflections = fitted.burn_in + BURN_IN, fitted.reflections
    completer = GibbsCompleter(posterior, start, burn_in, reflections)
    return completer.impute(model, posterior, _matched_draws(model, posterior, run.rng), run)


def _matched_draws(model: Model, posterior: Posterior, rng: np.random.Generator) -> Array:
    """Return draws that are moved a little, to have exactly the posterior's mean and covariance."""
    count = int(np.clip(AFFORDABLE_VALUES / model.outcome.n, FEWEST_CHAINS, MOST_CHAINS))
    target = Gaussian.of(*posterior.mixture(model.layout).moments())
    draws = posterior.draw(max(count, 2 * model.layout.size), rng)
    scores = np.linalg.solve(target.root, (draws - draws.mean(axis=0)).T).T
    left, _, right = np.linalg.svd(scores, full_matrices=False)
    return target.place(left @ right * np.sqrt(len(scores)))
