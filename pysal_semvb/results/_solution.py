"""A fit in the users' units and row order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._types import Array
from ..checks._outliers import Outliers
from ..checks._residual_checks import check_residuals, standardised_residuals
from ..checks._spreads import Spread
from ..inputs._problem import Problem
from ..likelihoods._marginals import RowSummary
from ..linalg._threads import own_threads
from ..methods._settings import Settings
from ..model._model import Model
from ..parameters._maps import Parameters
from ..record._fit import Fit
from ..terms._effects import PeriodEffects, UnitEffects
from ..terms._term import Term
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
        problem, model = self.problem, self.model
        *values, spread = self._describe(self.fit.imputation.imputed)[:, : model.n_gaps]
        mean, lower, upper = self.with_gaps(np.array(values))
        sd = np.zeros(model.n)
        sd[model.missing_rows] = spread
        sd = sd[self._rows]
        sd[problem.design.omitted], sd[np.isnan(lower)] = 0, np.nan
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        missing = np.isnan(problem.response)
        return pd.DataFrame({**columns, "missing": missing}, index=problem.index.copy())

    def mean_of_withheld(self) -> float:
        """Return the mean of the gaps that were not censored."""
        problem = self.problem
        rows = problem.missing & problem.recordable & ~problem.bounded
        return float(self.imputed()["mean"][rows].mean(skipna=False))

    def _describe(self, summary: RowSummary) -> Array:
        with own_threads(self.settings.n_threads):
            return summary.in_users_units(self.model.scale, self.settings.level)

    @property
    def _rows(self) -> slice:
        """The caller's rows, among all the cells."""
        return slice(len(self.problem.y))

    def padded(self, values: Array, filler: float = np.nan) -> Array:
        """Return a value for each of the caller's rows, followed by one for any absent cells."""
        return np.pad(values, (0, self.model.n - len(values)), constant_values=filler)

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
        """Return every cell's response or mean, less any effects that are added to y.

        At an omitted row that is the residual.
        """
        model, imputation = self.model, self.fit.imputation
        working = model.complete(
            (imputation.smoothed or imputation.imputed).mean[: model.n_unknown]
        )
        for likelihood in model.likelihoods:
            likelihood.record(working)
        values = model.scale.to_response(working)
        omitted = self.problem.whole.design.omitted[model.rows.order]
        for term in self._other_terms(added_to_y=True):
            own = imputation.terms[term.name]
            seen = term.design @ np.column_stack([own.mean, model.scale.sd * own.working])
            values -= np.where(omitted, seen[:, 1], seen[:, 0])
        return values[model.rows.order.argsort(), None]

    def random_part(self) -> Array:
        """Return the sum of the random terms' means, as a column with a row for every cell."""
        values = np.zeros(self.model.n)
        for term in self._other_terms(added_to_y=False):
            values += term.design @ self.fit.imputation.terms[term.name].mean
        return values[self.model.rows.order.argsort(), None]

    def _other_terms(self, *, added_to_y: bool) -> list[Term]:
        return [each for each in self.model.terms[1:] if each.is_added_to_y == added_to_y]

    def term_values(self) -> dict[str, pd.DataFrame]:
        """Return those of each term beside the process, with NaN where nothing tells of one."""
        tables = {}
        for term in self.model.terms[1:]:
            own, (index, places) = (
                self.fit.imputation.terms[term.name],
                self.problem.levels_of(term.name),
            )
            values = np.where(term.base, 0, [own.mean, own.sd, *own.ends])
            values = np.where(term.identified, values, np.nan)[:, places]
            tables[term.name] = pd.DataFrame(values.T, index, ["mean", "sd", "lower", "upper"])
        return tables

    def effects(self) -> tuple[pd.DataFrame | None, pd.DataFrame | None, dict[str, pd.DataFrame]]:
        """Return the values of any unit effects, of any period effects, and of the random terms."""
        tables = self.term_values()
        units, periods = (tables.pop(each.NAME, None) for each in (UnitEffects, PeriodEffects))
        for term in (each for each in self.problem.random if each.is_unit_effects):
            units = tables[term.name].copy()
        return units, periods, tables

    def expected(self, values: Array) -> Array:
        """Return the responses that a column of values gives, with any effects added to y."""
        values = values[self._rows]
        for term in self._other_terms(added_to_y=True):
            means = np.where(term.identified, self.fit.imputation.terms[term.name].mean, np.nan)
            values = values + means[term.seen[self._places], None]
        return self.problem.exposure[:, None] * self.model.scale.expected(values)

    def smoothed(self) -> pd.DataFrame | None:
        """Return every unit's rate, true value, or value without a nugget, if it has any."""
        if (summary := self.fit.imputation.smoothed) is None:
            return None
        *values, spread = self._describe(summary)
        mean, lower, upper = self.all_units(np.array(values))
        sd = np.where(np.equal(*self._smoothed_limits), 0, spread[self._places])
        columns = {"mean": mean, "sd": np.where(np.isnan(mean), np.nan, sd)}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, self.problem.index.copy())

    @cached_property
    def _places(self) -> Array:
        """Where each of the caller's rows is in the model."""
        return self.model.rows.order.argsort()[self._rows]

    @cached_property
    def _smoothed_limits(self) -> Array:
        return self.problem.smoothed_limits

    def all_units(self, values: Array) -> Array:
        """Return rows of smoothed values in the caller's order, with NaN where there is none."""
        return np.asarray(np.clip(values[:, self._places], *self._smoothed_limits))

    def residual_checks(self) -> tuple[pd.DataFrame, dict[str | None, Spread], Outliers]:
        """Return each check's statistic and p-value, the spreads, and any outliers among the data.

        The spread of None is by the fitted value. A gross failure joins the fit's warnings.
        """
        names, order = self.problem.covariate_names, self.model.rows.order
        covariates = np.nan_to_num(self.problem.whole.design.unsplit[order, 1 : 1 + len(names)])
        with own_threads(self.settings.n_threads):
            found = check_residuals(self.model, self.fit, covariates)
        checks, spreads, (rows, sizes, explain), doubts = found
        self.fit.warnings += doubts
        table = pd.DataFrame.from_dict(checks, orient="index", columns=["statistic", "prob"])
        seen = ~self.problem.whole.missing[order[rows]]
        outliers = Outliers(order[rows][seen], sizes[seen], explain and bool(seen.all()))
        return (
            table,
            {None if key < 0 else names[key]: each for key, each in spreads.items()},
            outliers,
        )

    def residuals(self) -> Array:
        """Return each unit's standardised residual, and NaN for a gap."""
        with own_threads(self.settings.n_threads):
            residuals = standardised_residuals(self.model, self.fit)[self._places]
        return np.where(self.problem.informative, residuals, np.nan)

    def quantiles_of_gaps(self, levels: Array) -> Array:
        """Return their (levels, gaps) quantiles."""
        with own_threads(self.settings.n_threads):
            found = self.fit.imputation.marginals_in(self.model).quantiles(levels)
        return self._within_bounds(found[:, : self.model.n_gaps])

    def chances_above(self, thresholds: Array, *, smooth: bool) -> Array:
        """Return each gap's probability of passing its threshold, or each smoothed value's."""
        own = self.padded(thresholds, 0)[self.model.rows.order]
        with own_threads(self.settings.n_threads):
            found = self.fit.imputation.marginals_in(self.model).chances_above(own, smooth=smooth)
        return np.pad(found.clip(0, 1), (0, len(own) - len(found)))[self._places]


def check_smoothing(fit: Fit) -> None:
    """Raise unless the model has values apart from the responses."""
    if fit.imputation.smoothed is None:
        raise ValueError(
            "This model takes the responses as exact, so there is no noise to remove. Fit with "
            "nugget=True, se or family."
        )
