"""Multiple imputation of a whole table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._progress import progress_bar
from .._types import Array, Seed
from .._warnings import InputWarning, emit
from ..inputs._messages import check_count
from ..inputs._table import GappyColumn, read_table
from ..inputs.options._panel import Panel
from ..inputs.weights._matrix import MAX_FACTOR_GB
from ..methods.chained._equations import ChainedEquations, mixing_warnings, run_chains

# Imputations are negative too often if, at their rate, this many observed values should have been,
# and if the rate is enough to matter.
EXPECTED_NEGATIVE, LEAST_NEGATIVE_SHARE = 5, 0.05


def impute_frame(
    data: Any,
    w: Any,
    size: int = 20,
    *,
    bounds: Mapping[Any, Any] | None = None,
    panel: Panel | None = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    columns: Sequence[Any] | None = None,
    missing_values: Any = None,
    align: str = "auto",
    progress: bool | None = None,
    max_iter: int = 400,
    max_factor_gb: float = MAX_FACTOR_GB,
) -> list[pd.DataFrame]:
    """Complete a table with gaps in any numeric columns, several times, by chained equations.

    Each incomplete column in turn is drawn from the posterior of a spatial Durbin model on the
    other columns. Run your analysis on every copy, and combine the results with `pool`. The gaps
    may depend on anything that is observed, the analysis's response included, but not on their own
    values. Columns are taken to be normal, so transform skewed ones first.

    Parameters
    ----------
    data : pandas.DataFrame or geopandas.GeoDataFrame
        A row for every unit. Complete columns help to predict the others: numbers, and categories
        or words with up to 100 levels, of ten rows or more on average. A polars or Arrow table is
        read too.
    w : libpysal W, WSP or Graph, or a sparse or dense matrix
        Spatial weights for all the units.
    size : int, default 20
        Number of completed copies, each from a chain of its own.
    bounds : dict, optional
        From columns to pairs ``(lower, upper)``, between which their missing values are known to
        lie. Each side is None, a number, or a value for each row.
    panel : Panel, optional
        Says that the rows are unit-periods. Each column is then also predicted by the periods, and
        by every column's adjacent periods and mean in the same unit. Absent rows of periods that
        have any are added after the others, and completed too.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable.
    n_jobs : int, optional
        Number of joblib workers. The results do not depend on it.
    columns : list, optional
        The columns that take part; all by default. Include every variable of the analysis. The
        others are copied as they are, with any gaps.
    missing_values, align, progress, max_factor_gb
        As for `VB_Error_MAR`.
    max_iter : int, default 400
        Most sweeps over the columns. Chains stop sooner once they have mixed, and warn otherwise.

    Returns
    -------
    list of pandas.DataFrame
        Copies of `data`, with its geometry, index and order. Columns that had gaps are floats.

    Examples
    --------
    >>> from pysal_semvb import datasets, impute_frame
    >>> gdf, w = datasets.load_boston()
    >>> copies = impute_frame(gdf, w, 5, columns=["median", "RM", "LSTAT"], seed=0)
    >>> len(copies), int(copies[0]["median"].count())
    (5, 506)
    """
    size, max_iter = check_count("size", size), check_count("max_iter", max_iter)
    table = read_table(
        data,
        w,
        columns=columns,
        bounds=bounds,
        missing_values=missing_values,
        align=align,
        max_gb=max_factor_gb,
        panel=panel,
    )
    emit(table.warnings)
    copies = [table.frame.copy() for _ in range(size)]
    if not table.gappy:
        return copies
    with progress_bar(progress, "Imputing") as tick:
        equations = ChainedEquations(table, max_factor_gb, tick)
        chains, r_hat = run_chains(
            equations, size, max_iter, np.random.default_rng(seed), n_jobs, tick
        )
    emit(mixing_warnings(table, r_hat, max_iter))
    for place, column in enumerate(table.gappy):
        filled = np.tile(column.values, (size, 1))
        for copy, values, chain in zip(copies, filled, chains, strict=True):
            rows, drawn = equations.drawn(chain, place)
            # Rounding must not carry a value past its bound.
            values[rows] = np.clip(drawn, column.lower[rows], column.upper[rows])
            copy.isetitem(column.place, values.copy())
        emit(_sign_warnings(column, filled))
    return copies


def _sign_warnings(column: GappyColumn, filled: Array) -> list[InputWarning]:
    """Warn of negative imputations of a column that seems to be an amount."""
    gaps = np.isnan(column.values)
    share = np.mean((filled < 0)[:, gaps] & (column.upper[gaps] > 0))
    often = share > max(LEAST_NEGATIVE_SHARE, EXPECTED_NEGATIVE / (~gaps).sum())
    message = (
        f"{column.name!r} is never negative where it is observed, but {share:.0%} of its "
        "imputations are. If it is skewed, impute its logarithm. Otherwise pass "
        f"bounds={{{column.name!r}: (0, None)}}."
    )
    return [InputWarning(message)] if often and np.nanmin(column.values) >= 0 else []
