"""Posterior moments and draws of z and of the missing responses, under MAR with a nugget."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..model._links import to_lambda
from ..model._model import Model
from ._fit import Imputation, Run
from ._imputation import gauss_rule
from ._posterior import Posterior, mixture_quantiles

# The level changes z about as much as a third of the same change in t does.
LEVEL_SCALE = 3.0
# Signed weights must leave a variance at least this share of what positive ones give.
LEAST_SHARE = 0.1
# Units whose quantiles are found together, to bound the memory.
UNITS_AT_ONCE = 20_000


@dataclass(frozen=True)
class NoisyCompleter:
    """Draws theta, then z exactly, and adds the noise."""

    posterior: Posterior

    def draw(self, model: Model, size: int, rng: np.random.Generator) -> Array:
        return np.array([draw_gaps(model, theta, rng) for theta in self.posterior.draw(size, rng)])


def draw_gaps(model: Model, theta: Array, rng: np.random.Generator) -> Array:
    """Return one draw of the missing responses given theta, under MAR."""
    noise, layout, rows = model.noise, model.layout, model.outcome.gaps.rows
    assert noise is not None
    errors, own, fresh = layout.sigma(theta) * rng.standard_normal((3, model.outcome.n))
    shock = noise.units.gather(layout.lam(theta), errors)
    shock += np.sqrt(noise.weights(theta[layout.log_kappa])) * own
    fresh *= np.sqrt(np.exp(theta[layout.log_kappa]) * noise.relative)
    return (noise.conditional_mean(theta, shock) + fresh)[rows]


def smooth(model: Model, posterior: Posterior, run: Run) -> Imputation:
    """Integrate z's conditional mean and variance over theta, from a few values of (t, kappa)."""
    noise, outcome, layout = model.noise, model.outcome, model.layout
    assert noise is not None
    mixture, rows = posterior.mixture(layout), outcome.gaps.rows
    thetas, parts = mixture.centres, []
    contrasts = np.column_stack([thetas[:, layout.beta], -np.ones(len(thetas))])
    sigma2, level = np.exp(thetas[:, layout.log_sigma2]), noise.level(thetas[:, layout.log_kappa])
    nugget = sigma2 * np.exp(thetas[:, layout.log_kappa])
    nodes = list(_product_rule(thetas[:, layout.t], level, mixture.weights))
    for t, node_level, weights, signed in nodes:
        run.tick()
        lam, log_kappa, share = to_lambda(t), noise.log_kappa(node_level), weights.sum()
        weights, diagonal = weights / share, noise.weights(log_kappa)
        with noise.units.precision.factorised(lam, diagonal) as factor:
            loadings = noise.regression(lam, factor)[1]
            variance = factor.invert().diagonal
        centre = signed @ contrasts
        spread = (contrasts - centre).T * weights @ (contrasts - centre)
        spread[:-1, :-1] += mixture.within[layout.beta, layout.beta]
        variance *= max(signed @ sigma2, LEAST_SHARE * weights @ sigma2)
        variance += np.einsum("ij,ij->j", spread @ loadings, loadings)
        mean = outcome.complete(0.0) + centre @ loadings
        added = max(signed @ nugget, LEAST_SHARE * weights @ nugget) * noise.relative[rows]
        parts.append((share, np.r_[mean[rows], mean], np.r_[variance[rows] + added, variance]))
    shares, means, variances = map(np.array, zip(*parts, strict=True))
    shares /= shares.sum()
    mean, ends = shares @ means, None
    if len(shares) > 1:
        levels, pieces = (
            np.array([1 - run.level, 1 + run.level]) / 2,
            -(-len(mean) // UNITS_AT_ONCE),
        )
        columns = np.array_split(np.array([means, np.sqrt(variances)]), pieces, axis=-1)
        ends = np.hstack([mixture_quantiles(shares, each[0], each[1], levels) for each in columns])
    variance = shares @ (variances + (means - mean) ** 2)
    return Imputation(mean, variance, NoisyCompleter(posterior), ends).split(outcome.n_missing)


def _product_rule(
    t: Array, level: Array, weights: Array
) -> Iterator[tuple[float, float, Array, Array]]:
    """Yield Gauss nodes in the level, and in t about its trend, with two sets of weights for each.

    The positive ones sum to the node's share. The signed ones give other quantities' values there.
    """
    spread = np.cov(level, t, aweights=weights, ddof=0)
    slope = spread[0, 1] / max(spread[0, 0], np.finfo(float).tiny)
    for node, shares in gauss_rule(level / LEVEL_SCALE, weights):
        near, node = weights * shares**2, LEVEL_SCALE * node
        for t_node, t_shares in gauss_rule(t + slope * (node - level), near / near.sum()):
            signed = weights * shares * t_shares
            yield t_node, node, near * t_shares**2, signed / signed.sum()
