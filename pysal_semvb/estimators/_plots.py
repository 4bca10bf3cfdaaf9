"""The plots of every fitted model."""

from typing import Any

import geopandas
import numpy as np
import pandas as pd

from .._types import Array
from ..inputs.options._panel import TIME, find_period
from ..inputs.options._per_unit import read_variable
from ..inputs.weights._alignment import rows_like
from ..report._maps import imputation_maps, smoothed_maps
from ..report._residual_plots import residual_plots
from ._results import check_smoothing
from ._state import FitState

# Rates are mapped per the first of these at which their median is at least the second number.
RATE_UNITS, LEAST_SHOWN = (1, 100, 1_000, 100_000, 1_000_000), 0.5


class Plots(FitState):
    """Private base of `FittedModel`, which supplies what is declared here."""

    imputed: pd.DataFrame
    smoothed: pd.DataFrame | None
    name_y: str
    _fitted_values: Array

    def plot_imputed(
        self, gdf: geopandas.GeoDataFrame, *, period: Any = None, ax: Any = None
    ) -> Array:
        """Map the completed response with the imputed units marked, and its uncertainty.

        Counts are shown over their exposure.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame or geopandas.GeoSeries
            Polygons, lines or points, matched to the model's rows by index if its data had one.
        period : optional
            In a panel, the time to show; the last by default. `gdf` may then have a row for each
            unit of W, in place of one for each row of the data.
        ax : pair of matplotlib axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The two axes.
        """
        table, counts = self.imputed, self._recipe.problem.counts
        if counts is not None:
            sizes = np.where(counts.exposure > 0, counts.exposure, np.nan) / self._rate_unit()
            table = table.assign(mean=table["mean"] / sizes, sd=table["sd"] / sizes)
        rows, geometry, when = self._mapped(gdf, period)
        return imputation_maps(table[rows], geometry, self._mapped_name(), ax, when)

    def plot_smoothed(
        self, gdf: geopandas.GeoDataFrame, *, period: Any = None, ax: Any = None
    ) -> Array:
        """Map every unit's `smoothed` value or rate, and its uncertainty.

        Parameters
        ----------
        gdf, period
            As for `plot_imputed`.
        ax : pair of matplotlib axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The two axes.
        """
        check_smoothing(problem := self._recipe.problem)
        assert self.smoothed is not None
        title = "Smoothed rates" if problem.counts else "Values without the noise"
        table = self.smoothed * self._rate_unit()
        rows, geometry, when = self._mapped(gdf, period)
        return smoothed_maps(table[rows], geometry, self._mapped_name(), title + when, ax)

    def _rate_unit(self) -> int:
        """Return the least of the usual denominators at which typical rates are easy to read."""
        counts = self._recipe.problem.counts
        if counts is None or self.smoothed is None or not counts.was_given:
            return 1
        typical = self.smoothed["mean"].median()
        return next((unit for unit in RATE_UNITS if typical * unit >= LEAST_SHOWN), RATE_UNITS[-1])

    def _mapped_name(self) -> str:
        counts, unit = self._recipe.problem.counts, self._rate_unit()
        if counts is None or not counts.was_given:
            return self.name_y
        return f"{self.name_y} per {f'{unit:,}' if unit > 1 else 'unit of exposure'}"

    def plot_residuals(
        self,
        gdf: geopandas.GeoDataFrame | None = None,
        against: Any = None,
        *,
        period: Any = None,
        ax: Any = None,
    ) -> Array:
        """Plot the standardised residuals: their normality, their spread, and a map.

        Each is an observed response's distance from what all the others predict, in standard
        deviations of that prediction. Under the model they are standard normal, unless selection
        or censoring has cut off a tail. With counts or `se`, the responses are one fixed draw of
        the log rates, log-odds or true values.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame or geopandas.GeoSeries, optional
            As for `plot_imputed`. Without it there is no map.
        against : array-like or str, optional
            What the spread is shown against, such as each unit's size: a number for each unit, or
            the name of a column of `gdf` or of x. By default the fitted values, `predy`.
        period : optional
            In a panel, the time to map, as for `plot_imputed`. The other plots show all periods.
        ax : matplotlib axes, optional
            Three, or two without a map; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The axes.
        """
        problem, mapped = self._recipe.problem, None if gdf is None else self._mapped(gdf, period)
        if against is None:
            variable = pd.Series(self._fitted_values, name="Fitted value")
        else:
            is_long = gdf is not None and len(gdf) == len(problem.y)
            variable = read_variable(against, "against", problem, gdf if is_long else None)
        return residual_plots(self._solution().residuals(), variable, mapped, ax)

    def _mapped(self, gdf: Any, period: Any) -> tuple[Array, pd.Series, str]:
        """Return which rows a map shows, their geometry, and what a title says of their period."""
        if not isinstance(gdf, geopandas.GeoDataFrame | geopandas.GeoSeries):
            raise TypeError(f"gdf must be a GeoDataFrame or GeoSeries, not {type(gdf).__name__}.")
        problem, cells = self._recipe.problem, self._recipe.problem.panel
        rows, when = np.ones(len(problem.y), bool), ""
        if cells is not None:
            step = find_period(cells, period)
            rows, name = (
                cells.period == step,
                "period" if cells.names[1] == TIME else cells.names[1],
            )
            when = f", {name} {cells.clock.labels[step]}".removesuffix(" 00:00:00")
        elif period is not None:
            raise ValueError("The model is no panel, and has one period. Leave period out.")
        if cells is not None and len(gdf) == len(cells.ids) != len(rows):
            units = rows_like(gdf.geometry, cells.labels, "gdf", by_index=cells.by_id)
            return rows, units.iloc[cells.unit[rows]], when
        geometry = rows_like(gdf.geometry, problem.index, "gdf", by_index=problem.index_was_given)
        return rows, geometry[rows], when
