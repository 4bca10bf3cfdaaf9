"""How conclusions change with the assumed dependence of missingness on the response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import Array, Seed
from .._warnings import SemvbWarning
from ..estimators._methods import Settings, run_method
from ..estimators._results import posterior_estimates
from ..inference._fit import Tuning
from ..inputs._build import with_mechanism
from ..inputs._messages import check_between, check_names
from ..inputs._problem import Problem
from ..linalg._threads import single_threaded_blas
from ..report._plots import sensitivity_bands
from ._refits import check_model, run_refits

DRAWS_FOR_MEAN = 200


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """The result of `sensitivity`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each value of ``psi_y`` and each ``parameter``, with ``mean``, ``sd``, ``lower``,
        ``upper`` and ``converged``. The parameters are the coefficients, ``lambda``, ``sigma2``
        and ``mean_y``, the mean of the response over all units.
    tipping_points : pandas.DataFrame
        For each parameter but ``sigma2``, the nearest psi_y ``below`` and ``above`` zero at which
        an end of its interval reaches zero, interpolated. NaN if there is none on the grid.
    level : float
        Probability of the intervals.
    """

    table: pd.DataFrame
    tipping_points: pd.DataFrame
    level: float

    def __repr__(self) -> str:
        grid, points = self.table["psi_y"], self.tipping_points.stack().dropna()
        lines = [f"Sensitivity to psi_y from {grid.min():.4g} to {grid.max():.4g}."]
        lines += [
            f"The interval of {name} reaches zero at psi_y = {point:.4g}."
            for (name, _), point in points.items()
        ] or ["No end of an interval crosses zero in that range."]
        return "\n".join(lines)

    def plot(self, parameters: Sequence[str] | None = None, *, ax: Any = None) -> Array:
        """Plot each estimate and its interval against psi_y.

        Parameters
        ----------
        parameters : list of str, optional
            Which to show; all by default.
        ax : matplotlib axes, optional
            One for each parameter; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The axes.
        """
        names = check_names(parameters, self.table["parameter"].unique().tolist())
        return sensitivity_bands(self.table, self.tipping_points, names, self.level, ax)


def sensitivity(
    model: Any, psi_y: Any = None, *, n_jobs: int | None = None, seed: Seed = None
) -> Sensitivity:
    """Refit a model over fixed values of the response's selection coefficient.

    Parameters
    ----------
    model : VB_Error_MNAR, VB_Error_MAR or ML_Error_MAR
        An MNAR model keeps its method and selection covariates. The others are refitted by the
        default method, with all of x in the selection model.
    psi_y : array-like, optional
        Log-odds of being missing per unit of y; zero is missing at random. By default nine values
        from -2 to 2, divided by the standard deviation of the observed y.
    n_jobs : int, optional
        Number of joblib workers. The results do not depend on it.
    seed : int or numpy.random.Generator, optional
        By default one that the model's fit chose, so that repeated calls agree.

    Returns
    -------
    Sensitivity
        The table, the tipping points and their plot.
    """
    check_model(model)
    problem, settings = model._problem, model._settings
    if settings.family != "MNAR":
        problem = with_mechanism(problem)
        settings = replace(settings, family="MNAR", method="hvb", tuning=Tuning())
    if psi_y is None:
        psi_y = np.linspace(-2, 2, 9) / model.std_y
    grid = sorted({check_between("psi_y", value) for value in np.ravel(psi_y).tolist()})
    if not grid:
        raise ValueError("psi_y is empty. Give at least one value, or leave it out.")
    cases = {
        f"psi_y={value!r}": (
            replace(problem, mechanism=replace(problem.mechanism, psi_y=value)),
            settings,
        )
        for value in grid
    }
    rng = np.random.default_rng(model._refit_seed if seed is None else seed)
    table = pd.concat(run_refits(_refit, cases, rng, n_jobs), ignore_index=True)
    groups = table[table["parameter"] != "sigma2"].groupby("parameter", sort=False)
    points = {name: _tipping_points(rows) for name, rows in groups}
    tipping = pd.DataFrame.from_dict(points, orient="index", columns=["below", "above"])
    return Sensitivity(table, tipping, settings.level)


def _refit(
    problem: Problem, settings: Settings, seed: int
) -> tuple[pd.DataFrame, list[SemvbWarning]]:
    assert problem.mechanism is not None
    rng = np.random.default_rng(seed)
    model, fit = run_method(problem, settings, rng, progress=False)
    table = posterior_estimates(problem, model, fit, settings.level).table
    table = table.iloc[: model.outcome.k + 2].drop(columns="median")

    # Imputations are correlated, so the mean's spread takes joint draws.
    with single_threaded_blas():
        draws = fit.imputation.completer.draw(model, DRAWS_FOR_MEAN, rng)
    n = len(problem.y)
    mean = (np.nansum(problem.y) + model.to_response(fit.imputation.mean).sum()) / n
    sd = model.scale * draws.sum(axis=1).std(ddof=1) / n
    reach = ndtri((1 + settings.level) / 2) * sd
    table.loc["mean_y"] = [mean, sd, mean - reach, mean + reach]
    table = table.rename_axis("parameter").reset_index().assign(converged=fit.converged)
    table.insert(0, "psi_y", problem.mechanism.psi_y)
    return table, fit.warnings


def _tipping_points(rows: pd.DataFrame) -> tuple[float, float]:
    grid, crossings = rows["psi_y"].to_numpy(), []
    for end in (rows["lower"].to_numpy(), rows["upper"].to_numpy()):
        for left in np.flatnonzero(np.sign(end[:-1]) != np.sign(end[1:])):
            share = end[left] / (end[left] - end[left + 1])
            crossings.append(grid[left] + share * (grid[left + 1] - grid[left]))
    return (
        max((point for point in crossings if point < 0), default=np.nan),
        min((point for point in crossings if point >= 0), default=np.nan),
    )
