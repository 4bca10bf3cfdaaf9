"""Traps in how agencies publish counts, which only the fitted rates can show."""

import numpy as np
import pandas as pd
from scipy.special import bdtr, ndtri, pdtr

from ..._types import Array
from ..._warnings import InputWarning
from .._messages import Remarks, brief, listing
from .._problem import Counts, Problem

# The chance that any of a sound model's totals is called contradicted.
FALSE_ALARMS = 1e-3
# On a large map, a model that is a little off misses a total by many sd. So only a miss of this
# share of the hidden counts is a warning, and a smaller one a note.
LARGE_MISS = 0.25
# A range of counts is empty for a reason if the fit expects this many in it. Chance leaves it so
# once in 1,000 tables.
MANY_EXPECTED = 7.0


def doubts_about_counts(problem: Problem, misses: Array, smoothed: pd.DataFrame | None) -> Remarks:
    """Remark on totals that the other counts contradict, and on small counts that are not there.

    `misses` has each shared total's distance from its prediction, and the sd of that.
    """
    if (counts := problem.counts) is None or smoothed is None:
        return Remarks()
    remarks = _contradicted_totals(problem, counts, *misses)
    remarks.warnings += _missing_small_counts(problem, counts, smoothed)
    return remarks


def _contradicted_totals(problem: Problem, counts: Counts, misses: Array, sds: Array) -> Remarks:
    remarks = Remarks()
    if counts.totals is None or not len(misses):
        return remarks
    _, _, group, sums = problem.count_bands
    names = counts.totals.labels[np.unique(counts.totals.group[group >= 0])]
    # A sum of small counts has the long upper tail of a Poisson count with the same sd. The power
    # 2/3 makes that about symmetric.
    root = np.cbrt(sds**2)
    excess = 1.5 * root * (np.cbrt(sds**2 + np.maximum(misses, 0)) ** 2 - root**2)
    clear = np.maximum(excess, -misses) > -ndtri(FALSE_ALARMS / 2 / len(misses)) * sds
    large = np.abs(misses) > LARGE_MISS * sums

    def stated(chosen: Array) -> str:
        chosen = np.flatnonzero(chosen)[np.argsort(-np.abs(misses / sds)[chosen])]
        first, labels = chosen[0], names[chosen]
        others = f" Those of {listing(labels[1:])} are far off too." * (len(chosen) > 1)
        return (
            f"The total of {listing(labels[:1])} leaves {brief(sums[first])} for its hidden "
            f"counts, which is {abs(misses / sds)[first]:.0f} sd "
            f"{'more' if misses[first] > 0 else 'less'} than the other counts imply.{others}"
        )

    if (clear & large).any():
        message = (
            f"{stated(clear & large)} The hidden counts were made to add up, which moves their "
            "rates and the coefficients. Check that each total covers these rows alone, with no "
            "events of unknown place, and compare the fit without totals."
        )
        remarks.warnings.append(InputWarning(message))
    elif clear.any():
        remarks.notes.append(f"{stated(clear)} So the hidden rows differ from the others.")
    return remarks


def _missing_small_counts(
    problem: Problem, counts: Counts, smoothed: pd.DataFrame
) -> list[InputWarning]:
    """Warn where small counts were suppressed, but no bounds say which rows had them."""
    y, (low, high), cells = problem.y, problem.count_limits, problem.panel
    least = y[y > 0].min(initial=np.inf)
    if least == np.inf or (problem.bounded & (low < least) & (high < np.inf)).any():
        return []
    absent = () if cells is None else cells.absent_beside_rows
    # Bounds that no row has, beside absent rows, can only be meant for those.
    is_declared = len(absent) and problem.bounds is not None and not problem.bounded.any()
    rates, sizes = smoothed["mean"].to_numpy()[~problem.missing], counts.exposure[~problem.missing]
    below = [
        pdtr(count, rates * sizes)
        if counts.family == "poisson"
        else bdtr(np.minimum(count, sizes), sizes.astype(int), rates)
        for count in (0, least - 1)
    ]
    expected = np.nansum(below[1] - below[0])
    if expected < MANY_EXPECTED and not is_declared:
        return []
    found = f"{problem.name_y!r} has no count from 1 to {least - 1:.0f}, "
    found += f"where the fit expects {expected:.0f}."
    found = "The bounds apply to no row." if expected < MANY_EXPECTED else found
    taken = [f"its {(y == 0).sum()} zeros were fitted as real"] * bool((y == 0).any())
    if (gaps := problem.missing & ~problem.bounded & problem.recordable).any():
        taken.append(f"its {gaps.sum()} gaps are not known to be small")
    if len(absent):
        taken.append(f"the {len(absent)} absent rows are not known to be small")
    message = (
        f"{found} If small counts were suppressed, the estimates are biased, since "
        f"{', and '.join(taken) or 'their rows are not in the table'}. Give each suppressed count "
        "a row, with NaN for the response, and pass its range as bounds."
    )
    return [InputWarning(message)]
