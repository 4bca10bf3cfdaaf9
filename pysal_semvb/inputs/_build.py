"""From a user's arguments to a checked `Problem`, step by step."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._warnings import InputWarning
from ..terms._process_kind import ERROR, ProcessKind
from ._design_matrix import Design
from ._map import TIME, UNIT, Cells, Strata, Weights
from ._messages import Remarks, check_between, check_known_names
from ._problem import SHAPE_NAMES, Origin, Problem
from ._random_terms import RandomTerm
from .columns._covariates import (
    categories_of,
    describe_sources,
    in_kept_rows,
    named_columns,
    read_covariates,
)
from .columns._design import (
    Covariate,
    build_design,
    choose_lags,
    distinct_names,
    find_gaps,
    omits,
    spatial_lags,
)
from .columns._doubts import limit_warnings, sentinel_warnings, spelling_doubts
from .columns._estimability import check_bounds_can_hold, check_estimable
from .columns._frames import as_frame, check_row_count, has_labels, is_foreign
from .columns._reader import Column
from .columns._size_limits import check_coefficient_count, check_dimension
from .formulas._formula import Evaluated
from .options._bounds import SIDES, idle_expression_warnings, split_bounds, with_bounds
from .options._counts import is_counts, small_count_warnings, with_counts, with_identified_counts
from .options._long_rows import check_strata, looked_up, numbering_warnings, read_strata
from .options._named import is_names
from .options._nugget import has_values, with_nugget
from .options._nugget_x import Entry, given_entries, named_entries, with_nugget_x
from .options._panel import has_random_effects, read_cells, split_panel, with_panel
from .options._per_unit import Units, crossed, is_one_value, split_groups
from .options._random import listed_terms, read_random, split_random
from .options._random_checks import check_random
from .options._sampling_errors import with_sampling_errors
from .options._selection import (
    SelectionArguments,
    refuse_selection_of_counts,
    select_covariates,
    with_mechanism,
)
from .options._structure import check_structure
from .options._totals import GROUPS, groups_of, with_totals
from .options._transform import check_transform, with_transform
from .weights._alignment import align_rows
from .weights._labels import is_default
from .weights._matrix import label_warnings, prepare_weights, read_weights

# Labels that results use beside the coefficients' names.
RESERVED = ("sigma2", "elbo", "mean_y")


class Arguments(NamedTuple):
    """The arguments that describe any model's data, as the user passed them."""

    y: Any
    x: Any
    w: Any
    slx_lags: int
    slx_vars: Any
    regimes: Any
    name_y: Any
    name_x: Any
    missing_values: Any
    align: str
    bounds: Any = None
    nugget: Any = False
    process: ProcessKind = ERROR
    missing_x: str = "raise"
    family: str = "normal"
    exposure: Any = None
    totals: Any = None
    se: Any = None
    transform: str | None = None
    panel: Any = None
    unit: Any = None
    random: Any = None
    structure: str = "sar"
    nugget_x: Any = None

    @property
    def has_nugget(self) -> bool:
        """Whether each row has noise of its own, as normal responses that share a unit must."""
        is_implied = self.unit is not None and self.family == "normal" and self.se is None
        is_implied |= self.nugget_x is not None
        return bool(has_values(self.nugget) or self.nugget or is_implied)


