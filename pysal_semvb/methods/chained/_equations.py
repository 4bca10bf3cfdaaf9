"""Chained equations (van Buuren and Groothuis-Oudshoorn 2011), with a spatial model in each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..._types import Array
from ..._warnings import ConvergenceWarning
from ...inputs._map import Cells
from ...inputs._messages import listing
from ...inputs._table import GappyTable
from ...linalg._rows import apply
from ...linalg._threads import single_threaded_blas
from ._column import COEFFICIENT_SD, ColumnSampler, determinant_curve

# Second-order lags halve a bias of about 1% in a slope, which shows only on large maps. They are
# added where each predictor then has this many observed values.
VALUES_PER_PREDICTOR = 200
# R-hat needs a few chains, and with few chains it needs more sweeps: this many in all.
FEWEST_CHAINS, FEWEST_SWEEPS, FEWEST_IN_ALL = 4, 12, 192
# Chains are compared in thirds of their length, without the first. Where that gives this R-hat,
# they are about ten times as long as their memory. Until then they grow by this share.
MOST_R_HAT, GROWTH = 1.3, 0.5
# Row sums that agree to this share leave the constant's lag a constant.
EQUAL_SUMS = 1e-6


@dataclass(frozen=True)
class Chain:
    """Each column's gaps and t. `trace` has the gaps' mean and spread, and t, after each sweep."""

    gaps: list[Array]
    ts: list[float | None]
    rng: np.random.Generator
    trace: list[Array]


class Equation(NamedTuple):
    """The `sampler` of one column's gaps among some `rows`."""

    place: int
    rows: Array | slice
    sampler: ColumnSampler
    gaps: Array


class ChainedEquations:
    """The table, standardised and with neighbours close in memory, and each column's sampler.

    In a panel a column has two, for the even periods and the odd ones. Each then takes its own
    column's adjacent periods as given, as a Gibbs step must.
    """

    def __init__(self, table: GappyTable, max_gb: float, tick: Callable[[], None]) -> None:
        self._order = order = table.weights.local_order
        self._w = w = table.weights.matrix[order][:, order].sorted_indices() / table.weights.radius
        values = np.vstack([*(column.values for column in table.gappy), table.complete])[:, order]
        self._centres, self._scales = np.nanmean(values, axis=1), np.nanstd(values, axis=1)
        # A level that a column never shows is then expected to move it by about one sd.
        for place, row in enumerate(table.complete, len(table.gappy)):
            if np.isin(row, (row.min(), row.max())).all():
                self._scales[place] = COEFFICIENT_SD * np.ptp(row)
        self._values = (values - self._centres[:, None]) / self._scales[:, None]
        sums = w.sum(axis=1)
        self._constants = np.array([np.ones(len(sums)), sums][: 1 + int(np.ptp(sums) > EQUAL_SUMS)])
        parts: list[Array | slice] = [slice(None)]
        self._in_time: list[LinearOperator] = []
        if table.cells is not None:
            period, self._in_time = table.cells.period[order], _other_periods(table.cells, order)
            parts = [np.flatnonzero(period % 2 == side) for side in np.unique(period % 2)]
            self._constants = np.vstack([self._constants, period == np.unique(period)[1:, None]])
        n_others = len(values) * (1 + len(self._in_time)) - 1
        self._orders = _lag_orders(
            table, [order[rows] for rows in parts], len(self._constants), n_others
        )
        self.equations = [
            each for rows in parts for each in self._equations(table, rows, max_gb, tick)
        ]

    def _equations(
        self, table: GappyTable, rows: Array | slice, max_gb: float, tick: Callable[[], None]
    ) -> Iterator[Equation]:
        w, places = self._w[rows][:, rows], np.arange(len(self._order))[rows]
        curve = determinant_curve(w, max_gb, tick)
        for place, column in enumerate(table.gappy):
            lower, upper = (
                (side[self._order[rows]] - self._centres[place]) / self._scales[place]
                for side in (column.lower, column.upper)
            )
            if np.isnan(values := self._values[place, rows]).any():
                sampler = ColumnSampler(values, (lower, upper), w, curve, max_gb)
                yield Equation(place, rows, sampler, places[sampler.rows])

    def start(self, rng: np.random.Generator) -> Chain:
        """Return a chain whose gaps hold observed values, taken at random."""
        gaps = []
        for each in self.equations:
            values = self._values[each.place]
            gaps.append(
                np.clip(rng.choice(values[~np.isnan(values)], len(each.gaps)), *each.sampler.ranges)
            )
        return Chain(gaps, [None] * len(gaps), rng, [])

    def advance(self, chain: Chain, sweeps: int) -> Chain:
        """Return the chain after more sweeps over the columns."""
        chain = replace(chain, gaps=[*chain.gaps], ts=[*chain.ts], trace=[*chain.trace])
        values = self._values.copy()
        for each, gaps in zip(self.equations, chain.gaps, strict=True):
            values[each.place, each.gaps] = gaps
        lagged = np.array([self._with_lags(row) for row in values])
        with single_threaded_blas():
            for _ in range(sweeps):
                for j, (place, rows, sampler, gaps) in enumerate(self.equations):
                    own = lagged[place, 1 + self._orders :]
                    design = np.vstack(
                        [self._constants, *lagged[:place], own, *lagged[place + 1 :]]
                    )
                    drawn = sampler.step(design[:, rows], chain.gaps[j], chain.ts[j], chain.rng)
                    chain.gaps[j], chain.ts[j] = drawn
                    values[place, gaps] = chain.gaps[j]
                    lagged[place] = self._with_lags(values[place])
                moments = [[each.mean(), each.std()] for each in chain.gaps]
                chain.trace.append(np.column_stack([moments, np.array(chain.ts)]))
        return chain

    def _with_lags(self, values: Array) -> list[Array]:
        """Return the values and then those of other periods, each followed by its spatial lags."""
        rows = []
        for source in (values, *(each @ values for each in self._in_time)):
            rows.append(source)
            for _ in range(self._orders):
                rows.append(apply(self._w, rows[-1]))
        return rows

    def drawn(self, chain: Chain, place: int) -> tuple[Array, Array]:
        """Return the table's rows that are gaps in one column, and their values in its units."""
        own = [j for j, each in enumerate(self.equations) if each.place == place]
        rows = self._order[np.concatenate([self.equations[j].gaps for j in own])]
        values = np.concatenate([chain.gaps[j] for j in own])
        return rows, self._centres[place] + self._scales[place] * values


