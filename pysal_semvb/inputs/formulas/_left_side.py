"""Evaluates a formula's response, so that its gaps stay where they are."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import listing


def transformed_response(evaluate: Callable[[Array], pd.Series], raw: pd.DataFrame) -> pd.Series:
    """Return the left side on `raw`'s index. `evaluate` gives it for the rows in a mask."""
    absent = raw.isna().to_numpy()
    gaps, everywhere = absent.any(axis=1), np.ones(len(raw), bool)

    def spread(rows: Array) -> pd.Series:
        part, values = evaluate(rows), np.full(len(raw), np.nan)
        values[rows] = part.to_numpy(float)
        return pd.Series(values, raw.index, name=part.name)

    if not gaps.any() or gaps.all():
        response = spread(everywhere)
    else:
        response = _from_observed(spread, gaps, alone=bool(absent[gaps].all()))
    if raw.shape[1]:
        _check_same_gaps(response, gaps)
    return response


def _from_observed(spread: Callable[[Array], pd.Series], gaps: Array, *, alone: bool) -> pd.Series:
    """Keep gaps out of statistics such as the mean in scale(), which one NaN would spoil.

    Unless the response is `alone`, complete columns keep all their rows where that works.
    """
    try:
        whole = spread(np.ones(len(gaps), bool))
    except ValueError:  # Some functions refuse NaN. Any other fault is raised again here.
        return spread(~gaps)
    valid = np.isfinite(whole.to_numpy())
    if valid.any() and not (alone and np.array_equal(valid, ~gaps)):
        return whole
    try:
        return spread(~gaps)
    except ValueError:
        if valid.any():  # The user's own function needs every row, and has coped with the gaps.
            return whole
        raise


def _check_same_gaps(response: pd.Series, gaps: Array) -> None:
    invalid = ~np.isfinite(response.to_numpy())
    if (invalid & ~gaps).any():
        raise ValueError(
            f"{response.name!r} turns observed values into NaN or infinity in rows "
            f"{listing(response.index[invalid & ~gaps])}. Use a transformation that is defined "
            "there, or pass missing_values if those values mark gaps."
        )
    if (gaps & ~invalid).any():
        raise ValueError(
            f"{response.name!r} turns missing values into numbers in rows "
            f"{listing(response.index[gaps & ~invalid])}. If that is intended, compute the column "
            "first and name it in the formula."
        )
