"""Builds design matrices, with spreg's constant, lags, regimes and names, and omitted rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._types import Array
from ..._warnings import InputWarning
from ...terms._process_kind import ProcessKind
from .._design_matrix import Design, Lags
from .._map import Cells, Strata
from .._messages import Remarks, check_choice, check_count, listing, near_match
from .._problem import Problem
from ._cells import refuse_kind
from ._estimability import COLLINEAR


@dataclass(frozen=True)
class Covariate:
    """One numeric covariate, and the position of the user's column that it came from."""

    name: str
    values: Array
    source: int


def choose_lags(
    columns: list[Covariate],
    sources: Sequence[str],
    terms: Mapping[str, list[int]],
    slx_lags: int,
    slx_vars: Any,
    remarks: Remarks,
    long: Cells | Strata | None,
    fitted: Array,
) -> Lags:
    """Return which covariates to lag, and how often. Each of a formula's `terms` names several.

    `long` places a long table's rows, and `fitted` marks those that may tell of the coefficients.
    """
    orders, chosen = check_count("slx_lags", slx_lags, least=0), list(range(len(sources)))
    idle: list[int] = []
    if isinstance(slx_vars, str) and slx_vars.lower() == "all":
        if orders and isinstance(long, Cells):
            idle = _without_lags(columns, orders, long, fitted, remarks)
        if orders and isinstance(long, Strata):
            idle = [j for j, each in enumerate(columns) if not long.is_trait(each.values)]
            names = listing([columns[place].name for place in idle])
            note = f"These are not lagged, since they differ within a unit: {names}."
            remarks.notes += [note] * bool(idle)
    else:
        varying = sorted({column.source for column in columns})
        chosen = _chosen_sources(slx_vars, sources, terms, varying)
        if chosen and not orders:
            message = "slx_vars is given, but slx_lags is 0, so nothing is lagged. Pass slx_lags=1."
            remarks.warnings.append(InputWarning(message))
    places = [place for place, column in enumerate(columns) if column.source in chosen]
    places = [place for place in places if place not in idle]
    return Lags(tuple(places), orders) if places and orders else Lags()


def _without_lags(
    columns: list[Covariate], orders: int, cells: Cells, fitted: Array, remarks: Remarks
) -> list[int]:
    """Return the places of what changes with the period alone, if its lags only repeat it."""
    by_period = {place: _by_period(each.values, cells) for place, each in enumerate(columns)}
    own = {place: values for place, values in by_period.items() if values is not None}
    if not (own and fitted.any()):
        return []
    # Such a column's lag is the column times the row's sum of weights.
    sums, blocks = np.ones(len(cells.ids)), [np.transpose([*own.values()])[cells.period]]
    for _ in range(orders):
        sums = cells.weights.matrix @ sums
        blocks.append(blocks[0] * sums[cells.unit, None])
    whole, names = np.hstack(blocks), listing([columns[place].name for place in own])
    whole /= np.linalg.norm(whole, axis=0).clip(np.finfo(float).tiny)
    # The constant, or the unit effects, take the means.
    groups = cells.unit[fitted] * cells.effects
    whole = whole[fitted] - pd.DataFrame(whole[fitted]).groupby(groups).transform("mean").to_numpy()
    if np.linalg.matrix_rank(whole, rtol=COLLINEAR) == whole.shape[1]:
        remarks.notes.append(
            f"The lags of {names}, which change with the period alone, measure only how the sums "
            "of W's rows differ. slx_vars can leave them out."
        )
        return []
    remarks.notes.append(f"These are not lagged, since they change with the period alone: {names}.")
    return list(own)


def _by_period(values: Array, cells: Cells) -> Array | None:
    """Return each period's value, if all of its rows that have one share it."""
    known, found = ~np.isnan(values), np.zeros(cells.n_periods)
    found[cells.period[known]] = values[known]
    return found if (found[cells.period] == values)[known].all() else None


def period_dummies(problem: Problem) -> set[str]:
    """Return the names of the covariates that each pick out one period of a panel."""
    if (cells := problem.panel) is None:
        return set()
    design, count = problem.design, len(problem.covariate_names)
    by_period = (_by_period(column, cells) for column in design.unsplit[:, 1 : 1 + count].T)
    # A sum-to-zero contrast has -1 in its base period.
    flags = [
        own is not None and (own == 1).sum() == 1 and np.isin(own, (-1, 0, 1)).all()
        for own in by_period
    ]
    families = zip(design.columns_by_covariate(), flags * design.n_regimes, strict=True)
    return {design.names[columns[0]] for columns, is_dummy in families if is_dummy}


def spatial_lags(
    columns: list[Covariate], lags: Lags, w: sparse.csr_array, strata: Strata | None = None
) -> list[Covariate]:
    """Return the lags WX, WWX and so on of the chosen covariates."""
    columns, rows = [columns[place] for place in lags.covariates], strata.unit if strata else ...
    result, values = [], [_of_units(each, strata) if strata else each.values for each in columns]
    for order in range(1, lags.orders + 1):
        values = [w @ value for value in values]
        prefix = "W_" if order == 1 else f"W{order}_"
        result += [
            Covariate(prefix + column.name, value[rows], column.source)
            for column, value in zip(columns, values, strict=True)
        ]
    return result


def _of_units(column: Covariate, strata: Strata) -> Array:
    """Return each unit's value of a covariate, whose lag its neighbours need."""
    if not strata.is_trait(column.values):
        raise ValueError(
            f"{column.name!r} differs within a unit, so it has no spatial lag. Name only the "
            "units' own covariates in slx_vars, such as a column of each unit's mean."
        )
    if (empty := np.bincount(strata.unit, None, len(strata.ids)) == 0).any():
        raise ValueError(
            f"Units {listing(strata.labels[empty])} have no row, but the spatial lags of x need "
            "their covariates. Give each a row, with NaN for the response."
        )
    return strata.means(column.values)