@dataclass(frozen=True)
class Inputs:
    """Every input as it was `given` and, if it has rows, as one of the `frames` in y's order."""

    given: dict[str, Any]
    frames: dict[str, pd.DataFrame]
    units: Units
    weights: Weights
    ids: pd.Index
    matched_by: str
    missing_values: Any
    formula: Evaluated | None
    cells: Cells | None
    strata: Strata | None

    def columns(self, key: str, names: Any, default: str) -> list[Column]:
        """Return the columns of y, x or x_miss."""
        frame, given = self.frames.get(key, pd.DataFrame()), self.given.get(key)
        return named_columns(frame, given, key, names, default, self.missing_values)

    def option(self, key: str, *, any_number: bool = False) -> Column | None:
        """Return a keyword's value for each unit, if it was given."""
        if key not in self.given:
            return None
        return self.units.take(self.frames.get(key, self.given[key]), key, any_number=any_number)

    def groups(self, key: str) -> list[Column]:
        """Return the columns of labels that a keyword was given, if any."""
        parts = {own: data for own, data in self.given.items() if own.partition("[")[0] == key}
        taken = (
            self.units.take_all(self.frames.get(own, data), own) for own, data in parts.items()
        )
        return [column for columns in taken for column in columns]

    def nugget_x(self, given: Any, of_x: list[Column]) -> list[Entry]:
        """Return what that keyword holds, beside the columns of x."""
        if "nugget_x" not in self.frames:
            return named_entries(given, of_x, self.terms, self.units)
        return given_entries(
            self.units.take_all(self.frames["nugget_x"], "nugget_x", any_number=False)
        )

    def limits(self) -> dict[str, Column]:
        """Return each side of the bounds that was given."""
        return {name: side for name in SIDES if (side := self.option(name, any_number=True))}

    @property
    def terms(self) -> Mapping[str, list[int]]:
        """The columns of x that each of a formula's terms gave."""
        return {} if self.formula is None else self.formula.terms


def build_problem(
    arguments: Arguments, max_factor_gb: float, selection: SelectionArguments | None = None
) -> Problem:
    """Read, line up and check every input. Nothing that the caller owns is kept or changed."""
    check_between("max_factor_gb", max_factor_gb, 0)
    remarks = arguments.y.source.remarks if isinstance(arguments.y, Evaluated) else Remarks()
    options = {name: getattr(arguments, name) for name in ("exposure", "totals", "se")}
    if is_counts(arguments.family, **options) and selection is not None:
        refuse_selection_of_counts(arguments.process)
    check_transform(arguments.transform, arguments.family)
    check_strata(arguments.unit, arguments.panel, arguments.process)
    inputs = _line_up(arguments, selection, max_factor_gb, remarks)
    (response,) = inputs.columns("y", arguments.name_y, "dep_var")
    columns = inputs.columns("x", arguments.name_x, "var_{}")
    selecting = []
    if selection is not None and "x_miss" in inputs.frames:
        selecting = inputs.columns("x_miss", selection.name_x_miss, "miss_{}")
    of_noise = inputs.nugget_x(arguments.nugget_x, columns)
    further = [*selecting, *(each for each in of_noise if isinstance(each, Column))]
    _check_codes_are_used(inputs, [response, *columns, *further])

    problem, covariates = _outcome(
        arguments, inputs, response, columns, further, max_factor_gb, remarks
    )
    check_structure(problem)
    problem = replace(problem, random=_random_terms(problem, arguments, inputs, remarks))
    add_options = _normal_response if arguments.family == "normal" else _counted_response
    problem = with_panel(add_options(problem, arguments, inputs, response, remarks), remarks)
    are_names = "nugget_x" not in inputs.frames
    problem = with_nugget_x(
        problem, of_noise, covariates, inputs.terms, remarks, are_names=are_names
    )
    check_dimension(problem)
    check_random(problem, remarks)
    if selection is None:
        return remarks.added_to(problem)
    if "x_miss" in inputs.frames:
        selecting = in_kept_rows(selecting, problem.design.omitted)
        covariates = read_covariates(selecting, remarks, max_factor_gb)
    else:
        covariates = select_covariates(covariates, problem.origin.sources, inputs.terms, selection)
    problem, spatial = remarks.added_to(problem), selection.spatial_selection
    return check_dimension(with_mechanism(problem, covariates, selection.psi_y, spatial=spatial))


