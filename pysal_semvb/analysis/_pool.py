"""Rubin's rules for analyses of multiply imputed data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from .._types import Array
from ..inputs._description import scale_name
from ..inputs._messages import check_between, listing
from ..results._state import FitState, findings_of

# Estimates that differ by this share are the same but for the order of their sums.
ROUNDING = 8 * np.finfo(float).eps
# Student's t is normal from here on, and older SciPy takes no infinite degrees of freedom.
NORMAL_DF = 1e12


def pool(
    estimates: Any, variances: Any = None, *, df_complete: float | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Combine the results of one analysis, run on each completed data set, by Rubin's rules.

    Parameters
    ----------
    estimates : array-like, list of fitted models, or list of tables
        A row for each of the m imputations and a column for each quantity, or just m numbers. Or m
        models of spreg or this package. Or m tables with a ``mean`` and an ``sd`` for each
        quantity, such as `impacts`, `predict` and `aggregate` give, matched by their rows' labels.
    variances : array-like, optional
        The estimates' squared standard errors, in the same shape, or m covariance matrices. They
        are matched by label if both have labels. Use zero for a quantity that complete data would
        give exactly, such as a regional total. Leave it out for models and tables.
    df_complete : float, optional
        Degrees of freedom of the analysis on complete data. By default n - k for spreg models,
        and otherwise infinite.
    level : float, default 0.95
        Probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        For each quantity its ``estimate``, ``std_err``, the interval's ``lower`` and ``upper``
        ends, the degrees of freedom ``df`` of Barnard and Rubin (1999), the fraction of missing
        information ``fmi``, and ``prob``, the two-sided p-value for zero. Where spreg gives a
        parameter no variance, as for lambda in ``GM_Error``, all but the estimate are NaN.

    Examples
    --------
    >>> float(pool([1.0, 2.0, 3.0], [0.5, 0.5, 0.5])["estimate"].iloc[0])
    2.0
    """
    check_between("level", level, 0, 1)
    first = estimates[0] if isinstance(estimates, list | tuple) and estimates else None
    is_table = isinstance(first, pd.DataFrame) and first.shape[1] > 1
    if (is_table or hasattr(first, "betas")) and variances is not None:
        raise ValueError("Fitted models and tables carry their own variances. Leave variances out.")
    if is_table:
        values, within = _from_tables(estimates)
    elif hasattr(first, "betas"):
        if df_complete is None:
            df_complete = estimates[0].n - getattr(estimates[0], "k", len(estimates[0].betas))
        values, within = _from_models(estimates)
    else:
        values, within = _from_numbers(estimates, variances)
    m = len(values)
    if m < 2:
        raise ValueError(f"Pooling needs at least 2 imputations, one to a row, but got {m}.")

    estimate = values.to_numpy().mean(axis=0)
    varies = np.ptp(values.to_numpy(), axis=0) > ROUNDING * np.abs(estimate)
    between = (1 + 1 / m) * values.to_numpy().var(axis=0, ddof=1) * varies
    total = within.mean(axis=0) + between
    share = between / np.where(total == 0, 1, total)
    inverse_df = share**2 / (m - 1)
    if df_complete is not None and df_complete != np.inf:
        full = check_between("df_complete", df_complete, 0)
        if (share == 1).any():
            raise ValueError("A quantity with zero variances has no df_complete. Leave it out.")
        inverse_df = inverse_df + (full + 3) / ((full + 1) * full * (1 - share))
    with np.errstate(divide="ignore", invalid="ignore"):
        df, t = 1 / inverse_df, estimate / np.sqrt(total)
    reach = stdtrit(np.minimum(df, NORMAL_DF), (1 + level) / 2) * np.sqrt(total)
    columns = {
        "estimate": estimate,
        "std_err": np.sqrt(total),
        "lower": estimate - reach,
        "upper": estimate + reach,
        "df": df,
        "fmi": np.where(total == 0, 0.0, share + (1 - share) * 2 / (df + 3)),
        "prob": 2 * stdtr(np.minimum(df, NORMAL_DF), -np.abs(t)),
    }
    return pd.DataFrame(columns, index=values.columns)


def _from_models(models: Any) -> tuple[pd.DataFrame, Array]:
    names = [list(getattr(model, "name_z", None) or model.name_x) for model in models]
    _check_same_terms(names)
    _check_same_scale(models)
    values = np.array([np.ravel(model.betas) for model in models], dtype=float)
    within = np.full(values.shape, np.nan)
    for row, model in zip(within, models, strict=True):
        variances = np.diag(model.vm)[: len(row)]
        row[: len(variances)] = variances
    for place, own in enumerate(names):
        if own != names[0]:
            order = [own.index(name) for name in names[0]] + [*range(len(own), values.shape[1])]
            values[place], within[place] = values[place, order], within[place, order]
    labels = names[0] if len(names[0]) == values.shape[1] else None
    return pd.DataFrame(values, columns=labels), within


def _check_same_scale(models: Any) -> None:
    """Raise unless the coefficients are all for one link or transform. spreg's have none."""
    scales = [
        scale_name(findings_of(model).recipe.problem) if isinstance(model, FitState) else None
        for model in models
    ]
    if others := [place for place, scale in enumerate(scales) if scale != scales[0]]:
        first, other = (scales[place] or "response itself" for place in (0, others[0]))
        raise ValueError(
            f"The first model is for the {first}, but that at position {others[0]} is for the "
            f"{other}, so their coefficients cannot be pooled. Fit the same model to each "
            "imputation."
        )


