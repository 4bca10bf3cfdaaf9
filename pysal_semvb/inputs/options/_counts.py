"""Reads and checks a response of counts, with its exposure and its bounds."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._types import Array
from ..._warnings import IdentificationWarning, InputWarning
from .._messages import Remarks, check_choice, listing
from .._problem import Bounds, Counts, Problem
from ..columns._estimability import DUMMY_PRIOR_SD, unbounded_columns
from ..columns._reader import Column
from ._bounds import bounds_hints, limits_left_in, read_sides
from ._logged_exposure import logged_exposure_warnings
from ._per_unit import read_numbers
from ._total_rows import total_row_warnings

FAMILIES = ("normal", "poisson", "binomial")
# A count that was computed, as a rate times a population, may be off by this share of itself.
ROUNDING = 1e-9
# Floats hold every whole number up to here with room to spare.
LARGEST_COUNT = 1e14
# A dummy takes no more values than this, under any coding of its contrasts.
MOST_DUMMY_VALUES = 3
# Whole numbers look like small counts if this share of them are gaps with a code, or under the
# second number, and if they are this skewed, as ratings are not.
SMALL_SHARE, SMALL_COUNT, LEAST_SKEWNESS = 0.25, 10, 0.8


def is_counts(family: object, **options: object) -> bool:
    """Check the family, and refuse the `options` that are given but belong to another."""
    counted = check_choice("family", family, FAMILIES) != "normal"
    given = [name for name, value in options.items() if value is not None]
    if counted and "se" in given:
        raise ValueError(
            "A count's sampling error follows from its family, so leave se out. For estimates with "
            'published errors, keep se and use family="normal".'
        )
    if not counted and (names := [name for name in given if name != "se"]):
        raise ValueError(
            f'{names[0]} is for counts. Pass family="poisson" or "binomial" too or, for a normal '
            "response whose small units are noisier, nugget=1 / size."
        )
    return counted


def whole_numbers(values: Array, name: str, index: pd.Index, advice: str = "") -> Array:
    """Return the values rounded, if all that are known are counts."""
    rounded = np.round(values)
    faults = {
        "negative": values < 0,
        "not a whole number": np.abs(values - rounded) > ROUNDING * np.maximum(rounded, 1),
        "too large for a count": values > LARGEST_COUNT,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise ValueError(
                f"{name} is {fault} in rows {listing(index[rows])} ({values[rows][0]:.10g} in the "
                f"first). {advice}"
            )
    return rounded


def with_counts(
    problem: Problem,
    family: str,
    exposure: Column | None,
    sides: Mapping[str, Column],
    codes: list[object],
    remarks: Remarks,
) -> Problem:
    """Make the response counts, with their exposure and any bounds. `codes` made the gaps."""
    advice = (
        "Pass the counts themselves, with the population as exposure, and any code for a gap in "
        'missing_values. For rates or estimates, use family="normal".'
    )
    y = whole_numbers(problem.response, repr(problem.name_y), problem.index, advice)
    sizes = np.ones(len(y)) if exposure is None else read_exposure(exposure, family)
    bounds = _whole_bounds(problem, y, sides, remarks) if sides else None
    remarks.notes += [] if sides else bounds_hints(codes)
    least = np.where(np.isnan(y), 0.0 if bounds is None else bounds.lower, y)
    if family == "binomial" and exposure is None:
        _check_binary(problem, y, bounds)
    _check_exposure(problem, family, y, least, sizes)
    # A count of zero needs no exposure, and without one it says nothing.
    sizes = np.where(np.isnan(sizes) & (y == 0), 0.0, sizes)
    if (unknown := np.isnan(sizes) & ~problem.design.omitted).any():
        remarks.notes.append(
            f"Gaps with no exposure get a rate, but no count: {listing(problem.index[unknown])}."
        )
    omitted = problem.design.omitted
    problem = replace(problem, y=np.where(omitted, np.nan, y), set_aside=y[omitted], bounds=bounds)
    remarks.warnings += _island_warnings(problem)
    counts = Counts(family, sizes, None if exposure is None else exposure.name)
    problem = replace(problem, counts=counts)
    remarks.warnings += logged_exposure_warnings(problem) + total_row_warnings(problem)
    return problem


def read_exposure(column: Column, family: str) -> Array:
    """Return it as floats, with NaN where it is unknown."""
    values, index = read_numbers(column, "exposure", "Give each unit's size."), column.stored.index
    if (bad := (values < 0) | np.isinf(values)).any():
        raise ValueError(
            f"exposure is negative or infinite in rows {listing(index[bad])} ({values[bad][0]:g} "
            "in the first). Give the population itself, and not its logarithm as for an offset."
        )
    if family == "binomial":
        return whole_numbers(values, "exposure", index, "It holds the numbers of trials.")
    return values


def _check_binary(problem: Problem, y: Array, bounds: Bounds | None) -> None:
    named = {"is": y}
    if bounds is not None:
        largest = np.where(np.isfinite(bounds.upper), bounds.upper, bounds.lower)
        named["has a bound"] = np.where(np.isnan(y), largest, 0)
    for verb, values in named.items():
        if (bad := values > 1).any():
            raise ValueError(
                f"{problem.name_y!r} {verb} above one in rows {listing(problem.index[bad])} "
                f'({values[bad][0]:g} in the first), but without exposure, family="binomial" '
                "gives each row one trial. Pass the numbers of trials as exposure, or code a "
                "binary response as 0 and 1."
            )


def _check_exposure(problem: Problem, family: str, y: Array, least: Array, sizes: Array) -> None:
    used, name = ~problem.design.omitted, repr(problem.name_y)
    if (bad := used & ((sizes == 0) & (least > 0) | np.isnan(sizes) & (y > 0))).any():
        raise ValueError(
            f"{name} is positive, or bounded above zero, but has no exposure in rows "
            f"{listing(problem.index[bad])}. Give those rows their exposure, or make the count and "
            "its bounds NaN there."
        )
    if family == "binomial" and (bad := used & (least > sizes)).any():
        raise ValueError(
            f"{name} or its lower bound has more successes than trials in rows "
            f"{listing(problem.index[bad])} ({least[bad][0]:g} of {sizes[bad][0]:g} in the first). "
            'exposure holds the trials; for events that can recur, use family="poisson".'
        )


def _whole_bounds(
    problem: Problem, y: Array, sides: Mapping[str, Column], remarks: Remarks
) -> Bounds:
    """Return the least and the most of each gap, and what being published says of the rest."""
    gaps, index = np.isnan(y), problem.index
    given = read_sides(sides, gaps)
    lower, upper = np.ceil(given[0] * (1 - ROUNDING)), np.floor(given[1] * (1 + ROUNDING))
    if (bad := gaps & (np.fmax(lower, 0) > upper)).any():
        raise ValueError(
            f"The bounds hold no whole number from zero up in rows {listing(index[bad])} "
            f"({given[0][bad][0]:g} and {given[1][bad][0]:g} in the first). They are the least and "
            "the largest count, both included, as in (1, 9)."
        )
    remarks.warnings += limits_left_in(y, lower, upper, index, problem.name_y, ties=False)
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    bounds = Bounds(np.where(gaps, lower, -np.inf), np.where(gaps, upper, np.inf))
    ends = pd.DataFrame({"low": np.maximum(bounds.lower, 0), "high": bounds.upper})
    bands = ends.drop_duplicates().to_numpy()
    bands = bands[(bands[:, 0] > 0) | np.isfinite(bands[:, 1])]
    if not len(bands):
        remarks.notes.append("The bounds bind nowhere: no missing count has one.")
    if len(bands) != 1:
        return bounds
    (low, high), seen = bands[0], y[~gaps]
    inside = seen[(low <= seen) & (seen <= high)]
    if low == 0 < high and len(inside) and not inside.any():
        message = (
            f"{problem.name_y!r} has published zeros, so a hidden count is unlikely to be one, but "
            f"the bounds allow it. If zeros are never hidden, pass bounds=(1, {high:g})."
        )
        remarks.warnings.append(InputWarning(message))
    if len(inside):
        return bounds
    # One band is hidden wherever it occurs, so a published count is known to lie outside it.
    floor, ceiling = high + 1 if low == 0 else -np.inf, low - 1 if high == np.inf else np.inf
    hidden = (float(low), float(high))
    return Bounds(np.where(gaps, lower, floor), np.where(gaps, upper, ceiling), hidden)


def _island_warnings(problem: Problem) -> list[InputWarning]:
    islands = (np.diff(problem.unit_weights.matrix.indptr) == 0)[problem.unit]
    islands &= problem.panel is None or not problem.panel.effects
    message = (
        f"Units {listing(problem.index[islands])} have no neighbours. A lag model of counts takes "
        "their neighbours' log rate or log-odds to be zero, which can distort rho and all the "
        "rates. Link each to its nearest unit, or use the error model."
    )
    return [InputWarning(message)] if problem.process.lags_y and islands.any() else []


def with_identified_counts(problem: Problem, remarks: Remarks) -> Problem:
    """Refuse counts that leave the level open, and hold any coefficient that they leave open."""
    assert problem.counts is not None
    (low, high, group, _), x = problem.count_bands, problem.design.standardised()[0]
    below, above = (low > 0) | (group >= 0), high < problem.counts.most
    for rows, fault in ((below, "could be zero"), (above, "could be as large as any")):
        if not rows.any():
            raise ValueError(
                f"Every count of {problem.name_y!r} {fault}, for all that its values and bounds "
                "say, so the rate cannot be estimated. Check the bounds, or pass totals."
            )
    if (group >= 0).any():
        below = _holding_levels(problem, x, below)
    signs = np.repeat([1.0, -1.0], [below.sum(), above.sum()])
    stacked = np.vstack([x[below], x[above]])
    columns = np.flatnonzero(unbounded_columns(stacked, signs)[0] & (problem.design.constants == 0))
    if not len(columns):
        return problem
    widest = np.full(x.shape[1], np.inf)
    steps = [
        np.ptp(each) if len(np.unique(each)) <= MOST_DUMMY_VALUES else 1.0 for each in x.T[columns]
    ]
    widest[columns] = DUMMY_PRIOR_SD / np.array(steps)
    message = (
        f"The counts bound the coefficients of {listing(np.array(problem.design.names)[columns])} "
        "on one side only, as when all the counts of a level could be zero. Their default prior's "
        f"sd is now {DUMMY_PRIOR_SD}, and it sets the other side. Merge such levels with others."
    )
    remarks.warnings.append(IdentificationWarning(message))
    return replace(problem, counts=replace(problem.counts, widest_prior=widest))


def _holding_levels(problem: Problem, x: Array, below: Array) -> Array:
    """Return the rows that keep their dummies' level from zero, as a total does if it needs it."""
    assert problem.counts is not None
    dummies = [each for each in x.T if len(np.unique(each)) <= MOST_DUMMY_VALUES]
    levels = np.unique(np.transpose(dummies), axis=0, return_inverse=True)[1].ravel()
    needed = below & problem.counts.holding_rates(problem.count_limits, levels)[0]
    return needed if needed.any() else below


def small_count_warnings(scales: Iterable[tuple[str, Array]], coded: bool) -> list[InputWarning]:
    """Warn of a normal response that seems to be small counts. Its gaps may have been `coded`."""
    for name, values in scales:
        seen = values[np.isfinite(values)]
        if seen.min() < 0 or (seen != np.round(seen)).any():
            continue
        # Suppression leaves the published counts to start at about this size.
        hidden = len(values) - len(seen) if coded and seen.min() <= 2 * SMALL_COUNT else 0
        small = (hidden + (seen < SMALL_COUNT).sum()) / (hidden + len(seen))
        skewed = np.mean((seen - seen.mean()) ** 3) > LEAST_SKEWNESS * seen.std() ** 3
        if small >= SMALL_SHARE and skewed:
            message = (
                f"{name!r} looks like small counts, which a normal model fits badly, even as the "
                "logarithm of a rate: hidden counts come out too large, and their intervals too "
                f'narrow. Fit {name!r} itself with family="poisson" or "binomial", and the '
                "population as exposure."
            )
            return [InputWarning(message)]
    return []
