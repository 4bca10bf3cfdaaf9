"""Rows with a gap in a covariate: refused, or kept in W and left out of the likelihood."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import check_choice, listing
from .._problem import ERROR, ProcessKind
from ._reader import refuse_kind


def omits(missing_x: str, process: ProcessKind) -> bool:
    """Tell whether rows with gaps in x are to be omitted, if the process allows that."""
    wanted = check_choice("missing_x", missing_x, ("raise", "omit")) == "omit"
    if wanted and process != ERROR:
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
