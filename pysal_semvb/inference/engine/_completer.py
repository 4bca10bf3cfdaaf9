"""All that follows for the gaps from a posterior's nodes: marginals, totals and joint draws."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...linalg._rows import batches
from ...model._model import Model
from ...samplers._unit_steps import Terms, UnitSteps
from .._fit import Imputation, Summary
from ._coefficients import given
from ._gaussian import Approximation, Gaussian
from ._latent import LatentModel
from ._marginals import of_field, of_gaps
from ._posterior import NodePosterior
from ._propagation import FixedPoint, propagate
from ._tilted import Tilted

# Exact sweeps after a draw from EP's Gaussian, and the reflections in each.
SWEEPS, REFLECTIONS = 3, 2


@dataclass(frozen=True)
class NodeCompleter:
    """Each node's sites, and the (m, size) means of z and (m, gaps) means of y there."""

    posterior: NodePosterior
    sites: list[Array]
    z: Array
    y: Array

    def _approximation(self, latent: LatentModel, node: int) -> Approximation:
        theta, root = self.posterior.thetas[node], self.posterior.roots[node]
        return Approximation(latent, theta, given(theta[latent.layout.coefficients], root))

    def tilted(self, model: Model, nodes: Array) -> list[Tilted]:
        """Return the units' distributions at some nodes again, as they are too large to keep."""
        latent = LatentModel(model)

        def work(node: int) -> Tilted:
            approximation = self._approximation(latent, node)
            return _tilted(propagate(approximation, self.sites[node], tilts=True))

        return latent.map(work, nodes.tolist())

    def quantiles(self, model: Model, levels: Array) -> Array:
        """Return the gaps' (levels, gaps) quantiles."""
        weights = self.posterior.rule.node_weights
        tilted = self.tilted(model, np.flatnonzero(weights))
        return of_gaps(model.box, tilted, weights[weights > 0], levels).quantiles

    def variance_of_sum(self, model: Model, counted: Array) -> float:
        """Return the variance of the gaps' sum, each times its entry of `counted`."""
        latent = LatentModel(model)

        def within(node: int) -> float:
            approximation = self._approximation(latent, node)
            with approximation.gaussian(self.sites[node]) as gaussian:
                through_z = np.zeros(latent.size)
                through_z[: len(counted)] = passed = counted * gaussian.factors.passed
                variance = gaussian.variance * through_z @ gaussian.factor.solve(through_z)
            spread = counted @ approximation.responses(gaussian)[:, :-1]
            noise = counted * passed @ approximation.noise[: len(counted)]
            return float(variance + spread @ spread + noise)

        rule = self.posterior.rule
        nodes, means = np.flatnonzero(rule.node_weights), rule.points()[1] @ (self.y @ counted)
        between = np.cov(means, aweights=rule.weights, ddof=0)
        return float(rule.node_weights[nodes] @ latent.map(within, nodes.tolist()) + between)

    def draw(self, model: Model, size: int, rng: np.random.Generator) -> Array:
        """Draw theta, then the gaps from the nearest node's Gaussian, moved to theta's means.

        Exact steps then put them within their bounds, and give them their skew. So a whole node's
        draws share one factor.
        """
        latent, steps = LatentModel(model), UnitSteps(model.outcome.gaps)
        points, shares = self.posterior.rule.draw(size, rng)
        thetas, nearest = self.posterior.centres(points, shares), shares.argmax(axis=1)
        drawn, seeds = np.empty((size, latent.n_gaps)), rng.integers(2**63, size=len(self.sites))

        def work(node: int) -> None:
            approximation = self._approximation(latent, node)
            members, own = np.flatnonzero(nearest == node), np.random.default_rng(seeds[node])
            with approximation.gaussian(self.sites[node]) as gaussian:
                responses = approximation.responses(gaussian)
                for rows in (members[part] for part in batches(len(members), model.outcome.n)):
                    moves, z, y = _deviations(approximation, gaussian, responses, len(rows), own)
                    thetas[rows[:, None], latent.layout.coefficients] += moves
                    z += shares[rows] @ self.z
                    y += shares[rows] @ self.y
                    drawn[rows] = _corrected(latent, steps, thetas[rows], z, y, own)

        latent.map(work, np.unique(nearest).tolist())
        return drawn


def _deviations(
    approximation: Approximation,
    gaussian: Gaussian,
    responses: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Return `count` rows of the coefficients, z and y, each less its mean."""
    scores, passed = rng.standard_normal((count, responses.shape[1] - 1)), gaussian.factors.passed
    own = gaussian.factor.correlate(rng.standard_normal((len(gaussian.z), count)))
    own = np.sqrt(gaussian.variance) * np.ascontiguousarray(own.T)
    y = scores @ responses[:, :-1].T + passed * own[:, : len(passed)]
    y += np.sqrt(passed * approximation.noise[: len(passed)]) * rng.standard_normal(y.shape)
    return scores @ gaussian.coefficients[:-1, :-1].T, own + scores @ gaussian.z[:, :-1].T, y


def _corrected(
    latent: LatentModel,
    steps: UnitSteps,
    thetas: Array,
    z: Array,
    y: Array,
    rng: np.random.Generator,
) -> Array:
    """Return the gaps' responses after exact steps, with a row for each theta."""
    model, layout, gaps = latent.model, latent.layout, slice(latent.n_gaps)
    box, selection, lams = model.box, model.selection, layout.lam(thetas)
    whole = model.outcome.complete(0.0, (len(thetas),))
    whole[:, : latent.size] += z
    errors = model.outcome.process.errors(thetas[:, layout.beta], lams, whole)[0]
    y = np.clip(y, box.lower, box.upper)
    schedule = (1, 0) if model.gaps_integrate_out else (SWEEPS, REFLECTIONS)
    intercept = slope = np.zeros(latent.n_gaps)
    for row, theta in enumerate(thetas):
        if selection is not None:
            intercept = selection.sign[gaps] * selection.logit(theta, np.zeros(latent.n_gaps), gaps)
            slope = selection.sign[gaps] * latent.psi_y(theta)
        terms = Terms(box.lower, box.upper, latent.noise(theta)[gaps], intercept, slope)
        given_theta = lams[row, 0], layout.sigma(theta).item(), errors[row]
        steps.run(*given_theta, z[row, gaps], y[row], terms, schedule, rng)
    return y


def impute_at(
    latent: LatentModel, posterior: NodePosterior, nodes: list[FixedPoint], level: float
) -> Imputation:
    """Return the imputations, given EP's fixed point at each of the posterior's nodes."""
    weights, levels = posterior.rule.node_weights, np.array([1 - level, 1 + level]) / 2
    model, tilted = latent.model, [_tilted(node) for node in nodes]
    used, weights = np.flatnonzero(weights), weights[weights > 0]
    z = y = np.array([each.gaps[0] for each in tilted])
    gaps, smoothed = of_gaps(model.box, [tilted[j] for j in used], weights, levels), None
    if fields := [each.field[0] for each in tilted if each.field is not None]:
        z, recorded = np.array(fields), model.outcome.complete(0.0)
        mean, variance, ends = of_field([tilted[j] for j in used], weights, levels, gaps)
        smoothed = Summary(recorded + mean, variance, recorded + ends)
    completer = NodeCompleter(posterior, [node.sites for node in nodes], z, y)
    settled = all(nodes[j].settled for j in used)
    return Imputation(gaps.mean, gaps.variance, completer, gaps.quantiles, smoothed, settled)


def _tilted(node: FixedPoint) -> Tilted:
    assert node.tilted is not None
    return node.tilted
