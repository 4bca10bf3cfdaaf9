"""What every fitted model has: its construction, and spreg's attributes."""

import sys
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from .._pickles import Stamped
from .._types import Array
from .._warnings import emit
from ..checks._plausibility import implausible, open_moments, unseen_tails
from ..inputs._build import Arguments, build_problem
from ..inputs._priors import Priors
from ..inputs.columns._design import omits
from ..inputs.columns._frames import check_row_count
from ..inputs.formulas._formula import Evaluated, FormulaData
from ..inputs.new_units._extension import for_new_units
from ..inputs.options._published_counts import doubts_about_counts
from ..inputs.options._selection import SelectionArguments
from ..inputs.weights._matrix import MAX_FACTOR_GB, read_weights
from ..linalg._threads import single_threaded_blas
from ..methods._settings import Settings, read_impact_kinds
from ..record._fit import Tuning
from ..report._advice import advice
from ..report._plot_methods import Plots
from ..report._report import Report
from ..report._summary_methods import Summaries
from ..report._wording import (
    legend,
    notes,
    shown_impacts,
    shown_intervals,
    shown_terms,
    statistics,
    title,
)
from ..results._impacts import impacts_of
from ..results._recipe import Recipe
from ..results._solution import Solution
from ..results._wald_tests import Chow, chow_tests
from ..terms._process_kind import ProcessKind
from ._aggregates import Aggregates
from ._other_keywords import check_other_keywords
from ._unseen import Unseen


def _read_recipe(kind: str, given: Mapping[str, Any]) -> Recipe:
    """Check a constructor's arguments. One that its class lacks keeps the default."""
    tuning = Tuning(**{field.name: given.get(field.name) for field in fields(Tuning)})
    priors = Priors() if given.get("priors") is None else given["priors"]
    settings = Settings(
        kind,
        given["method"],
        tuning,
        priors,
        impact_kinds=read_impact_kinds(given.get("spat_impacts")),
        **{name: given[name] for name in ("epsilon", "level", "n_threads", "sd_error")},
    )
    data = Arguments(*(given[name] for name in Arguments._fields))
    selection = None
    if kind == "MNAR":
        selection = SelectionArguments(*(given[name] for name in SelectionArguments._fields))
    return Recipe(build_problem(data, given["max_factor_gb"], selection), settings)


