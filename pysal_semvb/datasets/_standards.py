"""Standard populations, for rates that are standardised by age."""

from collections.abc import Hashable, Mapping
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd

from ..inputs._messages import check_choice, listing

# Each band's size as it was published, by its first age: per million, per cent, and per 100,000.
# fmt: off
STANDARDS: dict[str, dict[int, float]] = {
    "us2000": {
        0: 13_818, 1: 55_317, 5: 72_533, 10: 73_032, 15: 72_169, 20: 66_478, 25: 64_529,
        30: 71_044, 35: 80_762, 40: 81_851, 45: 72_118, 50: 62_716, 55: 48_454, 60: 38_793,
        65: 34_264, 70: 31_773, 75: 26_999, 80: 17_842, 85: 15_508,
    },
    "who": {
        0: 8.86, 5: 8.69, 10: 8.60, 15: 8.47, 20: 8.22, 25: 7.93, 30: 7.61,
        35: 7.15, 40: 6.59, 45: 6.04, 50: 5.37, 55: 4.55, 60: 3.72, 65: 2.96,
        70: 2.21, 75: 1.52, 80: 0.91, 85: 0.44, 90: 0.15, 95: 0.04, 100: 0.005,
    },
    "esp2013": {
        0: 1000, 1: 4000, 5: 5500, 10: 5500, 15: 5500, 20: 6000, 25: 6000,
        30: 6500, 35: 7000, 40: 7000, 45: 7000, 50: 7000, 55: 6500, 60: 6000,
        65: 5500, 70: 5000, 75: 4000, 80: 2500, 85: 1500, 90: 800, 95: 200,
    },
}
# fmt: on


def standard_population(name: str, bands: Mapping[Hashable, float] | None = None) -> pd.Series:
    """Return each age band's share of a standard population, for ``model.rates(standard=...)``.

    Parameters
    ----------
    name : {"us2000", "who", "esp2013"}
        The 2000 US standard million [1]_, with the bands 0, 1-4, 5-9, ..., 85+; the WHO's world
        standard for 2000-2025 [2]_, with 0-4, 5-9, ..., 100+; or the 2013 European standard [3]_,
        with 0, 1-4, 5-9, ..., 95+.
    bands : dict, optional
        From your table's labels to each band's first age, in any order. A band runs up to the next,
        and the last is open. Each must start where one of the standard's does. If the first starts
        above zero, the younger ages are left out, and the shares are of those that remain.

    Returns
    -------
    pandas.Series
        Shares that sum to one, in order of age, under the standard's labels or those of `bands`.
        ``rates`` matches them by label to the column that the index is named for, which is "age".
        For a column of another name, use ``.rename_axis("my column")``.

    References
    ----------
    .. [1] National Cancer Institute, SEER Program. Standard populations (millions) for
       age-adjustment, 19 age groups. From the US Census Bureau's report P25-1130.
    .. [2] Ahmad, O. B., et al. (2001). Age standardization of rates: a new WHO standard. GPE
       Discussion Paper 31. Its percentages sum to 100.035, and are rescaled here.
    .. [3] Eurostat (2013). Revision of the European Standard Population.

    Examples
    --------
    >>> from pysal_semvb import datasets
    >>> shares = datasets.standard_population("esp2013", {"young": 0, "working": 15, "old": 65})
    >>> shares.round(3).to_dict()
    {'young': 0.16, 'working': 0.645, 'old': 0.195}
    """
    sizes = STANDARDS[check_choice("name", name, list(STANDARDS))]
    edges = list(sizes)
    own = _labelled(edges)
    starts = own if bands is None else _in_order_of_age(bands)
    for label, age in starts.items():
        if age not in edges:
            cut = list(own)[np.searchsorted(edges, age) - 1]
            raise ValueError(
                f"The band {listing([label])} starts at {age:g}, which cuts through the band "
                f"{cut!r} of {name!r}. That standard's bands start at {listing(edges, len(edges))}."
                " Merge your bands so that each starts at one of those."
            )
    sums = np.add.reduceat([*sizes.values()], np.searchsorted(edges, [*starts.values()]))
    index = pd.Index(list(starts), name="age", tupleize_cols=False)
    return pd.Series(sums / sums.sum(), index, name=name)


def _labelled(edges: list[int]) -> dict[Hashable, float]:
    """Return a standard's first ages by their usual labels."""
    closed = [f"{age}-{end - 1}" if end > age + 1 else str(age) for age, end in pairwise(edges)]
    return dict(zip([*closed, f"{edges[-1]}+"], edges, strict=True))


def _in_order_of_age(bands: Mapping[Hashable, float]) -> dict[Hashable, float]:
    """Check the user's bands, and sort them."""
    wanted = 'a dict from each label to its first age, such as {"under 65": 0, "65+": 65}'
    if not isinstance(bands, Mapping):
        raise TypeError(f"bands must be {wanted}, not a {type(bands).__name__}.")
    if not bands:
        raise ValueError(f"bands is empty. Leave it out, or pass {wanted}.")
    for label, age in bands.items():
        if isinstance(age, bool) or not isinstance(age, Real) or not 0 <= float(age) < np.inf:
            raise ValueError(
                f"The first age of the band {listing([label])} must be a number from zero up, not "
                f"{listing([age])}. Pass {wanted}."
            )
    ordered = sorted(bands.items(), key=lambda band: band[1])
    for (label, age), (other, next_age) in pairwise(ordered):
        if age == next_age:
            raise ValueError(
                f"The bands {listing([label, other])} both start at {age:g}. Give each its own "
                "first age, and leave out any band for all ages."
            )
    return dict(ordered)
