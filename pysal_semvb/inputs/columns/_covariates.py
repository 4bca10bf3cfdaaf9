"""Names the columns of x, and turns them into numeric covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._types import Array
from .._messages import Remarks
from .._problem import Grouping, Source
from ._cells import refuse_kind
from ._design import Covariate, without_idle_levels
from ._doubts import doubts_about
from ._estimability import check_level_count
from ._frames import has_labels
from ._reader import Column, codes_for
from ._size_limits import check_coefficient_count


def named_columns(
    frame: pd.DataFrame, original: Any, key: str, names: Any, default: str, missing_values: Any
) -> list[Column]:
    """Return the columns under the `names` that the user gave, their own, or the `default` ones."""
    numbered = map(default.format, range(1, frame.shape[1] + 1))
    names = given_names(names, list(frame.columns if has_labels(original) else numbered), key)
    return [
        Column(name, cells, codes_for(missing_values, name, label))
        for name, (label, cells) in zip(names, frame.items(), strict=True)
    ]


def given_names(names: Any, fallback: list[Any], key: str) -> list[str]:
    """Return the names that the user gave, or else the fallback, as text."""
    if names is not None:
        names = list(names) if pd.api.types.is_list_like(names) else [names]
        if len(names) != len(fallback):
            raise ValueError(
                f"name_{key} has {len(names)} names but {key} has {len(fallback)} columns. "
                "Name each column, and not the constant that is added for you."
            )
    return [str(name) for name in (fallback if names is None else names)]


def in_kept_rows(columns: Sequence[Column], omitted: Array) -> list[Column]:
    """Return the columns, with gaps for any levels that only `omitted` rows have."""
    return [
        Column(column.name, without_idle_levels(column.values, omitted), column.codes)
        if levels_of(column) is not None
        else column
        for column in columns
    ]


def levels_of(column: Column) -> pd.Index | None:
    """Return a categorical column's levels."""
    return column.values.cat.categories if column.values.dtype == "category" else None


def read_covariates(columns: Sequence[Column], remarks: Remarks, max_gb: float) -> list[Covariate]:
    """Return the covariates that vary. A constant is left out, since every design gets one."""
    count, kept = 1 + len(columns), []
    for column in columns:
        if (levels := levels_of(column)) is not None:
            check_level_count(column.values, column.name)
            count += len(levels) - 2
            what = f"The design, with {column.name!r},"
            check_coefficient_count(count, len(column.values), what, max_gb)
    for source, column in enumerate(columns):
        for covariate in covariates_of(column, source):
            if np.nanmin(covariate.values) == np.nanmax(covariate.values) != 0:
                remarks.notes.append(f"{covariate.name!r} is constant, so CONSTANT stands for it.")
            else:
                kept.append(covariate)
        remarks.warnings += doubts_about(column)
    return kept


def covariates_of(column: Column, source: int) -> list[Covariate]:
    """Return one numeric covariate or, for a categorical, a dummy for each level but the first."""
    if levels_of(column) is not None:
        return dummies(column.values, column.name, source)
    refuse_kind(column.values, column.name)
    if column.values.dtype.kind not in "biuf":
        raise TypeError(column.text_message())
    return [Covariate(column.name, column.finite_numbers(), source)]


def dummies(categorical: pd.Series, name: str, source: int) -> list[Covariate]:
    """Return a dummy for each level but the first, with NaN in a row that has none."""
    codes, levels = categorical.cat.codes.to_numpy(), categorical.cat.categories
    known = np.where(codes < 0, np.nan, 1.0)
    if len(levels) == 1:
        return [Covariate(name, known, source)]
    return [
        Covariate(f"{name}_{level}", (codes == code) * known, source)
        for code, level in enumerate(levels)
        if code
    ]


def categories_of(sources: list[tuple[str, pd.Series]]) -> tuple[Grouping, ...]:
    """Return a copy of each categorical column."""
    return tuple(
        Grouping(name, values.array.copy())
        for name, values in sources
        if values.dtype == "category"
    )


def describe_sources(
    columns: Sequence[Column], kept: list[Covariate], labels: Sequence[Any]
) -> tuple[Source, ...]:
    """Record how the columns of x, which had these labels or None, became the `kept` covariates."""
    varying, described = {covariate.source for covariate in kept}, []
    for place, (column, label) in enumerate(zip(columns, labels, strict=True)):
        levels, constant = levels_of(column), None
        if place not in varying:
            constant = float(column.values.max()) if levels is None else 1.0
        described.append(Source(column.name, label, column.codes, levels, constant))
    return tuple(described)
