"""Draws the latent values of a simulated table: errors on a map, and random terms."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import bicgstab, spsolve

from .._types import Array
from ..inputs._messages import Remarks
from ..inputs._random_terms import RandomTerm
from ..inputs.columns._reader import Column
from ..inputs.options._random import listed_terms, read_random, split_random


def spread(w: sparse.csr_array, lam: float, errors: Array) -> Array:
    """Solve (I - lam W) u = e, by iteration if possible: a large map's LU factors are huge."""
    filter_ = sparse.eye_array(len(errors), format="csr") - lam * w
    solution, failed = bicgstab(filter_, errors, rtol=1e-12, maxiter=2000)
    return spsolve(filter_, errors) if failed else solution


def in_time(shocks: Array, phi: float) -> None:
    """Turn independent shocks into a stationary AR(1) along the first axis."""
    shocks[0] /= np.sqrt(1 - phi**2)
    for before, now in pairwise(shocks):
        now += phi * before


@dataclass(frozen=True)
class Fields:
    """Values on the map `w`, as a SAR or else a CAR, with this `lam`, and in time with `phi`."""

    w: sparse.csr_array
    lam: float
    phi: float
    is_car: bool
    rng: np.random.Generator

    def shocks(self, count: int) -> Array:
        """Return (count, units) values that `spread` turns into errors with a sigma² of one."""
        shocks = self.rng.standard_normal((count, self.w.shape[0]))
        if not self.is_car:
            return shocks
        # These have the precision for their covariance: a shock for each unit, and for each link.
        links, neighbours = sparse.triu(self.w).tocoo(), np.diff(self.w.indptr)
        shocks *= np.sqrt(np.where(neighbours, (1 - abs(self.lam)) * neighbours, 1))
        shared = np.sqrt(abs(self.lam)) * self.rng.standard_normal((links.nnz, count))
        np.add.at(shocks.T, links.row, shared)
        np.add.at(shocks.T, links.col, -np.sign(self.lam) * shared)
        return shocks / np.maximum(neighbours, 1)

    def terms(
        self, random: Any, table: pd.DataFrame, unit: Array
    ) -> tuple[Array, dict[str, float]]:
        """Return the sum of some terms in each row of the table, and their true parameters."""
        n, terms = len(table), listed_terms(random, len(table))
        given, total, truth = split_random(terms, n, table), np.zeros(n), dict[str, float]()

        def columns(key: str) -> list[Column]:
            own = (pd.Series(data) for name, data in given.items() if name.partition("[")[0] == key)
            return [Column(str(each.name or key), each) for each in own]

        for term in read_random(terms, columns, np.zeros(n, bool), [], Remarks()):
            values = [self.lam] * term.spatial + [self.phi] * (term.periods is not None)
            truth |= dict(zip(term.parameter_names, [*values, (term.sd or 1.0) ** 2], strict=True))
            total += (term.sd or 1.0) * term.loadings * self._seen(term, unit)
        return total, truth

    def _seen(self, term: RandomTerm, unit: Array) -> Array:
        n_units = self.w.shape[0]
        groups, count = (term.groups.codes, len(term.groups.labels)) if term.groups else (0, 1)
        periods, length = (
            (term.periods.codes, term.periods.clock.n_periods) if term.periods else (0, 1)
        )
        if term.spatial:
            values = np.array(
                [spread(self.w, self.lam, each) for each in self.shocks(length * count)]
            )
        else:
            values = self.rng.standard_normal(length * count)
        values = values.reshape(length, count, n_units if term.spatial else 1)
        in_time(values, self.phi)
        return np.asarray(np.sqrt(1 - self.phi**2) * values[periods, groups, unit * term.spatial])
