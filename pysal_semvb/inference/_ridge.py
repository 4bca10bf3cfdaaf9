"""A posterior with a free-form density for one parameter, and a Gaussian for the rest given it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtri

from .._types import Array
from ..model._layout import Layout
from ..model._parameters import Parameters
from ._posterior import Gaussian, Mixture, quantiles_of_pieces

# For expectations, the cells between each two of these probits merge into one Gaussian slab.
SLAB_PROBITS = np.linspace(-4.5, 4.5, 61)
# Many slabs share the work, so each needs few nodes.
SLAB_HERMITE_NODES = 7
NO_MASS = 1e-12


@dataclass(frozen=True)
class Ridge:
    """Entry `place` of theta has a density that is constant between `edges`, with these `weights`.

    At each of the `knots` the other entries are Gaussian, with a row of `means` and a Cholesky
    factor in `roots`. Between knots the mean follows a spline, and the factor a straight line.
    """

    place: int
    edges: Array
    weights: Array
    knots: Array
    means: Array
    roots: Array

    @cached_property
    def _mean_at(self) -> CubicSpline:
        return CubicSpline(self.knots, self.means)

    def _between(self, values: Array) -> tuple[Array, Array]:
        """Return the knot to the left of each value, and the share of the way to the next."""
        position = np.interp(values, self.knots, np.arange(len(self.knots)))
        left = np.minimum(position.astype(int), len(self.knots) - 2)
        return left, position - left

    def along(self, levels: Array) -> Array:
        """Return quantiles of the free-form entry."""
        return np.interp(levels, np.r_[0, self.weights.cumsum()], self.edges)

    def given(self, values: Array, scores: Array) -> Array:
        """Return theta for values of the free-form entry, and normal scores for the others."""
        rest, (left, share) = self._mean_at(values), self._between(values)
        for knot in np.unique(left):
            rows = left == knot
            near, far = scores[rows] @ self.roots[knot : knot + 2].mT
            rest[rows] += near + share[rows, None] * (far - near)
        return np.insert(rest, self.place, values, axis=1)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        scores = rng.standard_normal((size, self.means.shape[1]))
        return self.given(self.along(rng.random(size)), scores)

    def spread_over(self, scores: Array) -> Array:
        """Return points that stand for the whole posterior, from scores in +/- pairs."""
        pairs = len(scores) // 2
        levels = (2 * np.arange(pairs) + np.array([[0.5], [1.5]])).ravel() / len(scores)
        return self.given(self.along(levels), scores)

    def _slabs(self) -> Iterator[tuple[float, Gaussian]]:
        """Yield the weights and components of a mixture of Gaussians that stands for this."""
        centres = (self.edges[:-1] + self.edges[1:]) / 2
        probits = ndtri(np.clip(self.weights.cumsum() - self.weights / 2, 0, 1))
        # A slab must not span a valley, or the spline would not be straight within it.
        slab = np.searchsorted(SLAB_PROBITS, probits) + self._between(centres)[0]
        for each in np.unique(slab[self.weights > NO_MASS]):
            cells = slab == each
            weights = self.weights[cells] / self.weights[cells].sum()
            value = weights @ centres[cells]
            variance = weights @ ((centres - value) ** 2 + np.diff(self.edges) ** 2 / 12)[cells]
            knot, share = self._between(value)
            root = (1 - share) * self.roots[knot] + share * self.roots[knot + 1]
            tangent = np.insert(self._mean_at(value, 1), self.place, 1) * np.sqrt(variance)
            root = np.column_stack([np.insert(root, self.place, 0, axis=0), tangent])
            mean = np.insert(self._mean_at(value), self.place, value)
            yield self.weights[cells].sum(), Gaussian(mean, root)

    def mixture(self, layout: Layout) -> Mixture:
        weights, centres, within = [], [], np.zeros((layout.size, layout.size))
        for weight, slab in self._slabs():
            part = slab.mixture(layout, SLAB_HERMITE_NODES)
            weights.append(weight * part.weights)
            centres.append(part.centres)
            within += weight * part.within
        total = np.sum(weights)
        return Mixture(np.concatenate(weights) / total, np.vstack(centres), within / total)

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        shares, slabs = zip(*self._slabs(), strict=True)
        weights, means, sds = zip(*(slab.pieces(parameters) for slab in slabs), strict=True)
        mass = (np.array(shares)[:, None] * weights).ravel()
        kept = mass > NO_MASS
        return quantiles_of_pieces(
            parameters,
            mass[kept] / mass.sum(),
            np.vstack(means)[kept],
            np.vstack(sds)[kept],
            levels,
        )
