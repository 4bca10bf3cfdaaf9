"""Posterior moments and joint draws of missing responses that are Gaussian given theta."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..linalg._precision import Factor
from ..linalg._rows import batches
from ..linalg._threads import map_batches
from ..model._links import to_lambda
from ..model._model import Model
from ..model._outcome import Outcome
from ..samplers._direct import Direct
from ..samplers._joint_draw import conditional_variance
from ._fit import Imputation, Run
from ._posterior import Posterior

# Root-mean-square relative Monte Carlo error allowed in the imputed standard deviations.
SD_ERROR = 0.03
FIRST_DRAWS = 16
# Small problems can afford more draws than they need: this many values in all, up to a limit.
AFFORDABLE_VALUES, MOST_DRAWS = 3e5, 2000


def draws_to_take(wanted: float, worth: float, n_missing: int) -> float:
    """Return enough draws to be worth `wanted` independent ones, or more if they cost nothing."""
    return max(min(wanted, MOST_DRAWS) / worth, min(MOST_DRAWS, AFFORDABLE_VALUES / n_missing))


class Tally:
    """Averages unbiased estimates of each unit's variance, and knows when it has enough."""

    def __init__(self, size: int) -> None:
        self.count, self._sum, self._squares = 0, np.zeros(size), np.zeros(size)

    def add(self, estimates: Array) -> None:
        """Count a stack of estimates."""
        self.count += len(estimates)
        self._sum += estimates.sum(axis=0)
        self._squares += np.einsum("ij,ij->j", estimates, estimates)

    @property
    def mean(self) -> Array:
        """The average so far."""
        return self._sum / self.count

    def needed(self, worth: float = 1.0) -> float:
        """Return how many estimates would meet `SD_ERROR`, if each is `worth` independent ones."""
        if self.count < FIRST_DRAWS:
            return FIRST_DRAWS
        # A band can be so narrow that its variance rounds to zero.
        relative = np.mean(self._squares * self.count / np.maximum(self._sum**2, 1e-300)) - 1
        return draws_to_take(relative / (2 * SD_ERROR) ** 2, worth, len(self._sum))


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
            conditional += (
                weights @ sigma2 * _inverse_diagonal(outcome, lam, factor, weight, run.rng)
            )
            loadings = outcome.regression(lam, factor)[1]
        centre = (mixture.weights * shares) @ contrasts / weight
        spread = (contrasts - centre).T * weights @ (contrasts - centre)
        spread[:-1, :-1] += weight * mixture.within[layout.beta, layout.beta]
        node_mean = centre @ loadings
        mean += weight * node_mean
        square += weight * node_mean**2 + np.einsum("ij,ij->j", spread @ loadings, loadings)
    return Imputation(
        mean, conditional + np.maximum(square - mean**2, 0), DirectCompleter(posterior)
    )


def centred_on(theta: Array, model: Model, imputation: Imputation) -> Imputation:
    """Take the means at an estimate of theta. The variances still allow for its error."""
    if model.noise is None:
        return replace(imputation, mean=model.outcome.conditional_mean(theta))
    assert imputation.smoothed is not None
    z = model.noise.conditional_mean(theta)
    smoothed = replace(imputation.smoothed, mean=z, ends=None)
    return replace(imputation, mean=z[model.outcome.gaps.rows], ends=None, smoothed=smoothed)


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


def _inverse_diagonal(
    outcome: Outcome, lam: float, factor: Factor, share: float, rng: np.random.Generator
) -> Array:
    """Estimate the diagonal of inverse(M_uu), with this node's share of the effort."""
    tally, diagonal = Tally(outcome.n_missing), outcome.gaps.precision.diagonal(lam)

    def estimate(rows: slice, own_rng: np.random.Generator) -> Array:
        # Random signs have the covariance of normal errors, with less noise in their squares.
        signs = own_rng.integers(0, 2, (rows.stop - rows.start, outcome.n), dtype=bool) - 0.5
        shock = outcome.gaps.gather(lam, signs)
        shock *= 2
        return conditional_variance(factor.solve(shock), shock, diagonal)

    def draw(count: int) -> None:
        # The solve dominates here, so even very long vectors share it several at a time.
        for estimates in map_batches(estimate, batches(count, min(outcome.n, 500_000)), rng):
            tally.add(estimates)

    draw(FIRST_DRAWS)
    if (more := int(share * tally.needed()) - tally.count) > 0:
        draw(more)
    return tally.mean