def _other_periods(cells: Cells, order: Array) -> list[LinearOperator]:
    """Return the means of a unit's two adjacent periods, its only one, and all at odd steps."""
    unit, period, numbers = (each[order] for each in (cells.unit, cells.period, cells.numbers))
    n = len(order)
    later = pd.Index(numbers).get_indexer(numbers + len(cells.ids))
    rows = np.flatnonzero(later >= 0)
    adjacent = sparse.csr_array((np.ones(len(rows)), (rows, later[rows])), (n, n))
    adjacent = adjacent + adjacent.T
    halves = [
        sparse.csr_array(
            (np.ones(n), (np.arange(n), 2 * unit + (period + step) % 2)), (n, 2 * len(cells.ids))
        )
        for step in (0, 1)
    ]
    count = adjacent.sum(axis=1)
    means = aslinearoperator((halves[0] / np.maximum(halves[0].sum(axis=0), 1)).T.tocsr())
    both, sole = (sparse.diags_array((count == each) / each) @ adjacent for each in (2, 1))
    return [both, sole, aslinearoperator(halves[1]) @ means]


def _lag_orders(table: GappyTable, parts: list[Array], n_constants: int, n_others: int) -> int:
    """Return how many spatial lags of the other columns the observed values can bear."""
    count, name = min(
        (np.isfinite(each.values[rows]).sum(), each.name) for each in table.gappy for rows in parts
    )
    if count < (least := n_constants + 2 * n_others + 3):
        raise ValueError(
            f"{name!r} has {count} observed values{' in alternate periods' * (len(parts) > 1)}, "
            f"but the other columns and their spatial lags "
            f"need at least {least}. Pass columns, with the variables of your analysis and the "
            "best predictors of the gaps."
        )
    return 1 + int(count >= VALUES_PER_PREDICTOR * (n_constants + 3 * n_others))


def run_chains(
    equations: ChainedEquations,
    size: int,
    max_iter: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    tick: Callable[[], None],
) -> tuple[list[Chain], Array]:
    """Lengthen the chains until they have mixed. Return them, and each column's R-hat."""
    from joblib import Parallel, delayed, effective_n_jobs

    seeds = rng.integers(2**63, size=max(size, FEWEST_CHAINS))
    chains = [equations.start(np.random.default_rng(seed)) for seed in seeds]
    done, more = 0, min(max(FEWEST_SWEEPS, FEWEST_IN_ALL // len(chains)), max_iter)
    with Parallel(n_jobs, max_nbytes=None) as parallel:
        while more:
            # They go out a few at a time, so that progress shows under any back end.
            for first in range(0, len(chains), workers := effective_n_jobs(n_jobs)):
                some = slice(first, first + workers)
                chains[some] = parallel(
                    delayed(equations.advance)(each, more) for each in chains[some]
                )
                tick()
            done, r_hat = done + more, split_r_hat(np.array([each.trace for each in chains]))
            more = 0 if r_hat.max() < MOST_R_HAT else min(int(GROWTH * done), max_iter - done)
    places = np.array([each.place for each in equations.equations])
    return chains[:size], np.array([r_hat[places == place].max() for place in np.unique(places)])


def split_r_hat(traces: Array) -> Array:
    """Return each column's largest R-hat, from traces as chain by sweep by column by statistic."""
    third = traces.shape[1] // 3
    if third < 2:
        return np.full(traces.shape[2], np.inf)
    parts = traces[:, -2 * third :].reshape(-1, third, *traces.shape[2:])
    within, between = parts.var(axis=1, ddof=1).mean(axis=0), parts.mean(axis=1).var(axis=0, ddof=1)
    # A lone gap has no spread, within chains or between them.
    ratio = (third - 1) / third + between / np.maximum(within, np.finfo(float).tiny)
    return np.asarray(np.sqrt(ratio).max(axis=-1))


def mixing_warnings(table: GappyTable, r_hat: Array, max_iter: int) -> list[ConvergenceWarning]:
    """Name the columns whose chains have not mixed."""
    slow = [
        column.name for column, each in zip(table.gappy, r_hat, strict=True) if each >= MOST_R_HAT
    ]
    message = (
        f"The chains of {listing(slow)} had not mixed after {max_iter} sweeps (R-hat is "
        f"{r_hat.max():.2f}), so the imputations still depend on their start. Raise max_iter. If "
        "some columns nearly copy each other, pass columns with only one of them."
    )
    return [ConvergenceWarning(message)] if slow else []
