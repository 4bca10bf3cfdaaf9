"""The summary of every fitted model, whole or in part."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

from ..results._state import FitState
from ._dummies import dummies_folded, dummies_left_out
from ._latex import render_latex
from ._report import Report
from ._summary import render_text


class Summaries(FitState):
    """Private base of `FittedModel`."""

    _report: Report
    _latex: bool

    @cached_property
    def summary(self) -> str:
        """The results as text, in spreg's layout.

        A set of more than ten dummies takes one line. `format_summary` gives every row.
        """
        if self._latex:
            return self.format_summary(latex=True)
        folded = dummies_folded(self._recipe.problem, self._row_names())
        return render_text(replace(self._whole_report, folded=folded))

    def format_summary(self, *, dummies: Any = True, latex: bool = False) -> str:
        r"""Return the summary with all of its dummies or without some, as text or as LaTeX.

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
        (left_out,) = dummies_left_out([(self._recipe.problem, self._row_names())], dummies)
        counts = Counter(left_out[name] for name in names if name in left_out)
        lines = [f"Not shown: {count} coefficients of {name}." for name, count in counts.items()]
        report = replace(report, left_out=left_out, legend=[*lines, *report.legend])
        return render_latex(report) if latex else render_text(report)

    def _row_names(self) -> list[str]:
        tests = self._report.regime_tests
        return [*self._parameters.layout.names, *(test.name for test in tests)]

    @cached_property
    def _whole_report(self) -> Report:
        return self._report
