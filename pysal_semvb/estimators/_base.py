"""What every fitted model has: spreg's attributes, the imputations and the summary."""

import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import geopandas
import numpy as np
import pandas as pd

from .._types import Array, Seed
from .._warnings import emit
from ..inference._fit import Fit
from ..inputs._alignment import rows_like
from ..inputs._formula import FormulaData
from ..inputs._messages import check_count
from ..inputs._problem import Problem
from ..linalg._threads import single_threaded_blas
from ..model._model import Model
from ..report._plots import imputation_maps
from ..report._summary import Report, render
from ._methods import Settings, run_method
from ._results import Estimates, completed_responses, imputed_table, z_table
from ._wording import notes, statistics, title


@dataclass(frozen=True)
class Display:
    """The arguments that change only what is shown."""

    name_w: str | None
    name_ds: str | None
    vm: bool
    latex: bool
    progress: bool | None


class FittedModel:
    """Private base of the estimators."""

    def _run(self, problem: Problem, settings: Settings, display: Display, seed: Seed) -> None:
        rng = np.random.default_rng(seed)
        emit(problem.warnings)
        model, fit = run_method(problem, settings, rng, display.progress)
        self._problem, self._settings, self._fit = problem, settings, fit
        self._parameters, self._estimates = model.parameters, self._estimate(model, fit)
        self._display, self._refit_seed = display, int(rng.integers(2**63))

        self.imputed = imputed_table(problem, model, fit, settings.level)
        self.missing = problem.missing
        self.n_missing = int(self.missing.sum())
        self.converged = bool(fit.converged)
        self.method, self.epsilon = settings.method, settings.epsilon
        self.title = title(problem, settings)
        self.name_y, self.name_x = problem.name_y, [*problem.design.names, "lambda"]
        self.name_w = "unknown" if display.name_w is None else display.name_w
        self.name_ds = "unknown" if display.name_ds is None else display.name_ds
        self._set_attributes()
        emit(fit.warnings)

    def _estimate(self, model: Model, fit: Fit) -> Estimates:
        raise NotImplementedError

    def _set_attributes(self) -> None:
        problem, mean, covariance = self._problem, self._estimates.mean, self._estimates.covariance
        self.y, self.x = problem.y[:, None].copy(), problem.design.values.copy(order="K")
        self.n, self.k = n, k = self.x.shape
        self.betas, self.lam = mean[: k + 1, None].copy(), float(mean[k])
        self.sig2 = np.array([[mean[k + 1]]])
        self.vm, self.vm1 = (
            covariance[: k + 1, : k + 1].copy(),
            covariance[k : k + 2, k : k + 2].copy(),
        )
        self.output = z_table(self._estimates.table.iloc[: k + 1])
        self.std_err = self.output["std_err"].to_numpy(copy=True)
        self.z_stat = list(zip(self.output["zt_stat"], self.output["prob"], strict=True))

        self.predy = self.x @ self.betas[:k]
        self.u = self.y - self.predy
        # A missing neighbour enters the filter through its imputed residual.
        filled = self.imputed[["mean"]].to_numpy() - self.predy
        self.e_filtered = self.u - self.lam * (problem.weights.matrix @ filled)
        seen = ~self.missing
        y, fitted = problem.y[seen], self.predy[seen, 0]
        self.mean_y, self.std_y = float(y.mean()), float(y.std(ddof=1))
        self.utu = float(((y - fitted) ** 2).sum())
        self.pr2 = float(np.corrcoef(y, fitted)[0, 1] ** 2) if np.ptp(fitted) else 0.0
        self.logll = float(self._fit.log_likelihood)
        self.aic = 2 * k - 2 * self.logll
        self.schwarz = float(k * np.log(n - self.n_missing) - 2 * self.logll)

    @cached_property
    def summary(self) -> str:
        """The results as text, in spreg's layout."""
        problem, settings, fit, table = (
            self._problem,
            self._settings,
            self._fit,
            self._estimates.table,
        )
        k, bayesian = self.k, settings.family != "ML"
        intervals = table[["lower", "median", "upper"]].set_axis(
            ["Lower", "Median" if bayesian else "Estimate", "Upper"], axis=1
        )
        heading = f"{settings.level * 100:g}% {'CREDIBLE' if bayesian else 'CONFIDENCE'} INTERVALS"
        criteria = {
            "Log likelihood": self.logll,
            "Akaike info criterion": self.aic,
            "Schwarz criterion": self.schwarz,
        }
        report = Report(
            title=self.title,
            name_ds=self.name_ds,
            name_w=self.name_w,
            name_y=self.name_y,
            n=self.n,
            y_observed=problem.y[~problem.missing],
            coefficients=z_table(table.iloc[: k + 1]),
            statistics=statistics(problem, settings, fit, self.pr2, self.sig2.item(), criteria),
            selection=z_table(table.iloc[k + 2 :]) if len(table) > k + 2 else None,
            intervals=(heading, intervals),
            covariance=self.vm if self._display.vm else None,
            notes=notes(problem, settings, fit),
            warnings=[str(warning) for warning in (*problem.warnings, *fit.warnings)],
            latex=self._display.latex,
        )
        return render(report)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self.name_y!r}: n={self.n}, {self.n_missing} missing, "
            f"method={self.method!r}, lambda={self.lam:.3g}, "
            f"{'converged' if self.converged else 'NOT converged'}>"
        )

    @classmethod
    def from_formula(cls, formula: str, data: pd.DataFrame, w: Any, **options: Any) -> Self:
        """Fit the model that a formula describes. Rows with a missing response are kept.

        Parameters
        ----------
        formula : str
            In formulaic's syntax, such as ``"np.log(price) ~ rooms + C(district)"``. It may call
            the caller's own functions, and is run as code. The constant cannot be removed.
        data : pandas.DataFrame or geopandas.GeoDataFrame
            All the variables, with a row for every unit.
        w : libpysal W, WSP or Graph, or a matrix
            Spatial weights.
        **options
            Any other argument of the class. `VB_Error_MNAR` also takes `missing_formula`, such as
            ``"~ rooms"``, for the selection model's covariates.

        Returns
        -------
        object
            A fitted model of this class.
        """
        caller = sys._getframe(1)
        context = {**caller.f_globals, **caller.f_locals}
        source = FormulaData(data, options.pop("missing_values", None), context)
        y, x = source.outcome(formula)
        if isinstance(options.get("regimes"), str):
            options["regimes"] = source.column(options["regimes"])
        return cls(y, x, w, **cls._with_formulas(source, options))  # type: ignore[call-arg]

    @staticmethod
    def _with_formulas(source: FormulaData, options: dict[str, Any]) -> dict[str, Any]:
        """Evaluate any further formulas among the options."""
        return options

    def impute(self, size: int, seed: Seed = None) -> pd.DataFrame:
        """Complete the response several times, for multiple imputation.

        Parameters
        ----------
        size : int
            Number of completed responses.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        pandas.DataFrame
            A row for each unit, on the input's index. Each column is one joint draw of the
            parameters and all missing values; observed rows hold their observations.
        """
        check_count("size", size)
        rng = np.random.default_rng(seed)
        with single_threaded_blas():
            model = Model(self._problem, self._settings.priors)
            completed = completed_responses(self._problem, model, self._fit, size, rng)
        return pd.DataFrame(completed, index=self._problem.index.copy())

    def plot_imputed(self, gdf: geopandas.GeoDataFrame, *, ax: Any = None) -> Array:
        """Map the completed response with the imputed units marked, and its uncertainty.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame or geopandas.GeoSeries
            Polygons or points, matched to the model's rows by index if its data had one.
        ax : pair of matplotlib axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The two axes.
        """
        if not isinstance(gdf, geopandas.GeoDataFrame | geopandas.GeoSeries):
            raise TypeError(f"gdf must be a GeoDataFrame or GeoSeries, not {type(gdf).__name__}.")
        problem = self._problem
        geometry = rows_like(gdf.geometry, problem.index, "gdf", by_index=problem.index_was_given)
        return imputation_maps(self.imputed, geometry, self.name_y, ax)
