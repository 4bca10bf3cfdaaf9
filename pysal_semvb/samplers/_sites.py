"""Terms on single units, as the Gibbs sampler sees them.

Given auxiliary weights omega, each missing unit's term is the Gaussian site
``exp(linear * y - strength * omega * y**2 / 2)``, where only `strength` and `linear` hold theta.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._types import Array
from ..model._model import Model
from ..model._selection import Selection
from ._polya_gamma import polya_gamma, polya_gamma_mean


class Sites(Protocol):
    """The missing units' terms, made Gaussian."""

    def strength(self, thetas: Array) -> tuple[Array, Array]:
        """Return the strength as a column, and its gradient in theta."""

    def draw(self, thetas: Array, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw omega given the missing responses, and return it with the linear coefficients."""

    def typical(self, theta: Array, y: Array) -> tuple[Array, Array]:
        """Return omega's mean, and the terms' own curvature in the same units."""


@dataclass(frozen=True)
class LogisticSites:
    """The selection model, through Pólya-Gamma weights (Polson, Scott and Windle 2013)."""

    selection: Selection
    rows: slice

    def strength(self, thetas: Array) -> tuple[Array, Array]:
        slope, gradient = self.selection.slope(thetas), np.zeros(thetas.shape)
        if self.selection.fixed is None:
            gradient[:, self.selection.layout.psi_y] = 2 * slope[:, 0]
        return slope**2, gradient

    def draw(self, thetas: Array, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        slope, logit = self.selection.slope(thetas), self.selection.logit(thetas, y, self.rows)
        omega = polya_gamma(logit, rng)
        logit -= slope * y
        return omega, slope * (self.selection.sign[self.rows] / 2 - omega * logit)

    def typical(self, theta: Array, y: Array) -> tuple[Array, Array]:
        logit = self.selection.logit(theta, y, self.rows)
        return polya_gamma_mean(logit), (1 - np.tanh(logit / 2) ** 2) / 4


class NoSites:
    """Stands in where no term bends the missing responses' density."""

    def strength(self, thetas: Array) -> tuple[Array, Array]:
        return np.zeros((len(thetas), 1)), np.zeros(thetas.shape)

    def draw(self, thetas: Array, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return np.zeros(y.shape), np.zeros(y.shape)

    def typical(self, theta: Array, y: Array) -> tuple[Array, Array]:
        return np.zeros(y.shape), np.zeros(y.shape)


def sites_of(model: Model) -> Sites:
    """Return the sites that stand for the model's terms."""
    if model.selection is None:
        return NoSites()
    return LogisticSites(model.selection, model.outcome.gaps.rows)
