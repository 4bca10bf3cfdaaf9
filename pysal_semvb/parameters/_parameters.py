"""The map from theta, the unbounded vector that every algorithm works on, to users' units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ._layout import Layout
from ._links import lambda_slope


@dataclass(frozen=True)
class Affine:
    """The map ``theta -> matrix @ theta + shift``."""

    matrix: Array
    shift: Array

    @classmethod
    def beside(cls, maps: Sequence["Affine"]) -> "Affine":
        """Return the map that applies each of `maps` to its own run of entries."""
        shift = np.concatenate([each.shift for each in maps])
        return cls(block_diag(*(each.matrix for each in maps)), shift)

    @classmethod
    def shifting(cls, shift: float) -> "Affine":
        """Return the map that adds `shift` to one entry."""
        return cls(np.eye(1), np.array([shift]))

    def __call__(self, theta: Array) -> Array:
        """Map one vector, or each row of a stack."""
        return theta @ self.matrix.T + self.shift

    def with_last_fixed(self, value: float) -> "Affine":
        """Return the map of the other entries when the last is held at `value`."""
        return Affine(self.matrix[:, :-1], self.shift + value * self.matrix[:, -1])


@dataclass(frozen=True)
class Parameters:
    """Theta's meaning: an affine map, plus lambda times `shear`, and then each part's link."""

    layout: Layout
    linear: Affine
    shear: Array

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
        for name, part in self.layout.parts.items():
            if part.link is not None:
                place = self.layout.places[name]
                values[..., place] = part.link(values[..., place])
        return values

    def jacobian(self, theta: Array) -> Array:
        """Return the derivative of `natural` at one theta."""
        values, matrix = self.unlinked(theta), self.tangent(theta).linear.matrix
        for name, part in self.layout.parts.items():
            if part.link is not None:
                place = self.layout.places[name]
                matrix[place] *= part.link.slope(values[place])[:, None]
        return matrix

    def natural(self, theta: Array) -> Array:
        """Return the parameters in the users' units."""
        return self.link(self.unlinked(theta))
