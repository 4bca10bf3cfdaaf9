"""Builds and checks the selection model of an MNAR problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ..._warnings import IdentificationWarning
from ...terms._process_kind import ProcessKind
from .._design_matrix import Design
from .._messages import check_between, check_flag, listing
from .._problem import Mechanism, Problem, Source
from .._random_terms import RandomTerm
from ..columns._covariates import given_names
from ..columns._design import Covariate, build_design, distinct_names
from ..columns._estimability import DUMMY_PRIOR_SD, check_mechanism, unbounded_columns
from ._named import columns_named

# Every coefficient may grow with psi_y, and gains prior mass as it does. With fewer events than
# this for each, and this many of them, that gain can outweigh any misfit of a threshold.
EVENTS_PER_COEFFICIENT, MANY_COEFFICIENTS = 10, 30
# The spatial term's key in `random_effects`.
TERM_NAME = "selection"


class SelectionArguments(NamedTuple):
    """The arguments that only an MNAR model has."""

    x_miss: Any
    name_x_miss: Any
    psi_y: float | None
    spatial_selection: bool


def with_mechanism(
    problem: Problem,
    columns: list[Covariate] | None = None,
    psi_y: float | None = None,
    *,
    spatial: bool = False,
) -> Problem:
    """Add a selection model, on all the covariates unless `columns` are given."""
    if problem.counts is not None:
        refuse_selection_of_counts(problem.process)
    notes, unsplit = list(problem.notes), problem.design.unsplit
    if columns is None:
        columns = [
            Covariate(name, unsplit[:, 1 + i], i) for i, name in enumerate(problem.covariate_names)
        ]
    design = build_design(columns, problem.design.omitted)
    terms = [f"psi_{name}" for name in (*design.names, problem.name_y)]
    # The response's coefficient is named first, so that a clash renames the covariate.
    own, *others = distinct_names([terms[-1], *terms[:-1]], problem.design.names, notes)
    fixed = None if psi_y is None else check_between("psi_y", psi_y)
    absent = problem.missing & ~problem.bounded & problem.recordable
    check_mechanism(design, absent, problem)
    widest_prior, found = _find_separation(design, absent, problem.recordable)
    problem = replace(
        problem,
        mechanism=Mechanism(design, (*others, own), absent, fixed, widest_prior),
        notes=tuple(notes),
        warnings=(*problem.warnings, *found, *_crowded(design, absent, problem, fixed)),
    )
    return with_selection_term(problem) if check_flag("spatial_selection", spatial) else problem


def with_selection_term(problem: Problem) -> Problem:
    """Give the log-odds of an MNAR problem a spatial term, in place of any that they have."""
    assert problem.mechanism is not None
    notes = list(problem.notes)
    (name,) = distinct_names([TERM_NAME], [each.name for each in problem.random], notes)
    term = RandomTerm(name, np.ones(len(problem.y)), by_unit=True, spatial=True)
    mechanism = replace(problem.mechanism, random=(term,))
    return replace(problem, mechanism=mechanism, notes=tuple(notes))


def refuse_selection_of_counts(process: ProcessKind) -> None:
    """Raise the error for counts under MNAR."""
    raise ValueError(
        "Counts have no selection model, and so no psi_y. One that is hidden because it is small "
        f"has bounds: use {process.estimator()} with family and bounds=(1, 9), or the like."
    )


def _crowded(
    design: Design, absent: Array, problem: Problem, fixed: float | None
) -> list[IdentificationWarning]:
    """Warn of so many coefficients that their prior, and not the data, decides psi_y."""
    count, events = len(design.names), min(absent.sum(), (problem.recordable & ~absent).sum())
    if fixed is not None or count < MANY_COEFFICIENTS or events >= EVENTS_PER_COEFFICIENT * count:
        return []
    message = (
        f"The selection model has {count} coefficients, and only {events} units of its rarer "
        "outcome. Their wide default priors then favour a huge psi_y whatever the data say, so the "
        "fit may be slow and end at a false threshold. Leave most of them out of x_miss, as with "
        "x_miss=[], or fix psi_y."
    )
    return [IdentificationWarning(message)]


def select_covariates(
    covariates: list[Covariate],
    sources: Sequence[Source],
    terms: Mapping[str, list[int]],
    selection: SelectionArguments,
) -> list[Covariate]:
    """Return those that `x_miss` names, as columns of x or a formula's `terms`: all by default."""
    if selection.x_miss is not None:
        chosen = []
        for name in [selection.x_miss] if isinstance(selection.x_miss, str) else selection.x_miss:
            places = columns_named(name, sources, terms, "x_miss")
            chosen += [each for each in covariates if each.source in places]
        covariates = chosen
    shown = given_names(selection.name_x_miss, [each.name for each in covariates], "x_miss")
    return [replace(each, name=name) for each, name in zip(covariates, shown, strict=True)]


def _find_separation(
    design: Design, absent: Array, counted: Array
) -> tuple[Array, list[IdentificationWarning]]:
    """Return each standardised column's widest useful prior sd, and a warning if any separates."""
    x = design.standardised()[0][counted]
    unbounded, n_certain = unbounded_columns(x, np.where(absent, 1.0, -1.0)[counted])
    columns = np.flatnonzero(unbounded & (design.constants == 0))
    widest = np.full(len(design.names), np.inf)
    if not len(columns):
        return widest, []
    dummies = [column for column in columns if len(np.unique(x[:, column])) == 2]
    widest[dummies] = DUMMY_PRIOR_SD / np.ptp(x[:, dummies], axis=0)
    tightened = f" For a dummy, the default prior's sd is now {DUMMY_PRIOR_SD} log-odds."
    warning = IdentificationWarning(
        f"The selection model separates: for {n_certain} of {len(x)} units, whether the response "
        f"is missing follows perfectly from {listing(np.array(design.names)[columns])}. So only "
        f"the prior bounds those coefficients.{tightened * bool(dummies)} Leave them out of "
        "x_miss, or merge rare levels."
    )
    return widest, [warning]
