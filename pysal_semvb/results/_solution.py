"""A fit in the users' units and row order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import Array
from ..checks._residual_checks import Spread, check_residuals, standardised_residuals
from ..engine._completer import NodeCompleter
from ..inputs._map import UNIT
from ..inputs._problem import Problem
from ..likelihoods._expectations import chances_above, moments_for_users
from ..likelihoods._tables import Marginals, Mixtures, Piece
from ..linalg._threads import own_threads, single_threaded_blas
from ..methods._settings import Settings
from ..model._model import Model
from ..parameters._parameters import Parameters
from ..record._fit import Fit, Imputation, Summary
from ._probabilities import with_posterior_tails, z_table

COLUMNS = ["mean", "sd", "lower", "median", "upper"]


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
    """A finished fit with the model that it was made on, which is too large to keep for long.

    Any learned curve is at its estimates there. The model has a panel's absent cells too, after the
    `problem`'s rows, and the results leave them out.
    """

    problem: Problem
    settings: Settings
    model: Model
    fit: Fit

    @cached_property
    def estimates(self) -> Estimates:
        """Posterior means or, under ML, the maximum with its delta-method covariance."""
        table, covariance = self.summarise(parameters := self.model.parameters)
        tests, far_from_normal = z_table(table), list[str]()
        if self.settings.is_bayesian:
            tests, far_from_normal = with_posterior_tails(tests, self.fit.posterior, parameters)
        return Estimates(table["mean"].to_numpy(), covariance, table, tests, far_from_normal)

    def summarise(self, parameters: Parameters) -> tuple[pd.DataFrame, Array]:
        """Return the table of the parameters under this map, and their covariance."""
        posterior, level = self.fit.posterior, self.settings.level
        mixture = posterior.mixture(parameters.layout)
        if self.settings.is_bayesian:
            mean, covariance = mixture.moments(parameters)
        else:
            theta, spread = self.fit.maximum or mixture.moments()
            parameters = parameters.tangent(theta)
            jacobian = parameters.jacobian(theta)
            mean, covariance = parameters.natural(theta), jacobian @ spread @ jacobian.T
        levels = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
        quantiles = parameters.link(posterior.quantiles(parameters, levels))
        values = np.column_stack([mean, np.sqrt(np.diag(covariance)), quantiles.T])
        return pd.DataFrame(values, list(parameters.layout.names), COLUMNS), covariance

    def imputed(self) -> pd.DataFrame:
        """Return every unit's value: observed, or imputed with an interval."""
        problem, model, imputation = self.problem, self.model, self.fit.imputation
        *values, spread = self._describe(imputation.counts or imputation)[:, self._gaps]
        mean, lower, upper = self.with_gaps(np.array(values))
        sd = np.zeros(len(model.order))
        sd[model.missing_rows] = spread
        sd = sd[self._rows]
        sd[problem.design.omitted], sd[np.isnan(mean)] = 0, np.nan
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        missing = np.isnan(problem.response)
        return pd.DataFrame({**columns, "missing": missing}, index=problem.index.copy())

    def mean_of_withheld(self) -> float:
        """Return the mean of the gaps that were not censored."""
        problem = self.problem
        rows = problem.missing & problem.recordable & ~problem.bounded
        return float(self.imputed()["mean"][rows].mean())

    def _describe(self, summary: Imputation | Summary) -> Array:
        if self.model.counts is not None:  # Counts and rates are in the users' units already.
            assert summary.ends is not None
            return np.vstack([summary.mean, summary.ends, np.sqrt(summary.variance)])
        with own_threads(self.settings.n_threads):
            return describe(self.model, summary, self.settings.level)

    @property
    def _rows(self) -> slice:
        """The caller's rows, among all the cells."""
        return slice(len(self.problem.y))

    def padded(self, values: Array, filler: float = np.nan) -> Array:
        """Return a value for each of the caller's rows, followed by one for any absent cells."""
        return np.pad(values, (0, len(self.model.order) - len(values)), constant_values=filler)

    @property
    def _gaps(self) -> slice:
        """The real gaps, among the units whose y is unknown."""
        return slice(len(self.model.missing_rows))

    def _within_bounds(self, gaps: Array) -> Array:
        """Return values of the gaps, which rounding must not carry past a bound."""
        rows = self.model.missing_rows
        gaps = np.clip(gaps, *(side[rows] for side in self._limits))
        gaps[..., ~self.problem.whole.recordable[rows]] = np.nan
        return gaps

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        return self.problem.whole.limits

    def with_gaps(self, gaps: Array) -> Array:
        """Return all the responses, for each row of the gaps' values in the users' units."""
        problem, filled = self.problem.whole, np.tile(self.problem.whole.y, (len(gaps), 1))
        filled[:, self.model.missing_rows] = self._within_bounds(gaps)
        filled[:, problem.design.omitted] = problem.set_aside
        return filled[:, self._rows]

    def on_process_scale(self) -> Array:
        """Return what W multiplies, for every cell: its response or mean, less any unit effect.

        At an omitted row that is the residual.
        """
        model, imputation, problem = self.model, self.fit.imputation, self.problem.whole
        values = problem.y.copy() if model.curve is None else model.curve(problem.y)
        if model.counts is not None:
            values[model.order] = model.to_response(imputation.mean)
        else:
            gaps = (imputation.smoothed or imputation).mean[self._gaps]
            values[model.missing_rows] = model.to_response(gaps)
        if (effects := imputation.effects) is not None and problem.panel is not None:
            own = np.array([effects.mean, model.scale * effects.working])[:, problem.panel.unit]
            values -= np.where(problem.design.omitted, own[1], own[0])
        return values[:, None]

    def unit_effects(self) -> pd.DataFrame | None:
        """Return a panel's, with NaN for a unit that is never observed."""
        effects, cells = self.fit.imputation.effects, self.problem.panel
        if effects is None or cells is None:
            return None
        values = np.where(
            self.problem.known_units, [effects.mean, effects.sd, *effects.ends], np.nan
        )
        index = cells.labels.rename(None if cells.names[0] == UNIT else cells.names[0])
        return pd.DataFrame(values.T, index, ["mean", "sd", "lower", "upper"])

    def expected(self, values: Array) -> Array:
        """Return the responses that a column of the process's values, and any effects, give."""
        values, effects = values[self._rows], self.unit_effects()
        if effects is not None and self.problem.panel is not None:
            values = values + effects[["mean"]].to_numpy()[self.problem.panel.unit]
        return self.problem.exposure[:, None] * self.model.expected(values)

    @property
    def _smoothed(self) -> Imputation | Summary | None:
        imputation = self.fit.imputation
        return imputation.smoothed or (imputation if self.model.indirect else None)

    def smoothed(self) -> pd.DataFrame | None:
        """Return every unit's rate, true value, or value without a nugget, if it has any."""
        if self._smoothed is None:
            return None
        *values, spread = self._describe(self._smoothed)
        mean, lower, upper = self.all_units(np.array(values))
        sd = np.where(self._exact, 0, spread[self._places])
        columns = {"mean": mean, "sd": np.where(np.isnan(mean), np.nan, sd)}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, self.problem.index.copy())

    @cached_property
    def _places(self) -> Array:
        """Where each of the caller's rows is in the model."""
        return self.model.order.argsort()[self._rows]

    @property
    def _exact(self) -> Array:
        """Which estimates have no sampling error, and so are their own true values."""
        return ~self.problem.missing & (self.problem.se is not None and self.problem.se == 0)

    def all_units(self, values: Array) -> Array:
        """Return rows of smoothed values in the caller's order, with NaN where there is none."""
        problem, values = self.problem, values[:, self._places]
        values[:, self._exact] = problem.y[self._exact]
        values[:, problem.design.omitted | problem.lacks_effect] = np.nan
        if problem.se is not None:
            values[:, ~problem.recordable] = np.nan
            values = np.clip(values, *(side[self._rows] for side in self._limits))
        return values

    def residual_checks(self) -> tuple[pd.DataFrame, dict[str | None, Spread]]:
        """Return each check's statistic and p-value, and the spreads. None is the fitted value."""
        names = self.problem.covariate_names
        covariates = self.problem.whole.design.unsplit[self.model.order, 1 : 1 + len(names)]
        with single_threaded_blas():
            checks, spreads = check_residuals(self.model, self.fit, np.nan_to_num(covariates))
        table = pd.DataFrame.from_dict(checks, orient="index", columns=["statistic", "prob"])
        return table, {None if key < 0 else names[key]: each for key, each in spreads.items()}

    def residuals(self) -> Array:
        """Return each unit's standardised residual, and NaN for a gap."""
        with single_threaded_blas():
            residuals = standardised_residuals(self.model, self.fit)[self._places]
        return np.where(self.problem.informative, residuals, np.nan)

    def quantiles_of_gaps(self, levels: Array) -> Array:
        """Return their (levels, gaps) quantiles."""
        imputation, completer = self.fit.imputation, self.fit.imputation.completer
        if imputation.ends is None or not isinstance(completer, NodeCompleter):
            working = normal_quantiles(imputation, levels)
        else:
            with own_threads(self.settings.n_threads):
                working = completer.quantiles(self.model, levels)
        return self._within_bounds(self.model.to_users(working[:, self._gaps]))

    def chances_above(self, thresholds: Array, *, smooth: bool) -> Array:
        """Return each gap's probability of passing its threshold, or each smoothed value's."""
        model, imputation = self.model, self.fit.imputation
        summary = self._smoothed if smooth else imputation
        own = self.padded(thresholds, 0)[model.order]
        assert summary is not None
        with own_threads(self.settings.n_threads):
            if summary.ends is None or not isinstance(imputation.completer, NodeCompleter):
                found = chances_above(_normal_mixtures(model, summary), own[: len(summary.mean)])
            else:
                found = imputation.completer.chances_above(model, own, smooth=smooth)
        return np.pad(found.clip(0, 1), (0, len(own) - len(found)))[self._places]

    def forecast_counts(self, levels: Array, published: Array) -> Marginals:
        """Return the gaps' counts, with quantiles for those that are known to be `published`."""
        completer, bounds = self.fit.imputation.completer, self.problem.bounds
        assert isinstance(completer, NodeCompleter)
        with own_threads(self.settings.n_threads):
            wanted = self.padded(published, False)[self.model.order]
            skipped = bounds.hidden if bounds else None
            return completer.forecast_counts(self.model, levels, wanted, skipped)


