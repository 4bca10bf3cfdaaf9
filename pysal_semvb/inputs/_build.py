"""From a user's arguments to a checked `Problem`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._warnings import SemvbWarning
from ._alignment import align_rows
from ._bounds import SIDES, bounds_hints, is_one_value, read_bounds, split_bounds
from ._columns import (
    Column,
    as_frame,
    codes_for,
    codes_in,
    read_column,
    read_covariate,
    read_response,
    sentinel_warnings,
)
from ._design import build_design, choose_lags, distinct_names, drop_constants, spatial_lags
from ._estimability import check_estimable, check_mechanism
from ._foreign import is_foreign, is_foreign_table
from ._formula import Evaluated
from ._labels import is_default
from ._messages import check_between, listing
from ._nugget import has_values, read_relative_variances
from ._problem import ERROR, Grouping, Mechanism, Problem, ProcessKind
from ._separation import find_separation
from ._weights import label_warnings, prepare_weights, read_weights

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


class SelectionArguments(NamedTuple):
    """The arguments that only an MNAR model has."""

    x_miss: Any
    name_x_miss: Any
    psi_y: float | None


def build_problem(
    arguments: Arguments, max_factor_gb: float, selection: SelectionArguments | None = None
) -> Problem:
    """Read, line up and check every input. Nothing that the caller owns is kept or changed."""
    y, x, w, slx_lags, slx_vars, regimes, name_y, name_x, missing_values, align, *_ = arguments
    check_between("max_factor_gb", max_factor_gb, 0)
    notes: list[str] = []
    found: list[SemvbWarning] = []
    formula = y if isinstance(y, Evaluated) else None
    if formula is not None:
        y, found = formula.response, [*formula.warnings]
    matrix, ids = read_weights(w)
    given = {"y": y, "x": x, "regimes": regimes}
    if selection is not None and not _is_names(selection.x_miss, len(ids)):
        given["x_miss"] = selection.x_miss
    if has_values(arguments.nugget):
        given["nugget"] = arguments.nugget
    sides = split_bounds(arguments.bounds)
    given |= {name: side for name, side in sides.items() if not is_one_value(side)}
    given = {key: data for key, data in given.items() if data is not None or key == "y"}
    frames = {key: as_frame(data, key) for key, data in given.items()}
    _check_shapes(frames, len(ids))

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
        return _named_columns(frame, given.get(key), key, names, default, missing_values)

    label_y = frames["y"].columns[0]
    ((name_y, column),) = read("y", name_y, "dep_var")
    response = read_response(column, name_y)
    found += sentinel_warnings(response, name_y)
    sources = read("x", name_x, "var_{}")
    source_names = [name for name, _ in sources]
    columns = _covariates(sources, notes, found)
    categories = _categories([*sources, *(formula.categories.items() if formula else ())])
    known = {name_y, *source_names, *(label for frame in frames.values() for label in frame)}

    weights = prepare_weights(matrix, ids, alignment.rows.get("w"), max_factor_gb)
    spatial = arguments.process.parameter
    if not weights.row_standardised:
        notes.append(
            f"W is not row-standardised and was used as given, so {spatial} is on W's own scale."
        )
    lags = choose_lags(columns, source_names, slx_lags, slx_vars)
    split = read_column(frames["regimes"].iloc[:, 0], []) if "regimes" in frames else None
    noise = ("nugget",) if "nugget" in frames or arguments.nugget else ()
    design = build_design(columns + spatial_lags(columns, lags, weights.matrix), len(ids), split)
    taken = (*RESERVED, spatial, arguments.process.label(name_y), *noise)
    design = replace(design, names=distinct_names(design.names, taken, notes), lags=lags)
    selected = None
    if selection is not None and "x_miss" in frames:
        sources = read("x_miss", selection.name_x_miss, "miss_{}")
        known.update(name for name, _ in sources)
        selected = _covariates(sources, notes, found)
    elif selection is not None:
        selected = _select(columns, source_names, frames.get("x"), selection)
    if isinstance(missing_values, Mapping) and not known.issuperset(missing_values):
        raise ValueError(
            f"missing_values names {listing(list(set(missing_values) - known))}, but the columns "
            f"are {listing([name_y, *source_names], 20)}."
        )

    problem = Problem(
        y=response,
        design=design,
        weights=weights,
        mechanism=None,
        index=alignment.index.copy(),
        index_was_given=bool(labelled),
        name_y=name_y,
        parameter_names=(*design.names, spatial, "sigma2", *noise),
        covariate_names=tuple(column.name for column in columns),
        matched_by=alignment.matched_by,
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple({str(warning): warning for warning in found}.values()),
        categories=categories,
        process=arguments.process,
    )
    check_estimable(problem)
    if noise:
        relative = (
            frames["nugget"].iloc[:, 0] if "nugget" in frames else pd.Series(1.0, problem.index)
        )
        problem = replace(problem, nugget=read_relative_variances(relative, ~problem.missing))
    codes = codes_for(name_y, missing_values) or codes_for(label_y, missing_values)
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
    bounds = read_bounds(columns, problem.y, problem.name_y, found)
    problem = replace(problem, bounds=bounds, warnings=tuple(found))
    if problem.bounded.any():
        return problem
    note = "The bounds bind nowhere: no missing response has one, and observed ones ignore them."
    return replace(problem, bounds=None, notes=(*problem.notes, note))


def with_mechanism(
    problem: Problem, columns: list[Column] | None = None, psi_y: float | None = None
) -> Problem:
    """Add a selection model, on all the covariates unless `columns` are given."""
    n, notes = len(problem.y), list(problem.notes)
    if columns is None:
        unsplit = problem.design.values.reshape(n, problem.design.n_regimes, -1).sum(axis=1)
        columns = [
            Column(name, unsplit[:, 1 + i], i) for i, name in enumerate(problem.covariate_names)
        ]
    design = build_design(columns, n)
    terms = [f"psi_{name}" for name in (*design.names, problem.name_y)]
    # The response's coefficient is named first, so that a clash renames the covariate.
    own, *others = distinct_names([terms[-1], *terms[:-1]], problem.parameter_names, notes)
    fixed = None if psi_y is None else check_between("psi_y", psi_y)
    absent = problem.missing & ~problem.bounded & problem.recordable
    check_mechanism(design, absent, problem)
    widest_prior, found = find_separation(design, absent, problem.recordable)
    return replace(
        problem,
        mechanism=Mechanism(design, absent, fixed, widest_prior),
        parameter_names=(*problem.parameter_names, *others, own),
        notes=tuple(notes),
        warnings=(*problem.warnings, *found),
    )


def _is_names(x_miss: Any, n: int) -> bool:
    """Tell names of columns from the values of one."""
    if isinstance(x_miss, list | tuple | pd.Index):
        return len(x_miss) != n and not any(isinstance(item, float | list) for item in x_miss)
    return x_miss is None or isinstance(x_miss, str)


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


def _named_columns(
    frame: pd.DataFrame, original: Any, key: str, names: Any, default: str, missing_values: Any
) -> list[tuple[str, pd.Series]]:
    """Pair each column with its name, after blanking the user's codes."""
    is_table = isinstance(original, pd.DataFrame) or is_foreign_table(original)
    labelled = is_table or (
        getattr(original, "name", None) not in (None, "") and frame.shape[1] == 1
    )
    fallback = frame.columns if labelled else map(default.format, range(1, frame.shape[1] + 1))
    names = _given_names(names, list(fallback), key)
    columns = []
    for name, (label, column) in zip(names, frame.items(), strict=True):
        codes = codes_for(name, missing_values) or codes_for(label, missing_values)
        columns.append((name, read_column(column, codes)))
    return columns


