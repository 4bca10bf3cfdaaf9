"""Rubin's rules for analyses of multiply imputed data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from .._types import Array
from ..inputs._messages import check_between


def pool(
    estimates: Any, variances: Any = None, *, df_complete: float | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Combine the results of one analysis, run on each completed data set, by Rubin's rules.

    Parameters
    ----------
    estimates : array-like, or list of fitted spreg models
        A row for each of the m imputations and a column for each quantity, or just m numbers.
    variances : array-like, optional
        The estimates' squared standard errors, in the same shape, or m covariance matrices. Use
        zero for a quantity that complete data would give exactly, such as a regional total. Leave
        it out for spreg models.
    df_complete : float, optional
        Degrees of freedom of the analysis on complete data. By default n - k for spreg models,
        and otherwise infinite.
    level : float, default 0.95
        Probability of the intervals.

    Returns
    -------
    pandas.DataFrame
        For each quantity its ``estimate``, ``std_err``, the interval's ``lower`` and ``upper``
        ends, the degrees of freedom ``df`` of Barnard and Rubin (1999), and ``fmi``, the fraction
        of missing information. Where spreg gives a parameter no variance, as for lambda in
        ``GM_Error``, all but the estimate are NaN.

    Examples
    --------
    >>> float(pool([1.0, 2.0, 3.0], [0.5, 0.5, 0.5])["estimate"].iloc[0])
    2.0
    """
    check_between("level", level, 0, 1)
    if isinstance(estimates, list | tuple) and estimates and hasattr(estimates[0], "betas"):
        if variances is not None:
            raise ValueError("Fitted models carry their own variances. Leave variances out.")
        if df_complete is None:
            df_complete = estimates[0].n - estimates[0].k
        values, within = _from_models(estimates)
    else:
        values, within = _from_numbers(estimates, variances)
    m = len(values)
    if m < 2:
        raise ValueError(f"Pooling needs at least 2 imputations, one to a row, but got {m}.")

    estimate = values.to_numpy().mean(axis=0)
    between = (1 + 1 / m) * values.to_numpy().var(axis=0, ddof=1)
    total = within.mean(axis=0) + between
    share = between / np.where(total == 0, 1, total)
    inverse_df = share**2 / (m - 1)
    if df_complete is not None and df_complete != np.inf:
        full = check_between("df_complete", df_complete, 0)
        if (share == 1).any():
            raise ValueError("A quantity with zero variances has no df_complete. Leave it out.")
        inverse_df = inverse_df + (full + 3) / ((full + 1) * full * (1 - share))
    with np.errstate(divide="ignore"):
        df = 1 / inverse_df
    reach = stdtrit(np.minimum(df, 1e12), (1 + level) / 2) * np.sqrt(total)
    columns = {
        "estimate": estimate,
        "std_err": np.sqrt(total),
        "lower": estimate - reach,
        "upper": estimate + reach,
        "df": df,
        "fmi": share + (1 - share) * 2 / (df + 3),
    }
    return pd.DataFrame(columns, index=values.columns)


def _from_models(models: Any) -> tuple[pd.DataFrame, Array]:
    def names(model: Any) -> list[str]:
        return list(getattr(model, "name_z", None) or model.name_x)

    if any(names(model) != names(models[0]) for model in models):
        raise ValueError(
            "The models have different variables. Fit the same one to each imputation."
        )
    values = np.array([np.ravel(model.betas) for model in models], dtype=float)
    within = np.full(values.shape, np.nan)
    for row, model in zip(within, models, strict=True):
        variances = np.diag(model.vm)[: len(row)]
        row[: len(variances)] = variances
    labels = names(models[0]) if len(names(models[0])) == values.shape[1] else None
    return pd.DataFrame(values, columns=labels), within


def _from_numbers(estimates: Any, variances: Any) -> tuple[pd.DataFrame, Array]:
    if variances is None:
        raise ValueError("Pass the estimates' variances too, or a list of fitted spreg models.")
    values = _table(estimates)
    if np.ndim(variances) == 0:
        within = np.full(values.shape, float(variances))
    elif np.ndim(variances) == 3 and np.shape(variances)[2] > 1:
        within = np.diagonal(np.asarray(variances, dtype=float), axis1=1, axis2=2)
    else:
        table = _table(variances)
        if table.shape == values.shape and set(table.columns) == set(values.columns):
            table = table if table.columns.equals(values.columns) else table[values.columns]
        within = table.to_numpy()
    if within.shape != values.shape:
        raise ValueError(
            f"estimates has shape {values.shape} but variances has {within.shape}. Give both a "
            "row for each imputation and a column for each quantity."
        )
    if not (
        np.isfinite(values.to_numpy()).all() and np.isfinite(within).all() and (within >= 0).all()
    ):
        raise ValueError("Estimates must be finite, and variances finite and not negative.")
    return values, within


def _table(data: Any) -> pd.DataFrame:
    """Return a row for each imputation; spreg's column vectors become rows."""
    if np.ndim(data) == 3 and np.shape(data)[2] == 1:
        data = np.asarray(data)[..., 0]
    return pd.DataFrame(data).astype(float)
