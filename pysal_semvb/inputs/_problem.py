"""The validated, immutable form of everything that a user passed."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import SemvbWarning
from ..linalg._curves import Curve
from ..terms._effects import PeriodEffects, UnitEffects
from ..terms._process_kind import ERROR, ProcessKind
from ._design_matrix import Design
from ._map import TIME, UNIT, Cells, Strata, Weights
from ._random_terms import RandomTerm

# The parameters of a learned curve.
SHAPE_NAMES = ("skew", "tail")


@dataclass(frozen=True)
class Mechanism:
    """The logistic model of non-response.

    `names` are its coefficients', with the response's last.
    `absent` is its outcome. It leaves out gaps that were censored, not withheld, and values that
    cross-validation hides. The design's omitted rows take no part in it.
    `widest_prior` limits the default prior of each standardised column. `random` has any spatial
    term of the log-odds.
    """

    design: Design
    names: tuple[str, ...]
    absent: Array
    psi_y: float | None
    widest_prior: Array
    random: tuple[RandomTerm, ...] = ()


@dataclass(frozen=True)
class Bounds:
    """Where each response lies if it is missing; infinite where nothing is known.

    An observed row holds what having been recorded implies, which only cross-validation uses.
    So does the `hidden` band of counts, in which none was published.
    """

    lower: Array
    upper: Array
    hidden: tuple[float, float] | None = None


@dataclass(frozen=True)
class PublishedTotals:
    """The place of each unit's `group` among the `sums` and their `labels`, or -1."""

    group: Array
    sums: Array
    labels: pd.Index


@dataclass(frozen=True)
class Counts:
    """Counts. `exposure` is NaN at a gap that has none, and is one unless it has a `name`.

    `widest_prior` limits the default prior of each standardised column.
    """

    family: str
    exposure: Array
    name: str | None
    totals: PublishedTotals | None = None
    widest_prior: Array | float = np.inf

    @property
    def was_given(self) -> bool:
        """Whether the user passed an exposure."""
        return self.name is not None

    def without(self, rows: Array, y: Array) -> "Counts":
        """Return them with some rows, whose counts are among `y`, taken out of their totals."""
        if (totals := self.totals) is None:
            return self
        leaving = rows & (totals.group >= 0)
        sums = totals.sums - np.bincount(totals.group[leaving], y[leaving], len(totals.sums))
        group = np.where(leaving, -1, totals.group)
        used, group[group >= 0] = np.unique(group[group >= 0], return_inverse=True)
        left = PublishedTotals(group, sums[used], totals.labels[used])
        return replace(self, totals=left if len(used) else None)

    @property
    def most(self) -> Array:
        """The largest count that each unit can have."""
        known = np.nan_to_num(self.exposure)
        return known if self.family == "binomial" else np.where(known > 0, np.inf, 0.0)

    @property
    def link(self) -> str:
        """What the process is the scale of."""
        return "log rate" if self.family == "poisson" else "log-odds"

    def holding_rates(self, bands: tuple[Array, Array], unit: Array) -> list[Array]:
        """Return the rows that keep their `unit`'s rate from zero, and those that cap it.

        `bands` has each count's least and largest value. A total does so if it needs that unit.
        """
        (low, high), most = bands, self.most
        below, above = low > 0, high < most
        if self.totals is not None:
            rows = np.flatnonzero(self.totals.group >= 0)
            group = self.totals.group[rows]
            # What each row's group has yet to share out, and how much of that the row could take.
            spare = (self.totals.sums - np.bincount(group, low[rows]))[group]
            room = np.minimum(high[rows] - low[rows], spare)
            # Number each (group, unit). A unit must take what the others have no room for.
            pair = np.unique(group * len(unit) + unit[rows], return_inverse=True)[1]
            below[rows] |= spare > np.bincount(group, room)[group] - np.bincount(pair, room)[pair]
            above[rows] |= spare < np.bincount(pair, (most - low)[rows])[pair]
        return [below, above]


class KnownCounts(NamedTuple):
    """All that is known of each count. Those still open in each `group` have one of the `sums`."""

    low: Array
    high: Array
    group: Array
    sums: Array


@dataclass(frozen=True)
class Grouping:
    """A categorical covariate. Its dummies alone could not name the base level in an error."""

    name: str
    levels: pd.Categorical


@dataclass(frozen=True)
class Source:
    """How one of the user's columns of x was read. `label` is its own, if it had one.

    `constant` is its one value, if it had no other and so was left out.
    """

    name: str
    label: Hashable | None
    codes: tuple[Any, ...]
    levels: pd.Index | None
    constant: float | None


@dataclass(frozen=True)
class NoiseCovariate:
    """One in which the noise's log variance is linear, with a slope of this `name`.

    Its `scores` are measured from its `centre` in its `sd`, and are zero in a row that has none.
    """

    name: str
    covariate: str
    scores: Array
    centre: float
    sd: float


