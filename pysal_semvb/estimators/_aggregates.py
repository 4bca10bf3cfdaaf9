"""What every fitted model says of groups of units, and of thresholds."""

from typing import Any

import numpy as np
import pandas as pd

from .._warnings import emit
from ..inputs._messages import Remarks, check_between
from ..inputs.columns._reader import Column
from ..inputs.formulas._formula import FormulaData
from ..inputs.options._per_unit import Units
from ..inputs.requests._groups import (
    absent_cells,
    doubts_about_values,
    fitted_column,
    read_groups,
    read_thresholds,
)
from ..inputs.requests._rates import doubts_about_rates, read_rate_groups
from ..results._by_group import rate_table, total_table
from ..results._joint_draws import JointDraws
from ..results._solution import Solution, check_smoothing
from ..results._state import FitState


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
        return total_table(JointDraws(solution, smooth), groups, table)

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

    def rates(
        self, by: Any = None, *, standard: Any = None, relative_to: Any = None, per: float = 1
    ) -> pd.DataFrame:
        """Give each group's rate, crude or directly standardised, or its ratio to another.

        It is for counts. A group's crude rate is the mean of its rows' `smoothed` rates, weighted
        by their exposure. Intervals carry the dependence between strata, places and parameters.
        They come from fixed joint draws, so that repeated calls agree.

        Parameters
        ----------
        by : array-like, str, DataFrame or list of columns, optional
            The groups, as for `aggregate`. By default each unit is one.
        standard : Series, str or list of str, optional
            The weight of each stratum, such as `datasets.standard_population` gives. Its index must
            be named for the strata's column or columns, and have exactly their labels, in any
            order. A group's rate is then the weighted mean of its strata's crude rates, and every
            group needs a row in every stratum whose weight is not zero. A column's name alone takes
            the whole table's exposure for the standard.
        relative_to : "all" or dict, optional
            Gives ratios. "all" divides by the rate of the whole table, standardised alike. A level
            of a column of `by`, such as ``{"year": 2010}``, divides each group by the one that has
            that level and is otherwise the same.
        per : float, default 1
            What rates are multiplied by, such as 100,000. Ratios ignore it.

        Returns
        -------
        pandas.DataFrame
            The ``mean``, ``sd``, ``lower`` and ``upper`` of each group. It is ``reliable`` if its
            median exceeds the width of its 95% interval. Ratios also have ``prob``, the chance that
            they exceed one, which is zero for a group's ratio to itself.

        Examples
        --------
        >>> from pysal_semvb import VB_Error_MAR, datasets
        >>> gdf, w = datasets.load_sids()
        >>> counts = {"family": "poisson", "exposure": "births"}
        >>> model = VB_Error_MAR.from_formula("deaths ~ nonwhite", gdf, w, **counts)
        >>> list(model.rates(relative_to="all"))
        ['mean', 'sd', 'lower', 'upper', 'reliable', 'prob']
        """
        check_between("per", per, 0)
        problem, remarks = self._recipe.problem, Remarks()
        groups = read_rate_groups(problem, self._units(remarks), by, standard, relative_to, remarks)
        table = _values(solution := self._solution(), smooth=True)
        emit(remarks.distinct_warnings)
        emit(
            [*doubts_about_rates(groups, table["lower"].notna().to_numpy()), *absent_cells(problem)]
        )
        return rate_table(JointDraws(solution, smooth=True), groups, table, per)

    def _units(self, remarks: Remarks) -> Units:
        """Return the fit's rows, where text names a column of any formula's data, or its own."""
        problem, formula = self._recipe.problem, self._formula
        codes = problem.origin.missing_values

        def evaluate(text: str, _: bool) -> Column:
            if text in problem.index.names or formula is None:
                return fitted_column(problem, text)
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