def _from_tables(tables: Any) -> tuple[pd.DataFrame, Array]:
    """Return the means and variances in the first table's order. A row may be NaN in all."""
    for place, table in enumerate(tables):
        if not (isinstance(table, pd.DataFrame) and {"mean", "sd"} <= set(table.columns)):
            raise ValueError(
                f"The table at position {place} has no columns 'mean' and 'sd'. Pass tables as "
                "impacts, predict or aggregate give them, or the estimates and their variances."
            )
    index = tables[0].index
    if not all(table.index.equals(index) for table in tables):
        _check_same_terms([list(table.index) for table in tables])
        if not all(table.index.is_unique for table in tables):
            raise ValueError("The tables' rows differ, and their labels repeat. Make those unique.")
        tables = [table.reindex(index) for table in tables]
    means, sds = (np.array([table[key] for table in tables], float) for key in ("mean", "sd"))
    valid = (np.isfinite(means) & np.isfinite(sds) & (sds >= 0)).all(axis=0)
    if (faults := ~valid & ~np.isnan(means).all(axis=0)).any():
        raise ValueError(
            f"Rows {listing(index[faults])} lack a finite mean or sd in some of the tables. Leave "
            "those rows out of all."
        )
    return pd.DataFrame(means, columns=index), sds**2


def _check_same_terms(names: list[list[Any]]) -> None:
    """Raise if a term of one imputation is absent from another."""
    sets = [set(own) for own in names]
    for term in dict.fromkeys(term for own in names for term in own):
        if lacking := [place for place, own in enumerate(sets) if term not in own]:
            raise ValueError(
                f"The results have different variables: {term!r} is absent from those at positions "
                f"{listing(lacking)}. Fit the same model to each imputation, with the same levels "
                "of any category."
            )


def _from_numbers(estimates: Any, variances: Any) -> tuple[pd.DataFrame, Array]:
    if variances is None:
        raise ValueError(
            "Pass the estimates' variances too, or a list of fitted models or their tables."
        )
    values = _table(estimates)
    if isinstance(variances, list | tuple):
        variances = [_diagonal(each) for each in variances]
        if isinstance(estimates, list | tuple) and len(estimates) == len(variances):
            variances = [_labelled_like(*pair) for pair in zip(variances, estimates, strict=True)]
    if not isinstance(variances, list) and np.ndim(variances) == 0:
        within = np.full(values.shape, float(variances))
    else:
        within = _by_label(_table(variances, diagonals=True), values.columns).to_numpy()
    if within.shape != values.shape:
        raise ValueError(
            f"estimates has shape {values.shape} but variances has {within.shape}. Give both a "
            "row for each imputation and a column for each quantity."
        )
    if (faults := ~(np.isfinite(values) & np.isfinite(within) & (within >= 0)).all()).any():
        raise ValueError(
            "Estimates must be finite, and variances finite and not negative, in every imputation. "
            f"Those of {listing(values.columns[faults])} are not."
        )
    return values, within


def _diagonal(variances: Any) -> Any:
    """Return a covariance frame's variances under their labels, and anything else as it is."""
    if not isinstance(variances, pd.DataFrame) or variances.shape[0] != variances.shape[1]:
        return variances
    return pd.Series(np.diag(_by_label(variances, variances.index)), variances.index)


def _labelled_like(variances: Any, estimates: Any) -> Any:
    """Give an array of variances or covariances the labels of its own estimates."""
    labelled = isinstance(estimates, pd.Series) and not hasattr(variances, "columns")
    if (
        not labelled
        or isinstance(variances, pd.Series)
        or np.shape(variances)[:1] != estimates.shape
    ):
        return variances
    matrix = np.reshape(variances, (len(estimates), -1))
    return pd.Series(matrix[:, 0] if matrix.shape[1] == 1 else matrix.diagonal(), estimates.index)


def _by_label(table: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Return the columns in the order of the labels, unless they share none and go by position."""
    if table.columns.equals(labels) or not table.columns.isin(labels).any():
        return table
    if strays := [label for label in labels if label not in table.columns]:
        raise ValueError(f"variances has no {listing(strays)}. Label it as the estimates are.")
    return table[labels]


def _table(data: Any, *, diagonals: bool = False) -> pd.DataFrame:
    """Return a row for each imputation, from vectors, spreg's columns or matrices' `diagonals`."""
    if isinstance(data, list | tuple) and data:
        columns = (isinstance(each, pd.DataFrame) and each.shape[1] == 1 for each in data)
        data = [each.iloc[:, 0] for each in data] if all(columns) else list(data)
        if all(isinstance(each, pd.Series) for each in data):
            _check_same_terms([list(each.index) for each in data])
        if len({np.shape(each) for each in data}) > 1:
            raise ValueError("The imputations have different numbers of terms. Fit the same model.")
    if np.ndim(data) == 3:
        data = np.asarray(data)
        data = (
            data[..., 0]
            if data.shape[2] == 1
            else np.diagonal(data, 0, 1, 2)
            if diagonals
            else data
        )
    return pd.DataFrame(data).astype(float)
