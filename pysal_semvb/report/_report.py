"""What a summary holds, and its tables as cells of plain text."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import Array
from ..results._wald_tests import ChiSquare
from ._format import number

COEFFICIENTS = ("Variable", "Coefficient", "Std.Error", "z-Statistic", "Probability")
TESTS = ("Test", "DF", "Statistic", "Probability")


class Section(NamedTuple):
    """A table under its heading. The first column holds names."""

    heading: str
    header: Sequence[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Report:
    """Everything that a summary shows. `coefficients` and `selection` are as a model's `output`.

    Under MNAR, `means` says what selection does to the gaps. Variables in `left_out` get no rows,
    and those that are `folded` under one label share a row. `notes` may call for action, while the
    `legend` only says how to read the tables.
    """

    title: str
    name_ds: str
    name_w: str
    name_y: str
    n: int
    mean_y: float
    std_y: float
    degrees_of_freedom: int
    k: int
    statistics: Sequence[tuple[str, float | int | str]]
    coefficients: pd.DataFrame
    selection: pd.DataFrame
    intervals: tuple[str, pd.DataFrame]
    covariance: Array | None
    regime_tests: Sequence[ChiSquare]
    impacts: tuple[str, pd.DataFrame] | None
    checks: pd.DataFrame
    warnings: Sequence[str]
    notes: Sequence[str]
    legend: Sequence[str]
    spatial_tests: Sequence[ChiSquare] = ()
    means: pd.DataFrame = field(default_factory=pd.DataFrame)
    terms: pd.DataFrame = field(default_factory=pd.DataFrame)
    left_out: Collection[str] = ()
    folded: Mapping[str, str] = field(default_factory=dict)

    @property
    def labelled_statistics(self) -> list[tuple[str, str]]:
        """The `statistics`, as text."""
        return [
            (label, number(value, 4) if isinstance(value, float) else str(value))
            for label, value in self.statistics
        ]

    @property
    def remarks(self) -> list[str]:
        """The paragraphs below the tables, with the most urgent first."""
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return [*warnings, *(f"Note: {note}" for note in self.notes), *self.legend]

    def sections(self) -> list[Section]:
        """Return the tables in order. The first is that of the coefficients."""
        selection = "SELECTION EQUATION: LOG-ODDS THAT THE RESPONSE IS MISSING"
        sections = [
            _coefficients("", self.coefficients),
            _terms(self.terms),
            _coefficients(selection, self.selection),
            _numbers("WHAT SELECTION DOES TO THE GAPS", self.means, "Responses"),
            _numbers(*self.intervals),
            _numbers("COEFFICIENTS VARIANCE MATRIX", self._covariances()),
            _tests("REGIMES DIAGNOSTICS - CHOW TEST", self.regime_tests),
            _tests("DIAGNOSTICS FOR SPATIAL DEPENDENCE", self.spatial_tests),
            *([] if self.impacts is None else [_impacts(*self.impacts)]),
        ]
        shown = [each._replace(rows=self._shortened(each.rows)) for each in sections]
        checks = [[name, number(value), f"{p:.5f}"] for name, value, p in self.checks.itertuples()]
        shown.append(Section("RESIDUAL CHECKS", ("Test", "Statistic", "Probability"), checks))
        return [each for each in shown if each.rows]

    def _shortened(self, rows: list[list[str]]) -> list[list[str]]:
        """Leave rows out, and put one line where each folded set begins."""
        shown, sets = [], dict[str, set[str]]()
        for row in (each for each in rows if each[0] not in self.left_out):
            if (label := self.folded.get(row[0])) is None:
                shown.append(row)
            else:
                shown += [[label]] * (label not in sets)
                sets.setdefault(label, set()).add(row[0])
        # Only a folded set's row has no cells.
        line = "{}: {} dummies, which format_summary() shows"
        return [row if row[1:] else [line.format(row[0], len(sets[row[0]]))] for row in shown]

    def _covariances(self) -> pd.DataFrame:
        if self.covariance is None:
            return pd.DataFrame()
        names = self.coefficients["var_names"]
        kept = ~names.isin([*self.left_out, *self.folded]).to_numpy()
        # Columns are numbered, because names of any length must not collide.
        places = [f"({place + 1})" for place in range(kept.sum())]
        rows = [f"{name} {place}" for name, place in zip(names[kept], places, strict=True)]
        return pd.DataFrame(self.covariance[np.ix_(kept, kept)], rows, places)


def _coefficients(heading: str, table: pd.DataFrame) -> Section:
    def cells(name: str, estimate: float, error: float, z: float, p: float) -> list[str]:
        tests = [number(error), number(z), f"{p:.5f}"] if error else ["(fixed)", "", ""]
        return [name, number(estimate), *tests]

    return Section(heading, COEFFICIENTS, [cells(*row) for row in table.itertuples(index=False)])


def _numbers(heading: str, table: pd.DataFrame, first: str = "Variable") -> Section:
    rows = [[name, *map(number, row)] for name, *row in table.itertuples()]
    return Section(heading, (first, *table.columns), rows)


def _terms(table: pd.DataFrame) -> Section:
    rows = [[words, str(count), *map(number, sds)] for words, count, *sds in table.itertuples()]
    return Section("RANDOM TERMS (VALUES IN random_effects)", ("Term", *table.columns), rows)


def _tests(heading: str, tests: Sequence[ChiSquare]) -> Section:
    rows = [[name, str(df), number(value), f"{p:.5f}"] for name, df, value, p in tests]
    return Section(heading, TESTS, rows)


def _impacts(heading: str, table: pd.DataFrame) -> Section:
    rows = [
        [name, effect.capitalize(), *map(number, row)]
        for (name, effect), *row in table.itertuples()
    ]
    return Section(heading, ("Variable", "Impact", *table.columns), rows)
