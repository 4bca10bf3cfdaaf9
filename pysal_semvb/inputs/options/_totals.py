"""Reads and checks the published totals of counts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import Remarks, listing
from .._problem import Problem, PublishedTotals
from ..columns._doubts import spelling_doubts
from ..columns._frames import as_frame
from ..columns._reader import Column
from ..weights._labels import find_each, spelt_alike
from ._counts import whole_numbers
from ._per_unit import Units, crossed, is_one_value, read_numbers

GROUPS = "the groups of totals"
FORMS = "totals must be one number, or a pair (groups, sums) in which sums is a Series by group"


def groups_of(totals: Any) -> Any:
    """Return the groups, if the totals have any."""
    if totals is None or (is_one_value(totals) and not isinstance(totals, bool | np.bool_)):
        return None
    if isinstance(totals, tuple | list) and len(totals) > 1 and all(map(_is_pair, totals)):
        raise ValueError(
            f"totals has {len(totals)} sets of groups, but totals that cross or nest, as by county "
            "and by age, are not offered: each row can be in one total. Pass the one pair "
            "(groups, sums) whose groups are smallest."
        )
    if not isinstance(totals, tuple | list) or len(totals) != 2:
        raise TypeError(f"{FORMS}, not {type(totals).__name__}.")
    if not isinstance(totals[1], pd.Series | pd.DataFrame | Mapping):
        raise TypeError(f"{FORMS}, but its sums are a {type(totals[1]).__name__}.")
    return totals[0]


def _is_pair(given: Any) -> bool:
    is_two = isinstance(given, tuple | list) and len(given) == 2
    return is_two and isinstance(given[1], pd.Series | pd.DataFrame | Mapping)


def with_totals(
    problem: Problem, totals: Any, groups: list[Column], missing_values: Any, remarks: Remarks
) -> Problem:
    """Add one total or, with each unit's label among the `groups`, a total for each of those."""
    assert problem.counts is not None
    sums = totals[1] if groups else pd.Series(np.asarray(totals)[()], ["all units"])
    sums = as_frame(pd.Series(sums) if isinstance(sums, Mapping) else sums, "totals")
    column = Units(sums.index, missing_values=missing_values).take(sums, "totals", any_number=True)
    values = read_numbers(column, "totals", "Give each group's sum, or NaN if it has none.")
    values = whole_numbers(values, "totals", sums.index, "It holds sums of counts.")
    group = np.zeros(len(problem.y), int)
    if groups:
        group = _places(groups, sums.index, remarks)
    used = np.isin(np.arange(len(values)), group) & np.isfinite(values)
    if not used.any():
        remarks.notes.append("No group has a total, so totals changes nothing.")
        return problem
    group = np.where((group >= 0) & used[group], (used.cumsum() - 1)[group], -1)
    published = PublishedTotals(group, values[used], sums.index[used].copy())
    _check_reach(problem, published)
    return replace(problem, counts=replace(problem.counts, totals=published))


def _places(groups: list[Column], labels: pd.Index, remarks: Remarks) -> Array:
    """Return where each unit's group is among the labels of the sums, or -1."""
    if labels.has_duplicates:
        repeated = listing(labels[labels.duplicated()].unique())
        raise ValueError(f"totals has several sums for {repeated}. Give each group one.")
    own = pd.Index(crossed(groups).astype(object), tupleize_cols=False)
    places = find_each(own, labels) if len(groups) == 1 else _find_by_level(groups, labels)
    places = np.where(own.notna(), places, -1)
    lacking = own[own.notna() & (places < 0)].unique()
    spare = labels.delete(np.unique(places[places >= 0]))
    if len(spare) == len(labels):
        raise ValueError(
            f"The sums of totals are for {listing(labels)}, but the units' groups are "
            f"{listing(lacking)}. Index the sums by the groups' labels."
            + spelt_alike(lacking, labels)
        )
    if len(lacking) and len(spare):
        message = (
            f"Groups {listing(lacking)} have no total, and the totals of {listing(spare)} have no "
            "units. If those are the same, spell them alike; otherwise leave the spare sums out."
        )
        remarks.warnings.append(InputWarning(message))
    remarks.warnings += spelling_doubts(groups)
    return np.asarray(places)


def _find_by_level(groups: list[Column], labels: pd.Index) -> Array:
    """Do so for several columns, each in the level of its own name, or else in the next one."""
    names = [column.name for column in groups]
    if labels.nlevels != len(groups):
        raise ValueError(
            f"The groups of totals have {len(groups)} columns, so its sums need an index with as "
            f"many levels, as groupby gives them, but they are for {listing(labels)}."
        )
    others = iter(place for place, name in enumerate(labels.names) if name not in names)
    own, theirs = [], []
    for place, column in enumerate(groups):
        is_named = column.name in labels.names and names.index(column.name) == place
        level = labels.get_level_values(column.name if is_named else next(others, place))
        codes, distinct = pd.factorize(level, use_na_sentinel=False)
        own.append(find_each(pd.Index(column.labels.astype(object)), distinct))
        theirs.append(codes)
    return pd.MultiIndex.from_arrays(theirs).get_indexer(pd.MultiIndex.from_arrays(own))


def _check_reach(problem: Problem, totals: PublishedTotals) -> None:
    member, index = totals.group >= 0, problem.index
    if (bad := member & np.isnan(problem.response) & ~problem.recordable).any():
        raise ValueError(
            f"The gaps in rows {listing(index[bad])} have no exposure, covariates or relative "
            "variance, so their share of a total is unknown. Complete those rows, or give their "
            "groups no total."
        )
    least, most = (np.bincount(totals.group[member], side[member]) for side in problem.count_limits)
    if (faults := np.flatnonzero((totals.sums < least) | (totals.sums > most))).size:
        first, rows = faults[0], totals.group == faults[0]
        gaps = rows & np.isnan(problem.response)
        others = f" So are those of {listing(totals.labels[faults[1:]])}." * (len(faults) > 1)
        raise ValueError(
            f"The total of {listing(totals.labels[[first]])} is {totals.sums[first]:.15g}, but its "
            f"counts and bounds, in rows {listing(index[gaps if gaps.any() else rows])}, give from "
            f"{least[first]:.15g} to {most[first]:.15g}, so it is out of reach.{others} A total "
            "includes the observed counts, and covers these units alone."
        )
