"""Places further rows in a fitted panel: absent cells, and other periods."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._map import TIME, UNIT, Cells
from .._messages import listing
from .._problem import Problem
from ..options._clock import LEAST_CODE, refuse_codes, ticks
from ..options._panel import Panel, check_distinct, place_new_units, split_panel
from ..options._per_unit import Units, is_one_value
from ..weights._labels import match
from ..weights._matrix import read_weights

# Weights that agree to this share, as in single precision, are the same.
SAME_WEIGHT = 1e-6
# A forecast reaches no more periods beyond the fitted ones than this many times their number. Each
# of them is a map of unknown values, and a time farther off is more likely miscoded.
FARTHEST = 10


def frame_of_cells(panel: Any) -> pd.DataFrame:
    """Return rows without covariates, for a model that has none."""
    given = [each for each in split_panel(panel, None).values() if not is_one_value(each)]
    if not given:
        raise TypeError(
            "x is None, so pass the new rows' units and times as panel=Panel(unit, time)."
        )
    return pd.DataFrame(index=pd.Series(given[0]).index)


def with_new_cells(problem: Problem, frame: pd.DataFrame, panel: Any, w: Any) -> Cells:
    """Return the fit's cells, followed by those of the frame's rows."""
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
    clock, (counted, kind) = cells.clock, ticks(time, cells.clock.kind)
    period, rest = np.divmod(counted - clock.origin, clock.step)
    distance = np.maximum(-period, period - cells.n_periods + 1)
    if (off := (rest != 0) | (kind != clock.kind) | (distance > FARTHEST * cells.n_periods)).any():
        raise ValueError(
            f"The time {time.stored[off].iloc[0]}, in rows {listing(frame.index[off])}, is not on "
            f"or near the fit's steps, which run from {clock.labels[0]} to "
            f"{clock.labels[cells.n_periods - 1]}. Code it as those were."
        )
    if kind == "numbers" and clock.origin >= LEAST_CODE:
        times = np.union1d(clock.origin + clock.step * cells.period, counted)
        refuse_codes(time.name, times, clock.step)
    new = replace(cells, unit=place_new_units(cells, unit), period=period)
    if (fitted := np.isin(new.numbers, cells.numbers)).any():
        raise ValueError(
            f"The fit has rows for {cells.named(new.numbers[fitted])}, whose values are in "
            "imputed. Predict only absent cells, and other periods."
        )
    earlier = max(-int(period.min()), 0)
    labels = dict(zip(period.tolist(), time.stored, strict=True)) | clock.labels
    labels = {step + earlier: label for step, label in labels.items()}
    clock = replace(clock, origin=clock.origin - earlier * clock.step, labels=labels)
    check_distinct(replace(new, period=period + earlier, clock=clock), frame.index)
    period = np.r_[cells.period, period] + earlier
    return replace(cells, unit=np.r_[cells.unit, new.unit], period=period, clock=clock)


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