def _given(arguments: Arguments, selection: SelectionArguments | None, n: int) -> dict[str, Any]:
    """Return all that may hold a value for each unit, by the name that messages use."""
    by_formula = isinstance(arguments.y, Evaluated)
    given = {"x": arguments.x} | split_groups(
        arguments.regimes, "regimes", n, by_formula=by_formula
    )
    if selection is not None and not is_names(selection.x_miss, n):
        given["x_miss"] = selection.x_miss
    if not is_names(arguments.nugget_x, n):
        given["nugget_x"] = arguments.nugget_x
    if has_values(arguments.nugget):
        given["nugget"] = arguments.nugget
    given |= {"exposure": arguments.exposure, "se": arguments.se}
    given |= split_bounds(arguments.bounds)
    given |= split_groups(groups_of(arguments.totals), GROUPS, n, by_formula=by_formula)
    y = arguments.y.response if by_formula else arguments.y
    tables = [arguments.y.source.frame] if by_formula else [y, arguments.x]
    given |= split_panel(arguments.panel, tables[0])
    given["unit"] = looked_up(arguments.unit, "unit", *tables)
    given |= split_random(listed_terms(arguments.random, n), n, *tables)
    return {"y": y} | {key: data for key, data in given.items() if data is not None}


def _line_up(
    arguments: Arguments, selection: SelectionArguments | None, max_gb: float, remarks: Remarks
) -> Inputs:
    """Match the rows of all the inputs with each other, and with the units of W."""
    formula = arguments.y if isinstance(arguments.y, Evaluated) else None
    matrix, ids = read_weights(arguments.w)
    is_long = arguments.panel is not None or arguments.unit is not None
    n = len(as_frame(formula.response if formula else arguments.y, "y")) if is_long else len(ids)
    given = _given(arguments, selection, n)
    frames = {
        key: as_frame(data, key)
        for key, data in given.items()
        if key in ("y", "x", "x_miss", "nugget_x")
        or not (isinstance(data, str) or is_one_value(data))
    }
    _check_shapes(frames, n, max_gb)
    labelled = [key for key in frames if isinstance(given[key], pd.Series | pd.DataFrame)]
    if formula is not None and not formula.source.has_index:
        labelled = [key for key in labelled if not is_default(frames[key].index)]
    tables = {key: frames[key] for key in frames if key in labelled or is_foreign(given[key])}
    if formula is not None:
        tables["y"] = formula.source.frame
    indexes = {key: frames[key].index for key in labelled}
    alignment = align_rows(indexes, n if is_long else ids, arguments.align, tables)
    remarks.warnings += label_warnings(arguments.w) + alignment.warnings
    for key, frame in frames.items():
        rows = alignment.rows.get(key)
        frames[key] = (frame if rows is None else frame.iloc[rows]).set_axis(alignment.index)

    units = Units(
        alignment.index.copy(), bool(labelled), arguments.missing_values, response=(*frames["y"],)
    )
    if formula is not None:
        source = formula.source
        units = replace(
            units,
            missing_values=source.missing_values,
            evaluate=source.option,
            response=tuple(name for name, _ in formula.measured),
        )
    rows, cells, matched_by = alignment.rows.get("w"), None, alignment.matched_by
    strata = None
    if arguments.panel is not None:
        unit, time = (
            units.take(frames.get(key, given[key]), key, any_number=True) for key in (UNIT, TIME)
        )
        cells = read_cells(arguments.panel, unit, time, (matrix, ids), arguments.align, max_gb)
    elif is_long:
        unit = units.take(frames.get("unit", given["unit"]), "unit", any_number=True)
        strata = read_strata(unit, ids, arguments.align)
    if (long := cells or strata) is not None:
        remarks.warnings += numbering_warnings(long, unit.name, arguments.align)
        matched_by = "their units' ids" if long.by_id else "the order of their units"
    weights = (
        prepare_weights(matrix, ids, rows, max_gb) if cells is None else cells.weights_of_rows()
    )
    if not weights.row_standardised:
        remarks.notes.append(
            "W is not row-standardised and was used as given, so "
            f"{arguments.process.parameter} is on W's own scale."
        )
    ids = ids if rows is None else ids[rows]
    codes = arguments.missing_values
    return Inputs(given, frames, units, weights, ids, matched_by, codes, formula, cells, strata)


