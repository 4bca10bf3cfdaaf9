"""A fit in the users' units and row order."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import Array
from ..inference._fit import Fit, Imputation, Summary
from ..inference._residual_checks import check_residuals, standardised_residuals
from ..inference.engine._completer import NodeCompleter
from ..inference.engine._marginals import Marginals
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
        problem, model, imputation = self.problem, self.model, self.fit.imputation
        *values, spread = self._summarise(imputation.counts or imputation)[:, self._gaps]
        mean, lower, upper = self._filled(self._to_response(np.array(values)))
        sd = np.zeros(len(mean))
        sd[model.missing_rows] = model.scale * spread
        sd[problem.design.omitted], sd[np.isnan(mean)] = 0, np.nan
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        missing = np.isnan(problem.response)
        return pd.DataFrame({**columns, "missing": missing}, index=problem.index.copy())

    @property
    def _gaps(self) -> slice:
        """The real gaps, among the units whose y is unknown."""
        return slice(len(self.model.missing_rows))

    def _filled(self, gaps: Array) -> Array:
        """Return all the responses for each row of values of the gaps."""
        problem, filled = self.problem, np.tile(self.problem.y, (len(gaps), 1))
        filled[:, self.model.missing_rows] = gaps
        filled[:, problem.design.omitted] = problem.set_aside
        return filled

    def on_process_scale(self) -> Array:
        """Return what W multiplies: each response or its mean, or an omitted row's residual."""
        model, imputation, values = self.model, self.fit.imputation, self.problem.y.copy()
        if model.counts is not None:
            values[model.order] = model.to_response(imputation.mean)
        else:
            gaps = (imputation.smoothed or imputation).mean[self._gaps]
            values[model.missing_rows] = model.to_response(gaps)
        return values[:, None]

    def expected(self, values: Array) -> Array:
        """Return the responses that a column of the process's values stand for."""
        if self.model.counts is None or self.problem.counts is None:
            return values
        return self.problem.counts.exposure[:, None] * self.model.counts.rates(values)

    def smoothed(self) -> pd.DataFrame | None:
        """Return every unit's rate, true value, or value without a nugget, if it has any."""
        model, imputation = self.model, self.fit.imputation
        summary = imputation.smoothed or (imputation if model.indirect else None)
        if summary is None:
            return None
        *values, spread = self._summarise(summary)
        to_users = np.asarray if model.counts else model.to_response
        mean, lower, upper = self._all_units(to_users(np.array(values)))
        sd = np.where(self._exact, 0, model.scale * spread[model.order.argsort()])
        columns = {"mean": mean, "sd": np.where(np.isnan(mean), np.nan, sd)}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, self.problem.index.copy())

    @property
    def _exact(self) -> Array:
        """Which estimates have no sampling error, and so are their own true values."""
        return ~self.problem.missing & (self.problem.se is not None and self.problem.se == 0)

    def _all_units(self, values: Array) -> Array:
        """Return rows of smoothed values in the caller's order, with NaN where there is none."""
        problem, values = self.problem, values[:, self.model.order.argsort()]
        values[:, self._exact] = problem.y[self._exact]
        values[:, problem.design.omitted] = np.nan
        if problem.se is not None:
            values[:, ~problem.recordable] = np.nan
            values = np.clip(values, *problem.limits)
        return values

    def draw_smoothed(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        """Return joint draws of the `smoothed` values, one to a column."""
        model, completer = self.model, self.fit.imputation.completer
        assert isinstance(completer, NodeCompleter)
        with own_threads(self.settings.n_threads):
            part = attrgetter("y" if model.indirect else "z")
            values = model.to_response(completer.draw_part(model, size, rng, part))
        values = values if model.counts is None else model.counts.rates(values)
        return pd.DataFrame(self._all_units(values).T, self.problem.index.copy())

    def residual_checks(self) -> pd.DataFrame:
        """Return a row for each check, with its statistic and p-value."""
        with single_threaded_blas():
            checks = check_residuals(self.model, self.fit)
        return pd.DataFrame.from_dict(checks, orient="index", columns=["statistic", "prob"])

    def residuals(self) -> Array:
        """Return each unit's standardised residual, and NaN for a gap."""
        with single_threaded_blas():
            residuals = standardised_residuals(self.model, self.fit)[self.model.order.argsort()]
        return np.where(self.problem.informative, residuals, np.nan)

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
            return self._to_response(completer.quantiles(self.model, levels)[:, self._gaps])

    def forecast_counts(self, levels: Array, published: Array) -> Marginals:
        """Return the gaps' counts, with quantiles for those that are known to be `published`."""
        completer, bounds = self.fit.imputation.completer, self.problem.bounds
        assert isinstance(completer, NodeCompleter)
        with own_threads(self.settings.n_threads):
            wanted, skipped = published[self.model.order], bounds.hidden if bounds else None
            return completer.forecast_counts(self.model, levels, wanted, skipped)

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
        values = self.model.to_response(working) if self.model.counts is None else working
        values = np.clip(values, lower, upper)
        values[..., ~self.problem.recordable[self.model.missing_rows]] = np.nan
        return values

    def completed(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        """Return the response with its gaps filled by joint draws, one to a column."""
        return pd.DataFrame(
            self._filled(self.draw_gaps(size, rng)).T, index=self.problem.index.copy()
        )


def check_smoothing(problem: Problem) -> None:
    """Raise unless the model has values apart from the responses."""
    if problem.nugget is None and not problem.is_indirect:
        raise ValueError(
            "This model takes the responses as exact, so there is no noise to remove. Fit with "
            "nugget=True, se or family."
        )
