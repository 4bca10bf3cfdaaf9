"""Reads the rows' times, as whole numbers, dates or periods, into even steps."""

from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from .._map import TIME, Cells, Clock
from .._messages import listing
from ..columns._reader import Column
from ..weights._labels import as_numbers

CALENDAR_KINDS = ("date", "datetime", "period")
# A year may be followed by its quarter, its month or week, or its day. For each: what the year is
# multiplied by, and the least and the most that follow it.
QUARTERS, WEEKS, DAYS = (10, 1, 4), (100, 0, 53), (1000, 1, 366)
# Smaller numbers are mostly years themselves, and are codes only as 2152 is, in steps of one.
LEAST_CODE = 10_000


def ticks(time: Column, kind: str | None = None, role: str = TIME) -> tuple[Array, str]:
    """Return the times as whole numbers, and what those count, which may be a known `kind`."""
    values = time.complete_labels(role)
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "M":
        values = values.astype(object)
    if values.dtype == object and (held := pd.api.types.infer_dtype(values)) in CALENDAR_KINDS:
        values = values.infer_objects() if held == "period" else pd.to_datetime(values)
    if (
        pd.api.types.infer_dtype(values) == "string"
        and np.isnan(as_numbers(pd.Index(values))).all()
    ):
        dates = pd.to_datetime(values, format="ISO8601", utc=True, errors="coerce")
        _refuse_times(time.name, values[dates.isna()])
        values = dates.dt.tz_localize(None)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.array.asi8, values.dtype.name
    if values.dtype.kind == "M":
        return _date_ticks(values, kind)
    numbers = as_numbers(pd.Index(values)).astype(float)
    _refuse_times(time.name, values[~(numbers == np.round(numbers)) | np.isinf(numbers)])
    return numbers.astype(np.int64), "numbers"


def _refuse_times(name: str, bad: pd.Series) -> None:
    if len(bad):
        raise ValueError(
            f"{name!r} is {listing(bad.tolist()[:1])} in rows {listing(bad.index)}, but a "
            "time must be whole numbers, periods, or dates, which may be ISO text. Convert it, as "
            'pd.to_datetime or pd.PeriodIndex(values, freq="Q") does.'
        )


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


def read_clock(time: Column, role: str = TIME) -> tuple[Clock, Array]:
    """Return the even steps that the times lie on, and each row's."""
    counted, kind = ticks(time, role=role)
    distinct, firsts = np.unique(counted, return_index=True)
    shown = pd.Index(time.stored.iloc[firsts].tolist())
    if len(distinct) < 2:
        raise ValueError(
            f"{time.name!r} has the single period {listing(shown)}. {role.capitalize()} needs two "
            f"or more; for one, leave {'panel' if role == TIME else 'serial'} out."
        )
    jumps = np.diff(distinct)
    step = jumps.min()
    odd = jumps % step > 0
    if kind == "numbers":
        refuse_codes(time.name, distinct, step)
    # So many periods without a row are rather some other coding.
    if jumps.sum() >= 2 * len(distinct) * step and not odd.any():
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


def refuse_codes(name: str, times: Array, step: int) -> None:
    """Refuse sorted times such as 202152 and 202201, whose last digits start again each year."""
    short = [WEEKS] if step == 1 else []
    for base, least, most in [QUARTERS, WEEKS, DAYS] if times[0] >= LEAST_CODE else short:
        year, part = np.divmod(times, base)
        jumps = np.flatnonzero((np.diff(year) == 1) & (np.diff(times) > step))
        if len(jumps) and step < most and least <= part.min() and part.max() <= most:
            raise ValueError(
                f"The steps of {name!r} are uneven: it jumps from {times[jumps[0]]} to "
                f"{times[jumps[0] + 1]}, as a code for a year and its week, month, quarter or day "
                "does. The numbers between would count as empty periods. Give dates or pandas "
                "periods, or number the periods one by one."
            )


def find_period(cells: Cells, period: Any) -> int:
    """Return the step of a time, as the user gave it or as its text, or else the last step."""
    labels = cells.clock.labels
    for step, label in labels.items():
        if (
            len({str(each).removesuffix(" 00:00:00") for each in (label, period)}) == 1
            or label == period
        ):
            return step
    if period is not None:
        known = listing([str(each) for each in labels.values()], 20)
        raise ValueError(f"period is {period!r}, but the panel has {known}.")
    return cells.n_periods - 1
