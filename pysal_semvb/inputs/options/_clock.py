"""Reads a panel's times, as whole numbers, dates or periods, into even steps."""

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from .._map import TIME, Cells, Clock
from .._messages import listing
from ..columns._reader import Column
from ..weights._labels import as_numbers


def ticks(time: Column, kind: str | None = None) -> tuple[Array, str]:
    """Return the times as whole numbers, and what those count, which may be a known `kind`."""
    values = time.complete_labels(TIME)
    if values.dtype == object and pd.api.types.infer_dtype(values) in (
        "date",
        "datetime",
        "period",
    ):
        values = (
            values.infer_objects()
            if isinstance(values.iloc[0], pd.Period)
            else pd.to_datetime(values)
        )
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.array.asi8, values.dtype.name
    if values.dtype.kind == "M":
        dates = values.dt.tz_localize(None)
        # Months differ in length, so dates that keep their place in one are counted in months.
        is_monthly = dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all()
        months = (12 * dates.dt.year + dates.dt.month - 1).to_numpy(np.int64)
        if kind == "months" or (
            kind is None and is_monthly and len(set(months)) == dates.nunique()
        ):
            return months, "months"
        return dates.to_numpy("datetime64[s]").astype(np.int64), "seconds"
    numbers = as_numbers(pd.Index(values)).astype(float)
    if (bad := ~(numbers == np.round(numbers)) | np.isinf(numbers)).any():
        raise ValueError(
            f"{time.name!r} is {values[bad].iloc[0]!r} in rows {listing(values.index[bad])}, but a "
            "panel's time must be whole numbers, dates or periods. Convert it, as pd.to_datetime "
            'or pd.PeriodIndex(values, freq="Q") does.'
        )
    return numbers.astype(np.int64), "numbers"


def read_clock(time: Column) -> tuple[Clock, Array]:
    """Return the even steps that the times lie on, and each row's."""
    counted, kind = ticks(time)
    distinct, firsts = np.unique(counted, return_index=True)
    shown = pd.Index(time.stored.iloc[firsts].tolist())
    if len(distinct) < 2:
        raise ValueError(
            f"{time.name!r} has the single period {listing(shown)}. A panel needs two or more; for "
            "one, leave panel out."
        )
    jumps = np.diff(distinct)
    step = jumps.min()
    # So many periods without a row are rather a coding such as 202012, 202101.
    odd = (
        jumps % step > 0
        if (jumps % step).any() or jumps.sum() < 2 * len(distinct) * step
        else jumps > step
    )
    if odd.any():
        (least,), first = np.flatnonzero(jumps == step)[:1], odd.argmax()
        raise ValueError(
            f"The steps of {time.name!r} are uneven: it goes from {shown[least]} to "
            f"{shown[least + 1]}, but also from {shown[first]} to {shown[first + 1]}. Each must "
            "be a few times the smallest. Give dates, or number the periods yourself."
        )
    steps = (distinct - distinct[0]) // step
    labels = dict(zip(steps.tolist(), shown, strict=True))
    return Clock(kind, int(distinct[0]), int(step), labels), (counted - distinct[0]) // step


def find_period(cells: Cells, period: Any) -> int:
    """Return the step of a time, as the user gave it or as its text, or else the last step."""
    labels = cells.clock.labels
    for step, label in labels.items():
        if str(label).removesuffix(" 00:00:00") == str(period) or label == period:
            return step
    if period is not None:
        known = listing([str(each) for each in labels.values()], 20)
        raise ValueError(f"period is {period!r}, but the panel has {known}.")
    return cells.n_periods - 1
