"""The one way to fit a model, and to fit it again with a change."""

from dataclasses import dataclass, replace

import numpy as np

from .._progress import progress_bar
from .._types import Array
from ..checks._crowding import check_crowding
from ..checks._fit_checks import (
    check_boundary,
    check_bounds,
    check_islands,
    check_persistence,
    check_sampling_errors,
    check_settled,
)
from ..checks._selection_checks import check_selection
from ..engine._evidence import log_likelihood_at
from ..engine._fit import impute_under
from ..engine._latent import LatentModel
from ..engine._other_posteriors import centred_on
from ..inputs._combinations import check_method, check_priors
from ..inputs._priors import Priors
from ..inputs._problem import Problem
from ..inputs.assembly._model import build_model
from ..inputs.columns._estimability import check_estimable
from ..inputs.columns._size_limits import check_fit_memory
from ..inputs.options._selection import with_mechanism, with_selection_term
from ..linalg._threads import own_threads
from ..methods._settings import METHODS, Settings
from ..model._model import Model
from ..parameters._maps import Parameters
from ..record._fit import Fit, Run, Tuning
from ._prediction import carry
from ._solution import Solution

# A prior sd that holds the spatial parameter at zero for every purpose.
NO_DEPENDENCE = 1e-3


@dataclass(frozen=True)
class Recipe:
    """Checked data and settings: all that a fit depends on but chance.

    One that `is_baseline` is only there to be beaten, so its selection model is not checked.
    """

    problem: Problem
    settings: Settings
    is_baseline: bool = False

    def __post_init__(self) -> None:
        check_fit_memory(self.problem)
        settings, kind = self.settings, self.settings.kind if self.settings.is_bayesian else "MAR"
        check_method(self.problem, settings.method, kind, METHODS[kind])
        check_priors(self.problem, settings.priors)

    def model(self) -> Model:
        """Return the problem on the working scale, with factors of its own."""
        return build_model(self.problem, self.settings.priors)

    def solve(self, rng: np.random.Generator, progress: bool | None = False) -> Solution:
        """Fit and check. Warnings are left in the fit, for the caller to raise."""
        settings = self.settings
        with (
            own_threads(settings.n_threads),
            progress_bar(progress, f"Fitting ({settings.method})") as tick,
        ):
            model = self.model()
            run = Run(settings.tuning, settings.epsilon, settings.level, rng, tick)
            fit = settings.algorithm(model, run)
            if np.isnan(fit.log_likelihood):
                theta = fit.posterior.mixture(model.layout).at_means(model.layout)
                fit.log_likelihood = log_likelihood_at(LatentModel(model), theta)
            model = model.at(fit.path[-1])
            check_settled(model, fit)
            check_boundary(model, fit)
            check_islands(model, fit)
            check_persistence(model, fit)
            if not self.is_baseline:
                check_selection(self.problem, model, fit)
            check_bounds(model, fit)
            check_sampling_errors(model, fit, run.level)
            check_crowding(model, fit, maximised=not settings.is_bayesian)
        return Solution(self.problem, settings, model, fit)

    def solve_from(
        self, fit: Fit, parameters: Parameters, radius: float, rng: np.random.Generator
    ) -> Solution:
        """Impute under a fit to fewer units, whose theta and weights had this map and radius."""
        settings = self.settings
        with own_threads(settings.n_threads):
            model = self.model()
            carried = carry(fit.posterior, parameters, radius, model)
            posterior = carried if model.has_closed_form else carried.with_nodes()
            run = Run(Tuning(), settings.epsilon, settings.level, rng, lambda: None)
            imputation = impute_under(model, posterior, run)
            path = carried.place(fit.path[-1:])
            if not settings.is_bayesian:
                imputation = centred_on(path[0], model, imputation)
        extended = Fit(posterior, imputation, path)
        check_settled(model, extended)
        return Solution(self.problem, settings, model.at(path[0]), extended)

    def hiding(self, rows: Array) -> "Recipe":
        """Return the recipe without some observed responses, whose units still count as given.

        Counts leave their totals too, which would give them away.
        """
        problem = self.problem
        counts = problem.counts and problem.counts.without(rows, problem.y)
        problem = replace(problem, y=np.where(rows, np.nan, problem.y), counts=counts)
        check_estimable(problem)
        return replace(self, problem=problem)

    def without_dependence(self) -> "Recipe":
        """Return the recipe with its spatial parameters held at zero."""
        priors = replace(self.settings.priors, logit_lambda=(0.0, NO_DEPENDENCE))
        random = tuple(replace(each, spatial=False) for each in self.problem.random)
        problem = replace(self.problem, random=random)
        return Recipe(problem, replace(self.settings, priors=priors), is_baseline=True)

    def with_selection(self) -> "Recipe":
        """Return the recipe under MNAR: itself, or the default method with all of x selecting."""
        if self.problem.mechanism is not None:
            return self
        settings = replace(self.settings, kind="MNAR", method="hvb", tuning=Tuning())
        return Recipe(with_mechanism(self.problem), settings)

    def with_selection_term(self) -> "Recipe":
        """Return an MNAR recipe with a spatial term in the log-odds, by the default method."""
        if self.problem.selection_terms:
            return self
        return Recipe(with_selection_term(self.problem), self._by_default_method())

    def _by_default_method(self) -> Settings:
        settings = self.settings
        return (
            settings
            if settings.method == "hvb"
            else replace(settings, method="hvb", tuning=Tuning())
        )

    def at_random(self) -> "Recipe":
        """Return an MNAR recipe under MAR, by the default method."""
        settings = replace(self.settings, kind="MAR", method="hvb", tuning=Tuning())
        return Recipe(replace(self.problem, mechanism=None), settings)

    def robust(self, *, spatial: bool) -> "Recipe":
        """Return an MNAR recipe with a learned curve, default priors and nothing in x_miss."""
        problem = replace(self.problem, mechanism=None, transform="flexible")
        settings = replace(self._by_default_method(), priors=Priors())
        return Recipe(with_mechanism(problem, [], spatial=spatial), settings)

    def with_psi_y(self, value: float) -> "Recipe":
        """Return an MNAR recipe with the response's selection coefficient fixed."""
        assert self.problem.mechanism is not None
        mechanism = replace(self.problem.mechanism, psi_y=value)
        return replace(self, problem=replace(self.problem, mechanism=mechanism))
