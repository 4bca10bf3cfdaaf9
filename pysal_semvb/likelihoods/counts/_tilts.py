"""What a normal cavity makes of a count's site, by quadrature over its natural parameter.

A `Row` is the cavity's mean and variance; the count's size, low and high end; and any total's
weight on it: the centre at eta = 0, how fast that falls with eta, and the spread.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from ..._types import Array
from ...linalg._compiled import compiled
from ._probability import band, count_moments, link

Row = tuple[float, float, float, float, float, float, float, float]

# The range ends where the log density has fallen by between these, and is sought at the middle one.
LEAST_DROP, DROP, MOST_DROP = 13.0, 16.0, 22.0
# Half of a normal density then has its mass and moments right to about 1e-6.
NODES, WEIGHTS = legendre.leggauss(11)
# A band's edge gets panels of its own if the range is this many times as wide. Its shoulder
# reaches this many widths into the band.
SHARP, SHOULDER = 16.0, 4.0
# The mode only parts two panels, so this many squared sd are near enough.
NEAR_MODE = 0.02
# Newton's steps can cycle across an edge, so after this many a closed bracket is halved. That takes
# at most the second number.
NEWTON_STEPS, MOST_STEPS = 5, 100
# The most that a band of counts starts with. The curvature at its edge says little of the whole.
BAND_PRECISION = 4.0


@compiled(fastmath={"contract", "arcp"})
def _log_density(eta: float, row: Row) -> tuple[float, float, float]:
    """Return the tilted log density up to a constant, its slope, and minus its curvature."""
    mean, variance, size, low, high, centre, fall, spread = row
    centre -= fall * eta
    log_mass, count, count_variance = band(eta, size, low, high, centre, spread)
    expected, information = count_moments(eta, size)
    slope = count - expected - fall * (count - centre) / spread - (eta - mean) / variance
    information += fall * fall / spread - count_variance * (1 - fall / spread) ** 2
    return log_mass - (eta - mean) ** 2 / (2 * variance), slope, max(information, 0) + 1 / variance


@compiled(fastmath={"contract", "arcp"})
def extent(row: Row) -> tuple[float, float, float, float]:
    """Return the left end, the mode and the right end of the tilted density, and its top."""
    mode, variance, size, low, high = row[:5]
    expected = count_moments(mode, size)[0]
    if not low <= expected <= high:
        near = link(low - 0.5 if expected < low else high + 0.5, size)
        pull = variance * count_moments(near, size)[1]
        mode += (near - mode) * pull / (1 + pull) * ((near > mode) == (expected < low))
    # Newton's steps, or halving where they leave the bracket.
    left, right, top, information = -np.inf, np.inf, 0.0, 1.0
    for step in range(MOST_STEPS):
        top, slope, information = _log_density(mode, row)
        if slope * slope < NEAR_MODE * information:
            break
        left, right = (mode, right) if slope > 0 else (left, mode)
        mode += min(slope / information, max(2.0, math.sqrt(variance)))
        if not left < mode < right or (step >= NEWTON_STEPS and right - left < np.inf):
            mode = (left + right) / 2
    reach = math.sqrt(2 * DROP / information)
    return _end(row, mode, top, -reach), mode, _end(row, mode, top, reach), top


@compiled(fastmath={"contract", "arcp"})
def _end(row: Row, mode: float, top: float, reach: float) -> float:
    """Follow the logarithm of the drop, which is nearly straight even in a double exponential."""
    side, distance, inside, outside = math.copysign(1.0, reach), abs(reach), 0.0, np.inf
    for step in range(MOST_STEPS):
        height, slope, _ = _log_density(mode + side * distance, row)
        drop = top - height
        if LEAST_DROP < drop < MOST_DROP:
            break
        inside, outside = (distance, outside) if drop < DROP else (inside, distance)
        if drop > 0 and side * slope < 0:
            distance += drop * math.log(drop / DROP) / (side * slope)
        if outside == np.inf:
            distance = distance if inside < distance < 4 * inside else 4 * inside
        elif not inside < distance < outside or step >= NEWTON_STEPS:
            distance = (inside + outside) / 2
    return mode + side * distance


@compiled(fastmath={"contract", "arcp"})
def _integrate(row: Row, edges: Array, found: Array) -> None:
    """Fill in `tilted_moments` for one row. `edges` is room for the panels' ends."""
    mean, variance, size, low, high, centre, fall, spread = row
    left, mode, right, top = extent(row)
    edges[0], count = mode, 1
    for edge, inwards in ((low - 0.5, 1.0), (high + 0.5, -1.0)):
        if 0 < edge < size:
            width = 1 / math.sqrt(edge * (1 - edge / size) + 0.5)
            for widths in (0.0, SHOULDER) if right - left > SHARP * width else (np.inf, np.inf):
                edges[count], count = link(edge, size) + inwards * widths * width, count + 1
    mass = first = second = score = product = total = along = squares = 0.0
    start, anchor = left, band(mode, size, low, high, centre - fall * mode, spread)[1]
    while start < right:
        stop = right
        for j in range(count):
            stop = edges[j] if start < edges[j] < stop else stop
        for j in range(len(NODES)):
            eta = start + (stop - start) * (1 + NODES[j]) / 2
            log_mass, within, scatter = band(eta, size, low, high, centre - fall * eta, spread)
            weight = math.exp(log_mass - (eta - mean) ** 2 / (2 * variance) - top)
            weight *= WEIGHTS[j] * (stop - start) / 2
            own = (
                within
                - count_moments(eta, size)[0]
                - fall * (within - centre + fall * eta) / spread
            )
            away, within = eta - mode, within - anchor
            mass, first, second = mass + weight, first + weight * away, second + weight * away**2
            score, product = score + weight * own, product + weight * own * away
            total, along = total + weight * within, along + weight * within * away
            squares += weight * (scatter + within * within)
        start = stop
    first, score, total = first / mass, score / mass, total / mass
    second = second / mass - first * first
    tau, slope = (first * score - product / mass) / second, (along / mass - first * total) / second
    found[0] = top + math.log(mass / math.sqrt(2 * math.pi * variance))
    found[1], found[2] = tau, score + tau * (mode + first - mean)
    found[3], found[4] = anchor + total + slope * (mean - mode - first), slope
    found[5] = squares / mass - total * total - slope * slope * second


