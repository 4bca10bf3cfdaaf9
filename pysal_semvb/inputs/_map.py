"""Where the rows lie: the weights that link them and, in a long table, their units and periods."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._types import Array

# What messages call a panel's two columns.
UNIT, TIME = "the panel's unit", "the panel's time"


@dataclass(frozen=True)
class Weights:
    """A checked square matrix, its spectral radius, and an order that keeps neighbours close."""

    matrix: sparse.csr_array
    radius: float
    row_standardised: bool
    local_order: Array


@dataclass(frozen=True)
class Clock:
    """Period p is `origin` plus p times `step`, in ticks of some `kind`.

    That is "numbers", "months", local "seconds", those of "UTC", or a pandas period's name.
    `labels` has the user's own name for each period that has a row.
    """

    kind: str
    origin: int
    step: int
    labels: dict[int, Any]

    @property
    def n_periods(self) -> int:
        """The number of periods, with any that have no row."""
        return max(self.labels) + 1

    def axis(self, name: str | None) -> tuple[pd.Index, Array]:
        """Return the labels of the periods that have a row, and their numbers."""
        periods = sorted(self.labels)
        return pd.Index([self.labels[each] for each in periods], name=name), np.array(periods)


@dataclass(frozen=True)
class Strata:
    """Each row's `unit`, by its place among the `ids` of W. A unit may have any number of rows.

    `labels` are the user's own for those units, and `name` is that of their column.
    """

    unit: Array
    labels: pd.Index
    ids: pd.Index
    name: str
    by_id: bool

    def means(self, values: Array) -> Array:
        """Return each unit's mean of the (n,) values that are known, and NaN if it has none."""
        return pd.Series(values).groupby(self.unit).mean().reindex(range(len(self.ids))).to_numpy()

    def is_trait(self, values: Array) -> bool:
        """Tell whether (n,) values never differ within a unit."""
        by_unit = pd.Series(values).groupby(self.unit)
        return not (by_unit.max() > by_unit.min()).any()


@dataclass(frozen=True)
class Cells:
    """Each row's `unit`, by its place among the `ids` of W, and its `period`, counted from zero.

    `labels` are the user's own for those units, `names` those of the two columns, and `weights`
    those of one period. `effects` and `period_effects` are free constants.
    """

    unit: Array
    period: Array
    labels: pd.Index
    ids: pd.Index
    clock: Clock
    weights: Weights
    names: tuple[str, str]
    by_id: bool
    effects: bool
    serial: bool
    period_effects: bool = False

    @property
    def n_periods(self) -> int:
        """The number of periods, with any that have no row."""
        return int(self.period.max()) + 1

    @property
    def numbers(self) -> Array:
        """Each row's place among all the cells, period by period."""
        return self.period * len(self.ids) + self.unit

    @cached_property
    def absent(self) -> Array:
        """The `numbers` of the cells that have no row."""
        return np.flatnonzero(np.bincount(self.numbers, None, self.n_periods * len(self.ids)) == 0)

    @property
    def absent_beside_rows(self) -> Array:
        """Those of them whose period has other rows."""
        return self.absent[np.isin(self.absent // len(self.ids), self.period)]

    def named(self, numbers: Array, most: int = 5) -> str:
        """Return some cells in words."""
        periods, units = np.divmod(np.unique(numbers), len(self.ids))
        pairs = zip(self.labels[units[:most]].tolist(), periods.tolist(), strict=False)
        text = ", ".join(f"{unit!r} in {self.clock.labels[period]}" for unit, period in pairs)
        return text + f" and {len(units) - most:,} more" * (len(units) > most)

    def completed(self) -> "Cells":
        """Return them followed by the absent ones."""
        period, unit = np.divmod(np.r_[self.numbers, self.absent], len(self.ids))
        return replace(self, unit=unit, period=period)

    def weights_of_rows(self) -> Weights:
        """Return the links between the rows of each period. A unit's rows are close in order."""
        whole = sparse.csr_array(
            sparse.kron(sparse.eye_array(self.n_periods), self.weights.matrix, "csr")
        )
        order = np.lexsort([self.period, self.weights.local_order.argsort()[self.unit]])
        matrix = whole[self.numbers][:, self.numbers].sorted_indices()
        return replace(self.weights, matrix=matrix, local_order=order)

    def means(self, values: Array, rows: Array) -> Array:
        """Return each unit's mean of (n, c) values over some rows, or zero if it has none."""
        own, shape = self.unit[rows], (len(self.ids), len(self.unit))
        shares = sparse.csr_array((1 / np.bincount(own)[own], (own, np.flatnonzero(rows))), shape)
        return np.asarray(shares @ values)
