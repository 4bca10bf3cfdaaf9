"""What a normal cavity makes of a count's site, by quadrature over its natural parameter.

A `Row` is the cavity's mean and variance; the count's size, low and high end; and any total's
weight on it: the centre at eta = 0, how fast that falls with eta, and the spread.
"""

import math

import numpy as np
from numpy.polynomial import hermite_e, legendre

from ..._types import Array
from ...linalg._compiled import in_place, subroutine
from ...linalg._threads import by_rows
from ._probability import band, count_moments, link

Row = tuple[float, float, float, float, float, float, float, float]

# The range ends where the log density has fallen by between these, and is sought at the middle one.
LEAST_DROP, DROP, MOST_DROP = 13.0, 16.0, 22.0
# Half of a normal density then has its mass and moments right to about 1e-6.
NODES, WEIGHTS = legendre.leggauss(11)
# So has a density that is nearly normal under Hermite's rule, with a third of the work. It is so
# if its sd, or its skewness, is small beside these, and its variance beside any edge's.
SCORES, SHARES = hermite_e.hermegauss(9)
SHARES *= np.exp(SCORES**2 / 2)
MOST_SD, MOST_SKEWNESS, MOST_OF_EDGE = 0.5, 0.15, 0.5
# A band's edge gets panels of its own if the range is this many times as wide. Its shoulder
# reaches this many widths into the band.
SHARP, SHOULDER = 16.0, 4.0
# The mode and two such edges make at most six panels.
MOST_POINTS = 6 * len(NODES)
# The mode only parts two panels, so this many squared sd are near enough.
NEAR_MODE = 0.02
# Newton's steps can cycle across an edge, so after this many a closed bracket is halved. That takes
# at most the second number.
NEWTON_STEPS, MOST_STEPS = 5, 100
# The most that a band of counts starts with. The curvature at its edge says little of the whole.
BAND_PRECISION = 4.0


@subroutine
def _log_density(eta: float, row: Row) -> tuple[float, float, float]:
    """Return the tilted log density up to a constant, its slope, and minus its curvature."""
    mean, variance, size, low, high, centre, fall, spread = row
    centre -= fall * eta
    log_mass, count, count_variance, expected, information = band(
        eta, size, low, high, centre, spread
    )
    slope = count - expected - fall * (count - centre) / spread - (eta - mean) / variance
    information += fall * fall / spread - count_variance * (1 - fall / spread) ** 2
    return (
        log_mass - (eta - mean) ** 2 / (2 * variance),
        slope,
        max(information, 0.0) + 1 / variance,
    )


@subroutine
def peak(row: Row) -> tuple[float, float, float]:
    """Return the tilted density's mode, its top, and minus its curvature there."""
    mode, variance, size, low, high = row[:5]
    expected = count_moments(mode, size)[0]
    if not low <= expected <= high:
        edge = low - 0.5 if expected < low else high + 0.5
        near, pull = link(edge, size), variance * edge * (1 - edge / size)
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
    return mode, top, information


@subroutine
def end(row: Row, at_peak: tuple[float, float, float], side: float) -> float:
    """Return where the density ends on one side.

    It follows the logarithm of the drop, which is nearly straight even in a double exponential.
    """
    mode, top, information = at_peak
    distance, inside, outside = math.sqrt(2 * DROP / information), 0.0, np.inf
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


@subroutine
def _rule(row: Row, at_peak: tuple[float, float, float], points: Array, weights: Array) -> int:
    """Fill in the points of a quadrature rule and their weights, and return their number."""
    _, variance, size, low, high, _, _, spread = row
    mode, sd = at_peak[0], 1 / math.sqrt(at_peak[2])
    sharpest = (high if high < size else low) + 1 if low < high else 0.0
    is_smooth = spread == np.inf and sd * sd * sharpest < MOST_OF_EDGE
    if is_smooth and sd < MOST_SD and sd * (1 - sd * sd / variance) < MOST_SKEWNESS:
        for j in range(len(SCORES)):
            points[j], weights[j] = mode + sd * SCORES[j], sd * SHARES[j]
        return len(SCORES)
    start, right, count = end(row, at_peak, -1.0), end(row, at_peak, 1.0), 0
    below, above = (
        _shoulder(low - 0.5, size, right - start, 1.0),
        _shoulder(high + 0.5, size, right - start, -1.0),
    )
    while start < right:
        stop = right
        for edge in (mode, *below, *above):
            stop = edge if start < edge < stop else stop
        for j in range(len(NODES)):
            points[count] = start + (stop - start) * (1 + NODES[j]) / 2
            weights[count], count = WEIGHTS[j] * (stop - start) / 2, count + 1
        start = stop
    return count


