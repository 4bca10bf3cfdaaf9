"""Reads and checks which unit and which period each row of a long table belongs to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..._types import Array
from ..._warnings import IdentificationWarning, InputWarning
from .._map import TIME, UNIT, Cells
from .._messages import Remarks, check_choice, listing, near_match
from .._problem import Problem
from ..columns._estimability import check_estimable
from ..columns._reader import Column
from ..weights._labels import as_numbers, is_counter, is_default, match, spelt_alike
from ..weights._matrix import prepare_weights
from ._clock import read_clock
from ._swap import swap_warnings


@dataclass(frozen=True, eq=False)
class Panel:
    """Says that the rows are unit-periods, in any order, and that `w` covers the units alone.

    A unit-period without a row is a gap, and a period without any is still a step in time.

    Parameters
    ----------
    unit : array-like or str
        Each row's unit, as one of the ids of `w`. Text names a level of the index or, in
        `from_formula` and `impute_frame`, a column.
    time : array-like or str
        Each row's period, given like `unit`: whole numbers, dates, ISO text or pandas periods,
        evenly spaced. Codes such as 202152, for a year and its week, must not span years.
    effects : bool, default True
        Whether to add a free constant to y for each unit, in place of ``CONSTANT``. The fit's
        ``unit_effects`` has them.
    serial : bool, default True
        Whether each unit's errors e are a stationary AR(1) in time, with the parameter ``phi``.
        ``sigma2`` is then the variance of its shocks.

    Examples
    --------
    >>> from pysal_semvb import Panel, VB_Error_MAR, datasets
    >>> long, w = datasets.simulate(100, periods=5, phi=0.6, missing=0.2, beta=[1, 2], seed=0)
    >>> model = VB_Error_MAR.from_formula("y ~ x1", long, w, panel=Panel("unit", "period"))
    >>> list(model.posterior.index)
    ['x1', 'lambda', 'sigma2', 'phi']
    """

    unit: Any
    time: Any
    effects: bool = True
    serial: bool = True

    def __post_init__(self) -> None:
        for name in ("effects", "serial"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"Panel's {name} must be True or False, not {value!r}.")
        if self.unit is None or self.time is None:
            raise TypeError("Panel needs each row's unit and time, as values or as column names.")


def split_panel(panel: Any, table: Any) -> dict[str, Any]:
    """Return the units and the times by their keys. Text names a part of the pandas `table`."""
    if panel is None:
        return {}
    if not isinstance(panel, Panel):
        raise TypeError(f'panel must be a Panel, such as Panel("state", "year"), not {panel!r}.')
    return {UNIT: _looked_up(panel.unit, table), TIME: _looked_up(panel.time, table)}


def _looked_up(given: Any, table: Any) -> Any:
    if not isinstance(given, str):
        return given
    columns = list(table.columns) if isinstance(table, pd.DataFrame) else []
    levels = list(table.index.names) if isinstance(table, pd.DataFrame | pd.Series) else []
    if given in columns:
        return table[given]
    if given in levels:
        return pd.Series(table.index.get_level_values(given), table.index, name=given)
    raise ValueError(
        f"Panel names {given!r}, which is no column of a formula's data, and no level of the index."
        f"{near_match(given, [*columns, *filter(None, levels)])} Pass its values instead."
    )


def read_cells(
    panel: Panel, unit: Column, time: Column, w: tuple[Any, pd.Index], align: str, max_gb: float
) -> Cells:
    """Place each row. `w` is the weights' matrix and ids."""
    check_choice("align", align, ("auto", "index", "position"))
    matrix, ids = w
    places, labels, by_id = _place_units(unit, ids, align)
    clock, period = read_clock(time)
    weights = prepare_weights(matrix, ids, None, max_gb)
    names, options = (unit.name, time.name), (bool(panel.effects), bool(panel.serial))
    cells = Cells(places, period, labels, ids, clock, weights, names, by_id, *options)
    check_distinct(cells, unit.stored.index)
    return cells


def check_distinct(cells: Cells, index: pd.Index) -> None:
    """Refuse a unit-period that has two rows."""
    if (twice := pd.Index(cells.numbers).duplicated(keep=False)).any():
        raise ValueError(
            f"A panel has one row for each unit and period, but these appear more than once: "
            f"{cells.named(cells.numbers[twice])}, in rows {listing(index[twice])}. "
            "Drop or combine those rows."
        )


def _place_units(unit: Column, ids: pd.Index, align: str) -> tuple[Array, pd.Index, bool]:
    """Return each row's place among the ids, the units' labels, and whether they matched by id."""
    codes, labels = pd.factorize(unit.complete_labels(UNIT))
    places = None if align == "position" else match(labels, ids)
    if places is not None:
        named = ids.to_flat_index().to_numpy(object, copy=True)
        named[places] = labels.to_numpy(object)
        return places[codes], pd.Index(named.tolist(), tupleize_cols=False), True
    lacking = ~(
        labels.isin(ids) | pd.Index(as_numbers(labels)).isin(pd.Index(as_numbers(ids)).dropna())
    )
    # Weights without ids can only be meant to follow the units' own order.
    unnamed = align == "auto" and is_default(ids) and len(labels) == len(ids)
    unnamed = unnamed and (lacking.all() or is_counter(pd.Index(np.sort(as_numbers(labels)))))
    if unnamed and not labels.is_monotonic_increasing:
        raise ValueError(
            f"w has no ids, and the units of {unit.name!r} appear in another order than they sort "
            'in, so either could be that of w. Give w those ids, or pass align="position" if it '
            "follows the order in which they first appear."
        )
    if unnamed or (align == "position" and len(labels) == len(ids)):
        return codes, labels, False
    if align == "position" or not lacking.any():
        raise ValueError(
            f"{unit.name!r} has {len(labels)} different units, which cannot be paired one to one "
            f"with the {len(ids)} of w. Build w on the units alone, with their labels as its ids."
        )
    raise ValueError(
        f"w has no unit {listing(labels[lacking])} of {unit.name!r}; its ids are "
        f"{listing(ids, 3)}. Build w on every unit, once, with these labels as its ids."
        + spelt_alike(labels[lacking], ids)
    )


