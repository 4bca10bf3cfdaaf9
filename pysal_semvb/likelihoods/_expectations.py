"""Expectations over each row's mixture: its moments in the users' units, and its upper tail."""

import math

import numpy as np

from .._types import Array
from ..linalg._compiled import compiled, subroutine
from ..linalg._curves import LOG, inverse
from ..linalg._threads import by_rows
from ._tables import CELLS, LOST_MASS, Mixtures, reaches, span, tabulate

# An exponential's square has its mass this many variances above the mean, so tables reach as much
# farther, up to the second number of sd. Beyond that a mean is astronomical in any case.
SQUARE_SHIFT, MOST_SHIFT = 2.0, 16.0
# The posterior leaves a moment open if its mean square over the nodes is this many times its
# squared mean. Most of it then comes from the posterior's tail, and grows with each node that is
# added there.
OPEN_MOMENT = 5.0


def moments_for_users(mixtures: Mixtures) -> Array | None:
    """Return the (2, rows) means and variances with the transform undone, if there is one.

    Those that the posterior leaves open are NaN.
    """
    scale = mixtures.scale
    if scale.is_linear:
        return None
    shift = SQUARE_SHIFT * scale.curves[0].is_exponential
    is_log = scale.curves[0].kind == LOG

    def work(part: slice) -> Array:
        tables, lower, upper = mixtures.tables(part)
        scales = mixtures.curves, scale.trend[part], scale.sd, shift, is_log
        return _moments(mixtures.weights, tables, lower, upper, *scales, *reaches(LOST_MASS))

    return np.hstack([np.empty((2, 0)), *by_rows(work, mixtures.size)])


def chances_above(mixtures: Mixtures, thresholds: Array) -> Array:
    """Return the probability that each row is above its threshold, given in the users' units."""
    working = np.array([each.scale.from_users(thresholds) for each in mixtures.nodes])

    def work(part: slice) -> Array:
        return _above(
            mixtures.weights, *mixtures.tables(part), working[:, part], *reaches(LOST_MASS)
        )

    return np.concatenate([np.empty(0), *by_rows(work, mixtures.size)])


@compiled
def _moments(
    weights: Array,
    tables: Array,
    lower: Array,
    upper: Array,
    curves: Array,
    trend: Array,
    scale: float,
    shift: float,
    is_log: bool,
    own_reach: float,
    cavity_reach: float,
) -> Array:
    found, below, masses = np.empty((2, len(trend))), np.zeros(CELLS + 1), np.empty(CELLS)
    means, variances = np.empty(len(weights)), np.empty(len(weights))
    for i in range(len(trend)):
        for j in range(len(weights)):
            table, first, second = tables[j, :, i], 0.0, 0.0
            centre = min(max(table[0], lower[j, i]), upper[j, i])
            anchor = inverse(curves[j], trend[i] + scale * centre)
            wider = 1 + min(shift * scale * math.sqrt(table[1]), MOST_SHIFT) / cavity_reach
            start, step = span(
                table, lower[j, i], upper[j, i], wider * own_reach, wider * cavity_reach
            )
            tabulate(table, start, step, below, masses)
            for cell in range(CELLS):
                away = inverse(curves[j], trend[i] + scale * (start + step * (cell + 0.5))) - anchor
                first, second = first + masses[cell] * away, second + masses[cell] * away * away
            means[j], variances[j] = anchor + first, max(second - first * first, 0.0)
        found[0, i], found[1, i] = mixed_moments(
            weights, means, variances, is_log and upper[0, i] == np.inf
        )
    return found


@subroutine
def mixed_moments(
    weights: Array, means: Array, variances: Array, has_long_tail: bool
) -> tuple[float, float]:
    """Mix the nodes' moments. Under an exponential's tail, one that is left open is NaN.

    The variance goes by the mean square. It varies as much where it may just be near zero.
    """
    mean = variance = of_mean = of_square = 0.0
    for j in range(len(weights)):
        mean += weights[j] * (means[j] - means[0])
    mean += means[0]
    for j in range(len(weights)):
        variance += weights[j] * (variances[j] + (means[j] - mean) ** 2)
    if not has_long_tail or variance == 0:
        return mean, variance
    for j in range(len(weights)):
        of_mean += weights[j] * (means[j] / mean) ** 2
        of_square += weights[j] * ((variances[j] + means[j] ** 2) / (variance + mean**2)) ** 2
    if of_square < OPEN_MOMENT:
        return mean, variance
    return mean if of_mean < OPEN_MOMENT else np.nan, np.nan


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
