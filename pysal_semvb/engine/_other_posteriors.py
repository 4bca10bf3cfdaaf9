"""Imputes under a posterior that the engine did not find, by giving that posterior nodes."""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from .._types import Array
from ..integrator._rule import Chart, Patch, Rule, spread_out
from ..likelihoods._marginals import RowSummary
from ..model._model import Model
from ..parameters._layout import Layout
from ..record._fit import Imputation, Run, TermValues
from ..record._posterior import Posterior
from ._coefficients import given
from ._gaussian import Approximation
from ._latent import LatentModel
from ._node_record import impute_at
from ._posterior import NodePosterior
from ._propagation import FixedPoint, propagate
from ._term_values import SharedValues, shared_moments

# Fixed draws that stand for the posterior. They leave about 1% in the coefficients' sds.
DRAWS = 8192
# Nodes are spread by this power of a normal density, which keeps them within about 2.5 sd.
TEMPERING = 0.7
# No direction of the coefficients gets less than this share of the largest variance, which only
# matters for chains with fewer draws than coefficients.
LEAST_VARIANCE = 1e-14


def impute_by_nodes(model: Model, posterior: Posterior, run: Run) -> Imputation:
    """Run EP at nodes of the posterior, with its own coefficients."""
    latent, own = LatentModel(model), with_nodes(posterior, model.layout)

    def at(node: int, guess: Array | None) -> FixedPoint:
        theta = own.thetas[node]
        treat = given(theta[model.layout.coefficients], own.roots[node])
        run.tick()
        return propagate(Approximation(latent, theta, treat), guess, keep_values=True)

    first = at(0, None)
    others = latent.map(partial(at, guess=first.sites), range(1, len(own.thetas)))
    return impute_at(model, own, [first, *others], run.level)


def centred_on(theta: Array, model: Model, imputation: Imputation) -> Imputation:
    """Take the means at an estimate of theta. The variances still allow for its error."""
    latent, no_spread = LatentModel(model), np.empty((len(model.layout.coefficients), 0))
    approximation = Approximation(latent, theta, given(theta[model.layout.coefficients]))
    with approximation.gaussian(latent.starting_from(None)) as gaussian:
        y, shared = approximation.responses(gaussian)[:, -1], gaussian.z[: model.field.n_shared]
    values = SharedValues.of(model, shared, np.zeros(len(shared)))
    means, terms = shared_moments(model, theta, no_spread, values)[0], {}
    for term, place in model.field.shared:
        mean, sd, ends, _ = imputation.terms[term.name]
        terms[term.name] = TermValues(
            means[place], sd, ends + means[place] - mean, shared[place, 0]
        )
    imputed, smoothed = RowSummary(y, imputation.imputed.variance), imputation.smoothed
    if smoothed is not None:
        mean = y if len(y) == model.n else model.origin + gaussian.signal[:, -1]
        smoothed = RowSummary(mean, smoothed.variance)
    return Imputation(imputed, imputation.completer, smoothed, terms, settled=imputation.settled)


def with_nodes(posterior: Posterior, layout: Layout) -> NodePosterior:
    """Return the posterior with Gaussian coefficients, given each hyperparameter's normal score."""
    if isinstance(posterior, NodePosterior):
        return posterior
    draws = posterior.draw(DRAWS, np.random.default_rng(0))
    values, coefficients = draws[:, layout.hyper_places], draws[:, layout.coefficients]
    mean = posterior.mixture(layout).moments()[0]
    coefficients += mean[layout.coefficients] - coefficients.mean(axis=0)
    probits, weights = ndtri((np.arange(DRAWS) + 0.5) / DRAWS), np.full(DRAWS, 1 / DRAWS)
    points = probits[values.argsort(axis=0).argsort(axis=0)]
    chart, dimension = Chart.of(points, weights), values.shape[1]
    scores = chart.scores(points)
    squares = np.vecdot(scores, scores)
    chosen = [int(squares.argmin())]
    worth, distances = np.exp(-TEMPERING * squares / 2), cdist(scores[chosen], scores)[0]
    # Twice the terms of a quadratic.
    chosen += spread_out(scores, worth, distances, (dimension + 1) * (dimension + 2) - 1)
    thetas, roots, features = draws[chosen], [], np.hstack([scores, values])
    for theta, node in zip(thetas, chosen, strict=True):
        near = np.exp(cdist(scores[[node]], scores, "sqeuclidean")[0] / -2)
        theta[layout.coefficients], root = local_regression(
            features - features[node], near, coefficients
        )
        roots.append(root)
    patch = Patch(chart, scores, weights, np.arange(len(chosen)), scores[chosen])
    quantiles = partial(_quantiles, layout, probits, np.sort(values, axis=0))
    return NodePosterior(Rule([patch], len(chosen)), layout, quantiles, thetas, np.array(roots))


def _quantiles(layout: Layout, probits: Array, ordered: Array, points: Array) -> Array:
    thetas = np.zeros((len(points), layout.size))
    for place, scores, values in zip(layout.hyper_places, points.T, ordered.T, strict=True):
        thetas[:, place] = np.interp(scores, probits, values)
    return thetas


def local_regression(offsets: Array, weights: Array, values: Array) -> tuple[Array, Array]:
    """Fit (N, c) values by a plane in (N, d) offsets. Return its intercept and residuals' root."""
    scale = np.sqrt(weights / weights.sum())[:, None]
    design, values = scale * np.column_stack([np.ones(len(offsets)), offsets]), scale * values
    slopes = np.linalg.lstsq(design, values, rcond=1e-10)[0]
    residuals = values - design @ slopes
    covariance = residuals.T @ residuals
    floor = LEAST_VARIANCE * np.vdot(values, values) * np.eye(len(covariance))
    return slopes[0], np.linalg.cholesky(covariance + floor)
