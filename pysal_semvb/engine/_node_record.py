"""The record of the engine's fit, and all that follows from it: marginals, totals and draws."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._types import Array
from ..likelihoods._marginals import NodeMarginals
from ..likelihoods._steps import Neighbours
from ..likelihoods._tilted import Tilted
from ..linalg._rows import batches
from ..model._model import Model
from ..record._fit import Imputation, TakeDraws
from ._coefficients import given
from ._draws import corrected, deviations
from ._gaussian import Approximation
from ._latent import LatentModel
from ._posterior import NodePosterior
from ._propagation import FixedPoint, NodeValues, propagate
from ._term_values import mixed_terms, shared_moments


@dataclass(frozen=True)
class NodeRecord:
    """A `posterior`, and for each of its m nodes the sites and some means.

    Those are the (m, shared) `shared` values, the (m, unknown) `y`, and the `noise` of any rows
    that have some.
    """

    follows_model: ClassVar[bool] = True
    posterior: NodePosterior
    sites: list[Array]
    shared: Array
    y: Array
    noise: Array

    def _approximation(self, latent: LatentModel, node: int) -> Approximation:
        theta, root = self.posterior.thetas[node], self.posterior.roots[node]
        return Approximation(latent, theta, given(theta[latent.layout.coefficients], root))

    def tilted(self, model: Model, nodes: Array) -> list[Tilted]:
        """Return the rows' distributions at some nodes again, as they are too large to keep."""
        latent = LatentModel(model)

        def work(node: int) -> Tilted:
            approximation = self._approximation(latent, node)
            return _values(propagate(approximation, self.sites[node], keep_values=True)).tilted

        return latent.map(work, nodes.tolist())

    def marginals(self, model: Model) -> NodeMarginals:
        """Return them mixed over the nodes that have weight."""
        weights = self.posterior.rule.node_weights
        tilted = self.tilted(model, np.flatnonzero(weights))
        return model.family.marginals(model.scale, tilted, weights[weights > 0])

    def variance_of_sum(self, model: Model, counted: Array) -> float:
        """Return the variance of the leading responses' sum, each times its entry of `counted`."""
        latent = LatentModel(model)
        counted = np.pad(counted, (0, model.n_unknown - len(counted)))

        def within(node: int) -> float:
            approximation = self._approximation(latent, node)
            with approximation.gaussian(self.sites[node]) as gaussian:
                passed = counted * gaussian.factors.passed
                through_z = counted @ approximation.response_design(gaussian.factors)
                variance = through_z @ gaussian.factor.solve(through_z)
            spread = counted @ approximation.responses(gaussian)[:, :-1]
            noise = counted * passed @ approximation.noise[: len(counted)]
            return float(variance + spread @ spread + noise)

        rule = self.posterior.rule
        nodes, means = np.flatnonzero(rule.node_weights), rule.points()[1] @ (self.y @ counted)
        between = np.cov(means, aweights=rule.weights, ddof=0)
        return float(rule.node_weights[nodes] @ latent.map(within, nodes.tolist()) + between)

    def stream(
        self,
        model: Model,
        size: int,
        rng: np.random.Generator,
        take: TakeDraws,
        with_data: bool = True,
        gaps_only: bool = False,
    ) -> None:
        """Hand joint draws to `take` a few at a time, with their numbers, from several threads.

        Each is of theta, and then of the rest from the nearest node's Gaussian, moved to theta's
        means. Exact steps then put the responses within their bounds, and give them their skew. So
        a whole node's draws share one factor. For the sake of the `gaps_only`, the other rows'
        signals can stay Gaussian.
        """
        latent = LatentModel(model)
        free = model.n_gaps if gaps_only else model.n_unknown
        neighbours = Neighbours(latent.precision, model.field.n_shared, model.n_unknown, free)
        points, shares = self.posterior.rule.draw(size, rng)
        thetas, nearest = self.posterior.centres(points, shares), shares.argmax(axis=1)
        seeds = rng.integers(2**63, size=len(self.sites))

        def work(node: int) -> None:
            approximation = self._approximation(latent, node)
            members, own = np.flatnonzero(nearest == node), np.random.default_rng(seeds[node])
            with approximation.gaussian(self.sites[node]) as gaussian:
                responses, information = (
                    approximation.responses(gaussian),
                    gaussian.factors.precision,
                )
                for rows in (members[each] for each in batches(len(members), model.n)):
                    moves, *found = deviations(approximation, gaussian, responses, len(rows), own)
                    thetas[rows[:, None], latent.layout.coefficients] += moves
                    z, y = self._around_means(shares[rows], *found)
                    # Each draw has a precision of its own, so fewer take their steps together.
                    for some in batches(len(rows), max(neighbours.n_entries, model.n)):
                        state = thetas[rows[some]], z[some], y[some], own, with_data
                        take(rows[some], corrected(latent, neighbours, information, *state))

        latent.map(work, np.unique(nearest).tolist())

    def _around_means(
        self, shares: Array, shared: Array, signal: Array, y: Array
    ) -> tuple[Array, Array]:
        """Add the interpolated means. Return the shared values with the signals, and y."""
        mean = shares @ self.y
        signal[:, : mean.shape[1]] += mean
        signal[:, : self.noise.shape[1]] -= shares @ self.noise
        return np.hstack([shared + shares @ self.shared, signal]), y + mean


def impute_at(
    model: Model, posterior: NodePosterior, nodes: list[FixedPoint], level: float
) -> Imputation:
    """Return the imputations, given EP's fixed point at each of the posterior's nodes."""
    weights, levels = posterior.rule.node_weights, np.array([1 - level, 1 + level]) / 2
    used, weights, values = np.flatnonzero(weights), weights[weights > 0], [*map(_values, nodes)]
    shared = np.array([each.shared.means for each in values])
    y = np.array([each.tilted.table[0] for each in values])
    noise = np.array([each.tilted.noise for each in values])
    record = NodeRecord(posterior, [node.sites for node in nodes], shared, y, noise)

    # Results are on the scale at the estimates.
    model = model.at(posterior.mixture(model.layout).at_means(model.layout))
    marginals = model.family.marginals(model.scale, [values[j].tilted for j in used], weights)
    imputed, smoothed = marginals.summaries(levels)
    moments = [shared_moments(model, nodes[j].theta, nodes[j].root, values[j].shared) for j in used]
    terms = mixed_terms(model, np.array(moments), shared[used], weights, levels)
    settled = all(nodes[j].settled for j in used)
    misses = np.tensordot(weights, [values[j].tilted.of_sums for j in used], 1)
    return Imputation(imputed, record, smoothed, terms, record.marginals, settled, misses)


def _values(node: FixedPoint) -> NodeValues:
    assert node.values is not None
    return node.values
