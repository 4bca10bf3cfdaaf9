"""Reads and checks the covariates that the noise's variance follows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import Remarks, listing
from .._problem import NoiseCovariate, Problem, Source
from ..columns._covariates import covariates_of, describe_sources, in_kept_rows
from ..columns._design import Covariate, distinct_names
from ..columns._doubts import doubts_about
from ..columns._estimability import absorbed_columns, check_level_count
from ..columns._reader import Column
from ._named import columns_named
from ._per_unit import Units

# What `nugget_x` holds, in its order: columns of its own, and names that x must have.
Entry = Column | Any


def named_entries(
    names: Any, of_x: Sequence[Column], terms: Mapping[str, list[int]], units: Units
) -> list[Entry]:
    """Return the names. A formula evaluates any that its own columns and terms lack."""
    known, entries = {*terms, *(each.name for each in of_x)}, []
    for name in [] if names is None else [names] if isinstance(names, str) else names:
        if units.evaluate is None or name in known or not isinstance(name, str):
            entries.append(name)
            continue
        column = units.take(name, "nugget_x")
        if column.values.dtype == object and not column.is_numbers_as_text:
            column = Column(name, column.values.astype("category"))
        entries.append(column)
    return entries


def given_entries(columns: list[Column]) -> list[Entry]:
    """Return columns that were given as values, with numbers for any that have no name."""
    return [
        replace(each, name=f"noise_{number}") if each.name == "nugget_x" else each
        for number, each in enumerate(columns, 1)
    ]


def with_nugget_x(
    problem: Problem,
    entries: list[Entry],
    covariates: list[Covariate],
    terms: Mapping[str, list[int]],
    remarks: Remarks,
    *,
    are_names: bool,
) -> Problem:
    """Add them, centred and scaled on the rows that tell of the noise. `covariates` are x's."""
    chosen, parts = list[Covariate](), list[int | Source]()
    for entry in entries:
        if not isinstance(entry, Column):
            places = _places(entry, covariates, problem.origin.sources, terms)
            chosen, parts = chosen + [covariates[each] for each in places], [*parts, *places]
            continue
        (column,) = in_kept_rows([entry], problem.design.omitted)
        if column.values.dtype == "category":
            check_level_count(column.values, column.name)
        remarks.warnings += doubts_about(column)
        chosen += (own := covariates_of(column, 0))
        parts += describe_sources([column], own, [column.name if are_names else None])
    if not chosen:
        return problem
    seen, values = problem.informative, np.column_stack([each.values for each in chosen])
    centres, sds = values[seen].mean(axis=0), values[seen].std(axis=0)
    scores = np.nan_to_num(values - centres) / np.where(np.ptp(values[seen], axis=0), sds, np.inf)
    if (idle := absorbed_columns(scores[seen])[0]).any():
        fault, mend = ("does not vary", "it") if idle.sum() == 1 else ("are collinear", "one")
        raise ValueError(
            f"In nugget_x, {listing([chosen[each].name for each in np.flatnonzero(idle)], 20)} "
            f"{fault} where {problem.name_y!r} is observed. Leave {mend} out."
        )
    wanted = [f"nugget_{each.name}" for each in chosen]
    names = distinct_names(wanted, problem.design.names, remarks.notes)
    columns = zip(names, (each.name for each in chosen), scores.T, centres, sds, strict=True)
    origin = replace(problem.origin, nugget_x=tuple(parts))
    return replace(problem, nugget_x=tuple(NoiseCovariate(*own) for own in columns), origin=origin)


def _places(
    name: Any,
    covariates: list[Covariate],
    sources: Sequence[Source],
    terms: Mapping[str, list[int]],
) -> list[int]:
    """Return those of the covariates that a name stands for: a column's, a term's, or a dummy."""
    if places := [place for place, each in enumerate(covariates) if each.name == name][:1]:
        return places
    columns = columns_named(name, sources, terms, "nugget_x")
    if not (places := [place for place, each in enumerate(covariates) if each.source in columns]):
        raise ValueError(f"nugget_x names {name!r}, which is constant. Leave it out.")
    return places