def normal_quantiles(summary: Imputation | Summary, levels: Array) -> Array:
    """Return the (levels, units) quantiles of normal distributions with these moments."""
    return summary.mean + np.outer(ndtri(levels), np.sqrt(np.maximum(summary.variance, 0)))


def _normal_mixtures(model: Model, summary: Imputation | Summary) -> Mixtures:
    weights, moments = summary.normals or (np.ones(1), [(summary.mean, summary.variance)])
    return Mixtures(
        model, [Piece.normal(mean, variance, model.curve) for mean, variance in moments], weights
    )


def describe(model: Model, summary: Imputation | Summary, level: float) -> Array:
    """Return rows of means, lower ends, upper ends and sds, in the users' units."""
    ends, moments = summary.ends, summary.natural
    if ends is None:
        ends = normal_quantiles(summary, np.array([1 - level, 1 + level]) / 2)
    if moments is None:
        moments = moments_for_users(_normal_mixtures(model, summary))
    if moments is None:
        mean = model.to_response(summary.mean)
        sd = model.scale * np.sqrt(np.maximum(summary.variance, 0))
    else:
        mean, sd = moments[0], np.sqrt(moments[1])
    return np.vstack([mean, model.to_users(ends), sd])


def check_smoothing(problem: Problem) -> None:
    """Raise unless the model has values apart from the responses."""
    if problem.nugget is None and not problem.is_indirect:
        raise ValueError(
            "This model takes the responses as exact, so there is no noise to remove. Fit with "
            "nugget=True, se or family."
        )
