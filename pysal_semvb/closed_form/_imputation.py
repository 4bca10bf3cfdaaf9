"""Posterior moments and joint draws of missing responses that are Gaussian given theta."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._types import Array
from ..likelihoods._marginals import Normals, RowSummary
from ..linalg._rows import batches
from ..linalg._threads import in_threads, tasks_at_once
from ..model._model import Model
from ..parameters._links import to_lambda
from ..record._fit import Draws, Imputation, Run, TakeDraws
from ..record._posterior import Posterior
from ._direct import Direct


@dataclass(frozen=True)
class DirectCompleter:
    """Draws theta, then the missing responses exactly."""

    follows_model: ClassVar[bool] = True
    posterior: Posterior

    def stream(self, model: Model, size: int, rng: np.random.Generator, take: TakeDraws) -> None:
        """Hand joint draws to `take` a few at a time, from several threads."""
        outcome, thetas = model.outcome, self.posterior.draw(size, rng)
        order, parts = thetas[:, model.layout.t].argsort(), list(batches(size, outcome.n))
        seeds = rng.integers(2**63, size=len(parts))

        def work(place: int) -> None:
            rows, own = order[parts[place]], np.random.default_rng(seeds[place])
            y = Direct(outcome).draw_many(thetas[rows], own)
            take(rows, Draws(thetas[rows], y, model.scale.to_users(y), y))

        in_threads(work, range(len(parts)), tasks_at_once(outcome.n, outcome.gaps.precision.bytes))


def impute_directly(model: Model, posterior: Posterior, run: Run) -> Imputation:
    """Integrate the conditional mean and variance over theta, from a few values of lambda."""
    outcome, layout = model.outcome, model.layout
    if not outcome.n_missing:
        return Imputation(RowSummary(np.empty(0), np.empty(0)), DirectCompleter(posterior))
    mixture = posterior.mixture(layout)
    contrasts = np.column_stack([mixture.centres[:, layout.beta], -np.ones(len(mixture.weights))])
    sigma2 = np.exp(mixture.centres[:, layout.log_sigma2])
    masses, moments = [], []
    for t, shares in gauss_rule(mixture.centres[:, layout.t], mixture.weights):
        run.tick()
        lam = to_lambda(t)
        weights = mixture.weights * shares**2
        weight = weights.sum()
        with outcome.gaps.factorised(lam) as factor:
            loadings = outcome.regression(lam, factor)[1]
            variance = weights @ sigma2 * factor.inverse_diagonal()
        centre = (mixture.weights * shares) @ contrasts / weight
        spread = (contrasts - centre).T * weights @ (contrasts - centre)
        spread[:-1, :-1] += weight * mixture.within_at(t)[layout.beta, layout.beta]
        variance += np.einsum("ij,ij->j", spread @ loadings, loadings)
        mean, variance = centre @ loadings, np.maximum(variance / weight, 0)
        parts = _stretches(sigma2, weights / weight)
        masses += [weight * share for share, _ in parts]
        moments += [[mean, variance * stretch] for _, stretch in parts]
    normals = Normals(np.array(masses), np.array(moments))
    mean = normals.weights @ normals.moments[:, 0]
    variance = normals.weights @ (normals.moments[:, 1] + (normals.moments[:, 0] - mean) ** 2)
    return Imputation(RowSummary(mean, variance, normals=normals), DirectCompleter(posterior))


def _stretches(sigma2: Array, weights: Array) -> list[tuple[float, float]]:
    """Return the weights of a few values of sigma², and those values over their mean."""
    nodes = [(weights @ own**2, np.exp(at)) for at, own in gauss_rule(np.log(sigma2), weights)]
    mean = sum(share * value for share, value in nodes)
    return [(share, value / mean) for share, value in nodes]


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
