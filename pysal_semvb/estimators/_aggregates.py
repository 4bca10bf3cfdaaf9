"""What every fitted model says of groups of units, and of thresholds."""

from typing import Any

import numpy as np
import pandas as pd

from .._progress import progress_bar
from .._types import Array
from .._warnings import emit
from ..inputs._messages import Remarks
from ..inputs.formulas._formula import FormulaData
from ..inputs.options._groups import (
    Groups,
    absent_cells,
    doubts_about_values,
    read_groups,
    read_thresholds,
)
from ..inputs.options._per_unit import Units
from ..linalg._tally import Tally
from ..results._joint_draws import JointDraws
from ..results._solution import Solution, check_smoothing
from ..results._state import FitState

# Totals rest on this many values in all, within limits. The fewest draws give an sd to 2.2%, and
# the end of a 95% interval to 0.08 sd; the most give them to 0.7% and 0.03 sd.
VALUES, FEWEST_DRAWS, MOST_DRAWS = 1.2e7, 999, 9999


class Aggregates(FitState):
    """Private base of `FittedModel`."""

    def aggregate(
        self, by: Any = None, weights: Any = None, how: str = "sum", smooth: bool = False
    ) -> pd.DataFrame:
        """Total or average the response by group, with intervals.

        The intervals carry the dependence between units and the parameters' uncertainty. They come
        from fixed joint draws, so that repeated calls agree, and only their extremes are kept.

        Parameters
        ----------
        by : array-like, str, DataFrame or list of columns, optional
            A label for each unit. A Series is matched by index, if the fit's data had one. After
            `from_formula` it may name a column of the data, or be an expression. A DataFrame, or a
            list of Series or of names, groups by all its columns, and the result is then on a
            MultiIndex of the combinations that occur. By default all units form one group.
        weights : array-like or str, optional
            What each unit's value is multiplied by, such as its population, given like one column
            of `by`. Zero or False leaves a unit out.
        how : {"sum", "mean"}, default "sum"
            "mean" divides by the group's total weight, and is NaN if that is zero.
        smooth : bool, default False
            Whether to use the `smoothed` values, such as rates or the true values behind survey
            estimates, in place of the `imputed` ones.

        Returns
        -------
        pandas.DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper`` of each group, in the units of y. A group
            gets NaN, with a warning, if it counts a unit that has no value. Where a long tail
            leaves a unit's mean or sd NaN, its group has the interval but not that moment.
        """
        solution, remarks = self._solution(), Remarks()
        table = _values(solution, smooth)
        valued = table["lower"].notna().to_numpy()
        groups = read_groups(self._units(remarks), by, weights, how, valued, remarks)
        counted = np.isin(np.arange(len(table)), groups.shares.indices)
        emit(remarks.distinct_warnings)
        emit(doubts_about_values(solution.problem, counted, valued, smooth))
        emit(absent_cells(solution.problem))
        return _totals(JointDraws(solution, smooth), groups, table)

    def exceedance(self, threshold: Any, smooth: bool = False) -> pd.Series:
        """Give the probability that each unit's value is above a threshold.

        Parameters
        ----------
        threshold : float, array-like or str
            In the units of y, or of the rates: one number, or one for each unit, given like
            `aggregate`'s `by`.
        smooth : bool, default False
            Whether it is for the `smoothed` values. Otherwise an observed unit gets zero or one.

        Returns
        -------
        pandas.Series
            On the input's index, with NaN for a unit that has no value or no threshold.
        """
        solution, remarks = self._solution(), Remarks()
        thresholds = read_thresholds(self._units(remarks), threshold)
        table = _values(solution, smooth)
        counted = ~np.isnan(thresholds) & table["lower"].notna().to_numpy()
        emit(
            [
                *remarks.distinct_warnings,
                *doubts_about_values(solution.problem, counted, counted, smooth),
            ]
        )
        chances = solution.chances_above(np.where(counted, thresholds, 0.0), smooth=smooth)
        chances = np.where(table["sd"] != 0, chances, table["mean"] > thresholds)
        return pd.Series(np.where(counted, chances, np.nan), table.index, name="exceedance")

    def _units(self, remarks: Remarks) -> Units:
        """Return the fit's units, for which text stands for a column of any formula's data."""
        problem, formula = self._recipe.problem, self._formula
        codes = problem.origin.missing_values
        if formula is None:
            return Units(problem.index, problem.index_was_given, codes)

        def evaluate(text: str, _: bool) -> Any:
            source = FormulaData(formula.table.frame(text), codes, {"np": np})
            source.remarks = remarks
            return source.option(text)

        return Units(problem.index, problem.index_was_given, codes, evaluate)


def _values(solution: Solution, smooth: bool) -> pd.DataFrame:
    if not isinstance(smooth, bool | np.bool_):
        raise TypeError(f"smooth must be True or False, not {smooth!r}.")
    if smooth:
        check_smoothing(solution.fit)
    table = solution.smoothed() if smooth else solution.imputed()
    assert table is not None
    return table


def _totals(draws: JointDraws, groups: Groups, table: pd.DataFrame) -> pd.DataFrame:
    """Return the exact means, with the spread of the draws wherever a member is uncertain."""
    mean, lower = np.where(
        groups.empty, np.nan, (groups.shares @ table[["mean", "lower"]].values).T
    )
    level, widest = draws.solution.settings.level, abs(groups.shares) @ table["sd"].to_numpy()
    found = np.array([mean, np.where(np.isnan(mean), np.nan, 0), mean, mean])
    varies = np.isfinite(lower) & (widest != 0)
    if varies.any():
        cost = len(table) * draws.solution.model.family.cost
        size = int(np.clip(VALUES / cost, FEWEST_DRAWS, MOST_DRAWS))
        centres = np.where(np.isnan(mean), lower, mean)[varies]
        shares, tally = groups.shares[varies], Tally(centres, size, level)
        with progress_bar(None, "Aggregating") as tick:

            def take(_: Array | slice, __: Array, values: Array) -> None:
                tally.add((shares @ values.T).T)
                tick()

            # A seed of its own, so that the totals depend on the posterior alone.
            draws.stream(size, np.random.default_rng(0), take)
        found[1:, varies] = tally.result()
        # No sum varies more than its members together, though a far draw can make it seem to.
        found[1, varies] = np.minimum(found[1], widest)[varies]
    return pd.DataFrame(found.T, groups.labels, ["mean", "sd", "lower", "upper"])