@subroutine
def _shoulder(edge: float, size: float, reach: float, inwards: float) -> tuple[float, float]:
    """Return the two ends of any panel that a band's edge needs, in a range of this `reach`."""
    if not 0 < edge < size:
        return np.inf, np.inf
    width = 1 / math.sqrt(edge * (1 - edge / size) + 0.5)
    at = link(edge, size) if reach > SHARP * width else np.inf
    return at, at + inwards * SHOULDER * width


@subroutine
def _integrate(row: Row, points: Array, weights: Array, found: Array) -> None:
    """Fill in `tilted_moments` for one row. `points` and `weights` are room for its rule."""
    mean, variance, size, low, high, centre, fall, spread = row
    mode, top, _ = at_peak = peak(row)
    mass = first = second = score = product = total = along = squares = anchor = 0.0
    for j in range(_rule(row, at_peak, points, weights)):
        eta = points[j]
        log_mass, within, scatter, expected, _ = band(
            eta, size, low, high, centre - fall * eta, spread
        )
        weight = weights[j] * math.exp(log_mass - (eta - mean) ** 2 / (2 * variance) - top)
        own = within - expected - fall * (within - centre + fall * eta) / spread
        anchor = anchor if j else within
        away, within = eta - mode, within - anchor
        mass, first, second = mass + weight, first + weight * away, second + weight * away**2
        score, product = score + weight * own, product + weight * own * away
        total, along = total + weight * within, along + weight * within * away
        squares += weight * (scatter + within * within)
    first, score, total = first / mass, score / mass, total / mass
    second = second / mass - first * first
    tau, slope = (first * score - product / mass) / second, (along / mass - first * total) / second
    found[0] = top + math.log(mass / math.sqrt(2 * math.pi * variance))
    found[1], found[2] = tau, score + tau * (mode + first - mean)
    found[3], found[4] = anchor + total + slope * (mean - mode - first), slope
    found[5] = squares / mass - total * total - slope * slope * second


def tilted_moments(rows: Array) -> Array:
    """Return (6, n) summaries of the tilted distributions of (8, n) rows.

    They are log Z; the regression of the likelihood's score on eta, as minus its slope and its
    value at the cavity's mean; and the count's regression on eta, as that value, the slope and the
    residual variance. The first regression is moment matching, in a form whose digits survive both
    a site that says next to nothing and one that says all.
    """
    own, found = np.ascontiguousarray(rows.T), np.zeros((rows.shape[1], 6))

    def work(part: slice) -> None:
        _tilt(own[part], np.empty(MOST_POINTS), np.empty(MOST_POINTS), found[part])

    by_rows(work, len(own))
    return np.ascontiguousarray(found.T)


@in_place
def _tilt(rows: Array, points: Array, weights: Array, found: Array) -> None:
    for i in range(len(rows)):
        own = rows[i]
        if own[3] > 0 or own[4] < own[2] or own[7] < np.inf:
            row = own[0], own[1], own[2], own[3], own[4], own[5], own[6], own[7]
            _integrate(row, points, weights, found[i])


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


def band_moments(eta: Array, size: Array, low: Array, high: Array) -> Array:
    """Return each count's mean and variance within its band, and then without it, as (4, n)."""
    _fill_moments(rows := np.array([eta, size, low, high], float))
    return rows


@in_place
def _fill_moments(rows: Array) -> None:
    for i in range(rows.shape[1]):
        found = band(rows[0, i], rows[1, i], rows[2, i], rows[3, i], 0.0, np.inf)
        rows[0, i], rows[1, i], rows[2, i], rows[3, i] = found[1:]