def _check_shapes(frames: dict[str, pd.DataFrame], n: int, max_gb: float) -> None:
    if frames["y"].shape[1] != 1:
        raise ValueError(f"y must be a single column, but has shape {frames['y'].shape}.")
    for key, frame in frames.items():
        if len(frame) != len(frames["y"]):
            raise ValueError(
                f"y has {len(frames['y'])} rows but {key} has {len(frame)}. Keep a row for every "
                "unit in both, with NaN in y where the response is missing."
            )
    check_row_count(len(frames["y"]), "y", n)
    for key in frames.keys() & {"x", "x_miss"}:
        check_coefficient_count(1 + frames[key].shape[1], n, key, max_gb)


def _check_codes_are_used(inputs: Inputs, columns: list[Column]) -> None:
    if isinstance(inputs.missing_values, Mapping):
        labels = (label for frame in inputs.frames.values() for label in frame)
        known = dict.fromkeys([*(column.name for column in columns), *labels])
        check_known_names("missing_values", inputs.missing_values, list(known))


def _outcome(
    arguments: Arguments,
    inputs: Inputs,
    response: Column,
    columns: list[Column],
    further: list[Column],
    max_gb: float,
    remarks: Remarks,
) -> tuple[Problem, list[Covariate]]:
    """Return the problem without its options, and the covariates before any lags or regimes."""
    y, process, formula = response.finite_numbers(), arguments.process, inputs.formula
    remarks.warnings += sentinel_warnings(y, response.name)
    regimes, omit = inputs.groups("regimes"), omits(arguments.missing_x, process)
    needed = [(column.name, column.values) for column in (*columns, *further)]
    needed += [("regimes", column.labels) for column in regimes]
    remarks.warnings += spelling_doubts(regimes)
    omitted = find_gaps(needed, len(y), omit=omit)
    columns = in_kept_rows(columns, omitted)
    covariates = read_covariates(columns, remarks, max_gb)
    labels = inputs.frames["x"].columns if has_labels(arguments.x) else [None] * len(columns)
    sources = describe_sources(columns, covariates, labels)
    names = [column.name for column in columns]
    # A hidden count may have bounds or a total, which are read later.
    fitted = ~omitted & (~np.isnan(y) | (arguments.family != "normal"))
    slx, long = (arguments.slx_lags, arguments.slx_vars), inputs.cells or inputs.strata
    lags = choose_lags(covariates, names, inputs.terms, *slx, remarks, long, fitted)

    groups = crossed(regimes) if regimes else None
    width = 1 + len(covariates) + len(lags.covariates) * lags.orders
    count = width * (1 if groups is None else groups.nunique())
    check_coefficient_count(count, len(y), "x, with its lags and regimes,", max_gb)
    lagged = spatial_lags(covariates, lags, inputs.weights.matrix, inputs.strata)
    design = replace(build_design(covariates + lagged, omitted, groups), lags=lags)
    design = _named(design, arguments, response.name, remarks)
    categories = [(column.name, column.values) for column in columns]
    problem = Problem(
        y=np.where(design.omitted, np.nan, y),
        set_aside=y[design.omitted],
        design=design,
        weights=inputs.weights,
        mechanism=None,
        index=inputs.units.index,
        index_was_given=inputs.units.by_index,
        name_y=response.name,
        covariate_names=tuple(covariate.name for covariate in covariates),
        matched_by=inputs.matched_by,
        origin=Origin(sources, inputs.ids, omit, max_gb, deepcopy(inputs.units.missing_values)),
        categories=categories_of([*categories, *(formula.categories.items() if formula else ())]),
        process=process,
        panel=inputs.cells,
        strata=inputs.strata,
        structure=arguments.structure,
    )
    return problem, covariates


