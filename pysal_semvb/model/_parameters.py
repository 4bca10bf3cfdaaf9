"""The map from theta, the unbounded vector that every algorithm works on, to users' units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ._layout import Layout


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
    """Theta's meaning: an affine map to the users' scale, then each part's link."""

    layout: Layout
    linear: Affine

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
        values, matrix = self.linear(theta), self.linear.matrix.copy()
        for name, part in self.layout.parts.items():
            if part.link is not None:
                place = self.layout.places[name]
                matrix[place] *= part.link.slope(values[place])[:, None]
        return matrix

    def natural(self, theta: Array) -> Array:
        """Return the parameters in the users' units."""
        return self.link(self.linear(theta))
