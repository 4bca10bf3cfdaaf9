"""Posterior moments and joint draws of missing responses that are Gaussian given theta."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..model._links import to_lambda
from ..model._model import Model
from ..samplers._direct import Direct
from ._fit import Imputation, Run
from ._posterior import Posterior


@dataclass(frozen=True)
class DirectCompleter:
    """Draws theta, then the missing responses exactly."""

    posterior: Posterior

    def draw(self, model: Model, size: int, rng: np.random.Generator) -> Array:
        sampler = Direct(model.outcome)
        return np.array([sampler.draw(theta, rng) for theta in self.posterior.draw(size, rng)])


def impute_directly(model: Model, posterior: Posterior, run: Run) -> Imputation:
    """Integrate the conditional mean and variance over theta, from a few values of lambda."""
    outcome, layout = model.outcome, model.layout
    mean, square, conditional = np.zeros((3, outcome.n_missing))
    if not outcome.n_missing:
        return Imputation(mean, square, DirectCompleter(posterior))
    mixture = posterior.mixture(layout)
    contrasts = np.column_stack([mixture.centres[:, layout.beta], -np.ones(len(mixture.weights))])
    sigma2 = np.exp(mixture.centres[:, layout.log_sigma2])
    for t, shares in gauss_rule(mixture.centres[:, layout.t], mixture.weights):
        run.tick()
        lam = to_lambda(t)
        weights = mixture.weights * shares**2
        weight = weights.sum()
        with outcome.gaps.precision.factorised(lam) as factor:
            loadings = outcome.regression(lam, factor)[1]
            conditional += weights @ sigma2 * factor.invert().diagonal
        centre = (mixture.weights * shares) @ contrasts / weight
        spread = (contrasts - centre).T * weights @ (contrasts - centre)
        spread[:-1, :-1] += weight * mixture.within[layout.beta, layout.beta]
        node_mean = centre @ loadings
        mean += weight * node_mean
        square += weight * node_mean**2 + np.einsum("ij,ij->j", spread @ loadings, loadings)
    return Imputation(
        mean, conditional + np.maximum(square - mean**2, 0), DirectCompleter(posterior)
    )


def gauss_rule(t: Array, weights: Array) -> Iterator[tuple[float, Array]]:
    """Yield the Gauss nodes of a weighted sample, each with its Lagrange polynomial at `t`."""
    centre = weights @ t
    sd = np.sqrt(weights @ (t - centre) ** 2)
    count = 1 + int(np.searchsorted([0.02, 0.06, 0.15, 0.3], sd))
    powers = np.vander((t - centre) / (sd or 1.0), count, increasing=True)
    basis = np.linalg.qr(powers * np.sqrt(weights)[:, None])[0]
    nodes = np.linalg.eigvalsh(basis.T * t @ basis)
    for place, node in enumerate(nodes):
        others = np.delete(nodes, place)
        yield float(node), ((t[:, None] - others) / (node - others)).prod(axis=1)
