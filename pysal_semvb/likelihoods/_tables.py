"""Each row's posterior: its tilted distribution at every node, mixed with positive weights.

Each node's density is tabulated on cells of its own, and the mixture's quantiles are found from
those tables.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._types import Array
from ..linalg._compiled import compiled, subroutine
from ..linalg._curves import forward, inverse
from ..linalg._threads import by_rows
from ._scale import Scale
from ._tilted import Tilted

# With this many cells, the end of a 95% interval is right to 0.01 sd.
CELLS = 48
# The tables leave out at most this share of the mass beyond the farthest quantile, or this much.
LOST_SHARE, LOST_MASS = 1e-2, 1e-5
# A logistic curve that is steeper than this across a table is an edge, and would overflow.
STEEPEST = 500.0
# A quantile is found when its step is below this share of the mixture's sd, or after this many.
QUANTILE_ERROR, MOST_STEPS = 1e-3, 60


class Marginals(NamedTuple):
    """(rows,) means and variances, and (levels, rows) quantiles."""

    mean: Array
    variance: Array
    quantiles: Array


@dataclass(frozen=True)
class Mixtures:
    """The distributions of the leading rows, each mixed over the same `nodes`.

    Each node is on its own scale, and the results are on this `scale`.
    """

    scale: Scale
    nodes: list[Tilted]
    weights: Array

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(self.nodes[0].table.shape[1])

    def tables(self, part: slice) -> tuple[Array, Array, Array]:
        """Return some rows' (m, 6, rows) tables, and their (m, rows) lower and upper bounds."""
        parts = ((each.table[:, part], *each.limits[:, part]) for each in self.nodes)
        tables, lower, upper = map(np.array, zip(*parts, strict=True))
        if tables.shape[1] == 2:  # Normal distributions need only their moments.
            tables = np.hstack([tables, tables, 0 * tables])
        return tables, lower, upper

    @cached_property
    def curves(self) -> Array:
        """Each node's packed curve and then the scale's own, or no rows if they have none."""
        scales = [*(each.scale for each in self.nodes), self.scale]
        packed = [own.packed for each in scales for own in each.curves]
        return np.array(packed, ndmin=2)[: len(packed)]

    def marginals(self, levels: Array) -> Marginals:
        """Return them on the working scale."""
        # Only nodes whose curves differ need their values moved from one to another.
        curves = self.curves
        curves = curves if (curves != curves[-1:]).any() else curves[:0]
        ends = reaches(min(LOST_SHARE * min(levels.min(), 1 - levels.max()), LOST_MASS))

        def work(part: slice) -> Marginals:
            scales = curves, self.scale.trend[part], self.scale.sd
            return Marginals(
                *_mix(self.weights, *self.tables(part), *scales, levels, ndtri(levels), *ends)
            )

        return in_parts(work, self.size, len(levels))


def in_parts(work: Callable[[slice], Marginals], count: int, n_levels: int) -> Marginals:
    """Work on the rows a few thousand at a time, and join the results along their last axis."""
    found = by_rows(work, count) or [Marginals(np.empty(0), np.empty(0), np.empty((n_levels, 0)))]
    return Marginals(*(np.concatenate(each, axis=-1) for each in zip(*found, strict=True)))


def reaches(lost: float) -> tuple[float, float]:
    """Return how far a table must reach to lose no more mass, in its own sd and in the cavity's.

    A log-concave tail is at most exponential in the first, and normal in the second.
    """
    return 1 - math.log(lost), float(-ndtri(lost))


@subroutine
def span(
    table: Array, lower: float, upper: float, own: float, cavity: float
) -> tuple[float, float]:
    """Return the start of a table with these `reaches`, and the width of its cells."""
    centre = min(max(table[0], lower), upper)
    reach = min(own * math.sqrt(table[1]), cavity * math.sqrt(table[3]))
    start = max(centre - reach, lower)
    return start, max((min(centre + reach, upper) - start) / CELLS, 1e-150)


