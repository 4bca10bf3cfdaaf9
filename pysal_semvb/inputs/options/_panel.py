"""Reads and checks which unit and which period each row of a long table belongs to."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ..._types import Array
from ..._warnings import IdentificationWarning, InputWarning
from .._map import TIME, UNIT, Cells
from .._messages import Remarks, listing
from .._problem import Problem
from ..columns._estimability import check_estimable
from ..columns._reader import Column
from ..weights._matrix import prepare_weights
from ._clock import read_clock
from ._long_rows import looked_up, place_units
from ._period_effects import check_period_effects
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
    effects : bool or "random", default True
        Whether to add a free constant to y for each unit, in place of ``CONSTANT``. With "random"
        they are normal, as ``Random(unit)`` is, so ``CONSTANT`` stays, and so may covariates that
        are fixed in time. The fit's ``unit_effects`` has them.
    serial : bool, default True
        Whether each unit's errors e are a stationary AR(1) in time, with the parameter ``phi``.
        ``sigma2`` is then the variance of its shocks.
    period_effects : bool, default False
        Whether to add a free constant to y for each period. The fit's ``period_effects`` has them,
        measured from the first. Unlike dummies in x, they do not bias a lag model's rho.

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
    effects: bool | str = True
    serial: bool = True
    period_effects: bool = False

    def __post_init__(self) -> None:
        for name in ("effects", "serial", "period_effects"):
            other = ', or "random"' * (name == "effects")
            is_flag = isinstance(value := getattr(self, name), bool | np.bool_)
            if not (is_flag or (other and has_random_effects(self))):
                raise TypeError(f"Panel's {name} must be True or False{other}, not {value!r}.")
        if self.unit is None or self.time is None:
            raise TypeError("Panel needs each row's unit and time, as values or as column names.")


def has_random_effects(panel: Panel | None) -> bool:
    """Tell whether there is a panel whose units' effects are random."""
    return panel is not None and isinstance(panel.effects, str) and panel.effects == "random"


def split_panel(panel: Any, table: Any) -> dict[str, Any]:
    """Return the units and the times by their keys. Text names a part of the pandas `table`."""
    if panel is None:
        return {}
    if not isinstance(panel, Panel):
        raise TypeError(f'panel must be a Panel, such as Panel("state", "year"), not {panel!r}.')
    given = {UNIT: panel.unit, TIME: panel.time}
    return {key: looked_up(each, "Panel", table) for key, each in given.items()}


def read_cells(
    panel: Panel, unit: Column, time: Column, w: tuple[Any, pd.Index], align: str, max_gb: float
) -> Cells:
    """Place each row. `w` is the weights' matrix and ids."""
    matrix, ids = w
    places, labels, by_id = place_units(unit, UNIT, ids, align)
    clock, period = read_clock(time)
    weights = prepare_weights(matrix, ids, None, max_gb)
    names, is_free = (unit.name, time.name), bool(panel.effects) and not has_random_effects(panel)
    options = is_free, bool(panel.serial), bool(panel.period_effects)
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


def check_absent(problem: Problem) -> None:
    """Refuse absent rows whose covariates their neighbours need. A whole period needs none."""
    cells = problem.panel
    assert cells is not None
    has_lags = bool(problem.design.lags.orders)
    needs_rows = problem.design.values.shape[1] > 1 - problem.has_effects
    needs_rows |= not all(each.is_of_units for each in problem.random)
    if not (has_lags or (problem.process.lags_y and needs_rows)):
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
    check_period_effects(problem, remarks)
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
    mend = (
        'Panel(..., effects="random") estimates them from their covariates and neighbours, as does '
        "effects=False."
    )
    gaps = ~problem.known_units[cells.unit] & problem.missing & ~problem.recordable
    bounds = problem.bounds
    if (gaps & (problem.count_bands.group >= 0)).any():
        raise ValueError(f"{cause}, and their shares of a total are unknown. {mend}")
    message = f"{cause}, and get no rate and no imputation. {mend}"
    if bounds is not None and (gaps & ((bounds.lower > 0) | np.isfinite(bounds.upper))).any():
        bias = "Either avoids the push away from zero that the effects here give the coefficients."
        remarks.warnings.append(IdentificationWarning(f"{message} {bias}"))
    else:
        remarks.notes.append(message)
