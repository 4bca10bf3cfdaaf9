"""The distributions of independent counts, given their sum.

Each count is Poisson or binomial around a normal eta, and is tabulated on points of its own. A
binary tree convolves those tables up to the total. Going down again gives each count the
probability that the others make up the rest. Wide sums are held on coarser lattices, whose steps
are powers of two, so the cost grows in step with the group whatever the counts' sizes.

The tree is a heap: m counts are its entries m to 2m - 1, and entry i is the sum of 2i and 2i + 1.
"""

import math

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..._types import Array
from ...linalg._compiled import compiled, subroutine
from ._probability import count_moments, link, log_kernel, log_ways

# Around its mode, these give the integral over eta to 1% at worst, for a zero under a wide prior.
NODES, WEIGHTS = hermegauss(9)
# Newton's steps to that mode are at most one, and stop within this many squared sd.
MOST_STEPS, NEAR_MODE = 200, 0.01
# A sum reaches this many sd beyond its longest member's tail.
REACH = 6.0
# A lattice has at least this many steps to an sd, which give a quantile to 0.02 sd, unless it would
# have over the second number of points.
STEPS_PER_SD, MOST_POINTS = 8.0, 4096
# A small group can afford this many points in all, and so is often exact. No lattice has fewer than
# the second number, unless it holds every count.
SPARE_POINTS, FEWEST_POINTS = 2048, 32
# A density bends sharply near zero, so there a step is at most this share of the count. That takes
# fewer than the second number of further points.
FINEST_SHARE, FURTHER_POINTS = 1 / 8, 2000
# Every point keeps this share of the largest mass, so that no product underflows.
LEAST_MASS = 1e-100


@compiled
def given_sum(
    total: float, members: Array, weights: Array, cavities: Array, tilts: Array, levels: Array
) -> Array:
    """Return each count's mean, variance, chance of passing its threshold, and quantiles, as rows.

    The rows of `members` are a rough mean and variance, how far below and above that mean a count
    can lie, its size, its low and high end, and the threshold. The results are mixed over nodes,
    each with its (2, m) `cavities` of eta. A node's tilt, exp(-tilt count), changes nothing once
    the sum is known, and keeps the numbers in range.
    """
    m = members.shape[1]
    points, steps = _lattices(total, members)
    masses, mixed, rest = _zeros_like(points), _zeros_like(points), _zeros_like(points)
    _share_out(total, 1.0, points[1][0], steps[1], rest[1])
    for node in range(len(weights)):
        for i in range(m):
            prior = cavities[node, 0, i], cavities[node, 1, i], members[4, i], tilts[node]
            _tabulate(points[m + i], prior, masses[m + i])
        for turn in range(2 - m, m - 1):  # Up the tree, and down again.
            i = abs(turn) + 1
            _convolve(points, steps[i], i, masses, rest, turn >= 0)
        for i in range(m, 2 * m):
            mass = 0.0
            for j in range(len(points[i])):
                mass += masses[i][j] * rest[i][j]
            for j in range(len(points[i])):
                mixed[i][j] += weights[node] * masses[i][j] * rest[i][j] / mass
    found = np.zeros((m, 3 + len(levels)))
    for i in range(m):
        _describe(points[m + i], mixed[m + i], members[7, i], levels, found[i])
    return found


@subroutine(allocates=True)
def _zeros_like(points: list[Array]) -> list[Array]:
    return [np.zeros(len(each)) for each in points]


