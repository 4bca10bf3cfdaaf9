"""The summary of every fitted model, whole or in part."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

from ..results._state import FitState
from ._dummies import dummies_left_out
from ._latex import render_latex
from ._report import Report
from ._summary import render_text


class Summaries(FitState):
    """Private base of `FittedModel`."""

    _report: Report
    _latex: bool

    @cached_property
    def summary(self) -> str:
        """The results as text, in spreg's layout."""
        return self.format_summary(latex=self._latex)

    def format_summary(self, *, dummies: Any = True, latex: bool = False) -> str:
        r"""Return the summary without some dummies, or as LaTeX.

        Parameters
        ----------
        dummies : bool or list of str, default True
            Whether to show the rows of categorical variables, with their lags and interactions; or
            the names of those to show. A note counts the others.
        latex : bool, default False
            Whether to give LaTeX, which compiles alone, or in any document through ``\input``.

        Returns
        -------
        str
        """
        report, names = self._whole_report, self._parameters.layout.names
        rows = [*names, *(test.name for test in report.regime_tests)]
        (left_out,) = dummies_left_out([(self._recipe.problem, rows)], dummies)
        counts = Counter(left_out[name] for name in names if name in left_out)
        notes = [f"Not shown: {count} coefficients of {name}." for name, count in counts.items()]
        report = replace(report, left_out=left_out, notes=[*notes, *report.notes])
        return render_latex(report) if latex else render_text(report)

    @cached_property
    def _whole_report(self) -> Report:
        return self._report
