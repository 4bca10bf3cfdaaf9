"""A fit in the users' units and row order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import Array
from ..inference._fit import Fit, Imputation, Summary
from ..inference._residual_checks import check_residuals, standardised_residuals
from ..inference.engine._completer import NodeCompleter
from ..inputs._problem import Problem
from ..linalg._threads import own_threads, single_threaded_blas
from ..model._model import Model
from ._methods import Settings
from ._probabilities import with_posterior_tails, z_table

COLUMNS = ["mean", "sd", "lower", "median", "upper"]
# They give an sd to 5%.
DRAWS_FOR_TOTAL = 200


@dataclass(frozen=True)
class Estimates:
    """Point estimates and their covariance, and a table with the intervals.

    `tests` has spreg's columns. For the parameters in `far_from_normal`, p is the posterior's.
    """

    mean: Array
    covariance: Array
    table: pd.DataFrame
    tests: pd.DataFrame
    far_from_normal: list[str]


@dataclass(frozen=True)
class Solution:
    """A finished fit with the model that it was made on, which is too large to keep for long."""

    problem: Problem
    settings: Settings
    model: Model
    fit: Fit

    def estimates(self) -> Estimates:
        """Return posterior means or, under ML, the maximum with its delta-method covariance."""
        parameters, posterior, level = (
            self.model.parameters,
            self.fit.posterior,
            self.settings.level,
        )
        mixture = posterior.mixture(parameters.layout)
        if self.settings.kind == "ML":
            theta, spread = self.fit.maximum or mixture.moments()
            parameters = parameters.tangent(theta)
            jacobian = parameters.jacobian(theta)
            mean, covariance = parameters.natural(theta), jacobian @ spread @ jacobian.T
        else:
            mean, covariance = mixture.moments(parameters)
        levels = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
        quantiles = parameters.link(posterior.quantiles(parameters, levels))
        table = pd.DataFrame(
            np.column_stack([mean, np.sqrt(np.diag(covariance)), quantiles.T]),
            index=list(parameters.layout.names),
            columns=COLUMNS,
        )
        if self.settings.kind == "ML":
            return Estimates(mean, covariance, table, z_table(table), [])
        return Estimates(
            mean, covariance, table, *with_posterior_tails(z_table(table), posterior, parameters)
        )

    def imputed(self) -> pd.DataFrame:
        """Return every unit's value: observed, or imputed with an interval."""
        problem, model = self.problem, self.model
        (*values, spread), omitted = self._summarise(self.fit.imputation), problem.design.omitted
        mean, lower, upper = self._filled(self._to_response(np.array(values)))
        sd = np.zeros(len(mean))
        sd[model.missing_rows] = model.scale * spread
        sd[omitted], sd[np.isnan(mean)] = 0, np.nan
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        missing = np.isnan(problem.response)
        return pd.DataFrame({**columns, "missing": missing}, index=problem.index.copy())

    def _filled(self, gaps: Array) -> Array:
        """Return all the responses for each row of values of the gaps."""
        problem, filled = self.problem, np.tile(self.problem.y, (len(gaps), 1))
        filled[:, self.model.missing_rows] = gaps
        filled[:, problem.design.omitted] = problem.set_aside
        return filled

    def as_neighbours(self) -> Array:
        """Return what W multiplies: each response or its mean, or an omitted row's residual."""
        values = self.problem.y.copy()
        imputation = self.fit.imputation.smoothed or self.fit.imputation
        gaps = imputation.mean[self.model.outcome.gaps.rows]
        values[self.model.missing_rows] = self.model.to_response(gaps)
        return values[:, None]

    def smoothed(self) -> pd.DataFrame | None:
        """Return every unit's value without the nugget's noise, if the model has any."""
        if self.fit.imputation.smoothed is None:
            return None
        model, rows = self.model, self.model.order.argsort()
        *values, spread = self._summarise(self.fit.imputation.smoothed)
        (mean, lower, upper), sd = model.to_response(np.array(values)), model.scale * spread
        columns = {"mean": mean[rows], "sd": sd[rows], "lower": lower[rows], "upper": upper[rows]}
        table = pd.DataFrame(columns, index=self.problem.index.copy())
        table.iloc[self.problem.design.omitted] = np.nan
        return table

    def residual_checks(self) -> pd.DataFrame:
        """Return a row for each check, with its statistic and p-value."""
        with single_threaded_blas():
            checks = check_residuals(self.model, self.fit)
        return pd.DataFrame.from_dict(checks, orient="index", columns=["statistic", "prob"])

    def residuals(self) -> Array:
        """Return each unit's standardised residual, and NaN for a gap."""
        residuals, model = np.full(len(self.problem.y), np.nan), self.model
        with single_threaded_blas():
            residuals[model.order[model.outcome.observed_rows]] = standardised_residuals(
                model, self.fit
            )
        return residuals

    def _summarise(self, imputation: Imputation | Summary) -> Array:
        """Return rows of means, lower ends, upper ends and sds, on the working scale."""
        spread, ends = np.sqrt(np.maximum(imputation.variance, 0)), imputation.ends
        if ends is None:
            reach = ndtri((1 + self.settings.level) / 2) * spread
            ends = imputation.mean + np.array([-reach, reach])
        return np.vstack([imputation.mean, ends, spread])

    def draw_gaps(self, size: int, rng: np.random.Generator) -> Array:
        """Return joint draws of the responses in `model.missing_rows`, one to a row."""
        if not len(self.model.missing_rows):
            return np.empty((size, 0))
        with own_threads(self.settings.n_threads):
            return self._to_response(self.fit.imputation.completer.draw(self.model, size, rng))

    def quantiles_of_gaps(self, levels: Array) -> Array | None:
        """Return their (levels, gaps) quantiles, or None where normal ones will do."""
        completer = self.fit.imputation.completer
        if self.model.gaps_integrate_out or not isinstance(completer, NodeCompleter):
            return None
        with own_threads(self.settings.n_threads):
            return self._to_response(completer.quantiles(self.model, levels))

    def sd_of_total(self, rng: np.random.Generator) -> float:
        """Return the sd of the responses' sum. Only a completer without nodes needs draws."""
        completer, model = self.fit.imputation.completer, self.model
        if not isinstance(completer, NodeCompleter):
            return float(np.nansum(self.draw_gaps(DRAWS_FOR_TOTAL, rng), axis=1).std(ddof=1))
        counted = self.problem.recordable[model.missing_rows].astype(float)
        with own_threads(self.settings.n_threads):
            return float(model.scale * np.sqrt(completer.variance_of_sum(model, counted)))

    def _to_response(self, working: Array) -> Array:
        """Return values in the users' units, which rounding must not carry past a bound."""
        lower, upper = (side[self.model.missing_rows] for side in self.problem.limits)
        values = np.clip(self.model.to_response(working), lower, upper)
        values[..., ~self.problem.recordable[self.model.missing_rows]] = np.nan
        return values

    def completed(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        """Return the response with its gaps filled by joint draws, one to a column."""
        return pd.DataFrame(
            self._filled(self.draw_gaps(size, rng)).T, index=self.problem.index.copy()
        )
