"""Names the columns of a table, and turns them into covariates."""

from typing import Any

import numpy as np
import pandas as pd

from ..._warnings import SemvbWarning
from .._problem import Grouping, Source
from ._design import drop_constants
from ._estimability import check_coefficient_count
from ._frames import is_foreign_table
from ._reader import (
    Column,
    check_level_count,
    codes_for,
    read_column,
    read_covariate,
    sentinel_warnings,
)


def named_columns(
    frame: pd.DataFrame, original: Any, key: str, names: Any, default: str, missing_values: Any
) -> list[tuple[str, pd.Series]]:
    """Pair each column with its name, after blanking the user's codes."""
    labelled = has_labels(original)
    fallback = frame.columns if labelled else map(default.format, range(1, frame.shape[1] + 1))
    names = given_names(names, list(fallback), key)
    columns = []
    for name, (label, column) in zip(names, frame.items(), strict=True):
        columns.append((name, read_column(column, codes_of(name, label, missing_values))))
    return columns


def is_table(data: Any) -> bool:
    """Tell whether this is a pandas, polars or Arrow table."""
    return isinstance(data, pd.DataFrame) or is_foreign_table(data)


def has_labels(data: Any) -> bool:
    """Tell whether the data name their columns: as a table does, or as a Series may."""
    return is_table(data) or (getattr(data, "name", None) not in (None, "") and np.ndim(data) == 1)


def codes_of(name: str, label: Any, missing_values: Any) -> list[Any]:
    """Return a column's codes for gaps, given under its name or else under its own label."""
    return codes_for(name, missing_values) or codes_for(label, missing_values)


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


def read_covariates(
    sources: list[tuple[str, pd.Series]], notes: list[str], found: list[SemvbWarning], max_gb: float
) -> list[Column]:
    """Return the numeric columns that vary. Notes and warnings are added to the two lists."""
    columns, count = [], 1 + len(sources)
    for name, series in sources:
        if isinstance(series.dtype, pd.CategoricalDtype):
            check_level_count(series, name)
            count += len(series.cat.categories) - 2
            check_coefficient_count(count, len(series), f"The design, with {name!r},", max_gb)
    for source, (name, series) in enumerate(sources):
        columns += read_covariate(series, name, source)
    for column in columns:
        found += sentinel_warnings(column.values, column.name)
    return drop_constants(columns, notes)


def categories_of(sources: list[tuple[str, pd.Series]]) -> tuple[Grouping, ...]:
    """Return a copy of each categorical column."""
    return tuple(
        Grouping(name, column.array.copy())
        for name, column in sources
        if isinstance(column.dtype, pd.CategoricalDtype)
    )


def describe_sources(
    sources: list[tuple[str, pd.Series]],
    kept: list[Column],
    x: Any,
    labels: Any,
    missing_values: Any,
) -> tuple[Source, ...]:
    """Record how each column of `x`, which has these labels, became the `kept` covariates."""
    varying, described = {column.source for column in kept}, []
    for place, ((name, column), label) in enumerate(zip(sources, labels, strict=True)):
        levels = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else None
        constant = None if place in varying else 1.0 if levels is not None else float(column.max())
        codes = codes_of(name, label, missing_values)
        described.append(Source(name, label if has_labels(x) else None, codes, levels, constant))
    return tuple(described)
