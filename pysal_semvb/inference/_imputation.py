"""Posterior moments and joint draws of the missing responses, given a posterior of theta."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..linalg._rows import batches
from ..linalg._threads import map_batches
from ..model._marginal import conditional_rows
from ..model._model import Model
from ..model._outcome import Outcome
from ..model._parameters import to_lambda
from ..samplers._direct import Direct
from ..samplers._gibbs import AugmentedChains, Sweep, conditional_variance
from ._fit import Imputation, Run
from ._posterior import Posterior

# Root-mean-square relative Monte Carlo error allowed in the imputed standard deviations.
SD_ERROR = 0.03
FIRST_DRAWS = 16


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

    def needed(self) -> float:
        """Return how many independent estimates would meet `SD_ERROR`."""
        if self.count < FIRST_DRAWS:
            return FIRST_DRAWS
        relative = np.mean(self._squares * self.count / self._sum**2) - 1
        # Small problems can afford more than they need.
        return max(relative / (2 * SD_ERROR) ** 2, min(2000, 3e5 / len(self._sum)))


@dataclass(frozen=True)
class MarCompleter:
    """Draws theta, then the missing responses exactly."""

    posterior: Posterior

    def draw(self, model: Model, size: int, rng: np.random.Generator) -> Array:
        sampler = Direct(model.outcome)
        return np.array([sampler.draw(theta, rng) for theta in self.posterior.draw(size, rng)])


def impute_mar(model: Model, posterior: Posterior, run: Run) -> Imputation:
    """Integrate the conditional mean and variance over theta, from a few values of lambda."""
    outcome, k = model.outcome, model.outcome.k
    mean, square, conditional = np.zeros((3, outcome.n_missing))
    if not outcome.n_missing:
        return Imputation(mean, square, MarCompleter(posterior))
    mixture = posterior.mixture(k)
    contrasts = np.column_stack([mixture.centres[:, :k], np.ones(len(mixture.weights))])
    sigma2 = np.exp(mixture.centres[:, k + 1])
    for t, shares in _gauss_rule(mixture.centres[:, k], mixture.weights):
        run.tick()
        lam = to_lambda(t)
        # The conditional mean is linear in (beta, 1), with these loadings.
        loadings = conditional_rows(outcome, lam)
        np.subtract(outcome.x[: outcome.n_missing].T, loadings[:k], out=loadings[:k])
        weights = mixture.weights * shares**2
        weight = weights.sum()
        centre = (mixture.weights * shares) @ contrasts / weight
        spread = (contrasts - centre).T * weights @ (contrasts - centre)
        spread[:k, :k] += weight * mixture.within[:k, :k]
        node_mean = centre @ loadings
        mean += weight * node_mean
        square += weight * node_mean**2 + np.einsum("ij,ij->j", spread @ loadings, loadings)
        conditional += weights @ sigma2 * _inverse_diagonal(outcome, lam, weight, run.rng)
    return Imputation(mean, conditional + np.maximum(square - mean**2, 0), MarCompleter(posterior))


def _gauss_rule(t: Array, weights: Array) -> Iterator[tuple[float, Array]]:
    """Yield the Gauss nodes of a weighted sample, each with its Lagrange polynomial at `t`."""
    centre = weights @ t
    sd = np.sqrt(weights @ (t - centre) ** 2)
    count = 1 + int(np.searchsorted([0.02, 0.06, 0.15, 0.3], sd))
    powers = np.vander((t - centre) / sd, count, increasing=True)
    basis = np.linalg.qr(powers * np.sqrt(weights)[:, None])[0]
    nodes = np.linalg.eigvalsh(basis.T * t @ basis)
    for place, node in enumerate(nodes):
        others = np.delete(nodes, place)
        yield float(node), ((t[:, None] - others) / (node - others)).prod(axis=1)


def _inverse_diagonal(
    outcome: Outcome, lam: float, share: float, rng: np.random.Generator
) -> Array:
    """Estimate the diagonal of inverse(M_uu), with this node's share of the effort."""
    tally, diagonal = Tally(outcome.n_missing), outcome.precision.diagonal(lam)

    def estimate(rows: slice, own_rng: np.random.Generator) -> Array:
        # Random signs have the covariance of normal errors, with less noise in their squares.
        signs = own_rng.integers(0, 2, (rows.stop - rows.start, outcome.n), dtype=bool) - 0.5
        shock = outcome.gather(lam, signs)
        shock *= 2
        return conditional_variance(outcome.precision.solve(shock), shock, diagonal)

    def draw(count: int) -> None:
        # The solve dominates here, so even very long vectors share it several at a time.
        for estimates in map_batches(estimate, batches(count, min(outcome.n, 500_000)), rng):
            tally.add(estimates)

    draw(FIRST_DRAWS)
    if (more := int(share * tally.needed()) - tally.count) > 0:
        draw(more)
    return tally.mean


class SweepMoments:
    """Moments of the missing responses, from the conditional moments of Gibbs sweeps."""

    def __init__(self, anchor: Array) -> None:
        self._anchor, self._shift, self._tally = anchor, np.zeros(len(anchor)), Tally(len(anchor))

    def add(self, sweep: Sweep) -> None:
        """Count one batch of chains."""
        shift = sweep.mean - self._anchor
        self._shift += shift.sum(axis=0)
        shift *= shift
        shift += sweep.variance
        self._tally.add(shift)

    def complete(
        self, model: Model, posterior: Posterior, chains: AugmentedChains, thetas: Array, run: Run
    ) -> Imputation:
        """Sweep the chains at `thetas` until the moments are accurate, and return them."""
        assert model.selection is not None
        slope = float(np.mean(model.selection.slope(thetas) ** 2))
        while True:
            if self._tally.count:
                shift = self._shift / self._tally.count
                variance = self._tally.mean - shift**2
                # The more uncertain a unit's log-odds, the longer a chain remembers.
                memory = min(slope * float(variance.mean()), 20.0)
                if self._tally.count >= min(self._tally.needed(), 2000) * (1 + 2 * memory):
                    mean = self._anchor + shift
                    completer = MnarCompleter(posterior, mean, 4 + int(10 * memory))
                    return Imputation(mean, variance, completer)
            run.tick()
            for sweep in chains.sweep_at(thetas, run.rng):
                self.add(sweep)


@dataclass(frozen=True)
class MnarCompleter:
    """Draws theta, then the missing responses by a fresh Gibbs chain for each draw."""

    posterior: Posterior
    start: Array
    burn_in: int

    def chains_at(self, model: Model, thetas: Array, rng: np.random.Generator) -> AugmentedChains:
        """Return a chain for each theta, run to equilibrium."""
        assert model.selection is not None
        chains = AugmentedChains(model.outcome, model.selection, self.start, len(thetas))
        for _ in range(self.burn_in):
            for _ in chains.sweep_at(thetas, rng):
                pass
        return chains

    def draw(self, model: Model, size: int, rng: np.random.Generator) -> Array:
        return self.chains_at(model, self.posterior.draw(size, rng), rng).states
