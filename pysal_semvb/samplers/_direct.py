"""Exact draws of the missing responses, where they are Gaussian given theta."""

import numpy as np

from .._types import Array
from ..model._outcome import Outcome


class Direct:
    """Independent draws from the conditional distribution under MAR (the paper's Algorithm 2)."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return one draw."""
        outcome, layout = self._outcome, self._outcome.layout
        errors = rng.normal(0, layout.sigma(theta).item(), size=(outcome.n,))
        return outcome.conditional_mean(theta, outcome.gaps.gather(layout.lam(theta), errors))