@dataclass(frozen=True)
class Origin:
    """What it takes to read new units as the fitted ones were read.

    `ids` are those of W, row by row. Any relative variances were divided by `typical_variance`.
    Each part of `nugget_x` is a place among the covariates, or a column of its own.
    """

    sources: tuple[Source, ...]
    ids: pd.Index
    omits: bool
    max_factor_gb: float
    missing_values: Any = None
    typical_variance: float | None = None
    nugget_x: tuple[int | Source, ...] = ()


@dataclass(frozen=True)
class Problem:
    """One model to fit, with every (n,) array in the caller's row order.

    `y` is NaN in the design's omitted rows, and `set_aside` holds what the user gave there. It is
    in the user's units, as `bounds` and `se` are, and the model is for its `transform`. The
    `weights` link the rows or, with `strata`, their units.
    """

    y: Array
    set_aside: Array
    design: Design
    weights: Weights
    mechanism: Mechanism | None
    index: pd.Index
    index_was_given: bool
    name_y: str
    covariate_names: tuple[str, ...]
    matched_by: str
    origin: Origin
    notes: tuple[str, ...] = ()
    warnings: tuple[SemvbWarning, ...] = ()
    categories: tuple[Grouping, ...] = ()
    bounds: Bounds | None = None
    # The nugget's relative variances, infinite for a gap that has none.
    nugget: Array | None = None
    nugget_x: tuple[NoiseCovariate, ...] = ()
    process: ProcessKind = ERROR
    counts: Counts | None = None
    # The known standard errors of the observed responses.
    se: Array | None = None
    transform: str | None = None
    panel: Cells | None = None
    strata: Strata | None = None
    random: tuple[RandomTerm, ...] = ()
    structure: str = "sar"

    @property
    def unit(self) -> Array:
        """Each row's place among the `unit_labels`."""
        long = self.panel or self.strata
        return np.arange(len(self.y)) if long is None else long.unit

    @property
    def unit_labels(self) -> pd.Index:
        """The user's labels for the units, under any name of their column."""
        if self.strata is not None:
            return self.strata.labels.rename(self.strata.name)
        if self.panel is None:
            return self.index.copy()
        return self.panel.labels.rename(None if (name := self.panel.names[0]) == UNIT else name)

    @property
    def unit_weights(self) -> Weights:
        """The weights that link those units."""
        return self.weights if self.panel is None else self.panel.weights

    @property
    def local_order(self) -> Array:
        """An order of the rows that keeps neighbours close."""
        if self.strata is None:
            return self.weights.local_order
        return self.weights.local_order.argsort()[self.unit].argsort(kind="stable")

    def lag(self, values: Array) -> Array:
        """Return W times a column of values. With strata, a unit has its rows' mean, or zero."""
        if self.strata is None:
            return np.asarray(self.weights.matrix @ values)
        return (self.weights.matrix @ np.nan_to_num(self.strata.means(values[:, 0])))[
            self.unit, None
        ]

    @property
    def has_shared_terms(self) -> bool:
        """Whether several variances trade off, because rows share values that are random."""
        return self.strata is not None or bool(self.random)

    @property
    def selection_terms(self) -> tuple[RandomTerm, ...]:
        """Any spatial term in the log-odds of absence."""
        return () if self.mechanism is None else self.mechanism.random

    @property
    def all_terms(self) -> tuple[RandomTerm, ...]:
        """The terms in `random_effects`, in their order."""
        return self.random + self.selection_terms

    @property
    def has_period_effects(self) -> bool:
        """Whether each of a panel's periods has a free constant."""
        return self.panel is not None and self.panel.period_effects

    @property
    def has_effects(self) -> bool:
        """Whether unit effects stand for the constant."""
        return self.design.kept is not None

    @cached_property
    def known_units(self) -> Array:
        """Which of a panel's units have responses that bound their effect on both sides."""
        assert self.panel is not None
        return self._held(self.panel.unit, len(self.panel.ids), self._has_response)

    @cached_property
    def known_periods(self) -> Array:
        """Likewise for its periods, by the rows of the units that are known."""
        assert self.panel is not None
        rows = self._has_response & (self.known_units[self.unit] if self.has_effects else True)
        return self._held(self.panel.period, self.panel.n_periods, rows)

    @property
    def anchors(self) -> Array:
        """Which rows are alone in bounding a free effect on one side."""
        found, levels = np.zeros(len(self.y), bool), [self.unit] * self.has_effects
        for level in levels + (
            [self.panel.period] if self.panel and self.has_period_effects else []
        ):
            for side in (each & self._has_response for each in self._sides(level)):
                found |= side & (np.bincount(level, side)[level] == 1)
        return found

    def _held(self, level: Array, count: int, rows: Array) -> Array:
        sides = self._sides(level)
        return np.all([np.bincount(level[each & rows], None, count) for each in sides], axis=0)

    def _sides(self, level: Array) -> list[Array]:
        lower, upper = (self.bounds.lower, self.bounds.upper) if self.bounds else (-np.inf, np.inf)
        sides = [~self.missing | (np.isfinite(lower) & np.isfinite(upper))]
        if self.counts is not None:
            sides = self.counts.holding_rates(self._bands(lower, upper), level)
        return sides

    def unit_means(self, values: Array) -> Array:
        """Return each unit's mean of (n, c) values: over its informative rows, if it has any."""
        assert self.panel is not None
        cells, rows = self.panel, self.informative
        idle = np.bincount(cells.unit, rows, len(cells.ids))[cells.unit] == 0
        return cells.means(values, (rows | idle) & ~self.design.omitted)

    def within(self, values: Array) -> Array:
        """Return (n, c) values less the means that any effects absorb, and zero where omitted."""
        if self.panel is None or not self.has_effects:
            return values
        return (values - self.unit_means(values)[self.panel.unit]) * ~self.design.omitted[:, None]

    @property
    def spreads_within(self) -> Array | float:
        """The share of each column's sd that any effects leave, and so can tell of its slope."""
        if not self.has_effects:
            return 1.0
        return np.asarray(self.within(self.design.standardised()[0])[self.informative].std(axis=0))

    @cached_property
    def whole(self) -> "Problem":
        """The problem with any absent cells of a panel after its rows, as omitted gaps."""
        if self.panel is None or not (count := len(self.panel.absent)):
            return self
        old, cells = self.design, self.panel.completed()
        # A constant is known without a row.
        filler = (
            1.0 if old.values.shape[1] == old.unsplit.shape[1] == 1 and old.kept is None else np.nan
        )
        design = replace(
            old,
            values=_padded(old.values, count, filler),
            unsplit=_padded(old.unsplit, count, filler),
            omitted=_padded(old.omitted, count, np.isnan(filler)),
        )
        return replace(self.extended(design, cells.weights_of_rows()), panel=cells)

    def extended(self, design: Design, weights: Weights) -> "Problem":
        """Return the problem with a longer design's further rows, of which nothing else is known.

        They have no variance or exposure, and take no part in a total or a selection model.
        """
        count, counts, mechanism = len(design.omitted) - len(self.y), self.counts, self.mechanism
        response = _padded(self.response, count, np.nan)
        if counts is not None:
            totals = counts.totals and replace(
                counts.totals, group=_padded(counts.totals.group, count, -1)
            )
            counts = replace(
                counts, exposure=_padded(counts.exposure, count, np.nan), totals=totals
            )
        if mechanism is not None:
            values = _padded(mechanism.design.values, count, np.nan)
            omitted = _padded(mechanism.design.omitted, count, True)
            own = Design(values, mechanism.design.names, omitted, values)
            mechanism = replace(
                mechanism,
                design=own,
                absent=_padded(mechanism.absent, count, False),
                random=tuple(each.padded(count) for each in mechanism.random),
            )
        return replace(
            self,
            y=np.where(design.omitted, np.nan, response),
            set_aside=response[design.omitted],
            design=design,
            weights=weights,
            index=pd.RangeIndex(len(response)),
            bounds=self.bounds
            and replace(
                self.bounds,
                lower=_padded(self.bounds.lower, count, -np.inf),
                upper=_padded(self.bounds.upper, count, np.inf),
            ),
            nugget=None if self.nugget is None else _padded(self.nugget, count, np.inf),
            nugget_x=tuple(
                replace(each, scores=_padded(each.scores, count, 0.0)) for each in self.nugget_x
            ),
            counts=counts,
            se=None if self.se is None else _padded(self.se, count, 0.0),
            mechanism=mechanism,
            random=tuple(each.padded(count) for each in self.random),
        )

    @cached_property
    def curve(self) -> Curve | None:
        """The transform's curve. A flexible one has yet to learn its shape."""
        return None if self.transform is None else Curve.of(self.transform, self.y[~self.missing])

    @property
    def transformed(self) -> Array:
        """The responses through that curve."""
        return self.y if self.curve is None else self.curve(self.y)

    @property
    def missing(self) -> Array:
        """Which responses are unknown."""
        return np.isnan(self.y)

    @property
    def response(self) -> Array:
        """A copy of the responses, with those of the omitted rows."""
        response = self.y.copy()
        response[self.design.omitted] = self.set_aside
        return response

    @property
    def recordable(self) -> Array:
        """Which rows the model can impute: those with x, and any exposure, variance or effect."""
        # With an exposure of zero, a count is zero at any rate.
        return self._has_response & (~self.lacks_effect | (self.exposure == 0))

    @property
    def lacks_effect(self) -> Array:
        """Which rows are of a unit, or a period, whose free effect nothing tells of."""
        lacks = np.zeros(len(self.y), bool)
        if self.has_effects:
            lacks |= ~self.known_units[self.unit]
        if self.panel is not None and self.has_period_effects:
            lacks |= ~self.known_periods[self.panel.period]
        return lacks

    @property
    def exposure(self) -> Array:
        """What each row's rate is multiplied by, which is one unless the responses are counts."""
        return np.ones(len(self.y)) if self.counts is None else self.counts.exposure

    @property
    def _has_response(self) -> Array:
        kept = ~self.design.omitted
        if self.counts is not None:
            kept = kept & np.isfinite(self.counts.exposure)
        return kept if self.nugget is None else kept & np.isfinite(self.nugget)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The lower and the upper bound of each gap, and infinities for all other units."""
        lower, upper = (self.bounds.lower, self.bounds.upper) if self.bounds else (-np.inf, np.inf)
        gaps = self.missing & self.recordable
        return np.where(gaps, lower, -np.inf), np.where(gaps, upper, np.inf)

    @property
    def smoothed_limits(self) -> Array:
        """The (2, n) range of each smoothed value: one point if it is exact, and NaN if none."""
        limits = np.outer([-np.inf, np.inf], np.ones(len(self.y)))
        if self.se is not None:
            limits = np.where(~self.missing & (self.se == 0), self.y, self.limits)
            limits[:, ~self.recordable] = np.nan
        limits[:, self.design.omitted | self.lacks_effect] = np.nan
        return limits

    def levels_of(self, term: str) -> tuple[pd.Index, Array | slice]:
        """Return the labels of a term's values that users get, and their places among all."""
        if term == UnitEffects.NAME:
            return self.unit_labels, slice(None)
        if term == PeriodEffects.NAME and (cells := self.panel) is not None:
            return cells.clock.axis(None if cells.names[1] == TIME else cells.names[1])
        return next(each for each in self.all_terms if each.name == term).index(self.unit_labels)

    @property
    def bounded(self) -> Array:
        """Which responses are unknown, but for a bound."""
        return np.logical_or(*np.isfinite(self.limits))

    @property
    def is_indirect(self) -> bool:
        """Whether a response only tells of the process, as a count or an estimate does."""
        return self.counts is not None or self.se is not None

    @property
    def count_limits(self) -> tuple[Array, Array]:
        """The least and the most that each count can be, by its value or its bounds."""
        return self._bands(*self.limits)

    def _bands(self, lower: Array | float, upper: Array | float) -> tuple[Array, Array]:
        assert self.counts is not None
        y = self.response
        low, high = np.maximum(lower, 0), np.minimum(upper, self.counts.most)
        return np.where(np.isnan(y), low, y), np.where(np.isnan(y), high, y)

    @cached_property
    def count_bands(self) -> KnownCounts:
        """Those limits, narrowed by any totals. A unit that takes no part has a count of zero."""
        assert self.counts is not None
        (low, high), totals = self.count_limits, self.counts.totals
        group, sums = np.full(len(low), -1), np.empty(0)
        if totals is not None:
            rows = np.flatnonzero(totals.group >= 0)
            own = totals.group[rows]
            spare = totals.sums - np.bincount(own, low[rows])
            high[rows] = np.minimum(high[rows], low[rows] + spare[own])
            excess = np.bincount(own, high[rows]) - totals.sums
            low[rows] = np.maximum(low[rows], high[rows] - excess[own])
            free = low[rows] < high[rows]
            used, group[rows[free]] = np.unique(own[free], return_inverse=True)
            sums = (totals.sums - np.bincount(own, low[rows] * ~free))[used]
        return KnownCounts(
            np.where(self.recordable, low, 0), np.where(self.recordable, high, 0), group, sums
        )

    @cached_property
    def has_local_totals(self) -> bool:
        """Whether there are totals to share out, and each is over the rows of one unit."""
        if self.counts is None or not len(self.count_bands.sums):
            return False
        group = self.count_bands.group
        pairs = (group * len(self.unit_labels) + self.unit)[group >= 0]
        return len(np.unique(pairs)) == len(self.count_bands.sums)

    @property
    def informative(self) -> Array:
        """Which units tell of the coefficients: the observed ones, and counts known in part."""
        if self.counts is None:
            return ~self.missing
        low, high, group, _ = self.count_bands
        return self.recordable & ((low > 0) | (high < self.counts.most) | (group >= 0))


def _padded(values: Array, count: int, filler: float) -> Array:
    return np.concatenate([values, np.full((count, *values.shape[1:]), filler, values.dtype)])
