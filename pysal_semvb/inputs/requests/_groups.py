"""Reads what is asked of a fitted model for its units: groups, weights and thresholds."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._types import Array
from ..._warnings import InputWarning, SemvbWarning
from .._messages import Remarks, check_choice, listing, near_match
from .._problem import Problem
from ..columns._doubts import doubts_about, spelling_doubts
from ..columns._reader import Column
from ..options._per_unit import Units, crossed, is_one_value, read_numbers


class Groups(NamedTuple):
    """The groups' labels, and each unit's (groups, n) share in their values.

    An `empty` group has no weight to take a mean over.
    """

    labels: pd.Index
    shares: sparse.csr_array
    empty: Array


def read_groups(
    units: Units, by: Any, weights: Any, how: str, valued: Array, remarks: Remarks
) -> Groups:
    """Check `aggregate`'s arguments. A unit that is not `valued` needs no weight."""
    check_choice("how", how, ("sum", "mean"))
    codes, labels = np.zeros(len(units.index), int), pd.Index(["all"])
    if by is not None:
        codes, labels = read_labels(units, by, remarks)
    sizes, empty = np.ones(len(codes)), np.zeros(len(labels), bool)
    if weights is not None:
        sizes = _read_weights(units, weights, valued, remarks)
    if how == "mean":
        if (negative := sizes < 0).any():
            raise ValueError(
                f"weights is negative in rows {listing(units.index[negative])}, which makes no "
                'mean. For a difference between units, use how="sum".'
            )
        totals = np.bincount(codes, sizes)
        empty = totals == 0
        sizes = sizes / np.where(empty, 1.0, totals)[codes]
    shares = sparse.csr_array((sizes, (codes, np.arange(len(codes)))), (len(labels), len(codes)))
    shares.eliminate_zeros()
    return Groups(labels, shares, empty)


def read_labels(
    units: Units, by: Any, remarks: Remarks, name: str = "by"
) -> tuple[Array, pd.Index]:
    """Return each row's group, and the labels of the groups that occur, in order."""
    if is_one_value(by):
        raise TypeError(f"by is {by!r}, but must be a label for each unit, or None for one group.")
    columns = units.groups(by, name)
    if (gaps := crossed(columns).isna().to_numpy()).any():
        raise ValueError(
            f"{name} has no label in rows {listing(units.index[gaps])}. Give those units a group "
            'of their own, as .fillna("other") does.'
        )
    remarks.warnings += spelling_doubts(columns)
    codes, found = zip(*(pd.factorize(each.labels, sort=True) for each in columns), strict=True)
    levels = [pd.Index(each.tolist(), tupleize_cols=False) for each in found]
    names = [None if each.name.partition("[")[0] == name else each.name for each in columns]
    if len(columns) == 1:
        return codes[0], levels[0].rename(names[0])
    present, places = np.unique(codes, axis=1, return_inverse=True)
    return places.ravel(), pd.MultiIndex(levels, present, names=names)


def _read_weights(units: Units, weights: Any, valued: Array, remarks: Remarks) -> Array:
    column = units.take(weights, "weights")
    if column.values.dtype == bool:
        return column.numbers()
    sizes = read_numbers(column, "weights", "Give numbers, such as each unit's population.", valued)
    if (bad := valued & ~np.isfinite(sizes)).any():
        raise ValueError(
            f"weights is missing or infinite in rows {listing(units.index[bad])}. Give each unit a "
            "weight, and zero to leave it out."
        )
    remarks.warnings += doubts_about(column)
    return np.where(np.isfinite(sizes), sizes, 0.0)


def read_thresholds(units: Units, threshold: Any) -> Array:
    """Return one for each unit, with NaN for a unit that has none."""
    advice = "Give a number in the units of the response, or one for each unit."
    if threshold is None:
        raise TypeError(f"threshold is None. {advice}")
    values = read_numbers(units.take(threshold, "threshold", any_number=True), "threshold", advice)
    if np.isnan(values).all():
        raise ValueError(f"threshold has no value. {advice}")
    return values


def doubts_about_values(
    problem: Problem, counted: Array, valued: Array, smooth: bool
) -> list[SemvbWarning]:
    """Warn of units that are `counted` without a value, or as exact in spite of their errors."""
    found: list[SemvbWarning] = []
    if (lost := counted & ~valued).any():
        found.append(
            InputWarning(
                f"Rows {listing(problem.index[lost])} have no value, so their groups have none. To "
                "leave those units out, give them a weight of zero."
            )
        )
    if problem.se is not None and not smooth and (problem.se[counted] > 0).any():
        found.append(
            InputWarning(
                "This takes the observed estimates as exact, and so leaves their sampling errors "
                "out. For the true values, pass smooth=True."
            )
        )
    return found


def absent_cells(problem: Problem) -> list[InputWarning]:
    """Warn of a panel's cells that no group counts, in periods that have other rows."""
    if (cells := problem.panel) is None or not len(absent := cells.absent_beside_rows):
        return []
    message = (
        f"The table has no row for {cells.named(absent)}, so no total or mean counts them. To "
        "have them imputed and counted, add their rows, with NaN for the response."
    )
    return [InputWarning(message)]


def fitted_column(problem: Problem, wanted: str) -> Column:
    """Return one of the columns that a fit knows by name, without a formula's data."""
    names, index = problem.covariate_names, problem.index
    found: dict[str, Any] = dict(zip(names, problem.design.unsplit[:, 1:].T, strict=False))
    found |= {each.name: each.levels for each in problem.categories}
    found |= {str(name): index.get_level_values(name) for name in index.names if name is not None}
    for term in problem.random:
        if term.groups:
            labels = term.groups.labels[term.groups.codes]
            found |= {str(name): labels.get_level_values(name) for name in labels.names}
        if term.periods:
            found[term.periods.name] = pd.Series(term.periods.codes).map(term.periods.clock.labels)
    if cells := problem.panel:
        found[cells.names[1]] = pd.Series(cells.period).map(cells.clock.labels)
    if cells or problem.strata:
        found[str(problem.unit_labels.name)] = problem.unit_labels[problem.unit]
    if wanted not in found:
        raise TypeError(
            f"The fit knows no column {wanted!r}, but only {listing(list(found), 20) or 'none'}."
            f"{near_match(wanted, found)} Pass its values; only from_formula keeps all the data, "
            "and takes an expression."
        )
    return Column(wanted, pd.Series(pd.Series(found[wanted]).array, index))
