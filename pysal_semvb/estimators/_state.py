"""What a fitted model keeps, from which all of its methods start."""

import numpy as np

from .._types import Seed
from ..inference._fit import Fit
from ..inputs.formulas._kept import KeptFormula
from ..linalg._threads import single_threaded_blas
from ..model._parameters import Parameters
from ._recipe import Recipe
from ._results import Estimates, Solution


class FitState:
    """Private base of every group of methods. `FittedModel` sets these when it fits."""

    _recipe: Recipe
    _fit: Fit
    _parameters: Parameters
    _estimates: Estimates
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
