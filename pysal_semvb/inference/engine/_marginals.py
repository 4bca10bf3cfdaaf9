"""Each unit's posterior: its tilted distribution at every node, mixed with positive weights.

Each node's density is tabulated on cells of its own, and the mixture's quantiles are found from
those tables.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._types import Array
from ...linalg._compiled import compiled
from ...linalg._threads import in_threads
from ...model._box import Box
from ._tilted import Tilted

# With this many cells, the end of a 95% interval is right to 0.01 sd.
CELLS = 48
# The tables leave out at most this share of the mass beyond the farthest quantile, or this much.
LOST_SHARE, LOST_MASS = 1e-2, 1e-5
# A logistic curve that is steeper than this across a table is an edge, and would overflow.
STEEPEST = 500.0
# A quantile is found when its step is below this share of the mixture's sd, or after this many.
QUANTILE_ERROR, MOST_STEPS = 1e-3, 60
# Units whose tables' parameters are built together.
UNITS_AT_ONCE = 4096


class Marginals(NamedTuple):
    """(units,) means and variances, and (levels, units) quantiles."""

    mean: Array
    variance: Array
    quantiles: Array


def of_gaps(box: Box, nodes: list[Tilted], weights: Array, levels: Array) -> Marginals:
    """Return the marginals of the gaps' responses."""

    def work(part: slice) -> Marginals:
        tables = np.array([node.gaps[:, part] for node in nodes])
        return _mix(weights, tables, box.lower[part], box.upper[part], levels)

    return in_parts(work, len(box.lower), len(levels))


def of_field(nodes: list[Tilted], weights: Array, levels: Array, gaps: Marginals) -> Marginals:
    """Return z's marginals. At a gap they take on the response's shape, as far as z follows it."""
    moments = np.array([node.field for node in nodes])

    def work(part: slice) -> Marginals:
        own, unbounded = moments[..., part], np.full(part.stop - part.start, np.inf)
        return _mix(weights, np.hstack([own, own, 0 * own]), -unbounded, unbounded, levels)

    field, rows = in_parts(work, moments.shape[2], len(levels)), slice(len(gaps.mean))
    # Skewness passes on as the cube of the correlation, and shifts quantiles in proportion.
    share = weights @ np.array([node.correlation for node in nodes]) ** 3
    scores = (gaps.quantiles - gaps.mean) / np.sqrt(gaps.variance)
    like_y = field.mean[rows] + np.sqrt(field.variance[rows]) * scores
    field.quantiles[:, rows] += share * (like_y - field.quantiles[:, rows])
    return field


def in_parts(work: Callable[[slice], Marginals], count: int, n_levels: int) -> Marginals:
    """Work on the units a few thousand at a time, and join the results along their last axis."""
    parts = [slice(at, min(at + UNITS_AT_ONCE, count)) for at in range(0, count, UNITS_AT_ONCE)]
    found = in_threads(work, parts) or [
        Marginals(np.empty(0), np.empty(0), np.empty((n_levels, 0)))
    ]
    return Marginals(*(np.concatenate(each, axis=-1) for each in zip(*found, strict=True)))


def _mix(weights: Array, tables: Array, lower: Array, upper: Array, levels: Array) -> Marginals:
    lost = min(LOST_SHARE * min(levels.min(), 1 - levels.max()), LOST_MASS)
    # A log-concave tail is at most exponential in its own sd, and normal in the cavity's.
    reaches = 1 - math.log(lost), float(-ndtri(lost))
    return Marginals(*_mix_tables(weights, tables, lower, upper, levels, ndtri(levels), *reaches))


