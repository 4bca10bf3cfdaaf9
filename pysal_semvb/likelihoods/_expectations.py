"""Expectations over each row's mixture: its moments in the users' units, and its upper tail."""

import math

import numpy as np

from .._types import Array
from ..linalg._compiled import compiled
from ..linalg._curves import inverse
from ..linalg._threads import in_threads
from ._tables import CELLS, LOST_MASS, Mixtures, parts_of, reaches, span, tabulate

# An exponential's square has its mass this many variances above the mean, so tables reach as much
# farther, up to the second number of sd. Beyond that a mean is astronomical in any case.
SQUARE_SHIFT, MOST_SHIFT = 2.0, 16.0


def moments_for_users(mixtures: Mixtures) -> Array | None:
    """Return the (2, rows) means and variances with the transform undone, if there is one."""
    scale = mixtures.scale
    if scale.is_linear:
        return None
    shift = SQUARE_SHIFT * scale.curves[0].is_exponential

    def work(part: slice) -> Array:
        tables, lower, upper = mixtures.tables(part)
        scales = mixtures.curves, scale.trend[part], scale.sd, shift
        return _moments(mixtures.weights, tables, lower, upper, *scales, *reaches(LOST_MASS))

    return np.hstack([np.empty((2, 0)), *in_threads(work, parts_of(mixtures.size))])


def chances_above(mixtures: Mixtures, thresholds: Array) -> Array:
    """Return the probability that each row is above its threshold, given in the users' units."""
    working = np.array([each.scale.from_users(thresholds) for each in mixtures.nodes])

    def work(part: slice) -> Array:
        return _above(
            mixtures.weights, *mixtures.tables(part), working[:, part], *reaches(LOST_MASS)
        )

    return np.concatenate([np.empty(0), *in_threads(work, parts_of(mixtures.size))])


@compiled(fastmath={"contract", "arcp"})
def _moments(
    weights: Array,
    tables: Array,
    lower: Array,
    upper: Array,
    curves: Array,
    trend: Array,
    scale: float,
    shift: float,
    own_reach: float,
    cavity_reach: float,
) -> Array:
    found, below, masses = np.empty((2, len(trend))), np.zeros(CELLS + 1), np.empty(CELLS)
    for i in range(len(trend)):
        centre = min(max(tables[0, 0, i], lower[0, i]), upper[0, i])
        anchor, first, second = inverse(curves[0], trend[i] + scale * centre), 0.0, 0.0
        for j in range(len(weights)):
            table = tables[j, :, i]
            wider = 1 + min(shift * scale * math.sqrt(table[1]), MOST_SHIFT) / cavity_reach
            start, step = span(
                table, lower[j, i], upper[j, i], wider * own_reach, wider * cavity_reach
            )
            tabulate(table, start, step, below, masses)
            for cell in range(CELLS):
                away = inverse(curves[j], trend[i] + scale * (start + step * (cell + 0.5))) - anchor
                first += weights[j] * masses[cell] * away
                second += weights[j] * masses[cell] * away * away
        found[0, i], found[1, i] = anchor + first, max(second - first * first, 0.0)
    return found


@compiled
def _above(
    weights: Array,
    tables: Array,
    lower: Array,
    upper: Array,
    thresholds: Array,
    own_reach: float,
    cavity_reach: float,
) -> Array:
    found, below, masses = np.zeros(tables.shape[2]), np.zeros(CELLS + 1), np.empty(CELLS)
    for i in range(len(found)):
        for j in range(len(weights)):
            table = tables[j, :, i]
            start, step = span(table, lower[j, i], upper[j, i], own_reach, cavity_reach)
            place = (thresholds[j, i] - start) / step
            if place <= 0:
                found[i] += weights[j]
            elif place < CELLS:
                tabulate(table, start, step, below, masses)
                cell = int(place)
                found[i] += weights[j] * (1 - below[cell] - (place - cell) * masses[cell])
    return found
