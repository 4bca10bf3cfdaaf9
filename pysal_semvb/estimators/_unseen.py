"""What every fitted model says of responses that were not seen: joint draws, and predictions."""

from typing import Any

import numpy as np
import pandas as pd

from .._types import Seed
from .._warnings import IdentificationWarning, emit
from ..checks._plausibility import implausible, open_moments
from ..inputs._messages import check_count
from ..inputs.new_units._extension import NewUnits, with_new_units
from ..inputs.options._panel import Panel
from ..results._joint_draws import JointDraws
from ..results._recipe import Recipe
from ..results._solution import Solution, check_smoothing
from ..results._state import FitState


class Unseen(FitState):
    """Private base of `FittedModel`."""

    def impute(self, size: int, seed: Seed = None) -> pd.DataFrame:
        """Complete the response several times, for multiple imputation.

        Parameters
        ----------
        size : int
            Number of completed responses.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        pandas.DataFrame
            A row for each unit, on the input's index. Each column is one joint draw of the
            parameters and all missing values; observed rows hold their observations.
        """
        check_count("size", size)
        draws = JointDraws(self._solution(), paired=True).kept(size, np.random.default_rng(seed))[1]
        return pd.DataFrame(draws.T, self._recipe.problem.index.copy())

    def smooth(self, size: int, seed: Seed = None) -> pd.DataFrame:
        """Draw every unit's `smoothed` value several times: its rate, or its true value.

        Use the draws for whatever `aggregate` does not give, such as a ranking.

        Parameters
        ----------
        size : int
            Number of draws.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable. With one seed, they go with those of `impute`.

        Returns
        -------
        pandas.DataFrame
            A row for each unit, on the input's index. Each column is one joint draw.
        """
        check_count("size", size)
        check_smoothing(self._fit)
        draws = JointDraws(self._solution(), smooth=True).kept(size, np.random.default_rng(seed))[1]
        return pd.DataFrame(draws.T, self._recipe.problem.index.copy())

    def predict(
        self,
        x: Any,
        w: Any,
        *,
        regimes: Any = None,
        nugget: Any = None,
        nugget_x: Any = None,
        exposure: Any = None,
        panel: Panel | None = None,
        unit: Any = None,
        random: Any = None,
        align: str = "auto",
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Predict the response at new places, from the fitted posterior and with no refit.

        A prediction uses the unit's covariates and all that is known of the fitted responses. The
        new units take no part in a selection model.

        Parameters
        ----------
        x : array-like or None
            The covariates of the new units alone; for a formula, a frame of its raw columns. A
            frame's columns are matched by name, and others are ignored.
        w : libpysal W, WSP or Graph, or a matrix
            Weights for the fitted and the new units together, built as the fit's were. For a
            panel, the fit's own.
        regimes, nugget, exposure : array-like or str, optional
            The new units' regimes, relative variances and exposures, or the name of a column of
            `x`. A formula finds them by itself, if they were given in terms of its columns.
        nugget_x : array-like, str or list of str, optional
            The new units' values of the noise's covariates, or the names of those columns in `x`.
            It is not needed if the fit had them by name.
        panel : Panel, optional
            After a panel's fit, the new rows are absent cells or other periods of its units. This
            gives their units and times, unless `x` has the columns that the fit used.
        unit : array-like or str, optional
            After a fit with `unit`, the new rows may be of any unit of `w`, fitted or new. This
            gives their units, unless `x` has the column that the fit used.
        random : Random or list of Random, optional
            The fit's terms with the new rows' values, unless `x` has the columns that they used.
            A new group has one unknown value for all its rows, and an AR(1) is forecast.
        align : {"auto", "index", "position"}, default "auto"
            "auto" matches units to `w` by id where it can. Otherwise the fitted units come first,
            in the order of their rows, and then those of `x`.
        seed : int or numpy.random.Generator, optional
            Accepted, so that older programs run. A prediction draws nothing.

        Returns
        -------
        pandas.DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper`` of each new unit's response, on the index
            of `x`. Intervals include the parameters' uncertainty and any nugget. After a fit with
            ``missing_x="omit"``, a unit with a gap in x gets NaN. For counts they are counts, and
            with `se` true values.
        """
        given = NewUnits(x, w, regimes, nugget, exposure, align, panel, unit, random, nugget_x)
        table = self._extended(given)[1]
        emit(map(IdentificationWarning, open_moments({"the prediction": table})))
        return table

    def predict_draws(
        self,
        x: Any,
        w: Any,
        size: int,
        seed: Seed = None,
        *,
        regimes: Any = None,
        nugget: Any = None,
        nugget_x: Any = None,
        exposure: Any = None,
        panel: Panel | None = None,
        unit: Any = None,
        random: Any = None,
        align: str = "auto",
    ) -> pd.DataFrame:
        """Draw the response at new places several times, jointly.

        Parameters
        ----------
        x, w
            As for `predict`.
        size : int
            Number of draws.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        regimes, nugget, nugget_x, exposure, panel, unit, random, align
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each new unit, on the index of `x`. Each column is one joint draw of the
            parameters and of all those responses, in the units of y.
        """
        check_count("size", size)
        given = NewUnits(x, w, regimes, nugget, exposure, align, panel, unit, random, nugget_x)
        solution, table = self._extended(given)
        rng, new = np.random.default_rng(seed), slice(-len(table), None)
        return pd.DataFrame(JointDraws(solution).kept(size, rng, new)[1].T, table.index)

    def _extended(self, given: NewUnits) -> tuple[Solution, pd.DataFrame]:
        """Return the solution with some new units last, and their predictions."""
        recipe = self._recipe
        problem, index = with_new_units(recipe.problem, self._formula, given)
        emit(problem.warnings)
        solution = Recipe(problem, recipe.settings).solve_from(
            self._fit, self._parameters, recipe.problem.weights.radius, self._generator(None)
        )
        imputed, new = solution.imputed(), np.arange(len(problem.y)) >= len(recipe.problem.y)
        far_out = implausible(problem, solution.model, imputed, new, index)
        emit([*solution.fit.warnings, *far_out.warnings])
        return solution, imputed[new].drop(columns="missing").set_axis(index)
