"""`Random`, and the reading of its columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ...terms._effects import PeriodEffects, UnitEffects
from .._messages import Remarks, check_between, listing
from .._random_terms import Levels, Periods, RandomTerm, Slope
from ..columns._design import distinct_names
from ..columns._doubts import doubts_about, spelling_doubts
from ..columns._reader import Column
from ._clock import read_clock
from ._long_rows import looked_up
from ._per_unit import MOST_GROUP_COLUMNS, is_one_value

# The parts of a term that have a value for each row, and what a name calls one that has none.
PARTS = {"groups": "group", "time": "time", "slope": "x"}


@dataclass(frozen=True, eq=False, init=False)
class Random:
    """A normal term with mean zero, which is added beside X beta. Its variance is estimated.

    It has one value for each combination of its groups, its units and its periods, and needs at
    least one of those three. Each column is given as values or by its name: in the data of
    `from_formula`, in a DataFrame `x`, or in the index.

    Parameters
    ----------
    *by : array-like or str
        Each row's group. With several, each combination that occurs is a group, so that
        ``Random("state", "county")`` suits counties that are numbered within each state. Groups are
        independent.
    spatial : bool, default False
        Whether each unit of `w` has a value, like its neighbours'. It has a lambda of its own,
        between 0 and 1, and the model's `structure`.
    serial : array-like or str, optional
        Each row's period, coded as for `Panel`. The values are then a stationary AR(1) in time,
        with a phi of their own. Their variance is the marginal one, and not that of the shocks.
    slope : array-like or str, optional
        A covariate. Each row's value is multiplied by it, less its mean, so that its coefficient
        varies. No intercept is implied, and the mean coefficient belongs in `x`.
    sd : float, optional
        The mean of the exponential prior of the term's sd, on the scale of the model, and for one
        unit of any covariate. By default it is one for counts, and otherwise the sd of the observed
        y, each over the sd of any covariate.
    name : str, optional
        Its key in ``random_effects``. In ``posterior`` its parameters are ``lambda[name]``,
        ``phi[name]`` and ``sigma2[name]``. By default it is made of the columns' names, as in
        ``county:age``, ``county:ar1(year)`` and ``income|spatial``.

    Examples
    --------
    >>> from pysal_semvb import Random, VB_Error_MAR, datasets
    >>> long, w = datasets.simulate(100, periods=5, missing=0.2, beta=[1, 2], seed=0)
    >>> terms = [Random("period"), Random(spatial=True, slope="x1")]
    >>> model = VB_Error_MAR.from_formula("y ~ x1", long, w, unit="unit", random=terms)
    >>> list(model.posterior.index[5:])
    ['sigma2[period]', 'lambda[x1|spatial]', 'sigma2[x1|spatial]']
    """

    by: tuple[Any, ...]
    spatial: bool
    serial: Any
    slope: Any
    sd: float | None
    name: str | None

    def __init__(
        self,
        *by: Any,
        spatial: bool = False,
        serial: Any = None,
        slope: Any = None,
        sd: float | None = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(spatial, bool | np.bool_):
            raise TypeError("Random's spatial must be True or False. The units are those of w.")
        if not isinstance(name, str | None):
            raise TypeError(f"Random's name must be text, not {name!r}.")
        if sd is not None:
            check_between("Random's sd", sd, 0)
        for part, given in [
            *(("groups", each) for each in by),
            ("serial", serial),
            ("slope", slope),
        ]:
            if is_one_value(given) or (given is None and part == "groups"):
                raise TypeError(
                    f"Random's {part} must be a column, as values or by name, not {given!r}."
                )
        if not (by or spatial or serial is not None):
            raise TypeError("Random needs groups, spatial=True or serial, for values to vary by.")
        vars(self).update(
            by=by, spatial=bool(spatial), serial=serial, slope=slope, sd=sd, name=name
        )


def _is_names(given: Any, n: int) -> bool:
    """Tell a list of columns' names, or of terms, from one of the rows' labels."""
    if not isinstance(given, list | tuple):
        return False
    is_short = len(given) <= MOST_GROUP_COLUMNS and len(given) != n
    return is_short or any(isinstance(each, Random) for each in given)


def listed_terms(random: Any, n: int) -> list[Random]:
    """Return the terms that `random` stands for, in a table of n rows."""
    if isinstance(random, dict) or is_one_value(random):
        raise TypeError(f"random must be a Random, or a list of them, not {random!r}.")
    given = [] if random is None else random if _is_names(random, n) else [random]
    return [each if isinstance(each, Random) else Random(each) for each in given]


def key_of(part: str, place: int) -> str:
    """Return what messages call one of the `PARTS` of the term at this place."""
    return f"the {part} of random term {place + 1}"


def split_random(terms: Sequence[Random], n: int, *tables: Any) -> dict[str, Any]:
    """Return each column of each term under a key of its own. Text names one in the `tables`."""
    given: dict[str, Any] = {}
    for place, term in enumerate(terms):
        by = [own for each in term.by for own in (each if _is_names(each, n) else [each])]
        given |= {f"{key_of('groups', place)}[{j}]": each for j, each in enumerate(by)}
        given |= {key_of("time", place): term.serial, key_of("slope", place): term.slope}
    return {
        key: looked_up(each, "Random", *tables) for key, each in given.items() if each is not None
    }


def read_random(
    terms: Sequence[Random],
    columns_of: Callable[[str], list[Column]],
    omitted: Array,
    taken: list[str],
    remarks: Remarks,
) -> list[RandomTerm]:
    """Read each term, given the columns under each key. Their names avoid those `taken`."""
    found = []
    for place, term in enumerate(terms):
        groups, time, slope = (columns_of(key_of(part, place)) for part in PARTS)
        if len(time) > 1 or len(slope) > 1:
            raise ValueError("Random's serial and slope are each one column. Give each a term.")
        remarks.warnings += spelling_doubts(groups)
        loadings, covariate = np.ones(len(omitted)), None
        if slope:
            loadings, covariate = _read_slope(slope[0], omitted, remarks)
        levels = read_levels(groups) if groups else None
        periods = None
        if time:
            clock, codes = read_clock(time[0], key_of("time", place))
            periods = Periods(codes, clock, _name(time[0], "time"))
        name = term.name or _default_name(levels, term.spatial, periods, covariate)
        parts = levels, term.spatial, term.spatial, periods, covariate
        found.append(RandomTerm(name, loadings, *parts, term.sd))
    reserved = [*taken, UnitEffects.NAME, PeriodEffects.NAME, "process"]
    names = distinct_names([each.name for each in found], reserved, remarks.notes)
    return [replace(each, name=name) for each, name in zip(found, names, strict=True)]


def _name(column: Column, part: str) -> str:
    return PARTS[part] if column.name.startswith(f"the {part} of random") else column.name


def _default_name(
    groups: Levels | None, spatial: bool, periods: Periods | None, slope: Slope | None
) -> str:
    parts = [*map(str, groups.labels.names)] if groups else []
    parts += ["spatial"] * spatial + ([f"ar1({periods.name})"] if periods else [])
    return (f"{slope.name}|" if slope else "") + ":".join(parts)


def read_levels(columns: list[Column]) -> Levels:
    """Return the combinations of labels that occur, in sorted order."""
    labels = [each.complete_labels(f"the label of {_name(each, 'groups')!r}") for each in columns]
    codes, distinct = zip(*(pd.factorize(each, sort=True) for each in labels), strict=True)
    combined = pd.MultiIndex(distinct, codes, names=[_name(each, "groups") for each in columns])
    places = pd.DataFrame(np.transpose(codes)).groupby([*range(len(codes))]).ngroup().to_numpy()
    return Levels(places, combined[np.unique(places, return_index=True)[1]])


def slope_values(column: Column, omitted: Array) -> Array:
    """Return a slope's covariate, which only the `omitted` rows may lack."""
    values = column.finite_numbers()
    if (gaps := np.isnan(values) & ~omitted).any():
        raise ValueError(
            f"{column.name!r} is missing in rows {listing(column.stored.index[gaps])}, where a "
            "random slope needs it. Complete those rows."
        )
    return values


def _read_slope(column: Column, omitted: Array, remarks: Remarks) -> tuple[Array, Slope]:
    values, name = slope_values(column, omitted), _name(column, "slope")
    remarks.warnings += doubts_about(column)
    if not np.ptp(kept := values[~omitted]):
        raise ValueError(f"{name!r} is constant, so it has no slope. Leave slope out of Random.")
    return np.nan_to_num(values - kept.mean()), Slope(name, float(kept.mean()), float(kept.std()))
