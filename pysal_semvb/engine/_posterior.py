"""A posterior as weighted points for the hyperparameters, with Gaussian coefficients at each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from ..integrator._rule import Rule
from ..linalg._rows import batches
from ..linalg._threads import in_threads
from ..parameters._layout import Layout
from ..parameters._maps import Parameters
from ..record._posterior import Mixture
from ._quantiles import PointMarginals


@dataclass(frozen=True)
class NodePosterior:
    """The nodes' (m, parameters) `thetas` have q coefficients' means, with (m, q, q) `roots`.

    Between nodes the means and the logarithms of the sds are interpolated, and the correlations are
    the nearest node's. `hyperparameters` maps the rule's points to theta.
    """

    rule: Rule
    layout: Layout
    hyperparameters: Callable[[Array], Array]
    thetas: Array
    roots: Array

    def centres(self, points: Array, shares: Array) -> Array:
        """Return theta's means at some points, where `shares` interpolate the nodes."""
        thetas, layout = self.hyperparameters(points), self.layout
        for part in (each for each in layout.parts if each not in layout.hyperparameters):
            # Coefficients grow in step with a large one that they read, so their ratio is smooth.
            own, read = layout.places([part]), layout.places(part.reads)
            at_nodes, at_points = (
                np.sqrt(1 + np.vecdot(each[:, read], each[:, read]))[:, None]
                for each in (self.thetas, thetas)
            )
            thetas[:, own] = shares @ (self.thetas[:, own] / at_nodes) * at_points
        return thetas

    @cached_property
    def _sds(self) -> Array:
        return np.linalg.norm(self.roots, axis=2)

    def _stretches(self, shares: Array) -> tuple[Array, Array]:
        """Return each point's nearest node, and the coefficients' sds over those there."""
        nearest, towards = shares.argmax(axis=1), shares.copy()
        towards[np.arange(len(shares)), nearest] -= 1
        logs = towards @ np.log(self._sds)
        return nearest, np.exp(logs, out=logs)

    def draw_at(self, points: Array, shares: Array, rng: np.random.Generator) -> Array:
        """Return `centres`, with the coefficients drawn from their Gaussians."""
        thetas, (nearest, stretches) = self.centres(points, shares), self._stretches(shares)
        noise = rng.standard_normal(stretches.shape)
        for node in np.unique(nearest):
            noise[nearest == node] = noise[nearest == node] @ self.roots[node].T
        thetas[:, self.layout.coefficients] += stretches * noise
        return thetas

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        parts = batches(size, max(self.rule.size, self.layout.size), most=1024)
        return np.vstack(
            [self.draw_at(*self.rule.draw(part.stop - part.start, rng), rng) for part in parts]
        )

    @cached_property
    def _at_points(self) -> tuple[Mixture, Array]:
        points, shares = self.rule.points()
        (nearest, stretches), weights = self._stretches(shares), self.rule.weights
        stretches *= np.sqrt(weights)[:, None]
        spread = np.zeros(self.roots.shape[1:2] * 2)
        for node in np.unique(nearest):
            own = stretches[nearest == node]
            spread += own.T @ own * (self.roots[node] @ self.roots[node].T)
        within = np.zeros((self.layout.size, self.layout.size))
        within[np.ix_(self.layout.coefficients, self.layout.coefficients)] = spread
        return Mixture(weights, self.centres(points, shares), within), shares

    def mixture(self, layout: Layout) -> Mixture:
        return self._at_points[0]

    @cached_property
    def _known(self) -> dict[int, tuple[Parameters, list[PointMarginals]]]:
        """The marginals found so far, by the identity of the map that is kept with them."""
        return {}

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        if id(parameters) not in self._known:
            self._known[id(parameters)] = parameters, self._marginals(parameters)
        return np.hstack([each.quantiles(levels) for each in self._known[id(parameters)][1]])

    def _marginals(self, parameters: Parameters) -> list[PointMarginals]:
        (mixture, shares), linear = self._at_points, parameters.linear
        loadings, lam = linear.matrix[:, self.layout.coefficients], self.layout.lam(mixture.centres)

        def of(rows: slice) -> PointMarginals:
            values = mixture.centres @ linear.matrix[rows].T + linear.shift[rows]
            values += lam * parameters.shear[rows]
            varies = np.count_nonzero(loadings[rows], axis=1) > 0
            log_sds = np.log(np.linalg.norm(loadings[rows][varies] @ self.roots, axis=2))
            return PointMarginals(mixture.weights, values, varies, shares @ log_sds)

        return in_threads(of, batches(len(loadings), len(shares)))

    def __getstate__(self) -> dict[str, object]:
        """Leave out the caches, which are larger than the rest."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
