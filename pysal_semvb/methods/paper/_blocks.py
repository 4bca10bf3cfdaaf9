"""Gaussian draws for blocks of missing responses, each given all other responses."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import Array
from ...linalg._colouring import independent_sets
from ...linalg._filter import filter_pieces, filter_weights
from ...linalg._precision import Precision
from ...model._outcome import Outcome


class BlockGroup:
    """Blocks that share no entry of M, and so are drawn together in one solve."""

    def __init__(self, outcome: Outcome, units: Array, labels: Array, precision: Precision) -> None:
        self.units, self._precision = units, precision
        self.blocks, self.block_of_unit = np.unique(labels[units], return_inverse=True)
        columns = outcome.w[:, units]
        self._rows = np.union1d(units, np.flatnonzero(np.diff(columns.indptr)))
        self._own = np.searchsorted(self._rows, units)
        self._lag, self._back = outcome.w[self._rows], columns[self._rows].T.tocsr()

    def change(
        self, lam: float, sigma: float, y: Array, drift: Array, rng: np.random.Generator
    ) -> Array:
        """Return a fresh draw of the group's responses less their values, given e = Ay - drift."""
        gap = sigma * rng.standard_normal(len(self._rows))
        gap += lam * (self._lag @ y) - y[self._rows] + drift[self._rows]
        with self._precision.factorised(filter_weights(lam)) as factor:
            return factor.solve(gap[self._own] - lam * (self._back @ gap))


class Partition:
    """The missing units cut into runs, which are compact because the units are in spatial order."""

    def __init__(self, outcome: Outcome, sizes: Array) -> None:
        self._outcome, self.sizes = outcome, sizes
        self._labels = np.repeat(np.arange(len(sizes)), sizes)
        self._pieces = filter_pieces(outcome.w, outcome.n_missing)

    @classmethod
    def regular(cls, outcome: Outcome, size: int) -> "Partition":
        """Cut blocks of `size` units, and a last one of whatever is left."""
        edges = np.append(np.arange(0, outcome.n_missing, size), outcome.n_missing)
        return cls(outcome, np.diff(edges))

    def halved(self, chosen: Array) -> "Partition":
        """Return the partition with the chosen blocks cut in two."""
        first = np.where(chosen, self.sizes // 2, 0)
        sizes = np.column_stack([first, self.sizes - first]).ravel()
        return Partition(self._outcome, sizes[sizes > 0])

    def group(self, blocks: Array) -> BlockGroup:
        """Return the group of some blocks that do not touch."""
        units = np.flatnonzero(np.isin(self._labels, blocks))
        pieces = [each[units][:, units] for each in self._pieces]
        precision = Precision(pieces, self._outcome.gaps.precision.max_gb)
        return BlockGroup(self._outcome, units, self._labels, precision)

    @cached_property
    def groups(self) -> list[BlockGroup]:
        """Few groups that hold every block once."""
        count = len(self.sizes)
        links = (abs(self._pieces[1]) + abs(self._pieces[2])).tocoo()
        ends = self._labels[links.row], self._labels[links.col]
        touching = sparse.csr_array((np.ones(links.nnz, bool), ends), shape=(count, count))
        return [self.group(blocks) for blocks in independent_sets(touching)]
