"""How conclusions change with the assumed dependence of missingness on the response."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import Array, Seed
from ..estimators._base import refitting
from ..estimators._results import Solution
from ..inputs._messages import check_between, check_names
from ..report._plots import sensitivity_bands
from ._refits import run_refits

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
    recipe, rng = refitting(model, seed)
    recipe = recipe.with_selection()
    if psi_y is None:
        psi_y = np.linspace(-2, 2, 9) / np.nanstd(recipe.problem.y, ddof=1)
    grid = sorted({check_between("psi_y", value) for value in np.ravel(psi_y).tolist()})
    if not grid:
        raise ValueError("psi_y is empty. Give at least one value, or leave it out.")
    recipes = {f"psi_y={value!r}": recipe.with_psi_y(value) for value in grid}
    tables = run_refits(_rows, recipes, rng, n_jobs)
    table = pd.concat(tables, keys=grid, names=["psi_y", "parameter"]).reset_index()
    groups = table[table["parameter"] != "sigma2"].groupby("parameter", sort=False)
    points = {name: _tipping_points(rows) for name, rows in groups}
    tipping = pd.DataFrame.from_dict(points, orient="index", columns=["below", "above"])
    return Sensitivity(table, tipping, recipe.settings.level)


def _rows(solution: Solution, rng: np.random.Generator) -> pd.DataFrame:
    """Return one refit's estimates, and the response's mean over all units."""
    table = solution.estimates().table.iloc[solution.model.layout.outcome].drop(columns="median")
    # Imputations are correlated, so the mean's spread takes joint draws.
    totals = solution.draw_gaps(DRAWS_FOR_MEAN, rng).sum(axis=1)
    mean, sd = solution.imputed()["mean"].mean(), totals.std(ddof=1) / len(solution.problem.y)
    reach = ndtri((1 + solution.settings.level) / 2) * sd
    table.loc["mean_y"] = [mean, sd, mean - reach, mean + reach]
    return table.assign(converged=solution.fit.converged)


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
