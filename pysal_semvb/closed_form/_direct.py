"""Exact draws of the missing responses, where they are Gaussian given theta."""

import numpy as np

from .._types import Array
from ..model._outcome import Outcome

# The last step of a solution moves the errors by less than this many of their sd.
SOLVED = 1e-3


class Direct:
    """Independent draws from the conditional distribution under MAR (the paper's Algorithm 2)."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return one draw."""
        outcome, layout = self._outcome, self._outcome.layout
        errors = rng.normal(0, layout.sigma(theta).item(), size=(outcome.n,))
        return outcome.conditional_mean(theta, outcome.gaps.gather(layout.lam(theta), errors))

    def draw_many(self, thetas: Array, rng: np.random.Generator) -> Array:
        """Return a draw for each row. They are as exact, but share one factorisation.

        The factor at their mean lambda preconditions conjugate gradients, which take the fewer
        steps the closer their values of lambda lie.
        """
        outcome, gaps = self._outcome, self._outcome.gaps
        lams, sigmas = outcome.layout.lam(thetas), outcome.layout.sigma(thetas)
        shocks = sigmas * rng.standard_normal((len(thetas), outcome.n))
        residual = gaps.gather(lams, shocks - outcome.errors(thetas, 0.0)[0])
        draws, direction, last = 0 * residual, 0 * residual, np.ones(lams.shape)
        with gaps.factorised(float(lams.mean())) as factor:
            while True:
                step = factor.solve(residual)
                size = np.vecdot(residual, step)[:, None] + np.finfo(float).tiny
                if not (size > (SOLVED * sigmas) ** 2 * gaps.size).any():
                    return np.asarray(draws + step)
                direction, last = step + size / last * direction, size
                spread = gaps.spread(lams, direction)
                length = size / (np.vecdot(spread, spread)[:, None] + np.finfo(float).tiny)
                draws += length * direction
                residual -= length * gaps.gather(lams, spread)
