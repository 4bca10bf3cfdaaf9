"""The source paper's samplers of the missing responses (Algorithms 3 to 5).

The chains are carried from one call to the next, not restarted.
"""

from collections.abc import Iterable
from functools import cache
from typing import Protocol

import numpy as np

from ..._types import Array
from ...likelihoods._absence import Absence, odds_against
from ...model._outcome import Outcome
from ._blocks import BlockGroup, Partition


class Sampler(Protocol):
    """Anything that draws the missing responses given theta."""

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return the next draw."""


def _conditions(outcome: Outcome, theta: Array, state: Array) -> tuple[float, float, Array, Array]:
    """Return lambda, sigma, all the responses, and what Ay exceeds the errors by."""
    layout, y = outcome.layout, outcome.complete(state)
    lam = layout.lam(theta)
    drift = -outcome.process.errors(theta[layout.beta], lam, np.zeros(outcome.n))[0]
    return lam.item(), layout.sigma(theta).item(), y, drift


class BlockGibbs:
    """Gibbs sweeps over blocks under MAR (Algorithm 3)."""

    def __init__(self, outcome: Outcome, partition: Partition, start: Array, n_sweeps: int) -> None:
        self._outcome, self.partition, self.n_sweeps = outcome, partition, n_sweeps
        self.state = start.copy()

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        lam, sigma, y, drift = _conditions(self._outcome, theta, self.state)
        for _ in range(self.n_sweeps):
            for group in self.partition.groups:
                y[group.units] += group.change(lam, sigma, y, drift, rng)
        self.state = y[: len(self.state)]
        return self.state


class BlockMetropolis:
    """Metropolis-Hastings sweeps under MNAR, proposing from the MAR conditional.

    One block gives Algorithm 4, and several give Algorithm 5. With `n_blocks`, each sweep visits
    only that many blocks, chosen at random.
    """

    def __init__(
        self,
        outcome: Outcome,
        absence: Absence,
        partition: Partition,
        start: Array,
        n_sweeps: int,
        n_blocks: int | None = None,
    ) -> None:
        self._outcome, self._absence, self._n_blocks = outcome, absence, n_blocks
        self.partition, self.n_sweeps, self.state = partition, n_sweeps, start.copy()
        self._single = cache(lambda block: partition.group(np.array([block])))
        self.accepted, self.proposed = np.zeros((2, len(partition.sizes)))

    def _scan(self, rng: np.random.Generator) -> Iterable[BlockGroup]:
        if self._n_blocks is None:
            return self.partition.groups
        return map(self._single, rng.permutation(len(self.partition.sizes))[: self._n_blocks])

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        absence, rows = self._absence, slice(len(self.state))
        lam, sigma, y, drift = _conditions(self._outcome, theta, self.state)
        entries = self._outcome.layout.read(theta)
        slope = absence.odds.slope(entries)[0]
        base = absence.logit(entries, np.zeros(len(self.state)), rows)
        cost = np.log1p(odds_against(base + slope * y[rows], absence.sign[rows]))
        for _ in range(self.n_sweeps):
            for group in self._scan(rng):
                units = group.units
                proposal = y[units] + group.change(lam, sigma, y, drift, rng)
                logit = base[units] + slope * proposal
                new_cost = np.log1p(odds_against(logit, absence.sign[units]))
                log_ratio = np.bincount(group.block_of_unit, cost[units] - new_cost)
                accepted = log_ratio > -rng.standard_exponential(len(log_ratio))
                moved = accepted[group.block_of_unit]
                y[units[moved]], cost[units[moved]] = proposal[moved], new_cost[moved]
                self.accepted[group.blocks] += accepted
                self.proposed[group.blocks] += 1
        self.state = y[rows]
        return self.state
