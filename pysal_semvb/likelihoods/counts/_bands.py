"""Counts as the algorithms see them: a band for each row, and any totals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._types import Array


@dataclass(frozen=True)
class CountBands:
    """Each (n,) count lies from `low` to `high`, with the natural parameter y + `offset`.

    `size` is as in `_probability`. The unknown counts of each `group` from zero up have one of
    the `sums`, and the other rows' group is -1.
    """

    size: Array
    offset: Array
    low: Array
    high: Array
    group: Array
    sums: Array

    @cached_property
    def members(self) -> tuple[Array, Array]:
        """The rows that share a total, group by group, and where each group starts among them."""
        rows = np.argsort(self.group, kind="stable")[np.count_nonzero(self.group < 0) :]
        return rows, np.searchsorted(self.group[rows], np.arange(len(self.sums) + 1))

    @cached_property
    def within_reach(self) -> tuple[Array, Array]:
        """The least and the most that each of the `members` can be, given its total."""
        rows = self.members[0]
        group, low = self.group[rows], self.low[rows]
        high = np.minimum(self.high[rows], low + (self.sums - np.bincount(group, low))[group])
        return np.maximum(low, high - (np.bincount(group, high) - self.sums)[group]), high

    def of_rows(self, rows: slice | Array) -> tuple[Array, Array, Array]:
        """Return the size, low and high of some rows."""
        return self.size[rows], self.low[rows], self.high[rows]
