"""How conclusions change with the assumed dependence of missingness on the response."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import Array, Seed
from .._warnings import emit
from ..checks._selection_checks import CLUSTERS
from ..inputs._messages import brief, check_between, check_flag, check_names
from ..inputs.columns._size_limits import check_dimension
from ..linalg._threads import single_threaded_blas
from ..report._plots import sensitivity_bands
from ..results._impacts import impact_names, impacts_of
from ..results._joint_draws import sd_of_total
from ..results._solution import Solution
from ..results._state import findings_of, refitting
from ._refits import run_refits

# The default grid: its reach in log-odds for each sd of the observed y, and its size.
REACH, GRID_SIZE = 2.0, 9
# Beyond it, up to a fit's own interval, values are at most this factor apart.
GROWTH = 1.5
POSTERIOR_DRAWS = 20_000


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity:
    """The result of `sensitivity`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each value of ``psi_y`` and each ``parameter``, with ``mean``, ``sd``, ``lower``,
        ``upper`` and ``converged``. The parameters are the coefficients, ``lambda`` or ``rho``,
        ``sigma2``, any ``nugget``, ``skew`` and ``tail``, and ``mean_y``, the mean of the response
        over all units, in its own units.
    tipping_points : pandas.DataFrame
        For each parameter but a variance or a shape, and each impact, the nearest psi_y ``below``
        and ``above`` zero at which an end of its interval reaches zero, interpolated. NaN if there
        is none on the grid.
    level : float
        Probability of the intervals.
    shifts : pandas.DataFrame
        For each psi_y, how far the gaps' mean lies from its value under MAR: in the ``units`` of
        y, and in ``sd`` of the observed y.
    impacts : pandas.DataFrame or None
        As `table`, for any impacts of the model, under names such as ``"rooms, total"``.
    """

    table: pd.DataFrame
    tipping_points: pd.DataFrame
    level: float
    shifts: pd.DataFrame | None = None
    _draws: Array | None = None
    impacts: pd.DataFrame | None = None

    def __repr__(self) -> str:
        grid, points = self.table["psi_y"], self.tipping_points.stack().dropna()
        lines = [f"Sensitivity to psi_y from {grid.min():.4g} to {grid.max():.4g}."]
        if self.shifts is not None:
            (low, low_sd), (high, high_sd) = self.shifts.iloc[[0, -1]].to_numpy()
            lines.append(
                f"That shifts the gaps' mean from its value under MAR by {brief(low, '+')} to "
                f"{brief(high, '+')}, or {low_sd:+.2f} to {high_sd:+.2f} sd of the observed values."
            )
        if self._draws is not None:
            inside = np.mean((grid.min() <= self._draws) & (self._draws <= grid.max()))
            share = "over 99%" if inside > 0.99 else f"{inside:.0%}"
            lines.append(f"The range holds {share} of psi_y's posterior.")
        lines += [
            f"The interval of {name} reaches zero at psi_y = {point:.4g}."
            for (name, _), point in points.items()
        ] or ["No end of an interval crosses zero in that range. Larger shifts were not tried."]
        return "\n".join(lines)

    def plot(self, parameters: Sequence[str] | None = None, *, ax: Any = None) -> Array:
        """Plot each estimate and its interval against psi_y, over its posterior if it has one.

        Parameters
        ----------
        parameters : list of str, optional
            Which to show, impacts among them; by default all those of `table`.
        ax : matplotlib axes, optional
            One for each parameter; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The axes.
        """
        table = pd.concat([self.table, self.impacts])
        known = (self.table if parameters is None else table)["parameter"].unique().tolist()
        names = check_names(parameters, known)
        return sensitivity_bands(table, self.tipping_points, names, self.level, self._draws, ax)


def sensitivity(
    model: Any,
    psi_y: Any = None,
    *,
    spatial_selection: bool = False,
    n_jobs: int | None = None,
    seed: Seed = None,
) -> Sensitivity:
    """Refit a model over fixed values of the response's selection coefficient.

    Parameters
    ----------
    model : object
        Any fitted model of this package. An MNAR model keeps its method and selection covariates.
        The others are refitted by the default method, with all of x in the selection model.
    psi_y : array-like, optional
        Log-odds of being missing per unit of y; zero is missing at random. By default nine values
        from -2 to 2, divided by the standard deviation of the observed y. If the model has a
        psi_y of its own beyond those, more values reach to the ends of its interval. With a
        `transform`, it is per unit of the transformed y.
    spatial_selection : bool, default False
        Whether to add a spatial term to the log-odds, as the MNAR classes' keyword does. A model
        that has the term keeps it in any case.
    n_jobs : int, optional
        Number of joblib workers. The results do not depend on it.
    seed : int or numpy.random.Generator, optional
        By default one that the model's fit chose, so that repeated calls agree.

    Returns
    -------
    Sensitivity
        The tables of parameters and impacts, the tipping points and their plot.
    """
    fitted, rng = refitting(model, seed)
    recipe, y_sd = fitted.with_selection(), np.nanstd(fitted.problem.y, ddof=1)
    if check_flag("spatial_selection", spatial_selection):
        recipe = recipe.with_selection_term()
        check_dimension(recipe.with_psi_y(0.0).problem)
    emit(recipe.problem.warnings[len(fitted.problem.warnings) :])
    found, draws = findings_of(model), None
    # The ends of the interval of any psi_y of the model's own, and its draws unless it is fixed.
    own = found.estimates.table.iloc[found.layout.psi][["lower", "upper"]][-1:].stack().tolist()
    for place in found.layout.loose:
        draws = model.sample(POSTERIOR_DRAWS, seed=0).iloc[:, place].to_numpy()
    if psi_y is None:
        psi_y = _default_grid(REACH / np.nanstd(fitted.problem.transformed, ddof=1), own)
    grid = sorted({check_between("psi_y", value) for value in np.ravel(psi_y).tolist()})
    if not grid:
        raise ValueError("psi_y is empty. Give at least one value, or leave it out.")
    # Shifts are measured from MAR, so that is fitted even if it is not on the grid.
    values = list(dict.fromkeys([*grid, 0.0]))
    recipes = dict(zip(_labels(values), map(recipe.with_psi_y, values), strict=True))
    # Selection on y makes gaps cluster too, so they do at any value that is far from the truth.
    refits = run_refits(_read, recipes, rng, n_jobs, if_in_all=CLUSTERS)
    tables, effects, means = zip(*refits, strict=True)

    def stacked(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables[: len(grid)], keys=grid, names=["psi_y", "parameter"]).reset_index()

    table, impacts = stacked(tables), None if effects[0] is None else stacked(effects)
    tested = [*recipe.problem.design.names, recipe.problem.process.parameter, "mean_y"]
    signed = pd.concat([table[table["parameter"].isin(tested)], impacts])
    groups = signed.groupby("parameter", sort=False)
    points = {name: _tipping_points(rows) for name, rows in groups}
    tipping = pd.DataFrame.from_dict(points, orient="index", columns=["below", "above"])
    moved = np.subtract(means[: len(grid)], means[values.index(0.0)])
    shifts = pd.DataFrame({"units": moved, "sd": moved / y_sd}, pd.Index(grid, name="psi_y"))
    return Sensitivity(table, tipping, recipe.settings.level, shifts, draws, impacts)


def _labels(values: list[float]) -> list[str]:
    """Name each refit for its warnings: briefly, unless that would give two the same name."""
    brief = [f"psi_y={value:.3g}" for value in values]
    return brief if len(set(brief)) == len(values) else [f"psi_y={value!r}" for value in values]


def _default_grid(reach: float, to_cover: list[float]) -> Array:
    """Return even values within `reach` of zero, and growing ones from there to `to_cover`."""
    grid = np.linspace(-reach, reach, GRID_SIZE)
    for side in (-1, 1):
        farthest = max([reach, *(side * value for value in to_cover)])
        count = int(np.ceil(np.log(farthest / reach) / np.log(GROWTH)))
        grid = np.r_[grid, side * np.geomspace(reach, farthest, count + 1)[1:]]
    return grid


def _read(
    solution: Solution, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame | None, float]:
    """Return a refit's estimates with the response's mean, any impacts, and the gaps' mean."""
    with single_threaded_blas():
        found, impacts = impacts_of(solution), None
    if found is not None and len(found.table):
        impacts = found.table.drop(columns="median").set_axis(impact_names(found.table.index))
        impacts["converged"] = solution.fit.converged
    table = solution.estimates.table.iloc[solution.model.layout.outcome].drop(columns="median")
    values = solution.imputed().dropna(subset="lower")
    mean, sd = values["mean"].mean(skipna=False), sd_of_total(solution, rng) / len(values)
    sd = np.nan if values["sd"].hasnans else sd
    reach = ndtri((1 + solution.settings.level) / 2) * sd
    table.loc["mean_y"] = [mean, sd, mean - reach, mean + reach]
    return table.assign(converged=solution.fit.converged), impacts, solution.mean_of_withheld()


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