@compiled(fastmath={"contract", "arcp"})
def _tabulate(table: Array, start: float, step: float, below: Array) -> tuple[float, float]:
    """Fill `below` with the distribution function at the cells' edges; return mean and variance."""
    middle, cavity_mean, cavity_variance = start + step * CELLS / 2, table[2], table[3]
    flatten = min(1.0, STEEPEST / (abs(table[5]) * step * CELLS + 1e-300))
    slope, odds = flatten * table[5], flatten * (table[4] + table[5] * middle)
    # Both factors are relative to the middle, and go from cell to cell by multiplication.
    offset, away = step * (1 - CELLS) / 2, middle - cavity_mean
    away = math.copysign(min(abs(away), STEEPEST * cavity_variance / (step * CELLS)), away)
    normal = math.exp(-offset * (offset / 2 + away) / cavity_variance)
    ratio = math.exp(-step * (offset + step / 2 + away) / cavity_variance)
    bend, level = math.exp(-step * step / cavity_variance), math.exp(min(odds, STEEPEST / 2))
    against, fall = math.exp(-slope * offset), math.exp(-slope * step)
    total, first, second = 0.0, 0.0, 0.0
    for cell in range(CELLS):
        mass, place = normal / (level + against), cell + (1 - CELLS) / 2
        total, first, second = total + mass, first + mass * place, second + mass * place * place
        below[cell + 1] = total
        normal, ratio, against = normal * ratio, ratio * bend, against * fall
    for cell in range(CELLS):
        below[cell + 1] /= total
    return middle + step * first / total, step * step * (second / total - (first / total) ** 2)


@compiled(fastmath={"contract", "arcp"})
def _mix_tables(
    weights: Array,
    tables: Array,
    lower: Array,
    upper: Array,
    levels: Array,
    probits: Array,
    own_reach: float,
    cavity_reach: float,
) -> tuple[Array, Array, Array]:
    count, units = len(weights), tables.shape[2]
    means, variances, quantiles = np.empty(units), np.empty(units), np.empty((len(levels), units))
    below, starts, steps = np.zeros((count, CELLS + 1)), np.empty(count), np.empty(count)
    for i in range(units):
        anchor, first, second = min(max(tables[0, 0, i], lower[i]), upper[i]), 0.0, 0.0
        for j in range(count):
            table = tables[j, :, i]
            centre = min(max(table[0], lower[i]), upper[i])
            reach = min(own_reach * math.sqrt(table[1]), cavity_reach * math.sqrt(table[3]))
            starts[j] = max(centre - reach, lower[i])
            steps[j] = max((min(centre + reach, upper[i]) - starts[j]) / CELLS, 1e-150)
            mean, variance = _tabulate(table, starts[j], steps[j], below[j])
            first += weights[j] * (mean - anchor)
            second += weights[j] * (variance + (mean - anchor) ** 2)
        means[i], variances[i] = anchor + first, max(second - first * first, 1e-300)
        sd = math.sqrt(variances[i])
        for place in range(len(levels)):
            guess = means[i] + probits[place] * sd
            quantiles[place, i] = _quantile(weights, below, starts, steps, levels[place], guess, sd)
    return means, variances, quantiles


@compiled(fastmath={"contract", "arcp"})
def _quantile(
    weights: Array, below: Array, starts: Array, steps: Array, level: float, guess: float, sd: float
) -> float:
    """Take Newton's steps, or halve the bracket where they leave it."""
    low, high = np.inf, -np.inf
    for j in range(len(weights)):
        low, high = min(low, starts[j]), max(high, starts[j] + CELLS * steps[j])
    for _ in range(MOST_STEPS):
        guess = guess if low < guess < high else (low + high) / 2
        reached, density = 0.0, 1e-300
        for j in range(len(weights)):
            place = (guess - starts[j]) / steps[j]
            if place >= CELLS:
                reached += weights[j]
            elif place > 0:
                cell = int(place)
                mass = below[j, cell + 1] - below[j, cell]
                reached += weights[j] * (below[j, cell] + (place - cell) * mass)
                density += weights[j] * mass / steps[j]
        low, high = (guess, high) if reached < level else (low, guess)
        move = (level - reached) / density
        guess += move
        if min(abs(move), high - low) <= QUANTILE_ERROR * sd:
            break
    return min(max(guess, low), high)
