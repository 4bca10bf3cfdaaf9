"""What the lag models add to a fitted model: spreg's attributes for `ML_Lag`."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..report._report import Report
from ..report._wording import common_factor_notes, lag_legend
from ..results._solution import Solution
from ..results._wald_tests import common_factor_test
from ..terms._process_kind import LAG
from ._base import FittedModel


class LagModel(FittedModel):
    """Private base of the lag models."""

    _process, _with_lags = LAG, " WITH SLX - SPATIAL DURBIN MODEL"

    def _construct(self, kind: str, given: Mapping[str, Any]) -> None:
        self._spat_diag = bool(given["spat_diag"])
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
        linear += solution.random_part()
        lagged = whole.weights.matrix @ solution.on_process_scale()
        reduced = np.empty(linear.shape)
        process, order = model.process, model.rows.order
        reduced[order] = process.solve(self.rho * process.radius, linear[order].T).T
        self.predy, self.predy_e = map(solution.expected, (linear + self.rho * lagged, reduced))
        self.u, self.e_pred = self.y - self.predy, self.y - self.predy_e
        self.pr2_e = self._squared_correlation(self.predy_e)

        self.sp_multipliers = None if self._impacts is None else dict(self._impacts.multipliers)
        test = common_factor_test(whole.design, self.betas[:, 0], self.vm)
        self._tests = [test] if test and self._spat_diag else []
        if test and self._spat_diag:
            self.cfh_test = test.statistic, test.prob

    def _r_squared(self) -> dict[str, float]:
        return super()._r_squared() | {"Spatial Pseudo R-squared": self.pr2_e}

    def _gather_report(self, vm: bool) -> Report:
        report, problem = super()._gather_report(vm), self._recipe.problem
        return replace(
            report,
            spatial_tests=self._tests,
            notes=[*report.notes, *(common_factor_notes(problem) if self._tests else [])],
            legend=[*lag_legend(problem, self._recipe.settings), *report.legend],
        )
