"""What a fitted model keeps, from which all of its methods and analyses start."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._types import Seed
from ..inputs.formulas._kept import KeptFormula
from ..linalg._threads import single_threaded_blas
from ..parameters._layout import Layout
from ..parameters._maps import Parameters
from ..record._fit import Fit
from ._impacts import Impacts
from ._recipe import Recipe
from ._solution import Estimates, Solution


class FitState:
    """Private base of every group of methods. `FittedModel` sets these when it fits."""

    _recipe: Recipe
    _fit: Fit
    _parameters: Parameters
    _estimates: Estimates
    _impacts: Impacts | None
    _pr2: float
    _refit_seed: int
    _formula: KeptFormula | None = None

    def _solution(self) -> Solution:
        """Return the fit with its model, which is built again."""
        recipe = self._recipe
        with single_threaded_blas():
            model = recipe.model().at(self._fit.path[-1])
        return Solution(recipe.problem, recipe.settings, model, self._fit)

    def _generator(self, seed: Seed) -> np.random.Generator:
        """Return a generator that by default the fit seeded, so that repeated calls agree."""
        return np.random.default_rng(self._refit_seed if seed is None else seed)


class Findings(NamedTuple):
    """A fitted model's results, whatever has been done to its attributes."""

    recipe: Recipe
    fit: Fit
    layout: Layout
    estimates: Estimates
    impacts: Impacts | None
    r_squared: float


def findings_of(model: Any) -> Findings:
    """Return what an analysis may read of a model."""
    if not isinstance(model, FitState):
        raise TypeError(
            "model must be a fitted model of this package, such as a VB_Error_MAR or a VB_Lag_MAR, "
            f"not {type(model).__name__}."
        )
    layout = model._parameters.layout
    return Findings(model._recipe, model._fit, layout, model._estimates, model._impacts, model._pr2)


def findings_of_each(models: Any) -> dict[Any, Findings]:
    """Return those of several models, by their names."""
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            'models must be a dict of fitted models, such as {"plain": a, "nugget": b}.'
        )
    return {name: findings_of(model) for name, model in models.items()}


def refitting(model: Any, seed: Seed) -> tuple[Recipe, np.random.Generator]:
    """Return a fitted model's recipe, and a generator that by default its fit seeded."""
    return findings_of(model).recipe, model._generator(seed)


def solution_of(model: FitState) -> Solution:
    """Return a fitted model's fit, with the model that it was made on."""
    return model._solution()
