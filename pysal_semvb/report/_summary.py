"""The summary text. The only module that touches spreg's printer."""

import re
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd

from .._types import Array
from ._format import RULE, number, pairs, paragraph, table, user_text

HEADER = ("Variable", "Coefficient", "Std.Error", "z-Statistic", "Probability")
_FILTERS_LOCK = threading.Lock()


@dataclass(frozen=True)
class Report:
    """Everything that a summary shows. Tables have the columns of a model's `output`."""

    title: str
    name_ds: str
    name_w: str
    name_y: str
    n: int
    mean_y: float
    std_y: float
    degrees_of_freedom: int
    coefficients: pd.DataFrame
    k: int
    statistics: Sequence[tuple[str, float | int | str]]
    selection: pd.DataFrame | None
    intervals: tuple[str, pd.DataFrame]
    covariance: Array | None
    checks: pd.DataFrame
    notes: Sequence[str]
    warnings: Sequence[str]
    latex: bool
    # Each test's name, degrees of freedom, statistic and p-value.
    spatial_tests: Sequence[tuple[str, int, float, float]] = ()
    impacts: tuple[str, pd.DataFrame] | None = None
    # Under MNAR, what selection does to the gaps.
    means: pd.DataFrame | None = None


class NSLX(SimpleNamespace):
    """A throwaway for spreg's printer, which echoes its class's name unless it has this one."""


def render(report: Report) -> str:
    """Print the report with spreg, then mend what its fixed-width formats cannot hold."""
    from spreg.output import output

    def text(words: object) -> str:
        return user_text(words, report.latex)

    rows = report.coefficients
    # Placeholders keep the users' words out of the patterns below.
    sheet = NSLX(
        title=report.title,
        name_ds="\0",
        name_w="\0",
        name_y="\0",
        n=report.n,
        k=report.k,
        mean_y=0.0,
        std_y=0.0,
        betas=rows[["coefficients"]].to_numpy(),
        vm=np.diag(rows["std_err"] ** 2),
        output=pd.DataFrame(
            {"var_names": "", "var_type": "x", "regime": 0, "equation": 0}, rows.index
        ),
        other_top=pairs((label, _value(value)) for label, value in report.statistics),
    )
    # The printer uses pandas in deprecated ways. Filters are global, so one thread at a time.
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", FutureWarning)
        output(sheet, vm=False, other_end="\0")
    printed = re.sub(rf"{RULE} +Variable.*\n{RULE}(?:.*\n)*?{RULE}", "\0", sheet.summary, count=1)
    for label in ("Mean dependent var", "S.D. dependent var", "Degrees of Freedom"):
        printed = re.sub(rf"({label} *:) *\S+", "\\1\0", printed, count=1)
    name_y = text(report.name_y)
    fills = [
        text(report.name_ds).rjust(12),
        text(report.name_w).rjust(12),
        name_y.rjust(12) if len(name_y) <= 12 else f" {name_y}\n{'':33}",
        number(report.mean_y, 4).rjust(12),
        number(report.std_y, 4).rjust(12),
        str(report.degrees_of_freedom).rjust(12),
        _coefficients(rows, report.latex),
        _closing(report),
        "",
    ]
    parts = re.split(" *\0", printed)
    return "".join(part + fill for part, fill in zip(parts, fills, strict=True))


def _value(value: float | int | str) -> str:
    return number(value, 4) if isinstance(value, float) else str(value)


def _coefficients(rows: pd.DataFrame, latex: bool) -> str:
    def cells(name: str, estimate: float, error: float, z: float, p: float) -> list[str]:
        tests = [number(error), number(z), f"{p:.5f}"] if error else ["(fixed)", "", ""]
        return [user_text(name, latex), number(estimate), *tests]

    return table(HEADER, (cells(*row) for row in rows.itertuples(index=False)), latex)


def _numbers(frame: pd.DataFrame, latex: bool, first: str = "Variable") -> str:
    header = [user_text(name, latex) for name in (first, *frame.columns)]
    rows = ([user_text(name, latex), *map(number, row)] for name, *row in frame.itertuples())
    return table(header, rows, latex)


def _closing(report: Report) -> str:
    """Return everything that follows the first table."""
    latex, text = report.latex, ""
    if report.selection is not None:
        text += "\nSELECTION EQUATION: LOG-ODDS THAT THE RESPONSE IS MISSING\n"
        text += _coefficients(report.selection, latex)
    if report.means is not None:
        text += f"\nWHAT SELECTION DOES TO THE GAPS\n{_numbers(report.means, latex, 'Responses')}"
    heading, intervals = report.intervals
    text += f"\n{user_text(heading, latex)}\n{_numbers(intervals, latex)}"
    if report.covariance is not None:
        # Columns are numbered, because names of any length must not collide.
        places = [f"({place})" for place in range(1, len(report.covariance) + 1)]
        names = report.coefficients["var_names"] + " " + np.array(places, dtype=object)
        text += "\nCOEFFICIENTS VARIANCE MATRIX\n"
        text += _numbers(pd.DataFrame(report.covariance, names, places), latex)
    if report.spatial_tests:
        tests = ([name, str(df), number(z), f"{p:.5f}"] for name, df, z, p in report.spatial_tests)
        text += "\nDIAGNOSTICS FOR SPATIAL DEPENDENCE\n"
        printed = table(("Test", "DF", "Statistic", "Probability"), tests, latex)
        # The narrow DF leaves room for a long name on its own row.
        for name, *_ in report.spatial_tests:
            printed = printed.replace(f"{name}\n{'':{len(name)}}", name)
        text += printed
    if report.impacts is not None:
        heading, impacts = report.impacts
        rows = (
            [user_text(name, latex), effect.capitalize(), *map(number, row)]
            for (name, effect), *row in impacts.itertuples()
        )
        text += f"\n{user_text(heading, latex)}\n"
        text += table(("Variable", "Impact", *impacts.columns), rows, latex)
    checks = ([name, number(value), f"{p:.5f}"] for name, value, p in report.checks.itertuples())
    text += "\nRESIDUAL CHECKS\n" + table(("Test", "Statistic", "Probability"), checks, latex)
    lines = [*report.notes, *(f"Warning: {warning}" for warning in report.warnings)]
    return text + "".join(paragraph(user_text(line, latex)) for line in lines)
