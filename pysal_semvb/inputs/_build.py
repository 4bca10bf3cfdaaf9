"""From a user's arguments to a checked `Problem`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._warnings import SemvbWarning
from ._messages import check_between, listing
from ._problem import ERROR, Origin, Problem, ProcessKind
from .columns._covariates import (
    categories_of,
    codes_of,
    describe_sources,
    named_columns,
    read_covariates,
)
from .columns._design import (
    build_design,
    choose_lags,
    distinct_names,
    find_gaps,
    omits,
    spatial_lags,
    without_idle_levels,
)
from .columns._estimability import check_coefficient_count, check_estimable
from .columns._frames import is_foreign
from .columns._reader import (
    as_frame,
    codes_in,
    read_column,
    read_response,
    sentinel_warnings,
)
from .formulas._formula import Evaluated
from .options._bounds import SIDES, bounds_hints, is_one_value, read_bounds, split_bounds
from .options._nugget import has_values, with_nugget
from .options._selection import SelectionArguments, is_names, select_columns, with_mechanism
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


def build_problem(
    arguments: Arguments, max_factor_gb: float, selection: SelectionArguments | None = None
) -> Problem:
    """Read, line up and check every input. Nothing that the caller owns is kept or changed."""
    y, x, w, slx_lags, slx_vars, regimes, name_y, name_x, missing_values, align, *_ = arguments
    check_between("max_factor_gb", max_factor_gb, 0)
    omit = omits(arguments.missing_x, arguments.process)
    notes: list[str] = []
    found: list[SemvbWarning] = []
    formula = y if isinstance(y, Evaluated) else None
    if formula is not None:
        y, found = formula.response, [*formula.warnings]
    matrix, ids = read_weights(w)
    given = {"y": y, "x": x, "regimes": regimes}
    if selection is not None and not is_names(selection.x_miss, len(ids)):
        given["x_miss"] = selection.x_miss
    if has_values(arguments.nugget):
        given["nugget"] = arguments.nugget
    sides = split_bounds(arguments.bounds)
    given |= {name: side for name, side in sides.items() if not is_one_value(side)}
    given = {key: data for key, data in given.items() if data is not None or key == "y"}
    frames = {key: as_frame(data, key) for key, data in given.items()}
    _check_shapes(frames, len(ids))
    for key in frames.keys() & {"x", "x_miss"}:
        check_coefficient_count(1 + frames[key].shape[1], len(ids), key, max_factor_gb)

    labelled = [key for key, data in given.items() if isinstance(data, pd.Series | pd.DataFrame)]
    if formula is not None and not formula.has_index:
        labelled = [key for key in labelled if not is_default(frames[key].index)]
    tables = {key: frames[key] for key in given if key in labelled or is_foreign(given[key])}
    if formula is not None:
        tables["y"] = formula.data
    alignment = align_rows({key: frames[key].index for key in labelled}, ids, align, tables)
    found += label_warnings(w) + alignment.warnings
    for key, frame in frames.items():
        rows = alignment.rows.get(key)
        frames[key] = (frame if rows is None else frame.iloc[rows]).set_axis(alignment.index)

    def read(key: str, names: Any, default: str) -> list[tuple[str, pd.Series]]:
        frame = frames.get(key, pd.DataFrame())
        return named_columns(frame, given.get(key), key, names, default, missing_values)

    label_y = frames["y"].columns[0]
    ((name_y, column),) = read("y", name_y, "dep_var")
    response = read_response(column, name_y)
    found += sentinel_warnings(response, name_y)
    sources = read("x", name_x, "var_{}")
    selecting = (
        read("x_miss", selection and selection.name_x_miss, "miss_{}") if "x_miss" in frames else []
    )
    split = read_column(frames["regimes"].iloc[:, 0], []) if "regimes" in frames else None
    groups = [] if split is None else [("regimes", split)]
    omitted = find_gaps([*sources, *selecting, *groups], len(ids), omit=omit)
    sources, selecting = (
        [(name, without_idle_levels(column, omitted)) for name, column in each]
        for each in (sources, selecting)
    )
    source_names = [name for name, _ in sources]
    columns = read_covariates(sources, notes, found, max_factor_gb)
    categories = categories_of([*sources, *(formula.categories.items() if formula else ())])
    known = {name_y, *source_names, *(label for frame in frames.values() for label in frame)}

    weights = prepare_weights(matrix, ids, alignment.rows.get("w"), max_factor_gb)
    spatial = arguments.process.parameter
    if not weights.row_standardised:
        notes.append(
            f"W is not row-standardised and was used as given, so {spatial} is on W's own scale."
        )
    lags = choose_lags(columns, source_names, slx_lags, slx_vars)
    noise = ("nugget",) if "nugget" in frames or arguments.nugget else ()
    n_regimes = 1 if split is None else split.nunique()
    count = n_regimes * (1 + len(columns) + len(lags.covariates) * lags.orders)
    check_coefficient_count(count, len(ids), "x, with its lags and regimes,", max_factor_gb)
    design = build_design(columns + spatial_lags(columns, lags, weights.matrix), omitted, split)
    taken = (*RESERVED, spatial, arguments.process.label(name_y), *noise)
    design = replace(design, names=distinct_names(design.names, taken, notes), lags=lags)
    selected = None
    if selection is not None and "x_miss" in frames:
        known.update(name for name, _ in selecting)
        selected = read_covariates(selecting, notes, found, max_factor_gb)
    elif selection is not None:
        selected = select_columns(columns, source_names, frames.get("x"), selection)
    if isinstance(missing_values, Mapping) and not known.issuperset(missing_values):
        raise ValueError(
            f"missing_values names {listing(list(set(missing_values) - known))}, but the columns "
            f"are {listing([name_y, *source_names], 20)}."
        )

    described = describe_sources(sources, columns, x, frames.get("x", []), missing_values)
    ids = ids if alignment.rows.get("w") is None else ids[alignment.rows["w"]]
    problem = Problem(
        y=np.where(design.omitted, np.nan, response),
        set_aside=response[design.omitted],
        design=design,
        weights=weights,
        mechanism=None,
        index=alignment.index.copy(),
        index_was_given=bool(labelled),
        name_y=name_y,
        parameter_names=(*design.names, spatial, "sigma2", *noise),
        covariate_names=tuple(column.name for column in columns),
        matched_by=alignment.matched_by,
        origin=Origin(described, ids, omit, max_factor_gb),
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple({str(warning): warning for warning in found}.values()),
        categories=categories,
        process=arguments.process,
    )
    check_estimable(problem)
    if noise:
        problem = with_nugget(problem, frames["nugget"].iloc[:, 0] if "nugget" in frames else None)
    codes = codes_of(name_y, label_y, missing_values)
    codes = formula.codes if formula else codes_in(frames["y"].iloc[:, 0], codes)
    problem = _with_bounds(problem, {name: frames.get(name, sides[name]) for name in sides}, codes)
    return problem if selection is None else with_mechanism(problem, selected, selection.psi_y)


def _with_bounds(problem: Problem, sides: dict[str, Any], codes: list[Any]) -> Problem:
    """Add the bounds, each a number or an aligned frame. Without any, look at the gaps' codes."""
    if not sides:
        return replace(problem, notes=(*problem.notes, *bounds_hints(codes)))
    columns = {
        name: pd.Series(np.asarray(side)[()], problem.index)
        if is_one_value(side)
        else side.iloc[:, 0]
        for name, side in sides.items()
    }
    found = list(problem.warnings)
    bounds = read_bounds(columns, problem.response, problem.name_y, found)
    problem = replace(problem, bounds=bounds, warnings=tuple(found))
    if problem.bounded.any():
        return problem
    note = "The bounds bind nowhere: no missing response has one, and observed ones ignore them."
    return replace(problem, bounds=None, notes=(*problem.notes, note))


def _check_shapes(frames: dict[str, pd.DataFrame], n: int) -> None:
    for key, frame in frames.items():
        if key in ("y", "regimes", "nugget", *SIDES) and frame.shape[1] != 1:
            raise ValueError(f"{key} must be a single column, but has shape {frame.shape}.")
        if len(frame) != len(frames["y"]):
            raise ValueError(
                f"y has {len(frames['y'])} rows but {key} has {len(frame)}. Keep a row for every "
                "unit in both, with NaN in y where the response is missing."
            )
    if len(frames["y"]) != n:
        raise ValueError(
            f"y has {len(frames['y'])} rows but w has {n} units. Build w from the same rows, "
            "including those whose response is missing."
        )
