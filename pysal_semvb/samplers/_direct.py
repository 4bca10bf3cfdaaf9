"""Exact draws of the missing responses, where they are Gaussian given theta."""

import numpy as np

from .._types import Array
from ..model._outcome import Outcome
from ..model._parameters import to_lambda


def _lambda_and_sigma(outcome: Outcome, theta: Array) -> tuple[float, float]:
    return to_lambda(theta[outcome.k]), np.exp(theta[outcome.k + 1] / 2)


class Direct:
    """Independent draws from the exact conditional distribution under MAR (Algorithm 2)."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        outcome = self._outcome
        lam, sigma = _lambda_and_sigma(outcome, theta)
        shock = outcome.gather(lam, rng.normal(0, sigma, size=(outcome.n,)))
        return outcome.conditional_mean(theta, shock)
