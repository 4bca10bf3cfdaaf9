"""The plots of every fitted model."""

from collections.abc import Sequence
from typing import Any

import geopandas
import numpy as np
import pandas as pd

from .._types import Array
from ..inputs._description import map_label, process_name, smoothed_title
from ..inputs._messages import check_names, listing
from ..inputs.columns._design import period_dummies
from ..inputs.options._per_unit import read_variable
from ..inputs.requests._geometry import Mapped, read_geometry
from ..inputs.requests._moved_rows import check_rows, check_shapes
from ..results._solution import check_smoothing
from ..results._state import FitState
from ._impact_plots import impact_intervals
from ._maps import imputation_maps, smoothed_maps
from ._residual_plots import residual_plots


class Plots(FitState):
    """Private base of `FittedModel`, which supplies what is declared here."""

    imputed: pd.DataFrame
    smoothed: pd.DataFrame | None
    name_y: str
    _fitted_values: Array

    def plot_imputed(
        self, gdf: geopandas.GeoDataFrame, *, period: Any = None, ax: Any = None, **style: Any
    ) -> Array:
        """Map the completed response with the imputed units marked, and its uncertainty.

        Counts are shown over their exposure, in the units of `smoothed`.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame or geopandas.GeoSeries
            Polygons, lines or points, matched to the model's rows by index if its data had one. A
            subset of the rows, such as one state's, maps those alone. It is refused if a column
            that the fit used has moved to other rows.
        period : optional
            In a panel, the time to show: by default the only one in `gdf`, or else the last. `gdf`
            may then have a row for each unit, in place of one for each row of the data.
        ax : pair of matplotlib axes, optional
            Where to draw; a new figure by default.
        **style
            Keywords of ``GeoDataFrame.plot``. Those for colours, such as `cmap`, `vmax`, `scheme`
            and `legend_kwds`, are for the values. Others, such as `edgecolor`, are for both maps.
            Limits and bins are in the values' own units.

        Returns
        -------
        numpy.ndarray
            The two axes.
        """
        problem, table = self._recipe.problem, self.imputed
        sizes = np.where(problem.exposure > 0, problem.exposure, np.nan)
        table = table.assign(**table[["mean", "sd", "lower", "upper"]].div(sizes, axis=0))
        return imputation_maps(table, self._mapped(gdf, period), map_label(problem), ax, **style)

    def _mapped(self, gdf: Any, period: Any) -> Mapped:
        mapped = read_geometry(self._recipe.problem, gdf, period)
        check_shapes(self._recipe.problem, self._formula, mapped)
        return mapped

    def plot_smoothed(
        self, gdf: geopandas.GeoDataFrame, *, period: Any = None, ax: Any = None, **style: Any
    ) -> Array:
        """Map every unit's `smoothed` value or rate, and its uncertainty.

        Parameters
        ----------
        gdf, period, **style
            As for `plot_imputed`.
        ax : pair of matplotlib axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The two axes.
        """
        check_smoothing(self._fit)
        assert self.smoothed is not None
        problem, mapped = self._recipe.problem, self._mapped(gdf, period)
        return smoothed_maps(
            self.smoothed, mapped, map_label(problem), smoothed_title(problem), ax, **style
        )

    def plot_impacts(self, variables: Sequence[str] | None = None, *, ax: Any = None) -> Array:
        """Plot each covariate's direct, indirect and total impact, with their intervals.

        Parameters
        ----------
        variables : list of str, optional
            Which covariates to show. By default all, but for a panel's period dummies, unless `ax`
            has room for those too.
        ax : matplotlib axes, optional
            One for each covariate, since their units differ; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The axes.
        """
        if self._impacts is None:
            raise ValueError(
                'The model has no impacts. A lag model needs spat_impacts="full". In an error '
                "model without slx_lags, the coefficients are the effects."
            )
        table, settings = self._impacts.table, self._recipe.settings
        if table.empty:
            raise ValueError("The model has no covariates, and so no impacts to plot.")
        names = check_names(variables, table.index.unique("variable").tolist())
        if variables is None and (ax is None or np.size(ax) != len(names)):
            dummies = period_dummies(self._recipe.problem)
            names = [name for name in names if name not in dummies] or names
        point = "median" if settings.is_bayesian else "mean"
        return impact_intervals(
            table, names, point, process_name(self._recipe.problem), settings.level, ax
        )

    def plot_residuals(
        self,
        gdf: geopandas.GeoDataFrame | None = None,
        against: Any = None,
        *,
        period: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Array:
        """Plot the standardised residuals: their normality, their spread, and a map.

        Each is an observed response's distance from what all the others predict, in standard
        deviations of that prediction. Under the model they are standard normal, unless selection
        or censoring has cut off a tail. With counts or `se`, the responses are one fixed draw of
        the log rates, log-odds or true values.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame or geopandas.GeoSeries, optional
            As for `plot_imputed`. Without it there is no map. The other plots show all the units.
        against : array-like or str, optional
            What the spread is shown against, such as each unit's size: a number for each unit, or
            the name of a column of `gdf` or of x. By default the fitted values, `predy`.
        period : optional
            In a panel, the time to map, as for `plot_imputed`. The other plots show all periods.
        ax : matplotlib axes, optional
            Three, or two without a map; a new figure by default.
        **style
            For the map, as in `plot_imputed`.

        Returns
        -------
        numpy.ndarray
            The axes.
        """
        problem = self._recipe.problem
        if gdf is None and style.keys() - {"figsize"}:
            raise TypeError(f"{listing(list(style))} can only be for a map. Pass gdf too.")
        mapped = None if gdf is None else self._mapped(gdf, period)
        if against is None:
            variable = pd.Series(self._fitted_values, name="Fitted value")
        else:
            is_long = gdf is not None and len(gdf) == len(problem.y)
            only_in_gdf = {*getattr(gdf, "columns", ())} - {*problem.design.names}
            if not is_long and isinstance(against, str) and against in only_in_gdf:
                raise ValueError(
                    f"gdf has {against!r} for only some of the fit's rows, but the spread is shown "
                    "for all. Pass all its values as against."
                )
            variable = read_variable(against, "against", problem, gdf if is_long else None)
            if isinstance(against, pd.Series):
                check_rows(problem, self._formula, against.to_frame(), "against")
            elif is_long and isinstance(against, str) and against in getattr(gdf, "columns", ()):
                check_rows(problem, self._formula, gdf, "gdf")
        return residual_plots(self._solution().residuals(), variable, mapped, ax, **style)
