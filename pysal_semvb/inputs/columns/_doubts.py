"""Cells that can be read, but that may not mean what they say."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning
from ._reader import Column, as_number, holds

CENSUS_CODES = [-111111111.0 * digit for digit in (2, 3, 5, 6, 8, 9)]
NINES = [-999.0, -9999.0, -99999.0, -999999.0, -9999999.0, -99999999.0]
RASTER_CODES = [-32768.0, float(np.finfo(np.float32).min)]
SENTINELS = np.array(CENSUS_CODES + NINES + RASTER_CODES)
# The US Census's stand-ins for a median income, value or rent in an open-ended band.
CENSUS_LIMITS = {
    "top": [3_501, 200_001, 250_001, 1_000_001, 2_000_001],
    "bottom": [2_499, 9_999],
}
# Ties pile up if there are this many, and this share of the values, and if they are this many
# times those at any of the next few values. Rounding and counting make ties everywhere alike.
FEWEST_TIES, LEAST_TIED_SHARE, PILE, NEXT_VALUES = 5, 0.02, 4, 5
# Accents, invisible marks, and punctuation around a label.
TYPING_MARKS = re.compile(r"""[\u0300-\u036f\u200b-\u200d\ufeff]|^[\s"']+|[\s"'.,;:]+$""")
BETWEEN_WORDS = re.compile(r"\s+|(?<=[^\W\d_])[-_.'\u2019]+(?=[^\W\d_]|\s)")


def doubts_about(column: Column) -> list[InputWarning]:
    """Warn of undeclared codes for gaps among numbers, and of words that are spelt in two ways."""
    if column.values.dtype.kind in "iuf":
        return sentinel_warnings(column.values.to_numpy(float), column.name)
    is_words = column.values.dtype == object or column.values.dtype == "category"
    return _spelling_warnings(column.values, column.name) if is_words else []


def spelling_doubts(labels: Iterable[Column]) -> list[InputWarning]:
    """Warn of words that are spelt in two ways. Among labels, any number may be meant."""
    words = (column for column in labels if column.labels.dtype.kind == "O")
    return [warning for column in words for warning in doubts_about(column)]


def is_sentinel(code: Any) -> bool:
    """Tell whether this is a well-known number for a gap."""
    return bool(np.isclose(as_number(code), SENTINELS, rtol=1e-6).any())


def sentinel_warnings(values: Array, name: str) -> list[InputWarning]:
    """Warn of well-known codes for gaps that lie below all of a column's other values."""
    low = values[values <= SENTINELS.max()]
    if not len(low):
        return []
    coded = holds(pd.Series(low), SENTINELS)
    suspects = np.unique(low[coded & (low < low[~coded].min(initial=0))])
    codes = ", ".join(f"{code:.10g}" for code in suspects)
    message = (
        f"{name!r} holds {codes}, a common code for a missing value, which was fitted as a real "
        f"number. If it marks a gap, pass missing_values=[{codes}]."
    )
    return [InputWarning(message)] if codes else []


def _spelling_warnings(labels: pd.Series, name: str) -> list[InputWarning]:
    known: dict[str, Any] = {}
    for label in labels.dropna().value_counts().index:
        word = TYPING_MARKS.sub("", unicodedata.normalize("NFKD", str(label)).casefold())
        first = known.setdefault(BETWEEN_WORDS.sub("", word), label)
        if first is not label:
            # Escaped, since two Unicode forms of one word print alike.
            message = (
                f"{name!r} holds both {first!a} and {label!a}, which count as different levels. "
                "If they are one, spell them alike."
            )
            return [InputWarning(message)]
    return []


def piles_up(distances: Array) -> bool:
    """Tell whether far more of some values are zero than take any of the values next to it."""
    # Single precision joins the differences that rounding alone has parted.
    values, counts = np.unique(np.abs(distances).astype(np.float32), return_counts=True)
    if len(values) <= NEXT_VALUES or values[0]:
        return False
    nearby = counts[1 : 1 + NEXT_VALUES].max()
    return bool(counts[0] >= max(FEWEST_TIES, LEAST_TIED_SHARE * len(distances), PILE * nearby))


def limit_warnings(
    scales: Iterable[tuple[str, Array]], natural: Collection[float] = ()
) -> list[InputWarning]:
    """Warn of a top or bottom code in a variable, on the first of its scales that shows one.

    Values may well pile up at the `natural` ends.
    """
    found: dict[str, InputWarning] = {}
    for name, values in scales:
        if sentinel_warnings(values, name):
            return []
        seen = values[np.isfinite(values)]
        for end, codes in CENSUS_LIMITS.items() if len(seen) else ():
            limit = seen.max() if end == "top" else seen.min()
            census = np.isclose(limit, np.r_[codes, np.log(codes), np.log10(codes)], 1e-10, 0).any()
            if census or (piles_up(seen - limit) and limit not in natural):
                count = int((seen == limit).sum())
                found.setdefault(end, _limit_warning(name, end, limit, count, census))
    return list(found.values())


def _limit_warning(name: str, end: str, limit: float, count: int, census: bool) -> InputWarning:
    extreme, bounds = ("largest", "limit, None") if end == "top" else ("smallest", "None, limit")
    return InputWarning(
        f"{name!r} is {limit:.10g}, its {extreme} value, in {count} row{'s' * (count > 1)}. That "
        f"looks like a {end} code{' of the US Census' if census else ''}, but was fitted as exact. "
        f"If the true values lie beyond it, make them NaN and pass bounds=({bounds}) for those "
        "rows, on the scale of the response."
    )
