"""One term's estimates as text, with the decimals that their uncertainty calls for."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

# A row has the decimals that give its smallest standard error this many digits.
ERROR_DIGITS = 2
# Beyond this many decimals, or digits before them, an exponent is easier to read.
MOST_DECIMALS, MOST_DIGITS = 7, 12
# Likewise for a ratio that is this many powers of ten from one.
MOST_POWERS = 6
# However uncertain a ratio is, readers expect this many decimals of one near 1.
FEWEST_RATIO_DECIMALS = 2


def estimate_cells(
    term: pd.DataFrame, uncertainty: str, decimals: int | None, *, as_ratio: bool
) -> dict[str, list[str]]:
    """Return the cells of one term, from a row for each model, which is NaN if it lacks the term.

    The columns are `point`, `sd`, `lower`, `upper` and `stars`. A ratio's are of its logarithm.
    """
    least = term["sd"][term["sd"] > 0].min()
    places = None if np.isnan(least) else ERROR_DIGITS - 1 - int(np.floor(np.log10(least)))
    text: Callable[[float], str] = partial(
        _ratio if as_ratio else _number, places=places, decimals=decimals
    )

    def spread(point: float, sd: float, lower: float, upper: float) -> str:
        if not sd > 0:
            return "(fixed)" if sd == 0 else ""
        if uncertainty == "interval":
            return f"[{text(lower)}, {text(upper)}]"
        if not as_ratio:
            return f"({text(sd)})"
        # By the delta method, it is the ratio times the sd of its logarithm.
        return f"({_ratio(point + np.log(sd), places, decimals, beside=point)})"

    return {
        "estimate": [
            "" if np.isnan(point) else text(point) + "*" * int(stars)
            for point, stars in term[["point", "stars"]].to_numpy()
        ],
        uncertainty: [spread(*row) for row in term[["point", "sd", "lower", "upper"]].to_numpy()],
    }


def _number(value: float, places: int | None, decimals: int | None) -> str:
    if decimals is not None:
        return f"{value:z.{decimals}f}"
    if places is None:
        return f"{value:.4g}"
    if value and (places > MOST_DECIMALS or abs(value) >= 10**MOST_DIGITS):
        return f"{value:.{max(int(np.floor(np.log10(abs(value)))) + places, 0)}e}"
    return f"{value:z.{max(places, 0)}f}"


def _ratio(
    logarithm: float, places: int | None, decimals: int | None, beside: float | None = None
) -> str:
    """Return an exponential, with the decimals of any other that it stands `beside`.

    The logarithm's `places` are those of a ratio near one. Any other keeps as many digits.
    """
    powers = int((logarithm if beside is None else beside) / np.log(10))
    places = max(places or 0, FEWEST_RATIO_DECIMALS)
    if powers < MOST_POWERS and (decimals is not None or powers > -MOST_POWERS):
        return f"{np.exp(logarithm):.{max(places - powers, 0) if decimals is None else decimals}f}"
    # The exponential itself may overflow, as a constant's does beside a trend in calendar years.
    whole, rest = divmod(logarithm / np.log(10), 1)
    digits, carried = f"{10**rest:.{places if decimals is None else decimals}e}".split("e")
    return f"{digits}e{int(whole) + int(carried):+03}"
