"""Reads what `rates` is asked for: its groups, any standard population, and what ratios are to."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import Remarks, listing
from .._problem import Problem
from ..columns._reader import Column
from ..options._per_unit import Units, read_numbers
from ..weights._labels import find_each, spelt_alike
from ._groups import read_labels

FORMS = (
    "standard must be a Series of weights, whose index is named for the strata's column, as in "
    "datasets.standard_population(...).rename_axis(column); or else the name of that column"
)


class RateGroups(NamedTuple):
    """The groups' labels, and each row's (groups, n) share in their rates, which may be NaN.

    For ratios, a group's `reference` is its place among the shares, which may have one more row.
    """

    labels: pd.Index
    shares: sparse.csr_array
    reference: Array | None


class Standard(NamedTuple):
    """Each row's stratum among the `labels`, whose `weights` sum to one."""

    stratum: Array
    labels: pd.Index
    weights: Array


def read_rate_groups(
    problem: Problem, units: Units, by: Any, standard: Any, relative_to: Any, remarks: Remarks
) -> RateGroups:
    """Check the arguments of `rates`."""
    if problem.counts is None:
        raise ValueError(
            'rates is for counts, fitted with family="poisson" or "binomial". For the mean of '
            'another response, use aggregate(by, weights, how="mean").'
        )
    if by is None:
        used, codes = np.unique(problem.unit, return_inverse=True)
        labels = problem.unit_labels[used]
    else:
        codes, labels = read_labels(units, by, remarks)
    strata = _read_standard(problem, units, standard, remarks)
    shares = _shares(codes, labels, strata, problem.exposure)
    if relative_to is None:
        return RateGroups(labels, shares, None)
    if isinstance(relative_to, Mapping) and relative_to:
        return RateGroups(labels, shares, _references(labels, relative_to))
    if not (isinstance(relative_to, str) and relative_to == "all"):
        raise ValueError(
            f'relative_to must be "all", or one level of a column of by, as in {{"year": 2010}}, '
            f"not {relative_to!r}."
        )
    whole = _shares(0 * codes, pd.Index(["all"]), strata, problem.exposure)
    return RateGroups(
        labels, sparse.vstack([shares, whole], "csr"), np.full(len(labels), len(labels))
    )


def _read_standard(problem: Problem, units: Units, standard: Any, remarks: Remarks) -> Standard:
    if standard is None:
        return Standard(np.zeros(len(problem.y), int), pd.Index(["all"]), np.ones(1))
    is_weights = isinstance(standard, pd.Series)
    names = list(standard.index.names) if is_weights else standard
    names = list(names) if isinstance(names, list | tuple) else [names]
    if not names or not all(isinstance(each, str) for each in names):
        raise TypeError(f"{FORMS}.")
    stratum, labels = read_labels(units, names, remarks, "standard")
    if is_weights:
        weights = _weights_of(labels, standard)
    else:
        weights = np.bincount(stratum, np.nan_to_num(problem.exposure))
    return Standard(stratum, labels, weights / weights.sum())


def _weights_of(labels: pd.Index, standard: pd.Series) -> Array:
    """Return the standard's weight for each of the table's strata, which must be the same."""
    theirs = standard.index
    weights = read_numbers(Column("standard", standard), "standard", "Give each stratum's weight.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise ValueError("The standard's weights must be finite, none negative, and not all zero.")
    if theirs.has_duplicates:
        raise ValueError(f"The standard has {listing(theirs[theirs.duplicated()])} more than once.")
    places = _places(labels, theirs)
    lacking, spare = labels[places < 0], theirs.delete(places[places >= 0])
    faults = [f"has no weight for {listing(lacking)}, which the table has"] * bool(len(lacking))
    faults += [f"has {listing(spare)}, which the table lacks"] * bool(len(spare))
    if faults:
        raise ValueError(
            f"The standard {', and '.join(faults)}. Give it exactly the table's strata, as the "
            "bands of standard_population can. A weight of zero leaves one out."
            + spelt_alike(lacking, spare)
        )
    return weights[places]


def _places(own: pd.Index, labels: pd.Index) -> Array:
    """Return where each is among some labels with the same levels, or -1. Types need not agree."""
    found, theirs = [], []
    for level in range(own.nlevels):
        codes, distinct = pd.factorize(labels.get_level_values(level).astype(object))
        values = pd.Index(own.get_level_values(level).astype(object))
        as_text = pd.Index(map(str, distinct)).get_indexer_for(pd.Index(map(str, values)))
        found.append(np.maximum(find_each(values, distinct), as_text[: len(values)]))
        theirs.append(codes)
    return pd.MultiIndex.from_arrays(theirs).get_indexer(pd.MultiIndex.from_arrays(found))


def _shares(codes: Array, labels: pd.Index, strata: Standard, exposure: Array) -> sparse.csr_array:
    """Weigh the strata by the standard, and the rows of one stratum in one group by exposure."""
    count = len(strata.labels)
    cell = codes * count + strata.stratum
    sizes = np.bincount(cell, None, len(labels) * count)
    if (empty := np.argwhere((sizes.reshape(-1, count) == 0) & (strata.weights > 0))).size:
        group, stratum = empty[0]
        raise ValueError(
            f"{listing(labels[[group]])} has no row for the stratum "
            f"{listing(strata.labels[[stratum]])}, so it has no standardised rate; "
            f"{len(np.unique(empty[:, 0]))} of the {len(labels)} groups lack some stratum. Fit "
            "with those rows too, with NaN for the count or a population of zero, and keep the "
            "strata's columns out of by."
        )
    totals = np.bincount(cell, exposure)[cell]
    # A stratum without people still has a rate, and so does one row of unknown size.
    is_even = (totals == 0) | (sizes[cell] == 1)
    within = np.where(is_even, 1 / sizes[cell], exposure / np.where(is_even, 1, totals))
    weights = strata.weights[strata.stratum]
    rows = np.flatnonzero((weights > 0) & (within != 0))
    return sparse.csr_array(
        ((within * weights)[rows], (codes[rows], rows)), (len(labels), len(codes))
    )


def _references(labels: pd.Index, levels: Mapping[Any, Any]) -> Array:
    """Return the place of the group that is like each one, but for having these levels."""
    if strays := [name for name in levels if name not in labels.names]:
        raise ValueError(
            f"relative_to names {listing(strays)}, but the groups are by {listing(labels.names)}. "
            "Add that column to by."
        )
    parts = [labels.get_level_values(level) for level in range(labels.nlevels)]
    for name, level in levels.items():
        known = labels.get_level_values(name).unique()
        if (place := _places(pd.Index([level], tupleize_cols=False), known)[0]) < 0:
            raise ValueError(f"relative_to has {level!r}, but {name!r} is {listing(known, 20)}.")
        parts[labels.names.index(name)] = known[[place] * len(labels)]
    places = _places(wanted := pd.MultiIndex.from_arrays(parts), labels)
    if (places < 0).any():
        raise ValueError(
            f"The table has no rows for {listing(wanted[places < 0].unique())}, to which "
            "relative_to compares. Fit with those rows too, with NaN for the count."
        )
    return places


def doubts_about_rates(groups: RateGroups, valued: Array) -> list[InputWarning]:
    """Warn of groups that count a row without a rate, or without the exposure to weigh it by."""
    lost = np.isnan(groups.shares @ np.where(valued, 1, np.nan))[: len(groups.labels)]
    message = (
        f"Groups {listing(groups.labels[lost])} have a row without an exposure or without a rate, "
        "so their rates are NaN, as is any ratio to a rate that counts that row."
    )
    return [InputWarning(message)] * bool(lost.any())