def numbering_warnings(cells: Cells, align: str) -> list[InputWarning]:
    """Warn if units that were matched to the numbers 0, 1, ... may count from one."""
    if not (align == "auto" and cells.by_id and is_default(cells.ids) and cells.unit.min() == 1):
        return []
    message = (
        f"w numbers its units from 0, and {cells.names[0]!r} has no row for unit 0. If that counts "
        "from 1, every unit is now in its neighbour's place: subtract one. If not, pass "
        'align="index".'
    )
    return [InputWarning(message)]


def place_new_units(cells: Cells, unit: Column) -> Array:
    """Return the place of each further row's unit among the fit's."""
    codes, labels = pd.factorize(unit.complete_labels(UNIT))
    if (places := match(labels, cells.labels)) is None:
        raise ValueError(
            f"The fit has no unit {listing(labels[~labels.isin(cells.labels)])}. A panel predicts "
            "for the units of its own w: refit with the new ones in it."
            + spelt_alike(labels, cells.labels)
        )
    return np.asarray(places[codes])


def check_absent(problem: Problem) -> None:
    """Refuse absent rows whose covariates their neighbours need. A whole period needs none."""
    cells = problem.panel
    assert cells is not None
    has_lags = bool(problem.design.lags.orders)
    if not has_lags and (
        not problem.process.lags_y or problem.design.values.shape[1] <= 1 - problem.has_effects
    ):
        return
    if len(absent := cells.absent_beside_rows):
        raise ValueError(
            f"There is no row for {cells.named(absent)}, whose covariates "
            f"{'the spatial lags of x need' if has_lags else 'a lag model needs'}. Add those rows, "
            "with NaN for the response alone, or complete the table with impute_frame(data, w, "
            "panel=...)."
        )


def with_panel(problem: Problem, remarks: Remarks) -> Problem:
    """Let any effects take the constants' place, once all the other options are read."""
    if (cells := problem.panel) is None:
        return problem
    remarks.warnings += swap_warnings(cells, lambda: _residuals(problem))
    if cells.effects:
        problem = _without_constants(problem, cells)
        _remark_on_open_effects(problem, cells, remarks)
        check_estimable(problem)
        if cells.serial and cells.n_periods == 2:
            remarks.notes.append(
                "Two periods cannot tell phi from sigma2 beside unit effects, so read neither "
                "alone. serial=False gives the same coefficients."
            )
    check_absent(problem)
    if problem.counts and problem.counts.totals and len(absent := cells.absent_beside_rows):
        message = (
            f"The table has no row for {cells.named(absent)}, so totals are shared among the other "
            "rows alone. If they include those counts, add the rows, with NaN for the response."
        )
        remarks.warnings.append(InputWarning(message))
    return problem


def _residuals(problem: Problem) -> Array:
    """Return rough ones, by least squares. Those of counts are of log rates."""
    y, x = problem.transformed, problem.design.standardised()[0]
    if problem.counts is not None:
        y = np.log(y + 0.5) - np.log(np.where(problem.exposure > 0, problem.exposure, np.nan))
    seen = np.isfinite(y)
    return np.asarray(y - x @ np.linalg.lstsq(x[seen], y[seen])[0])


def _without_constants(problem: Problem, cells: Cells) -> Problem:
    """Drop what the effects absorb: one constant of each set of regimes that units move among."""
    design = problem.design
    constants = np.flatnonzero(design.constants)
    rows = problem.informative & problem.known_units[cells.unit]
    visits = cells.means(np.nan_to_num(design.values[:, constants]), rows)
    sets = connected_components(visits.T @ visits > 0)[1]
    kept = np.delete(np.arange(len(design.names)), constants[np.unique(sets, return_index=True)[1]])
    names, counts = tuple(design.names[column] for column in kept), problem.counts
    return replace(
        problem,
        design=replace(design, values=design.values[:, kept], names=names, kept=kept),
        counts=counts
        and replace(counts, widest_prior=np.resize(counts.widest_prior, len(design.names))[kept]),
    )


def _remark_on_open_effects(problem: Problem, cells: Cells, remarks: Remarks) -> None:
    """Name the units whose free effect nothing holds, and of which nothing is therefore said."""
    if problem.known_units.all():
        return
    units, counts = listing(cells.labels[~problem.known_units]), problem.counts
    if counts is None:
        remarks.notes.append(
            f"Units {units} are never observed, so they have no effect and get no imputation."
        )
        return
    cause = (
        f"The counts of units {units} are never observed, or bound their rates on one side only, "
        "as when all could be zero. So they have no free effect"
    )
    mend = "Panel(..., effects=False) estimates them from their covariates and neighbours."
    gaps, bounds = problem.lacks_effect & problem.missing & ~problem.recordable, problem.bounds
    if (gaps & (problem.count_bands.group >= 0)).any():
        raise ValueError(f"{cause}, and their shares of a total are unknown. {mend}")
    message = f"{cause}, and get no rate and no imputation. {mend}"
    if bounds is not None and (gaps & ((bounds.lower > 0) | np.isfinite(bounds.upper))).any():
        bias = "It also avoids the push away from zero that the effects here give the coefficients."
        remarks.warnings.append(IdentificationWarning(f"{message} {bias}"))
    else:
        remarks.notes.append(message)