def _random_terms(
    problem: Problem, arguments: Arguments, inputs: Inputs, remarks: Remarks
) -> tuple[RandomTerm, ...]:
    """Return any random effects of a panel's units, and then the terms that were given."""
    own, n = [], len(problem.y)
    if has_random_effects(arguments.panel):
        own = [RandomTerm(str(problem.unit_labels.name or "unit"), np.ones(n), by_unit=True)]
    terms, taken = listed_terms(arguments.random, n), [each.name for each in own]
    return *own, *read_random(terms, inputs.groups, problem.design.omitted, taken, remarks)


def _named(design: Design, arguments: Arguments, name_y: str, remarks: Remarks) -> Design:
    """Return the design under names that clash with no other."""
    process = arguments.process
    others = (process.parameter, "sigma2", *["nugget"] * arguments.has_nugget)
    others += ("phi",) if arguments.panel is not None and arguments.panel.serial else ()
    others += SHAPE_NAMES if arguments.transform == "flexible" else ()
    names = distinct_names(design.names, (*RESERVED, *others, process.label(name_y)), remarks.notes)
    return replace(design, names=names)


def _normal_response(
    problem: Problem, arguments: Arguments, inputs: Inputs, response: Column, remarks: Remarks
) -> Problem:
    """Add what is known of single responses: their transform, bounds and noise."""
    problem = with_transform(problem, arguments.transform)
    check_estimable(problem)
    codes = inputs.formula.codes if inputs.formula else response.held_codes
    problem, left_in_y = with_bounds(problem, inputs.limits(), codes, remarks)
    if not left_in_y:
        scales = [*(inputs.formula.measured if inputs.formula else ()), (problem.name_y, problem.y)]
        hidden = bool(codes) or bool(problem.bounded.any())
        doubts = [] if arguments.se is not None else small_count_warnings(scales, hidden)
        # A small sample often finds none, or all, of what its share counts.
        natural = (
            (0, 1, 100) if arguments.se is not None else (0,) * (arguments.transform == "sqrt")
        )
        piles = limit_warnings(scales, natural)
        remarks.warnings += (doubts or piles) + _idle_bounds(problem, inputs)
    if (se := inputs.option("se")) is not None:
        problem = with_sampling_errors(problem, se, remarks)
    problem = _with_any_nugget(problem, arguments, inputs, remarks)
    check_bounds_can_hold(problem)
    return problem


def _counted_response(
    problem: Problem, arguments: Arguments, inputs: Inputs, response: Column, remarks: Remarks
) -> Problem:
    """Add what is known of counts: their exposure, their bounds and their totals."""
    codes = inputs.formula.codes if inputs.formula else response.held_codes
    exposure = inputs.option("exposure")
    problem = with_counts(problem, arguments.family, exposure, inputs.limits(), codes, remarks)
    remarks.warnings += _idle_bounds(problem, inputs)
    problem = _with_any_nugget(problem, arguments, inputs, remarks)
    if arguments.totals is not None:
        groups, declared = inputs.groups(GROUPS), inputs.units.missing_values
        problem = with_totals(problem, arguments.totals, groups, declared, remarks)
    check_estimable(problem)
    return with_identified_counts(problem, remarks)


def _idle_bounds(problem: Problem, inputs: Inputs) -> list[InputWarning]:
    evaluated = any(isinstance(inputs.given.get(name), str) for name in SIDES)
    return idle_expression_warnings(problem) if evaluated else []


def _with_any_nugget(
    problem: Problem, arguments: Arguments, inputs: Inputs, remarks: Remarks
) -> Problem:
    if arguments.has_nugget:
        return with_nugget(problem, inputs.option("nugget"), remarks)
    return problem