def _chosen_sources(
    slx_vars: Any, sources: Sequence[str], terms: Mapping[str, list[int]], varying: list[int]
) -> list[int]:
    choices = list(slx_vars) if pd.api.types.is_list_like(slx_vars) else [slx_vars]
    names = list(dict.fromkeys([*sources, *terms]))
    unknown = [choice for choice in choices if choice not in names]
    if all(pd.api.types.is_bool(choice) for choice in choices):
        for positions in (range(len(sources)), varying):
            if len(choices) == len(positions):
                return [place for place, choice in zip(positions, choices, strict=True) if choice]
    elif not unknown:
        own = [place for place, name in enumerate(sources) if name in choices]
        return own + [place for name in choices if name not in sources for place in terms[name]]
    raise ValueError(
        f'slx_vars must be "All", one True or False for each of the {len(sources)} columns of x, '
        f"or names among {listing(names, 20)}; it is {slx_vars!r}."
        + "".join(near_match(name, names) for name in unknown[:1])
    )


def build_design(
    columns: list[Covariate], omitted: Array, regimes: pd.Series | None = None
) -> Design:
    """Put a constant before the columns, and give each regime its own copy of them all.

    A row is omitted if the caller says so, or if it has a gap, as a spatial lag may give it.
    """
    values = np.array([np.ones(len(omitted)), *(column.values for column in columns)]).T
    names, omitted = ["CONSTANT", *(column.name for column in columns)], omitted | _has_gap(values)
    check_some_kept(omitted)
    if regimes is None:
        return Design(values, tuple(names), omitted, values)
    levels = pd.Index(pd.factorize(regimes[~omitted], sort=True)[1].tolist(), tupleize_cols=False)
    if len(levels) * len(names) > len(omitted):
        raise ValueError(
            f"regimes has {len(levels)} levels, which makes {len(levels) * len(names)} "
            f"coefficients for {len(omitted)} rows. Merge some regimes."
        )
    groups = pd.Categorical.from_codes(levels.get_indexer(regimes), levels)
    split = tuple(f"{level}_{name}" for level in levels for name in names)
    return Design(split_by_regime(values, groups), split, omitted, values, groups)


def split_by_regime(values: Array, regimes: pd.Categorical) -> Array:
    """Return a block of the columns for each regime, with NaN in a row that has none."""
    known = np.where(regimes.codes < 0, np.nan, 1.0)
    members = (known * (regimes.codes == code) for code in range(len(regimes.categories)))
    return np.hstack([values * each[:, None] for each in members])


def _has_gap(values: Array) -> Array:
    return np.asarray(np.isnan(values).any(axis=1))


def distinct_names(names: Iterable[str], taken: Iterable[str], notes: list[str]) -> tuple[str, ...]:
    """Add a number to each name that is taken or repeated, and note the change."""
    names, used = list(names), set(taken)
    result = []
    for name in names:
        new, number = name, 1
        while new in used or (new != name and new in names):
            number += 1
            new = f"{name}_{number}"
        if new != name:
            notes.append(f"The name {name!r} was taken, so a variable is shown as {new!r}.")
        used.add(new)
        result.append(new)
    return tuple(result)


def omits(missing_x: str, process: ProcessKind) -> bool:
    """Tell whether rows with gaps in x are to be omitted, if the process allows that."""
    wanted = check_choice("missing_x", missing_x, ("raise", "omit")) == "omit"
    if wanted and process.lags_y:
        raise ValueError(
            'A lag model cannot use missing_x="omit": each unit\'s x reaches all the other '
            "responses, so it cannot be left out. Complete the table with impute_frame(data, w), "
            "fit each copy, and combine the fits with pool."
        )
    return wanted


def find_gaps(columns: Sequence[tuple[str, pd.Series]], n: int, *, omit: bool) -> Array:
    """Return the rows in which any of the columns has a gap. Unless they are to `omit`, raise."""
    gappy = [(name, column) for name, column in columns if column.hasnans]
    rows = np.zeros(n, bool)
    for name, column in gappy:
        refuse_kind(column, name)
        if column.isna().all():
            raise ValueError(f"{name!r} is missing in all {n} rows. Leave the column out.")
        rows |= column.isna().to_numpy()
    if gappy and not omit:
        (name, column), names = gappy[0], list(dict.fromkeys(name for name, _ in gappy))
        raise ValueError(
            f"{name!r} is missing (NaN, or one of missing_values) in rows "
            f"{listing(column.index[column.isna()])}. In all, {rows.sum()} of {n} rows have a gap "
            f'in {listing(names)}. In an error model, missing_x="omit" keeps those rows in W and '
            "fits the others. For any model, impute_frame(data, w) completes the table, and pool "
            "combines the fits. To recode the response alone, pass "
            "missing_values={its name: codes}."
        )
    check_some_kept(rows)
    return rows


def check_some_kept(omitted: Array) -> None:
    """Raise if no row is complete."""
    if omitted.all():
        raise ValueError(
            "Every row has a gap in some covariate, or in a lag of one, so all would be omitted. "
            "Leave out the columns with the most gaps, or complete the table with impute_frame."
        )


def without_idle_levels(column: pd.Series, omitted: Array) -> pd.Series:
    """Make gaps of the levels that occur only in omitted rows, as "park" does among zones."""
    if not (omitted.any() and isinstance(column.dtype, pd.CategoricalDtype)):
        return column
    return column.cat.set_categories(column[~omitted].cat.remove_unused_categories().cat.categories)
