"""Places further rows in a fitted panel: absent cells, and other periods."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._types import Array
from .._map import TIME, UNIT, Cells, Clock
from .._messages import listing
from .._problem import Problem
from ..columns._reader import Column
from ..options._clock import LEAST_CODE, refuse_codes, ticks
from ..options._long_rows import place_new_units
from ..options._panel import Panel, check_distinct, split_panel
from ..options._per_unit import Units, is_one_value
from ..weights._labels import match
from ..weights._matrix import read_weights

# Weights that agree to this share, as in single precision, are the same.
SAME_WEIGHT = 1e-6
# A forecast reaches no more periods beyond the fitted ones than this many times their number. Each
# of them is a map of unknown values, and a time farther off is more likely miscoded.
FARTHEST = 10
PANEL_UNITS = "A panel predicts for the units of its own w: refit with the new ones in it."


def frame_of_cells(panel: Any) -> pd.DataFrame:
    """Return rows without covariates, for a model that has none."""
    given = [each for each in split_panel(panel, None).values() if not is_one_value(each)]
    if not given:
        raise TypeError(
            "x is None, so pass the new rows' units and times as panel=Panel(unit, time)."
        )
    return pd.DataFrame(index=pd.Series(given[0]).index)


def with_new_cells(
    problem: Problem, frame: pd.DataFrame, panel: Any, w: Any
) -> tuple[Cells, dict[str, Column]]:
    """Return the fit's cells and then the frame's, and its units and times by the fit's names."""
    cells = problem.panel
    assert cells is not None
    _check_weights(cells, w)
    if panel is None and not set(cells.names) <= {*frame.columns, *frame.index.names}:
        raise ValueError(
            "x does not say which unit and period each new row is for. Give it the fit's columns "
            "for them, or pass panel=Panel(unit, time)."
        )
    given, units = split_panel(panel or Panel(*cells.names), frame), Units(frame.index)
    unit, time = (units.take(given[key], key, any_number=True) for key in (UNIT, TIME))
    clock, period, earlier = place_times(cells.clock, time)
    old = replace(cells, period=cells.period + earlier, clock=clock)
    new = replace(old, unit=place_new_units(cells.labels, unit, PANEL_UNITS), period=period)
    if (fitted := np.isin(new.numbers, old.numbers)).any():
        raise ValueError(
            f"The fit has rows for {old.named(new.numbers[fitted])}, whose values are in "
            "imputed. Predict only absent cells, and other periods."
        )
    check_distinct(new, frame.index)
    known = earlier + np.flatnonzero(problem.known_periods) if cells.period_effects else period
    if (unknown := ~np.isin(period, known)).any():
        raise ValueError(
            f"Nothing tells of the period effect of {time.stored[unknown].iloc[0]}, in rows "
            f"{listing(frame.index[unknown])}. To forecast, fit random=Random(serial=time) in "
            "place of period_effects."
        )
    joined = replace(old, unit=np.r_[old.unit, new.unit], period=np.r_[old.period, period])
    return joined, dict(zip(cells.names, (unit, time), strict=True))


def place_times(clock: Clock, time: Column) -> tuple[Clock, Array, int]:
    """Return a clock that covers more times too, their periods, and how many now come before."""
    (counted, kind), last = ticks(time, clock.kind), clock.n_periods - 1
    period, rest = np.divmod(counted - clock.origin, clock.step)
    distance = np.maximum(-period, period - last)
    if (off := (rest != 0) | (kind != clock.kind) | (distance > FARTHEST * clock.n_periods)).any():
        raise ValueError(
            f"The time {time.stored[off].iloc[0]}, in rows {listing(time.stored.index[off])}, is "
            f"not on or near the fit's steps, which run from {clock.labels[0]} to "
            f"{clock.labels[last]}. Code it as those were."
        )
    if kind == "numbers" and clock.origin >= LEAST_CODE:
        times = np.union1d(clock.origin + clock.step * np.array([*clock.labels]), counted)
        refuse_codes(time.name, times, clock.step)
    earlier = max(-int(period.min()), 0)
    labels = dict(zip(period.tolist(), time.stored, strict=True)) | clock.labels
    labels = {step + earlier: label for step, label in labels.items()}
    clock = replace(clock, origin=clock.origin - earlier * clock.step, labels=labels)
    return clock, period + earlier, earlier


def _check_weights(cells: Cells, w: Any) -> None:
    (matrix, ids), fitted = read_weights(w), cells.weights.matrix
    if len(ids) == len(cells.ids):
        rows = match(cells.ids, ids)
        own = sparse.csr_array(matrix) if rows is None else sparse.csr_array(matrix)[rows][:, rows]
        if abs(own - fitted).max() <= SAME_WEIGHT * abs(fitted).max():
            return
    raise ValueError(
        "A panel predicts for its own units, so w must be the fit's. For other units, refit with "
        "them in w."
    )
