"""Finds rows such as "All ages" among a unit's strata, by their exposure alone."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import listing
from .._problem import Grouping, Problem

# Rounding, and people of unknown age, keep a published total within this share of its parts' sum.
TOLERANCE = 0.01
# Totals add up in this share of the units, and in no fewer than this many. A true stratum of about
# half the people does so in a few, by chance.
NEARLY_ALL, FEWEST_UNITS = 0.8, 5


def total_row_warnings(problem: Problem) -> list[InputWarning]:
    """Warn of a level, or else of one row in each unit, whose exposure is the sum of the rest."""
    if problem.strata is None:
        return []
    kept = ~problem.design.omitted & (problem.exposure > 0)
    unit, sizes, groupings = problem.unit[kept], problem.exposure[kept], [*_groupings(problem)]
    # By their rows, since one column may be both a covariate and a term's grouping.
    found: dict[bytes, str] = {}
    cells = unit
    for each in groupings:
        codes = each.levels.codes[kept].astype(int)
        levels, needed = _parts_that_are_sums(unit, codes, sizes)
        if len(levels) and (tally := np.bincount(levels)).max() >= needed:
            level = tally.argmax()
            words = f"The level {listing([each.levels.categories[level]])} of {each.name!r} has"
            found.setdefault((codes == level).tobytes(), f"{words} the other levels'")
        cells = _crossed(cells, codes)
    if found:
        return [_warning(words) for words in found.values()]
    # The model lacks the strata's column. A unit may have one total, or one for each year or sex.
    for within in [unit, cells] if groupings else [unit]:
        rows, needed = _parts_that_are_sums(within, np.arange(len(unit)), sizes)
        if len(rows) >= needed:
            labels = problem.index[kept][np.sort(rows)]
            return [_warning(f"Rows {listing(labels)} each have some other rows'")]
    return []


def _warning(subject: str) -> InputWarning:
    return InputWarning(
        f"{subject} summed exposure in nearly every unit, as a total for all ages would. The fit "
        "then counts each event twice, so its intervals are too narrow, and sums over rows are "
        "doubled. Drop those rows. To use their counts, pass them as totals."
    )


def _groupings(problem: Problem) -> Iterator[Grouping]:
    """Yield each column of labels that the model has."""
    yield from problem.categories
    if problem.design.regimes is not None:
        yield Grouping("regimes", problem.design.regimes)
    for codes, labels in (term.groups for term in problem.random if term.groups):
        for name, own, levels in zip(labels.names, labels.codes, labels.levels, strict=True):
            yield Grouping(str(name), pd.Categorical.from_codes(own[codes], levels))


def _crossed(one: Array, other: Array) -> Array:
    """Return a code for each pair of two columns' codes."""
    return np.asarray(pd.factorize(one * (other.max(initial=0) + 1) + other)[0])


def _parts_that_are_sums(cell: Array, part: Array, sizes: Array) -> tuple[Array, float]:
    """Return the parts that equal the rest of their cell, and how many such would be nearly all."""
    rows = pd.DataFrame({"cell": cell, "part": part, "exposure": sizes})
    parts = rows.groupby(["cell", "part"], as_index=False, sort=False)["exposure"].agg(
        exposure="sum", rows="size"
    )
    parts = parts.sort_values("exposure", ascending=False)
    is_rest = parts["cell"].duplicated()
    rest = parts[is_rest].groupby("cell")
    rest = rest.agg(exposure=("exposure", "sum"), most=("exposure", "max"), rows=("rows", "sum"))
    # Where one part is all of the rest, a total cannot be told from two sexes of equal size.
    rest = rest[rest["most"] < (1 - 2 * TOLERANCE) * rest["exposure"]]
    largest = parts[~is_rest].set_index("cell").loc[rest.index]
    adds_up = (largest["exposure"] - rest["exposure"]).abs() <= TOLERANCE * rest["exposure"]
    # A level that has half of the rows, such as five years of ten, is no total of the others.
    adds_up &= largest["rows"] < rest["rows"]
    return largest["part"][adds_up].to_numpy(), max(NEARLY_ALL * len(rest), FEWEST_UNITS)