@subroutine(allocates=True)
def _lattices(total: float, members: Array) -> tuple[list[Array], Array]:
    """Return the points and the step of each entry: where it and the rest can make the total."""
    m = members.shape[1]
    # For each entry and for all that lies outside it: the mean, variance, reaches, and extremes.
    inside, outside = np.zeros((2 * m, 6)), np.zeros((2 * m, 6))
    for i in range(m):
        for j in range(4):
            inside[m + i, j] = members[j, i]
        inside[m + i, 4] = max(members[0, i] - members[2, i], members[5, i])
        inside[m + i, 5] = min(members[0, i] + members[3, i], members[6, i])
    for i in range(m - 1, 0, -1):
        _join(inside[2 * i], inside[2 * i + 1], inside[i])
    for i in range(2, 2 * m):
        _join(outside[i // 2], inside[i ^ 1], outside[i])
    points, steps = [np.zeros(1) for _ in range(2 * m)], np.ones(2 * m)
    for i in range(2 * m - 1, 0, -1):
        (first, last), (least, most) = _range(inside[i]), _range(outside[i])
        # Rough means may miss the total, and then the ranges could miss each other.
        first, last = min(max(first, total - most), last), max(min(last, total - least), first)
        sd, width = math.sqrt(min(inside[i, 1], outside[i, 1])), last - first
        affordable = width / max(SPARE_POINTS / m, FEWEST_POINTS)
        wanted = max(min(sd / STEPS_PER_SD, 2 * affordable), 2 * width / MOST_POINTS, 1.0)
        step = 2.0 ** math.floor(math.log2(wanted))
        if i >= m:
            first = max(np.floor(first) - 2 * step, members[5, i - m])
            last = min(np.ceil(last) + 2 * step, members[6, i - m])
            points[i] = _own_points(first, last, step, members[4, i - m])
        else:
            step = max(step, steps[2 * i], steps[2 * i + 1])
            start = points[2 * i][0] + points[2 * i + 1][0]
            start += step * max(np.floor((first - start) / step) - 1, 0.0)
            points[i] = np.empty(max(int((last - start) / step), 0) + 3)
            for j in range(len(points[i])):
                points[i][j] = start + step * j
        steps[i] = step
    return points, steps


@subroutine
def _join(one: Array, other: Array, both: Array) -> None:
    for j in range(6):
        both[j] = max(one[j], other[j]) if 2 <= j < 4 else one[j] + other[j]


@subroutine
def _range(entry: Array) -> tuple[float, float]:
    mean, spread = entry[0], REACH * math.sqrt(entry[1])
    return max(mean - entry[2] - spread, entry[4]), min(mean + entry[3] + spread, entry[5])


@subroutine(allocates=True)
def _own_points(first: float, last: float, step: float, size: float) -> Array:
    points, count, point = np.empty(int((last - first) / step) + FURTHER_POINTS), 0, first
    while point < last:
        points[count], count, own = point, count + 1, step
        while own > 1 and (own > FINEST_SHARE * min(point, size - point) or (point - first) % own):
            own /= 2
        point += own
    points[count] = last
    return points[: count + 1].copy()


@subroutine
def _gaps(points: Array, j: int) -> tuple[float, float]:
    """Return the distances to the points on either side, of which each stands for half."""
    before = points[j] - points[j - 1] if j else 1.0
    return before, points[j + 1] - points[j] if j + 1 < len(points) else 1.0


@subroutine
def _tabulate(points: Array, prior: tuple[float, float, float, float], masses: Array) -> None:
    """Fill in the tilted probabilities of the counts that the points stand for."""
    mean, variance, size, tilt = prior
    top, mode = -np.inf, link(points[0] + 0.5, size + 1)
    pull = variance * count_moments(mode, size)[1]
    mode = (mean + pull * mode) / (1 + pull)
    for j in range(len(points)):
        count, precision = points[j], 1.0
        for _ in range(MOST_STEPS):
            expected, information = count_moments(mode, size)
            slope, precision = (
                count - expected - (mode - mean) / variance,
                information + 1 / variance,
            )
            mode += min(max(slope / precision, -1.0), 1.0)
            if slope * slope < NEAR_MODE * precision:
                break
        sd, mass = 1 / math.sqrt(precision), 0.0
        peak = log_kernel(mode, size, count) - (mode - mean) ** 2 / (2 * variance)
        for score, weight in zip(NODES, WEIGHTS):  # noqa: B905
            eta = mode + sd * score
            height = log_kernel(eta, size, count) - (eta - mean) ** 2 / (2 * variance)
            mass += weight * math.exp(height - peak + score * score / 2)
        before, after = _gaps(points, j)
        masses[j] = peak + log_ways(count, size) - tilt * (count - points[0])
        masses[j] += math.log(mass * sd * (before + after))
        top = max(top, masses[j])
    for j in range(len(points)):
        masses[j] = math.exp(masses[j] - top) + LEAST_MASS


@subroutine
def _share_out(point: float, mass: float, start: float, step: float, lattice: Array) -> None:
    """Add a mass to the two nearest points of a lattice, so that its mean stays where it is."""
    place = (point - start) / step
    below = min(max(int(place), 0), len(lattice) - 2)
    lattice[below] += mass * (below + 1 - place)
    lattice[below + 1] += mass * (place - below)


@subroutine(any_order=True, allocates=True)
def _convolve(
    points: list[Array], step: float, i: int, masses: list[Array], rest: list[Array], down: bool
) -> None:
    """Give entry i its children's sum's `masses` or, going `down`, give each of them its `rest`.

    The rest is the probability that all else makes up the total, at each of an entry's points.
    """
    left = _on_lattice(points[2 * i], masses[2 * i], step)
    right = _on_lattice(points[2 * i + 1], masses[2 * i + 1], step)
    skipped = int((points[i][0] - points[2 * i][0] - points[2 * i + 1][0]) / step)
    sums, of_left, of_right = np.zeros(len(points[i])), np.zeros(len(left)), np.zeros(len(right))
    for j in range(len(left)):
        # These of the right child's points, with this one of the left's, give the entry's own.
        first, stop = max(skipped - j, 0), min(skipped - j + len(sums), len(right))
        if first < stop:
            own, others = slice(first + j - skipped, stop + j - skipped), right[first:stop]
            if down:
                _add(left[j], rest[i][own], of_right[first:stop])
                of_left[j] = _dot(rest[i][own], others)
            else:
                _add(left[j], others, sums[own])
    if down:
        _from_lattice(of_left, step, points[2 * i], rest[2 * i])
        _from_lattice(of_right, step, points[2 * i + 1], rest[2 * i + 1])
    else:
        _from_lattice(sums, step, points[i], masses[i])


@subroutine
def _add(factor: float, values: Array, target: Array) -> None:
    for j in range(len(values)):
        target[j] += factor * values[j]


@subroutine(any_order=True)
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for j in range(len(one)):
        total += one[j] * other[j]
    return total


@subroutine(allocates=True)
def _on_lattice(points: Array, masses: Array, step: float) -> Array:
    lattice = np.zeros(int((points[-1] - points[0]) / step) + 2)
    for j in range(len(points)):
        _share_out(points[j], masses[j], points[0], step, lattice)
    return lattice


@subroutine
def _from_lattice(lattice: Array, step: float, points: Array, values: Array) -> None:
    """Interpolate a lattice that starts at the first point, and scale the largest value to one."""
    top = 1e-300
    for j in range(len(points)):
        place = (points[j] - points[0]) / step
        below = min(int(place), len(lattice) - 2)
        values[j] = lattice[below] * (below + 1 - place) + lattice[below + 1] * (place - below)
        top = max(top, values[j])
    for j in range(len(points)):
        values[j] = values[j] / top + LEAST_MASS


@subroutine
def _describe(points: Array, masses: Array, threshold: float, levels: Array, found: Array) -> None:
    """Fill in a row of `given_sum`. Between points, the distribution function is a line."""
    mean, passed, place = _dot(masses, points), 0.0, 0
    earlier, below = points[0] - 1, 0.0
    found[0], found[2] = mean, threshold < points[0]
    for j in range(len(points)):
        found[1] += masses[j] * (points[j] - mean) ** 2
        before, after = _gaps(points, j)
        reached = passed + masses[j] * (before + 1) / (before + after)
        if earlier < threshold <= points[j]:
            found[2] = 1 - below - (reached - below) * (threshold - earlier) / before
        while place < len(levels) and (levels[place] <= reached or j == len(points) - 1):
            share = min((levels[place] - below) / (reached - below), 1.0)
            found[3 + place], place = earlier + np.ceil(share * before), place + 1
        earlier, below, passed = points[j], reached, passed + masses[j]
