"""Reads a panel's times, as whole numbers, dates or periods, into even steps."""

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from .._map import TIME, Cells, Clock
from .._messages import listing
from ..columns._reader import Column
from ..weights._labels import as_numbers

CALENDAR_KINDS = ("date", "datetime", "period")
# Whole numbers in this range that all end in 1 to 4 are a year and its quarter.
QUARTER_CODES = 18001, 21004


def ticks(time: Column, kind: str | None = None) -> tuple[Array, str]:
    """Return the times as whole numbers, and what those count, which may be a known `kind`."""
    values = time.complete_labels(TIME)
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "M":
        values = values.astype(object)
    if values.dtype == object and (held := pd.api.types.infer_dtype(values)) in CALENDAR_KINDS:
        values = values.infer_objects() if held == "period" else pd.to_datetime(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.array.asi8, values.dtype.name
    if values.dtype.kind == "M":
        return _date_ticks(values, kind)
    numbers = as_numbers(pd.Index(values)).astype(float)
    if (bad := ~(numbers == np.round(numbers)) | np.isinf(numbers)).any():
        raise ValueError(
            f"{time.name!r} is {values[bad].iloc[0]!r} in rows {listing(values.index[bad])}, but a "
            "panel's time must be whole numbers, dates or periods. Convert it, as pd.to_datetime "
            'or pd.PeriodIndex(values, freq="Q") does.'
        )
    return numbers.astype(np.int64), "numbers"


def _date_ticks(values: pd.Series, kind: str | None) -> tuple[Array, str]:
    dates = values.dt.tz_localize(None)
    # Months differ in length, so dates that keep their place in one are counted in months.
    is_monthly = dates.dt.day.nunique() == 1 or dates.dt.is_month_end.all()
    months = (12 * dates.dt.year + dates.dt.month - 1).to_numpy(np.int64)
    if kind == "months" or (kind is None and is_monthly and len(set(months)) == dates.nunique()):
        return months, "months"
    # Where the clocks change, days are even by the local time, and hours by the universal one.
    is_daily = (dates - dates.dt.normalize()).nunique() == 1
    if values.dt.tz is not None and (kind == "UTC" or (kind is None and not is_daily)):
        universal = values.dt.tz_convert(None).to_numpy("datetime64[s]").astype(np.int64)
        if kind or not ((jumps := np.diff(np.unique(universal))) % jumps.min()).any():
            return universal, "UTC"
    return dates.to_numpy("datetime64[s]").astype(np.int64), "seconds"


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
    odd = jumps % step > 0
    # So many periods without a row are rather a coding such as 202012, 202101.
    is_coded = jumps.sum() >= 2 * len(distinct) * step or (step == 1 and _are_quarters(distinct))
    if is_coded and not odd.any():
        odd = jumps > step
    if odd.any():
        (least,), first = np.flatnonzero(jumps == step)[:1], odd.argmax()
        raise ValueError(
            f"The steps of {time.name!r} are uneven: it goes from {shown[least]} to "
            f"{shown[least + 1]}, but also from {shown[first]} to {shown[first + 1]}. Each must "
            "be a few times the smallest. Give pandas periods, or number the periods yourself. If "
            "some are only skipped, add a row in one of them, with NaN for the response."
        )
    steps = (distinct - distinct[0]) // step
    labels = dict(zip(steps.tolist(), shown, strict=True))
    return Clock(kind, int(distinct[0]), int(step), labels), (counted - distinct[0]) // step


def _are_quarters(times: Array) -> bool:
    within = (QUARTER_CODES[0] <= times) & (times <= QUARTER_CODES[1])
    return bool((within & np.isin(times % 10, [1, 2, 3, 4])).all())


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
