"""Random terms as they were read: which value each row sees, and what users call those values."""

from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from ._map import Clock


class Levels(NamedTuple):
    """Each row's place among the `labels`, which have a level for each column that groups."""

    codes: Array
    labels: pd.MultiIndex


class Periods(NamedTuple):
    """Each row's period on a `clock`, and the `name` of their column."""

    codes: Array
    clock: Clock
    name: str


class Slope(NamedTuple):
    """A covariate's name, and its mean and sd over the fitted rows."""

    name: str
    centre: float
    sd: float


@dataclass(frozen=True)
class RandomTerm:
    """A value for each of any `groups`, each unit if it is `by_unit`, and each of any `periods`.

    A row sees its value times its entry of `loadings`: one, or a centred covariate, or zero if the
    row has no labels. The units' values are independent unless they are `spatial`. `sd` is any mean
    that the user gave its sd's prior.
    """

    name: str
    loadings: Array
    groups: Levels | None = None
    by_unit: bool = False
    spatial: bool = False
    periods: Periods | None = None
    slope: Slope | None = None
    sd: float | None = None

    @property
    def parameter_names(self) -> list[str]:
        """Those of its rows in `posterior`, in their order."""
        names = ["lambda"] * self.spatial + ["phi"] * (self.periods is not None) + ["sigma2"]
        return [f"{each}[{self.name}]" for each in names]

    @property
    def is_of_units(self) -> bool:
        """Whether a row's unit is all that it takes to know what the row sees."""
        return self.groups is None and self.periods is None and self.slope is None

    @property
    def is_unit_effects(self) -> bool:
        """Whether it is what a panel's random effects are."""
        return self.is_of_units and not self.spatial

    def has_a_constant_for_each(self, unit: Array) -> bool:
        """Tell whether it is such effects, or groups the rows as their units do."""
        if self.groups is None or self.by_unit or self.periods or self.slope:
            return self.is_unit_effects
        rows = self.loadings != 0
        return np.array_equal(*(pd.factorize(each[rows])[0] for each in (self.groups.codes, unit)))

    def axes(self, unit: Array, n_units: int) -> list[tuple[Array, int]]:
        """Return each row's place along each axis of the values, with that axis's length."""
        axes = [(self.groups.codes, len(self.groups.labels))] if self.groups else []
        axes += [(unit, n_units)] * self.by_unit
        return axes + ([(self.periods.codes, self.periods.clock.n_periods)] if self.periods else [])

    def size(self, n_units: int) -> int:
        """Return the number of its values."""
        return prod(length for _, length in self.axes(np.empty(0), n_units))

    def index(self, units: pd.Index) -> tuple[pd.Index, Array]:
        """Return the labels of the values that users get, and their places among all."""
        axes = [(self.groups.labels, np.arange(len(self.groups.labels)))] if self.groups else []
        axes += [(units, np.arange(len(units)))] * self.by_unit
        axes += [self.periods.clock.axis(self.periods.name)] if self.periods else []
        grid = np.indices([len(labels) for labels, _ in axes]).reshape(len(axes), -1)
        shape = [length for _, length in self.axes(np.empty(0), len(units))]
        places = np.ravel_multi_index(
            [own[at] for (_, own), at in zip(axes, grid, strict=True)], shape
        )
        parts = [
            labels.get_level_values(level)[at]
            for (labels, _), at in zip(axes, grid, strict=True)
            for level in range(labels.nlevels)
        ]
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts), places

    def padded(self, count: int) -> "RandomTerm":
        """Return it with further rows, of which nothing but their unit is known."""
        groups, periods = self.groups, self.periods
        return replace(
            self,
            loadings=np.pad(self.loadings, (0, count), constant_values=self.is_of_units),
            groups=groups and groups._replace(codes=np.pad(groups.codes, (0, count))),
            periods=periods and periods._replace(codes=np.pad(periods.codes, (0, count))),
        )
