"""The source paper's samplers of the missing responses (Algorithms 2 to 5).

The chains are carried from one call to the next, not restarted.
"""

from collections.abc import Iterable
from functools import cache
from typing import Protocol

import numpy as np

from ..._types import Array
from ...model._outcome import Outcome
from ...model._selection import Selection, odds_against
from ...samplers._direct import _lambda_and_sigma
from ._blocks import BlockGroup, Partition


class Sampler(Protocol):
    """Anything that draws the missing responses given theta."""

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        """Return the next draw."""


class BlockGibbs:
    """Gibbs sweeps over blocks under MAR (Algorithm 3)."""

    def __init__(self, outcome: Outcome, partition: Partition, start: Array, n_sweeps: int) -> None:
        self._outcome, self.partition, self.n_sweeps = outcome, partition, n_sweeps
        self.state = start.copy()

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        lam, sigma = _lambda_and_sigma(self._outcome, theta)
        residual = self._outcome.residual(theta, self.state)
        before = residual[: len(self.state)].copy()
        for _ in range(self.n_sweeps):
            for group in self.partition.groups:
                residual[group.units] += group.change(lam, sigma, residual, rng)
        self.state = self.state + residual[: len(self.state)] - before
        return self.state


class BlockMetropolis:
    """Metropolis-Hastings sweeps under MNAR, proposing from the MAR conditional.

    One block gives Algorithm 4, and several give Algorithm 5. With `n_blocks`, each sweep visits
    only that many blocks, chosen at random.
    """

    def __init__(
        self,
        outcome: Outcome,
        selection: Selection,
        partition: Partition,
        start: Array,
        n_sweeps: int,
        n_blocks: int | None = None,
    ) -> None:
        self._outcome, self._selection, self._n_blocks = outcome, selection, n_blocks
        self.partition, self.n_sweeps, self.state = partition, n_sweeps, start.copy()
        self._single = cache(lambda block: partition.group(np.array([block])))
        self.accepted, self.proposed = np.zeros((2, len(partition.sizes)))

    def _scan(self, rng: np.random.Generator) -> Iterable[BlockGroup]:
        if self._n_blocks is None:
            return self.partition.groups
        return map(self._single, rng.permutation(len(self.partition.sizes))[: self._n_blocks])

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        selection, rows = self._selection, slice(len(self.state))
        lam, sigma = _lambda_and_sigma(self._outcome, theta)
        slope = selection.slope(theta)[0]
        residual = self._outcome.residual(theta, self.state)
        trend = self.state - residual[rows]
        base = selection.logit(theta, trend, rows)
        cost = np.log1p(odds_against(base + slope * residual[rows], selection.sign[rows]))
        for _ in range(self.n_sweeps):
            for group in self._scan(rng):
                units = group.units
                proposal = residual[units] + group.change(lam, sigma, residual, rng)
                logit = base[units] + slope * proposal
                new_cost = np.log1p(odds_against(logit, selection.sign[units]))
                log_ratio = np.bincount(group.block_of_unit, cost[units] - new_cost)
                accepted = log_ratio > -rng.standard_exponential(len(log_ratio))
                moved = accepted[group.block_of_unit]
                residual[units[moved]], cost[units[moved]] = proposal[moved], new_cost[moved]
                self.accepted[group.blocks] += accepted
                self.proposed[group.blocks] += 1
        self.state = trend + residual[rows]
        return self.state
