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

    def ranges(self, thetas: Array, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a level under each term at `y`, and return the range in which it stays above it."""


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
        omega = polya_gamma(logit, rng) * np.abs(self.selection.sign[self.rows])
        logit -= slope * y
        return omega, slope * (self.selection.sign[self.rows] / 2 - omega * logit)

    def typical(self, theta: Array, y: Array) -> tuple[Array, Array]:
        logit, counts = (
            self.selection.logit(theta, y, self.rows),
            np.abs(self.selection.sign[self.rows]),
        )
        return counts * polya_gamma_mean(logit), counts * (1 - np.tanh(logit / 2) ** 2) / 4

    def ranges(self, thetas: Array, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        sign = self.selection.sign[self.rows]
        margin = sign * self.selection.logit(thetas, y, self.rows)
        share = rng.random(y.shape)
        rise = sign * self.selection.slope(thetas)
        with np.errstate(divide="ignore", over="ignore"):  # An infinite range is a valid one.
            # How far the margin may fall before its probability is down to this share.
            room = np.logaddexp(0, margin + np.log1p(-share)) - np.log(share)
            room /= np.abs(rise)
        return np.where(rise > 0, y - room, -np.inf), np.where(rise < 0, y + room, np.inf)


class NoSites:
    """Stands in where no term bends the missing responses' density."""

    def strength(self, thetas: Array) -> tuple[Array, Array]:
        return np.zeros((len(thetas), 1)), np.zeros(thetas.shape)

    def draw(self, thetas: Array, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return np.zeros(y.shape), np.zeros(y.shape)

    def typical(self, theta: Array, y: Array) -> tuple[Array, Array]:
        return np.zeros(y.shape), np.zeros(y.shape)

    def ranges(self, thetas: Array, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return np.full(y.shape, -np.inf), np.full(y.shape, np.inf)


def sites_of(model: Model) -> Sites:
    """Return the sites that stand for the model's terms."""
    if model.selection is None:
        return NoSites()
    return LogisticSites(model.selection, model.outcome.gaps.rows)
