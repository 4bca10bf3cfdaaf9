"""Places further rows among a fit's strata, and among the values of its random terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning, SemvbWarning
from .._map import Strata, Weights
from .._messages import listing
from .._problem import Problem
from .._random_terms import Levels, RandomTerm
from ..columns._reader import Column
from ..options._long_rows import looked_up, place_new_units
from ..options._per_unit import Units
from ..options._random import PARTS, key_of, listed_terms, slope_values, split_random
from ..weights._labels import find_each, spelt_alike
from ..weights._matrix import read_weights
from ._panel_rows import place_times
from ._weights import wider_weights


def with_new_strata(
    problem: Problem, frame: pd.DataFrame, unit: Any, w: Any, align: str
) -> tuple[Strata, Weights, dict[str, Column], list[SemvbWarning]]:
    """Return the fit's strata and then the frame's, the weights, their column, and any doubts."""
    strata = problem.strata
    assert strata is not None
    if unit is None and strata.name not in [*frame.columns, *frame.index.names]:
        raise ValueError(
            f"x does not say which unit each new row is for. Give it the column {strata.name!r}, "
            "or pass unit."
        )
    units = Units(frame.index, missing_values=problem.origin.missing_values)
    column = units.take(looked_up(strata.name if unit is None else unit, "unit", frame), "unit")
    count = max(len(read_weights(w)[1]) - len(strata.ids), 0)
    weights, ids, doubts = wider_weights(problem, w, None, count, align.replace("index", "auto"))
    labels = strata.labels.append(ids) if count else strata.labels
    places = place_new_units(labels, column, "For new units, pass a w that has those too.")
    ids = strata.ids.append(ids) if count else strata.ids
    joined = replace(strata, unit=np.r_[strata.unit, places], labels=labels, ids=ids)
    return joined, weights, {strata.name: column}, doubts


def with_new_levels(
    problem: Problem,
    frame: pd.DataFrame,
    random: Any,
    known: Mapping[str, Column],
    omitted: Array,
    doubts: list[SemvbWarning],
) -> tuple[RandomTerm, ...]:
    """Return the fit's terms, with the frame's rows after its own.

    Their columns are those of any `random` terms, or else have the fit's names: in the frame, or
    among those `known`. The `omitted` rows need no covariate.
    """
    units, count = Units(frame.index, missing_values=problem.origin.missing_values), len(frame)
    terms = [each for each in problem.random if not each.is_unit_effects]
    given = split_random(listed := listed_terms(random, count), count, frame)
    if random is not None and len(listed) != len(terms):
        raise ValueError(
            f"random has {len(listed)} terms, but the fit had {len(terms)}. Give the same ones, "
            "with the new rows' columns."
        )

    def named(name: str, term: RandomTerm) -> Column:
        if name in [*frame.columns, *frame.index.names]:
            return units.take(looked_up(name, "Random", frame), name, any_number=True)
        if name not in known:
            raise ValueError(
                f"x has no column {name!r}, which the random term {term.name!r} needs. Add it, or "
                "pass random with the new rows' values."
            )
        return known[name]

    def columns(place: int, part: str, names: list[str]) -> list[Column]:
        if random is None:
            return [named(name, terms[place]) for name in names]
        own = (data for key, data in given.items() if key.partition("[")[0] == key_of(part, place))
        found = [column for data in own for column in units.take_all(data, key_of(part, place))]
        if len(found) != len(names):
            raise ValueError(
                f"Random term {place + 1} has {len(found)} columns as its {part}, but in the fit "
                f"it had {len(names)}. Give the same terms, with the new rows' columns."
            )
        return found

    found = {}
    for place, term in enumerate(terms):
        names = [*map(str, term.groups.labels.names)] if term.groups else []
        lists = names, *([each.name] if each else [] for each in (term.periods, term.slope))
        own = [columns(place, *pair) for pair in zip(PARTS, lists, strict=True)]
        found[term.name] = _extended(term, own, omitted, doubts)
    return tuple(found.get(each.name) or each.padded(count) for each in problem.random)


def _extended(
    term: RandomTerm, columns: list[list[Column]], omitted: Array, doubts: list[SemvbWarning]
) -> RandomTerm:
    (groups, time, slope), loadings, periods = columns, np.ones(len(omitted)), term.periods
    if term.slope is not None:
        loadings = np.nan_to_num(slope_values(slope[0], omitted) - term.slope.centre)
    if periods is not None:
        clock, codes, earlier = place_times(periods.clock, time[0])
        periods = periods._replace(codes=np.r_[periods.codes + earlier, codes], clock=clock)
    levels = term.groups and _with_new_groups(term.groups, groups, doubts)
    return replace(term, loadings=np.r_[term.loadings, loadings], groups=levels, periods=periods)


def _with_new_groups(old: Levels, columns: list[Column], doubts: list[SemvbWarning]) -> Levels:
    """Return the levels with any that only the further rows have, each once."""
    parts = []
    for level, column in enumerate(columns):
        fitted, name = old.labels.get_level_values(level), old.labels.names[level]
        own = pd.Index(column.complete_labels(f"the label of {name!r}").astype(object))
        places = find_each(own, known := fitted.unique())
        if alike := spelt_alike(new := own[places < 0].unique(), known):
            doubts.append(InputWarning(f"{name!r} has the new levels {listing(new)}.{alike}"))
        parts.append(fitted.append(own.where(places < 0, known.astype(object)[places])))
    # The fit's levels come first, so they keep their numbers.
    codes, labels = pd.MultiIndex.from_arrays(parts).factorize()
    return Levels(np.r_[old.codes, codes[len(old.labels) :]], labels.set_names(old.labels.names))