@compiled
def tilted_moments(rows: Array) -> Array:
    """Return (6, n) summaries of the tilted distributions of (8, n) rows.

    They are log Z; the regression of the likelihood's score on eta, as minus its slope and its
    value at the cavity's mean; and the count's regression on eta, as that value, the slope and the
    residual variance. The first regression is moment matching, in a form whose digits survive both
    a site that says next to nothing and one that says all.
    """
    found, edges = np.zeros((6, rows.shape[1])), np.empty(5)
    for i in range(rows.shape[1]):
        own = rows[:, i]
        if own[3] > 0 or own[4] < own[2] or own[7] < np.inf:
            row = own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7]
            _integrate(row, edges, found[:, i])
    return found


def count_tilt(mean: Array, variance: Array, size: Array, low: Array, high: Array) -> Array:
    """Tilt by the probability of each count's band, as `ResponseSites.tilt` does."""
    none = np.zeros(len(mean))
    rows = np.array([mean, variance, size, low, high, none, none, none + np.inf])
    log_mass, tau, pull = tilted_moments(rows)[:3]
    tau = np.maximum(tau, 0)
    return np.array([log_mass, pull / (1 + tau * variance), -tau / (1 + tau * variance)])


def first_sites(near: Array, offset: Array, size: Array, low: Array, high: Array) -> Array:
    """Return the quadratic expansions `near` some responses. From flat sites, EP diverges."""
    within, spread, mean, variance = band_moments(near + offset, size, low, high)
    tau = np.maximum(variance - spread, 0)
    share = np.where(low < high, BAND_PRECISION / np.maximum(tau, BAND_PRECISION), 1.0)
    return share * np.array([tau, within - mean + tau * near])


@compiled
def band_moments(eta: Array, size: Array, low: Array, high: Array) -> Array:
    """Return each count's mean and variance within its band, and then without it, as (4, n)."""
    result = np.empty((4, len(eta)))
    for i in range(len(eta)):
        _, result[0, i], result[1, i] = band(eta[i], size[i], low[i], high[i], 0.0, np.inf)
        result[2, i], result[3, i] = count_moments(eta[i], size[i])
    return result