def _given_names(names: Any, fallback: list[Any], key: str) -> list[str]:
    if names is not None:
        names = list(names) if pd.api.types.is_list_like(names) else [names]
        if len(names) != len(fallback):
            raise ValueError(
                f"name_{key} has {len(names)} names but {key} has {len(fallback)} columns. "
                "Name each column, and not the constant that is added for you."
            )
    return [str(name) for name in (fallback if names is None else names)]


def _covariates(
    sources: list[tuple[str, pd.Series]], notes: list[str], found: list[SemvbWarning]
) -> list[Column]:
    columns = []
    for source, (name, series) in enumerate(sources):
        columns += read_covariate(series, name, source)
    for column in columns:
        found += sentinel_warnings(column.values, column.name)
    return drop_constants(columns, notes)


def _categories(sources: list[tuple[str, pd.Series]]) -> tuple[Grouping, ...]:
    return tuple(
        Grouping(name, column.array.copy())
        for name, column in sources
        if isinstance(column.dtype, pd.CategoricalDtype)
    )


def _select(
    columns: list[Column], names: list[str], x: pd.DataFrame | None, selection: SelectionArguments
) -> list[Column]:
    """Return the columns of x that `x_miss` names: all of them by default."""
    if selection.x_miss is not None:
        labels = [] if x is None else list(x.columns)
        chosen = []
        for name in [selection.x_miss] if isinstance(selection.x_miss, str) else selection.x_miss:
            places = [i for i, pair in enumerate(zip(names, labels, strict=True)) if name in pair]
            if len(places) != 1:
                raise ValueError(
                    f"x_miss names {name!r}, which is not exactly one of the columns of x "
                    f"({listing(names, 20)}). For other covariates pass their values."
                )
            chosen += [column for column in columns if column.source == places[0]]
        columns = chosen
    shown = _given_names(selection.name_x_miss, [column.name for column in columns], "x_miss")
    return [replace(column, name=name) for column, name in zip(columns, shown, strict=True)]
