"""Counts as the algorithms see them: a band for each unit, narrowed by any totals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from ..._types import Array
from ...inputs._problem import Problem
from ...inputs.assembly._effects import NoEffects

# The offset that stands for no exposure, at which only a count of zero is possible.
NO_EXPOSURE = -200.0
# Each round takes the stand-in's trend most of the way, which is enough for a start.
ROUNDS = 8


@dataclass(frozen=True)
class CountBands:
    """Each (n,) count lies from `low` to `high`, with the natural parameter y + `offset`.

    `size` is as in `_count_likelihood`. The unknown counts of each `group` from zero up have one of
    the `sums`, and the other units' group is -1.
    """

    size: Array
    offset: Array
    low: Array
    high: Array
    group: Array
    sums: Array

    @classmethod
    def of(cls, problem: Problem, order: Array) -> "CountBands":
        """Return them in this order of the units, for y on the link's own scale."""
        assert problem.counts is not None
        exposure = np.where(problem.recordable, problem.counts.exposure, 0.0)[order]
        low, high, group, sums = problem.count_bands
        size, offset = np.full(len(order), np.inf), np.full(len(order), NO_EXPOSURE)
        np.log(exposure, out=offset, where=exposure > 0)
        if problem.counts.family == "binomial":
            size, offset = exposure, np.zeros(len(order))
        return cls(size, offset, low[order], high[order], group[order], sums)

    @cached_property
    def members(self) -> tuple[Array, Array]:
        """The units that share a total, group by group, and where each group starts among them."""
        rows = np.argsort(self.group, kind="stable")[np.count_nonzero(self.group < 0) :]
        return rows, np.searchsorted(self.group[rows], np.arange(len(self.sums) + 1))

    @property
    def pairs(self) -> tuple[Array, Array]:
        """The places among the `members` of those in groups of two, and of each one's partner."""
        starts = self.members[1]
        firsts = starts[:-1][np.diff(starts) == 2]
        return np.r_[firsts, firsts + 1], np.r_[firsts + 1, firsts]

    @property
    def is_poisson(self) -> bool:
        """Whether the link is the logarithm, and not the logit."""
        return bool(self.size[0] == np.inf)

    def rates(self, link: Array) -> Array:
        """Invert the link."""
        return np.exp(link) if self.is_poisson else expit(link)

    def stand_in(self, x: Array, rows: slice, effects: NoEffects) -> tuple[float, Array]:
        """Return the pooled rate's link, and normal responses that roughly stand for the counts.

        Each is a trend, in the orthonormal `x` and any `effects`, plus the count's own residual,
        shrunk if it is small.
        """
        low, high, x = self.low[rows], self.high[rows], x[rows]
        exposure = np.exp(self.offset[rows]) if self.is_poisson else self.size[rows]
        typical = np.where(np.isfinite(high), (low + high) / 2, low)
        share = (typical.sum() + 0.5) / (exposure.sum() + (not self.is_poisson))
        pooled = float(np.log(share) if self.is_poisson else logit(share))
        trend = np.full(len(low), pooled)
        for _ in range(ROUNDS):
            expected = exposure * self.rates(trend)
            count = np.clip(expected, low, high)
            residual = np.log1p(count) - np.log1p(expected)
            if not self.is_poisson:
                residual -= np.log1p(exposure - count) - np.log1p(exposure - expected)
            response = trend + residual
            trend = x @ (response @ x) / len(x) + effects.means(response)[rows]
        return pooled, response
