"""What the MNAR estimators add: their coefficients, and the fits that they are set against."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import IdentificationWarning
from ..inputs._description import legend_of_means
from ..inputs._messages import brief, check_known_names
from ..inputs.formulas._formula import Evaluated
from ..inputs.options._named import is_names
from ..report._report import Report
from ..results._recipe import Recipe
from ..results._solution import Solution
from ._bayesian import BayesianModel


class SelectionModel(BayesianModel):
    """Private base of the MNAR estimators."""

    def _set_attributes(self) -> None:
        super()._set_attributes()
        self.psi = self._estimates.mean[self._parameters.layout.psi, None].copy()

    def _review(self, solution: Solution, progress: bool | None) -> None:
        """Where a warning finds psi_y frail, try the call that it advises, and quote the result."""
        super()._review(solution, progress)
        self._mean_of_gaps, frail = solution.mean_of_withheld(), self._fit.frail_selection
        if frail is None:
            return
        spatial = bool(self._recipe.problem.selection_terms)
        other = _refit(self._recipe.robust(spatial=spatial), progress)
        # The term costs several fits. Only the refit can tell whether it needs one, since its
        # selection model explains more of the gaps' pattern than the frail one, or less.
        if other.fit.gaps_cluster:
            spatial, other = True, _refit(self._recipe.robust(spatial=True), progress)
        call = (
            ', transform="flexible" and spatial_selection=True'
            if spatial
            else ' and transform="flexible"'
        )
        lower, upper = other.estimates.table.iloc[other.model.layout.psi.stop - 1][
            ["lower", "upper"]
        ]
        finding = "no clear selection"
        if not lower < 0 < upper:
            finding = f"that {'high' if lower > 0 else 'low'} values go missing more often"
        quoted = (
            f" Refitted with x_miss=[]{call}, the model finds {finding} (psi_y "
            f"from {lower:.3g} to {upper:.3g}), and puts the gaps' mean at "
            f"{brief(other.mean_of_withheld())}, against {brief(self._mean_of_gaps)} here."
        )
        quoted += " That fit has warnings of its own." * bool(other.fit.warnings)
        warnings = self._fit.warnings
        warnings[warnings.index(frail)] = IdentificationWarning(f"{frail}{quoted}")

    @cached_property
    def _whole_report(self) -> Report:
        """The report with the MAR fit that it shows, which is run only when it is asked for."""
        at_random, report = _refit(self._recipe.at_random()), self._report
        means = {
            "Gaps, this fit": self._mean_of_gaps,
            "Gaps, under MAR": at_random.mean_of_withheld(),
            "Observed": report.mean_y,
        }
        doubts = [f"In the MAR fit: {each}" for each in at_random.fit.warnings]
        legend = [*report.legend, *legend_of_means(self._recipe.problem)]
        table = pd.Series(means, name="Mean").to_frame()
        return replace(report, means=table, notes=[*report.notes, *doubts], legend=legend)

    @staticmethod
    def _with_formulas(y: Evaluated, x: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
        source, x_miss = y.source, options.get("x_miss")
        source.check_x_miss(x_miss)
        formula = options.pop("missing_formula", None)
        if formula is not None:
            if x_miss is not None:
                raise ValueError("Pass either missing_formula or x_miss, not both.")
            options["x_miss"] = source.selection(formula)
        elif x_miss is not None and is_names(x_miss, len(x)):
            options["x_miss"] = _with_other_columns(x_miss, y, x)
        return options


def _with_other_columns(x_miss: Any, y: Evaluated, x: pd.DataFrame) -> Any:
    """Return the covariates that `x_miss` names, if some are columns that the formula lacks."""
    names = [x_miss] if isinstance(x_miss, str) else list(x_miss)
    places = y.terms | {name: [place] for place, name in enumerate(x)}
    others = [name for name in names if name not in places]
    if not others:
        return x_miss
    check_known_names("x_miss", others, list(y.source.frame))
    parts = [
        y.source.selection(f"~ `{name}`") if name in others else x.iloc[:, places[name]]
        for name in names
    ]
    return pd.concat(parts, axis=1)


def _refit(recipe: Recipe, progress: bool | None = False) -> Solution:
    # The default method draws nothing.
    return recipe.solve(np.random.default_rng(0), progress)