@subroutine
def tabulate(
    table: Array, start: float, step: float, below: Array, masses: Array
) -> tuple[float, float]:
    """Fill in the cells' `masses`, and their sums `below` each edge. Return mean and variance."""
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
        below[cell + 1], masses[cell] = total, mass
        normal, ratio, against = normal * ratio, ratio * bend, against * fall
    for cell in range(CELLS):
        below[cell + 1], masses[cell] = below[cell + 1] / total, masses[cell] / total
    return middle + step * first / total, step * step * (second / total - (first / total) ** 2)


@compiled
def _mix(
    weights: Array,
    tables: Array,
    lower: Array,
    upper: Array,
    curves: Array,
    trend: Array,
    scale: float,
    levels: Array,
    probits: Array,
    own_reach: float,
    cavity_reach: float,
) -> tuple[Array, Array, Array]:
    count, rows = len(weights), tables.shape[2]
    means, variances, quantiles = np.empty(rows), np.empty(rows), np.empty((len(levels), rows))
    below, starts, steps = np.zeros((count, CELLS + 1)), np.empty(count), np.empty(count)
    masses = np.empty(CELLS)
    for i in range(rows):
        anchor, first, second = min(max(tables[0, 0, i], lower[0, i]), upper[0, i]), 0.0, 0.0
        low, high = np.inf, -np.inf
        for j in range(count):
            table = tables[j, :, i]
            starts[j], steps[j] = span(table, lower[j, i], upper[j, i], own_reach, cavity_reach)
            mean, variance = tabulate(table, starts[j], steps[j], below[j], masses)
            first += weights[j] * (mean - anchor)
            second += weights[j] * (variance + (mean - anchor) ** 2)
            start, stop = starts[j], starts[j] + CELLS * steps[j]
            if len(curves):
                start = _moved(start, curves[j], curves[-1], trend[i], scale)
                stop = _moved(stop, curves[j], curves[-1], trend[i], scale)
            low, high = min(low, start), max(high, stop)
        means[i], variances[i] = anchor + first, max(second - first * first, 1e-300)
        sd = math.sqrt(variances[i])
        for place in range(len(levels)):
            search = low, means[i] + probits[place] * sd, high, QUANTILE_ERROR * min(sd, high - low)
            quantiles[place, i] = _quantile(
                weights, below, starts, steps, curves, trend[i], scale, levels[place], search
            )
    return means, variances, quantiles


@subroutine
def _moved(value: float, source: Array, target: Array, trend: float, scale: float) -> float:
    """Return a working value under one curve as that under another."""
    return (forward(target, inverse(source, trend + scale * value))[0] - trend) / scale


@subroutine
def _quantile(
    weights: Array,
    below: Array,
    starts: Array,
    steps: Array,
    curves: Array,
    trend: float,
    scale: float,
    level: float,
    search: tuple[float, float, float, float],
) -> float:
    """Take Newton's steps from a guess to within an error, or halve the bracket that they leave."""
    low, guess, high, error = search
    for _ in range(MOST_STEPS):
        guess = guess if low < guess < high else (low + high) / 2
        reached, density, y, own_slope = 0.0, 1e-300, 0.0, 1.0
        if len(curves):
            y = inverse(curves[-1], trend + scale * guess)
            own_slope = forward(curves[-1], y)[1]
        for j in range(len(weights)):
            value, slope = guess, 1.0
            if len(curves):
                value, slope = forward(curves[j], y)
                value = (value - trend) / scale
            place = (value - starts[j]) / steps[j]
            if place >= CELLS:
                reached += weights[j]
            elif place > 0:
                cell = int(place)
                mass = below[j, cell + 1] - below[j, cell]
                reached += weights[j] * (below[j, cell] + (place - cell) * mass)
                density += weights[j] * mass * slope / (steps[j] * own_slope)
        low, high = (guess, high) if reached < level else (low, guess)
        move = (level - reached) / density
        guess += move
        if min(abs(move), high - low) <= error:
            break
    return min(max(guess, low), high)
