"""Theta is the unbounded vector that every algorithm works on. Here are its meaning and prior."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ._layout import Layout
from ._links import lambda_slope
from ._parameter import Affine, Parameter


@dataclass(frozen=True)
class Parameters:
    """Theta's meaning: an affine map, plus lambda times `shear`, and then each part's link."""

    layout: Layout
    linear: Affine
    shear: Array

    @classmethod
    def of(cls, layout: Layout) -> "Parameters":
        """Join the maps of a layout's parts."""
        return cls(layout, _joined(layout, lambda part: part.natural), _shears(layout)[0])

    def unlinked(self, theta: Array) -> Array:
        """Return the parameters on the users' scale, but before the links."""
        return self.linear(theta) + self.layout.lam(theta) * self.shear

    def shear_slope(self, t: Array | float) -> Array:
        """Return the sheared part's derivative in t, with the parameters on a new last axis."""
        return np.multiply.outer(lambda_slope(t), self.shear)

    def tangent(self, theta: Array) -> "Parameters":
        """Return the map without a shear that agrees with this one to first order at `theta`."""
        matrix = self.linear.matrix.copy()
        matrix[:, self.layout.t] += self.shear_slope(theta[self.layout.t])
        shift = self.unlinked(theta) - matrix @ theta
        return Parameters(self.layout, Affine(matrix, shift), 0 * self.shear)

    def combined(self, matrix: Array) -> "Parameters":
        """Return the map to ``matrix @ parameters``, which must leave the linked ones alone."""
        linear = Affine(matrix @ self.linear.matrix, matrix @ self.linear.shift)
        return Parameters(self.layout, linear, matrix @ self.shear)

    def link(self, values: Array) -> Array:
        """Apply the links, which are increasing and so carry quantiles over."""
        values = values.copy()
        for part in self.layout.hyperparameters:
            rows = self.layout.rows(part)
            values[..., rows] = part.link(values[..., rows])
        return values

    def jacobian(self, theta: Array) -> Array:
        """Return the derivative of `natural` at one theta."""
        values, matrix = self.unlinked(theta), self.tangent(theta).linear.matrix
        for part in self.layout.hyperparameters:
            rows = self.layout.rows(part)
            matrix[rows] *= part.link.slope(values[rows])[:, None]
        return matrix

    def natural(self, theta: Array) -> Array:
        """Return the parameters in the users' units."""
        return self.link(self.unlinked(theta))


class Prior:
    """The prior density of theta. Each row of `scores` is standard normal, or is zero."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._shear = layout, _shears(layout)[1]
        self.scores = _joined(layout, lambda part: part.scores)
        self._not_normal = [each for each in layout.hyperparameters if np.isinf(each.prior.sd)]
        used = np.flatnonzero(self.scores.matrix.any(axis=1))
        square = self.scores.matrix[np.ix_(used, layout.estimated.searchsorted(used))]
        self._log_scale = np.linalg.slogdet(square)[1]
        self._log_scale -= len(used) * np.log(2 * np.pi) / 2

    def scores_at(self, theta: Array) -> Array:
        """Return `scores`, with the part of the coefficients' that follows lambda."""
        return self.scores(theta) + self._layout.lam(theta) * self._shear

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Return the log density and its gradient, for one theta or a stack."""
        layout, scores = self._layout, self.scores_at(theta)
        value = self._log_scale - np.vecdot(scores, scores) / 2
        gradient = -scores @ self.scores.matrix
        gradient[..., layout.t] -= scores @ self._shear * lambda_slope(theta[..., layout.t])
        for each in self._not_normal:
            value = value + each.add_log_prior(layout.read(theta), layout.read(gradient))
        return value, gradient


def _joined(layout: Layout, map_of: Callable[[Parameter], Affine]) -> Affine:
    matrix = np.zeros((len(layout.names), layout.size))
    for part in layout.parts:
        matrix[layout.rows(part), layout.places([part, *part.reads])] = map_of(part).matrix
    return Affine(matrix, np.concatenate([map_of(part).shift for part in layout.parts]))


def _shears(layout: Layout) -> Array:
    return np.hstack([np.broadcast_to(part.shears, (2, len(part.names))) for part in layout.parts])
