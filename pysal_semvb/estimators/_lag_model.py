"""What the lag models add to a fitted model: spreg's attributes for `ML_Lag`, and impacts."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from .._types import Array
from ..inputs._messages import check_names
from ..inputs._problem import LAG
from ..report._impact_plots import impact_intervals
from ..report._summary import Report
from ._base import FittedModel
from ._impacts import impacts_of, read_kinds
from ._results import Solution
from ._wording import impact_notes, process_name, scale_name, shown_intervals


class LagModel(FittedModel):
    """Private base of the lag models."""

    _process, _with_lags = LAG, " WITH SLX - SPATIAL DURBIN MODEL"

    def _construct(self, kind: str, given: Mapping[str, Any]) -> None:
        self._kinds, self._spat_diag = read_kinds(given["spat_impacts"]), bool(given["spat_diag"])
        self.slx_lags, self.slx_vars = given["slx_lags"], copy(given["slx_vars"])
        super()._construct(kind, given)

    def _set_process_attributes(self, solution: Solution) -> None:
        layout, mean, model = self._parameters.layout, self._estimates.mean, solution.model
        self.k += 1
        self.rho, self.sig2 = float(mean[layout.t]), float(mean[layout.log_sigma2])
        shown = np.r_[layout.spreg_betas, layout.log_sigma2]
        self.vm1 = self._estimates.covariance[np.ix_(shown, shown)]
        whole = solution.problem.whole
        linear = np.nan_to_num(whole.design.values) @ self.betas[layout.beta]
        lagged = whole.weights.matrix @ solution.on_process_scale()
        reduced = np.empty(linear.shape)
        reduced[model.order, 0] = model.outcome.log_determinant.solve(
            self.rho * model.radius, linear[model.order, 0]
        )
        self.predy, self.predy_e = map(solution.expected, (linear + self.rho * lagged, reduced))
        self.u, self.e_pred = self.y - self.predy, self.y - self.predy_e
        self.pr2_e = self._squared_correlation(self.predy_e)

        self._impacts = impacts_of(solution, mean, self._kinds) if self._kinds else None
        self.impacts = None if self._impacts is None else self._impacts.table.copy()
        self.sp_multipliers = None if self._impacts is None else dict(self._impacts.multipliers)
        if self._impacts is not None and not self._impacts.accurate:
            self._fit.fail("the impacts could not be interpolated in rho. Use a larger epsilon.")
        families = solution.problem.design.columns_by_covariate()
        self._tests = []
        if self._spat_diag and {len(columns) for columns in families} == {2}:
            self.cfh_test = _common_factor_test(self.betas[:, 0], self.vm, np.array(families))
            self._tests.append(("Common Factor Hypothesis Test", len(families), *self.cfh_test))

    def _r_squared(self) -> dict[str, float]:
        return super()._r_squared() | {"Spatial Pseudo R-squared": self.pr2_e}

    def _gather_report(self, vm: bool, latex: bool) -> Report:
        report = replace(super()._gather_report(vm, latex), spatial_tests=self._tests)
        if self._impacts is None or self._impacts.table.empty:
            return report
        design, settings = self._recipe.problem.design, self._recipe.settings
        table = self._impacts.table
        heading, table = shown_intervals(
            table.assign(median=table["mean"]) if settings.kind == "ML" else table, settings
        )
        name = scale_name(self._recipe.problem)
        scale = "" if name is None else f" ON THE {name.upper()}"
        heading = (
            f"SPATIAL {'DURBIN' if design.lags.orders else 'LAG'} MODEL IMPACTS{scale}, {heading}"
        )
        notes = [*impact_notes(design, self._kinds), *report.notes]
        return replace(report, impacts=(heading, table), notes=notes)

    def plot_impacts(self, variables: Sequence[str] | None = None, *, ax: Any = None) -> Array:
        """Plot each covariate's direct, indirect and total impact, with their intervals.

        Parameters
        ----------
        variables : list of str, optional
            Which covariates to show; all by default.
        ax : matplotlib axes, optional
            One for each covariate, since their units differ; a new figure by default.

        Returns
        -------
        numpy.ndarray
            The axes.
        """
        if self._impacts is None:
            raise ValueError('The model has no impacts. Fit it with spat_impacts="full".')
        table, settings = self._impacts.table, self._recipe.settings
        if table.empty:
            raise ValueError("The model has no covariates, and so no impacts to plot.")
        names = check_names(variables, table.index.unique("variable").tolist())
        point = "mean" if settings.kind == "ML" else "median"
        return impact_intervals(
            table, names, point, process_name(self._recipe.problem), settings.level, ax
        )


def _common_factor_test(betas: Array, vm: Array, pairs: Array) -> tuple[float, float]:
    """Return Wald's test that each lag's coefficient is -rho times its covariate's."""
    (own, lag), rho, rows = pairs.T, betas[-1], np.arange(len(pairs))
    excess, slopes = betas[lag] + rho * betas[own], np.zeros((len(pairs), len(betas)))
    slopes[rows, own], slopes[rows, lag], slopes[:, -1] = rho, 1, betas[own]
    sds = np.sqrt(np.vecdot(slopes @ vm, slopes))
    slopes, excess = slopes / sds[:, None], excess / sds
    statistic = float(excess @ np.linalg.solve(slopes @ vm @ slopes.T, excess))
    return statistic, float(chdtrc(len(pairs), statistic))
