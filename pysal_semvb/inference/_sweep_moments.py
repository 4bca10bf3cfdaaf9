"""Posterior moments, quantiles and joint draws of missing responses that must be sampled."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..model._model import Model
from ..samplers._gibbs import GibbsChains, Sweep
from ..samplers._noisy_gibbs import NoisyChains, NoisySweep
from ._drift import HOPELESS, MATTERS, Drift
from ._fit import Imputation, Run
from ._posterior import Posterior
from ._tails import Tails
from ._variances import FIRST_DRAWS, Tally

# Sweeps for a fresh chain to forget its start: a few, and more for each unit of memory.
BURN_IN, BURN_IN_PER_MEMORY = 4, 10


AnyChains = GibbsChains | NoisyChains


def new_chains(model: Model, start: Array, count: int, reflections: int = 0) -> AnyChains:
    """Return chains of the kind that the model needs, with the gaps at `start`."""
    if model.noise is None:
        return GibbsChains(model, start, count, reflections)
    return NoisyChains(model, start, count)


class SweepMoments:
    """Gathers the conditional distributions that Gibbs sweeps leave behind."""

    def __init__(self, chains: AnyChains, run: Run) -> None:
        self._chains, self._anchor = chains, chains.centre()
        self._shift, self._tally = (
            np.zeros(len(self._anchor)),
            Tally(len(self._anchor), chains.states.shape[1]),
        )
        self._run, self._wants_tails, self._drift = run, False, Drift(len(chains.states))
        self._tails: Tails | None = None

    def add(self, sweep: Sweep | NoisySweep, thetas: Array) -> None:
        """Count one batch of the chains, whose whole stack is at `thetas`."""
        shift = sweep.expected - self._anchor
        self._shift += shift.sum(axis=0)
        shift *= shift
        shift += sweep.variance
        self._tally.add(shift)
        self._drift.add(sweep.chains, shift)
        # Chains differ in theta, so all or none of a sweep must count.
        if sweep.chains.start == 0:
            if self._tails is None and self._chains.skews(thetas, self._tally.mean):
                self._tails = Tails(len(thetas), self._run.level)
            self._wants_tails = not self._has_tails(thetas)
        if self._tails is not None and self._wants_tails:
            self._tails.add(sweep.alone())

    def _moments(self) -> tuple[Array, Array]:
        shift = self._shift / self._tally.count
        return self._anchor + shift, np.maximum(self._tally.mean - shift**2, 0)

    def _worth(self, thetas: Array) -> float:
        """Return how many independent draws one step of one chain is worth."""
        return 1 / (1 + 2 * self._chains.memory(thetas, self._moments()[1]))

    def _has_tails(self, thetas: Array) -> bool:
        tails = self._tails
        return tails is None or tails.count >= tails.needed(self._run.sd_error, self._worth(thetas))

    def _has_enough(self, thetas: Array) -> bool:
        tally = self._tally
        enough = tally.count and tally.count >= tally.needed(
            self._run.sd_error, self._worth(thetas)
        )
        # Quantiles take several times more draws, which chains far from settled would waste.
        return bool(enough and (self._has_tails(thetas) or self._is_hopeless()))

    def _is_hopeless(self) -> bool:
        has_ends = self._tails is not None and self._tails.count >= FIRST_DRAWS
        return has_ends and self._drift.exceeds(HOPELESS)

    def complete(self, posterior: Posterior, thetas: Array) -> Imputation:
        """Sweep the chains at `thetas` until the imputations are accurate, and return them."""
        chains, run = self._chains, self._run
        while not self._has_enough(thetas):
            run.tick()
            for sweep in chains.sweep_at(thetas, run.rng):
                self.add(sweep, thetas)
        mean, variance = self._moments()
        burn_in = BURN_IN + int(BURN_IN_PER_MEMORY * chains.memory(thetas, variance))
        n_missing, ends = (
            chains.states.shape[1],
            None if self._tails is None else self._tails.ends(),
        )
        completer = GibbsCompleter(posterior, mean[:n_missing], burn_in, chains.reflections)
        # Along a ridge, this chain is at the median.
        example = chains.states[len(thetas) // 4].copy()
        settled = not self._drift.exceeds(MATTERS)
        return Imputation(mean, variance, completer, ends, example, settled).split(n_missing)


@dataclass(frozen=True)
class GibbsCompleter:
    """Draws theta, then the missing responses by a fresh Gibbs chain for each draw."""

    posterior: Posterior
    start: Array
    burn_in: int
    reflections: int

    def chains_at(self, model: Model, thetas: Array, rng: np.random.Generator) -> AnyChains:
        """Return a chain for each theta, run to equilibrium."""
        chains = new_chains(model, self.start, len(thetas), self.reflections)
        for _ in range(self.burn_in):
            for _ in chains.sweep_at(thetas, rng):
                pass
        return chains

    def impute(self, model: Model, posterior: Posterior, thetas: Array, run: Run) -> Imputation:
        """Return the imputations under another posterior, which `thetas` represent."""
        chains = self.chains_at(model, thetas, run.rng)
        return SweepMoments(chains, run).complete(posterior, thetas)

    def draw(self, model: Model, size: int, rng: np.random.Generator) -> Array:
        return self.chains_at(model, self.posterior.draw(size, rng), rng).states
