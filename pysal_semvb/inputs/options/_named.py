"""Keywords that take covariates as values, or as the names of columns of x."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._messages import listing, near_match
from .._problem import Source


def is_names(given: Any, n: int) -> bool:
    """Tell names of columns from the values of one."""
    if isinstance(given, list | tuple | pd.Index):
        return len(given) != n and not any(isinstance(item, float | list) for item in given)
    return given is None or isinstance(given, str)


def columns_named(
    name: Any, sources: Sequence[Source], terms: Mapping[str, list[int]], keyword: str
) -> list[int]:
    """Return the place of the column of x that has a name, or those of a formula's term."""
    places = [
        place
        for place, source in enumerate(sources)
        if name in (source.name, place if source.label is None else source.label)
    ]
    if len(places) != 1 and (places or name not in terms):
        names = [source.name for source in sources]
        raise ValueError(
            f"{keyword} names {name!r}, which is not exactly one of the columns of x "
            f"({listing(names, 20)}).{near_match(name, names)} For other covariates pass "
            "their values."
        )
    return places or terms[name]