class FittedModel(Unseen, Aggregates, Plots, Summaries, Stamped):
    """Private base of the estimators. A subclass for each process adds what is its own."""

    _process: ClassVar[ProcessKind]
    # What spreg's title says of a model with spatial lags of x.
    _with_lags: ClassVar[str]
    predy: Array
    u: Array

    def _construct(self, kind: str, given: Mapping[str, Any]) -> None:
        """Fit. This is the body of every constructor, which passes its arguments by name."""
        check_other_keywords(type(self).__name__, given["others"], given)
        self._recipe = _read_recipe(kind, {**given, "process": self._process})
        problem, settings = self._recipe.problem, self._recipe.settings
        rng = np.random.default_rng(given["seed"])
        emit(problem.warnings)
        solution = self._recipe.solve(rng, given["progress"])
        self._fit, self._parameters = solution.fit, solution.model.parameters
        self._estimates, self._refit_seed = solution.estimates, int(rng.integers(2**63))

        self.imputed = solution.imputed()
        self.smoothed = solution.smoothed()
        self.unit_effects, self.period_effects, self.random_effects = solution.effects()
        self._n_fixed = solution.model.n_fixed
        self.residual_checks, self._spreads, self._outliers = solution.residual_checks()
        self.missing, self.omitted = np.isnan(problem.response), problem.design.omitted.copy()
        self.n_missing = int(self.missing.sum())
        self.method, self.epsilon = settings.method, settings.epsilon
        self.title = title(problem, settings, self._with_lags)
        self.name_y = problem.name_y
        self.name_w = "unknown" if given["name_w"] is None else given["name_w"]
        self.name_ds = "unknown" if given["name_ds"] is None else given["name_ds"]
        self._set_attributes()
        with single_threaded_blas():
            self._impacts = impacts_of(solution)
            self._set_process_attributes(solution)
        self.impacts = None if self._impacts is None else self._impacts.table.copy()
        self._fitted_values = self.predy[:, 0].copy()
        self._set_fit_statistics()
        self._review(solution, given["progress"])
        self.converged = bool(self._fit.converged)
        # Gathered now, so that nothing that is later done to the attributes reaches the summary.
        self._report = self._gather_report(given["vm"])
        self._latex = bool(given["latex"])
        emit(self._fit.warnings)

    def _set_attributes(self) -> None:
        problem, layout = self._recipe.problem, self._parameters.layout
        mean = self._estimates.mean
        covariance = self._estimates.covariance
        shown = layout.spreg_betas
        self.y, self.x = problem.response[:, None], problem.design.values.copy(order="K")
        self.n, self.k = self.x.shape
        self.name_x = [*problem.design.names, problem.process.label(problem.name_y)]
        self.betas, self.vm = mean[shown, None].copy(), covariance[shown, shown].copy()
        self.output = self._estimates.tests.iloc[shown].assign(var_names=self.name_x)
        self.std_err = self.output["std_err"].to_numpy(copy=True)
        self.z_stat = list(zip(self.output["zt_stat"], self.output["prob"], strict=True))
        self._regime_tests = chow_tests(problem.design, self.betas[:, 0], self.vm)
        tests = [(each.statistic, each.prob) for each in self._regime_tests]
        self.chow = Chow(tests[-1], np.array(tests[:-1])) if tests else None

    def _review(self, solution: Solution, progress: bool | None) -> None:
        """Add to the fit's remarks what the user needs to hear, but no refit does."""
        problem = solution.problem
        gaps = problem.missing & problem.recordable
        far_out = implausible(problem, solution.model, self.imputed, gaps, problem.index[gaps])
        of_counts = doubts_about_counts(problem, self._fit.imputation.misses_of_sums, self.smoothed)
        for found in (far_out, unseen_tails(problem, solution.model, self._fit), of_counts):
            self._fit.notes += found.notes
            self._fit.warnings += found.warnings
        self._fit.notes += open_moments({"imputed": self.imputed, "smoothed": self.smoothed})

    def _set_process_attributes(self, solution: Solution) -> None:
        """Set `predy`, `u`, and whatever else spreg's class for the process has."""
        raise NotImplementedError

    def _squared_correlation(self, predicted: Array) -> float:
        """Return it over the observed units. For counts it is the rates', weighed by exposure."""
        sizes = self._recipe.problem.exposure
        used = ~self.missing & np.isfinite(predicted[:, 0]) & (sizes > 0)
        if not used.any():
            return np.nan
        both = np.array([self.y[used, 0], predicted[used, 0]]) / sizes[used]
        if not np.ptp(both, axis=1).all():
            return 0.0
        covariance = np.cov(both, aweights=sizes[used])
        return float(covariance[0, 1] ** 2 / covariance[0, 0] / covariance[1, 1])

    def _set_fit_statistics(self) -> None:
        y = pd.Series(self._recipe.problem.y)
        self.mean_y, self.std_y = float(y.mean()), float(y.std(ddof=1))
        self.utu, self.pr2 = float(np.nansum(self.u**2)), self._squared_correlation(self.predy)
        self._pr2 = self.pr2
        # As spreg counts, plus whatever theta holds after sigma².
        layout = self._parameters.layout
        self.logll = float(self._fit.log_likelihood)
        k = self.k + layout.size - layout.log_sigma2 - 1
        self.aic = 2 * k - 2 * self.logll
        self.schwarz = float(k * np.log(self._recipe.problem.informative.sum()) - 2 * self.logll)

    def _r_squared(self) -> dict[str, float]:
        return {"Pseudo R-squared": self.pr2}

    def _gather_report(self, vm: bool) -> Report:
        problem, settings, fit = self._recipe.problem, self._recipe.settings, self._fit
        table, layout = self._estimates.table, self._parameters.layout
        own = self._impacts
        criteria = {
            "Log likelihood": self.logll,
            "Akaike info criterion": self.aic,
            "Schwarz criterion": self.schwarz,
        }
        return Report(
            title=self.title,
            name_ds=self.name_ds,
            name_w=self.name_w,
            name_y=self.name_y,
            n=self.n,
            mean_y=self.mean_y,
            std_y=self.std_y,
            degrees_of_freedom=int(problem.informative.sum()) - self.k - self._n_fixed,
            coefficients=self.output.copy(),
            k=self.k,
            statistics=statistics(
                problem,
                settings,
                fit,
                self._r_squared(),
                table["mean"].to_numpy()[layout.variances],
                criteria,
            ),
            selection=self._estimates.tests.iloc[layout.psi],
            intervals=shown_intervals(table, settings),
            terms=shown_terms(table, problem),
            covariance=self.vm.copy() if vm else None,
            regime_tests=self._regime_tests,
            impacts=None if own is None else shown_impacts(own.table, problem, settings),
            checks=self.residual_checks.copy(),
            warnings=[str(warning) for warning in (*problem.warnings, *fit.warnings)],
            notes=advice(self.residual_checks, self._spreads, self._outliers, problem)
            + notes(problem, fit),
            legend=legend(problem, settings, fit, self._estimates.far_from_normal),
        )

    def __repr__(self) -> str:
        spatial = self._estimates.mean[self._parameters.layout.t]
        return (
            f"<{type(self).__name__} of {self.name_y!r}: n={self.n}, {self.n_missing} missing, "
            f"method={self.method!r}, {self._process.parameter}={spatial:.3g}, "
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
        data : pandas or polars DataFrame, GeoDataFrame or Arrow table
            All the variables, with a row for every unit.
        w : libpysal W, WSP or Graph, or a matrix
            Spatial weights.
        **options
            Any other argument of the class. The MNAR classes also take `missing_formula`, as in
            ``"~ rooms"``, for the selection model's covariates, and `x_miss` may name any column of
            `data`. `nugget`, `nugget_x`, `exposure`, `se`, `regimes`, the groups of `totals` and
            each side of `bounds` may be the name of a column, or an expression such as
            ``"1 / pop"``. There, ``pooled_se(se, size)`` gives standard errors that follow each
            unit's size alone. `nugget_x`, `regimes` and the groups may be a list of those.

        Returns
        -------
        object
            A fitted model of this class.
        """
        caller = sys._getframe(1)
        context = {**caller.f_globals, **caller.f_locals}
        omit = omits(options.get("missing_x", "raise"), cls._process)
        limit = options.get("max_factor_gb", MAX_FACTOR_GB)
        source = FormulaData(
            data, options.pop("missing_values", None), context, omit=omit, max_gb=limit
        )
        # Before any column is read, or a file's footer would pass for gaps in x.
        is_long = any(options.get(key) is not None for key in ("panel", "unit"))
        n_units = None if is_long else len(read_weights(w)[1])
        check_row_count(len(source.frame), "data", n_units)
        y, x = source.outcome(formula, is_long)
        model = cls(y, x, w, **cls._with_formulas(y, x, options))
        model._formula = source.keep(for_new_units(model._recipe.problem, options))
        return model

    @staticmethod
    def _with_formulas(y: Evaluated, x: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
        """Evaluate any further formulas among the options."""
        return options
