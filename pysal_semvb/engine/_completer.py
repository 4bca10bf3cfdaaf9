"""All that follows for the gaps from a posterior's nodes: marginals, totals and joint draws."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..likelihoods._expectations import chances_above, moments_for_users
from ..likelihoods._steps import UnitSteps
from ..likelihoods._tables import Marginals, Mixtures, skew_passed, with_skew
from ..likelihoods._tilted import Tilted
from ..likelihoods.counts._marginals import counts_above, of_counts
from ..linalg._rows import batches
from ..model._model import Model
from ..record._fit import Imputation, Summary
from ._coefficients import given
from ._draws import Draws, corrected, deviations
from ._effects import effects_at, mixed_effects
from ._gaussian import Approximation
from ._latent import LatentModel
from ._posterior import NodePosterior
from ._propagation import FixedPoint, propagate


@dataclass(frozen=True)
class NodeCompleter:
    """The m nodes' (2, sites) sites, (m, size) means of z and any effects, and (m, gaps) of y."""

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

    def _weighted(self, model: Model) -> tuple[list[Tilted], Array]:
        """Return those at the nodes that have weight, and the weights."""
        weights = self.posterior.rule.node_weights
        return self.tilted(model, np.flatnonzero(weights)), weights[weights > 0]

    def quantiles(self, model: Model, levels: Array) -> Array:
        """Return the gaps' (levels, gaps) quantiles."""
        return Mixtures.of_gaps(model, *self._weighted(model)).marginals(levels).quantiles

    def chances_above(self, model: Model, thresholds: Array, *, smooth: bool) -> Array:
        """Return the probabilities of passing `thresholds`, which are in the users' units.

        They are for the real gaps, or with `smooth` for every unit's smoothed value.
        """
        nodes, weights = self._weighted(model)
        count = model.outcome.n if smooth else len(model.missing_rows)
        if model.counts is not None:
            return counts_above(model, nodes, weights, thresholds[:count], rates=smooth)
        gaps = Mixtures.of_gaps(model, nodes, weights)
        if model.indirect or not smooth:
            return chances_above(gaps, thresholds[: gaps.size])[:count]
        field = Mixtures.of_field(model, nodes, weights)
        found, rows = chances_above(field, thresholds), slice(gaps.size)
        # At a gap, z takes on some of the response's shape, as its quantiles do.
        (y_mean, y_variance, _), (mean, variance, _) = (
            each.marginals(np.array([0.5])) for each in (gaps, field)
        )
        own = thresholds[rows] if model.curve is None else model.curve(thresholds[rows])
        scores = (model.to_working(own) - mean[rows]) / np.sqrt(variance[rows])
        like_y = chances_above(gaps, model.to_users(y_mean + scores * np.sqrt(y_variance)))
        found[rows] += skew_passed(nodes, weights) * (like_y - found[rows])
        return found

    def forecast_counts(
        self, model: Model, levels: Array, wanted: Array, skipped: tuple[float, float] | None
    ) -> Marginals:
        """Return the gaps' counts, as `of_counts` does."""
        return of_counts(model, *self._weighted(model), levels, wanted, skipped)[2]

    def variance_of_sum(self, model: Model, counted: Array) -> float:
        """Return the variance of the gaps' sum, each times its entry of `counted`."""
        latent = LatentModel(model)
        counted = np.pad(counted, (0, latent.n_gaps - len(counted)))

        def within(node: int) -> float:
            approximation = self._approximation(latent, node)
            with approximation.gaussian(self.sites[node]) as gaussian:
                through_z = np.zeros(len(gaussian.z))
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
        count = len(model.missing_rows)
        return self._draw_part(model, size, rng, lambda draws: draws.recorded[:, :count])

    def with_theta(self, model: Model, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        both = self._draw_part(model, size, rng, lambda draws: np.hstack([draws.thetas, draws.y]))
        return both[:, : model.layout.size], both[:, model.layout.size :]

    def _draw_part(
        self, model: Model, size: int, rng: np.random.Generator, part: Callable[[Draws], Array]
    ) -> Array:
        """Return some `part` of joint draws, one to a row."""
        kept: list[Array] = []
        lock = threading.Lock()

        def keep(rows: Array, draws: Draws) -> None:
            found = part(draws)
            with lock:  # Only now is the part's width known.
                kept.extend([] if kept else [np.empty((size, found.shape[1]))])
            kept[0][rows] = found

        self.stream(model, size, rng, keep)
        return kept[0]

    def stream(
        self,
        model: Model,
        size: int,
        rng: np.random.Generator,
        take: Callable[[Array, Draws], None],
    ) -> None:
        """Hand joint draws to `take` a few at a time, with their numbers, from several threads.

        Each is of theta, and then of the gaps from the nearest node's Gaussian, moved to theta's
        means. Exact steps then put them within their bounds, and give them their skew. So a whole
        node's draws share one factor.
        """
        latent, steps = LatentModel(model), UnitSteps(model.outcome.gaps, model.periods)
        points, shares = self.posterior.rule.draw(size, rng)
        thetas, nearest = self.posterior.centres(points, shares), shares.argmax(axis=1)
        seeds = rng.integers(2**63, size=len(self.sites))

        def work(node: int) -> None:
            approximation = self._approximation(latent, node)
            members, own = np.flatnonzero(nearest == node), np.random.default_rng(seeds[node])
            with approximation.gaussian(self.sites[node]) as gaussian:
                responses = approximation.responses(gaussian)
                for rows in (members[each] for each in batches(len(members), model.outcome.n)):
                    moves, z, y = deviations(approximation, gaussian, responses, len(rows), own)
                    thetas[rows[:, None], latent.layout.coefficients] += moves
                    z += shares[rows] @ self.z
                    y += shares[rows] @ self.y
                    take(rows, corrected(latent, steps, gaussian, thetas[rows], z, y, own))

        latent.map(work, np.unique(nearest).tolist())


def impute_at(
    latent: LatentModel, posterior: NodePosterior, nodes: list[FixedPoint], level: float
) -> Imputation:
    """Return the imputations, given EP's fixed point at each of the posterior's nodes."""
    weights, levels = posterior.rule.node_weights, np.array([1 - level, 1 + level]) / 2
    model, tilted = latent.model, [_tilted(node) for node in nodes]
    if model.layout.learns_curve:  # The intervals' ends are on the scale of the estimated curve.
        model = model.at(posterior.mixture(model.layout).at_means(model.layout))
    used, weights = np.flatnonzero(weights), weights[weights > 0]
    y = np.array([each.gaps[0] for each in tilted])
    z = (
        y
        if model.noise is None
        else np.array([each.field[0] for each in tilted if each.field is not None])
    )
    effects = None
    if own := [each.effects for each in tilted if each.effects is not None]:
        working = np.array([columns[:, -1] for columns, _ in own])
        moments = [effects_at(model, nodes[j].theta, nodes[j].root, *own[j]) for j in used]
        z = np.hstack([z, working])
        effects = mixed_effects(np.array(moments), working[used], weights, levels)
    completer = NodeCompleter(posterior, [node.sites for node in nodes], z, y)
    tilted, smoothed, counts, natural = [tilted[j] for j in used], None, None, None
    if model.counts is not None:
        gaps, *rest = of_counts(model, tilted, weights, levels)
        smoothed, counts = (Summary(*each) for each in rest)
    else:
        mixtures = Mixtures.of_gaps(model, tilted, weights)
        gaps, natural = mixtures.marginals(levels), moments_for_users(mixtures)
    if model.noise is not None and not model.indirect:
        mixtures = Mixtures.of_field(model, tilted, weights)
        field = with_skew(mixtures.marginals(levels), gaps, skew_passed(tilted, weights))
        smoothed = Summary(*field, moments_for_users(mixtures))
    settled = all(nodes[j].settled for j in used)
    return Imputation(
        gaps.mean,
        gaps.variance,
        completer,
        gaps.quantiles,
        smoothed,
        settled,
        counts,
        natural,
        effects,
    )


def _tilted(node: FixedPoint) -> Tilted:
    assert node.tilted is not None
    return node.tilted
