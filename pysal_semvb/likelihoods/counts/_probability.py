"""The probability that a count lies in a band, given its natural parameter eta.

A count is binomial with `size` trials and log-odds eta or, if `size` is infinite, Poisson with the
mean exp(eta). A known total weighs it by exp(-(count - centre)² / (2 spread)), and an infinite
`spread` is no total. Counts are floats, so that a band's upper end can be infinite.
"""

import math

import numpy as np
from scipy.special import gammaln

from ..._types import Array
from ...linalg._compiled import subroutine

Band = tuple[float, float, float, float, float]

LOG_FACTORIALS = gammaln(np.arange(1.0, 257))
# A band is summed term by term if it, the count's variance or the spread is no larger, or if
# its terms fall by this logarithm from the first. Otherwise a saddlepoint formula gives its tails
# to about 1e-5.
MOST_TERMS, QUICK_FALL = 64, 0.2
# A sum stops at terms this far below its largest.
LEAST_TERM = 1e-13
# Beyond this, exp(eta) could overflow in a product.
MOST_ETA = 300.0
# Within this many sd of the mean, the saddlepoint formula is replaced by its limit. Beyond the
# second, erfc would underflow.
NEAR_MEAN, FAR_TAIL = 1e-3, 25.0
# This many sd, and as many counts more for the skew of small ones, settle on which side a cell's
# count lies. A cell with less than the second mass goes by its mean.
SURE, LEAST_CELL = 6.0, 1e-6
# The search for a quantile stops within this share of the sd and of the count, unless one count is
# more. A long tail can make the sd far larger than any quantile.
QUANTILE_ERROR = 2e-3


@subroutine
def count_moments(eta: float, size: float) -> tuple[float, float]:
    """Return the count's mean and variance."""
    odds = math.exp(min(eta, MOST_ETA))
    if size == np.inf:
        return odds, odds
    return size * odds / (1 + odds), size * odds / (1 + odds) ** 2


@subroutine
def link(count: float, size: float) -> float:
    """Return the eta at which this is the mean."""
    return math.log(count if size == np.inf else count / (size - count))


@subroutine
def _cumulant(eta: float, size: float) -> float:
    if size == np.inf:
        return math.exp(min(eta, MOST_ETA))
    return size * (max(eta, 0.0) + math.log1p(math.exp(-abs(eta))))


@subroutine
def _log_factorial(count: float) -> float:
    return LOG_FACTORIALS[int(count)] if count < len(LOG_FACTORIALS) else math.lgamma(count + 1)


@subroutine
def log_ways(count: float, size: float) -> float:
    """Return the part of a count's log probability that does not depend on eta."""
    ways = 0.0 if size == np.inf else _log_factorial(size) - _log_factorial(size - count)
    return ways - _log_factorial(count)


@subroutine
def log_kernel(eta: float, size: float, count: float) -> float:
    """Return the other part."""
    return count * eta - _cumulant(eta, size)


@subroutine
def log_probability(eta: float, size: float, count: float) -> float:
    """Return that of one count."""
    return log_kernel(eta, size, count) + log_ways(count, size)


@subroutine
def _has_few_terms(eta: float, size: float, low: float, high: float) -> bool:
    if count_moments(eta, size)[1] <= MOST_TERMS:
        return True
    return (low > 0 and link(low - 0.5, size) > eta + QUICK_FALL) or (
        high < size and link(high + 0.5, size) < eta - QUICK_FALL
    )


@subroutine
def band(eta: float, size: float, low: float, high: float, centre: float, spread: float) -> Band:
    """Return the band's weighted log probability, and the count's mean and variance within it.

    Return too the count's mean and variance without band or weight.
    """
    odds = math.exp(min(max(eta, -MOST_ETA), MOST_ETA))
    free = (
        (odds, odds)
        if size == np.inf
        else (size * odds / (1 + odds), size * odds / (1 + odds) ** 2)
    )
    if low == high:
        log_mass = low * eta - (odds if size == np.inf else _cumulant(eta, size))
        found = log_mass + log_ways(low, size) - (low - centre) ** 2 / (2 * spread), low, 0.0
    elif spread <= MOST_TERMS or high - low <= MOST_TERMS or _has_few_terms(eta, size, low, high):
        found = _summed(eta, odds, size, low, high, centre, spread)
    else:
        found = _wide(eta, size, low, high, centre, spread)
    return (*found, *free)


@subroutine
def log_band(
    eta: float, size: float, low: float, high: float, centre: float, spread: float
) -> float:
    """Return the first of `band`'s results, in half the time. Draws spend most of theirs here."""
    odds, total, count = math.exp(eta), 1.0, high
    is_short = spread == np.inf and high - low <= MOST_TERMS
    while is_short and count > low:
        total = 1 + total * (odds * (1.0 if size == np.inf else size - count + 1) / count)
        count -= 1
    if not is_short or total + odds == np.inf:  # Only `band` is safe from overflow.
        return band(eta, size, low, high, centre, spread)[0]
    first = low * eta - (odds if size == np.inf else _cumulant(eta, size)) + log_ways(low, size)
    return first + math.log(total) if low < high else first


@subroutine
def _wide(
    eta: float, size: float, low: float, high: float, centre: float, spread: float
) -> tuple[float, float, float]:
    if spread == np.inf:
        return _from_tails(eta, size, low, high)
    # Across one sd of a wide count the weight is nearly exponential, which only shifts eta.
    shift = log_mass = mean = variance = 0.0
    for _ in range(2 * int(MOST_ETA)):
        if _has_few_terms(eta - shift, size, low, high):
            odds = math.exp(min(max(eta - shift, -MOST_ETA), MOST_ETA))
            log_mass, mean, variance = _summed(eta - shift, odds, size, low, high, 0.0, np.inf)
        else:
            log_mass, mean, variance = _from_tails(eta - shift, size, low, high)
        step = (mean - centre - shift * spread) / (variance + spread)
        if step * step * (variance + spread) < 1e-8:
            mean -= step * variance  # A far narrower weight would magnify what is left.
            break
        shift += min(max(step, -1.0), 1.0)
    log_mass += _cumulant(eta - shift, size) - _cumulant(eta, size) + shift * mean
    log_mass -= ((mean - centre) ** 2 / spread + math.log1p(variance / spread)) / 2
    return log_mass, mean, variance * spread / (variance + spread)


@subroutine
def _summed(
    eta: float, odds: float, size: float, low: float, high: float, centre: float, spread: float
) -> tuple[float, float, float]:
    """Add the terms up outwards from the largest."""
    poisson = size == np.inf
    peak = min(max(np.floor(odds if poisson else (size + 1) * odds / (1 + odds)), low), high)
    up = down = fall = 1.0
    if spread < np.inf:
        other = min(max(np.rint(centre), low), high)
        peak, last = min(peak, other), max(peak, other)
        while peak < last and last < 1e15:
            middle = np.floor((peak + last) / 2)
            ratio = odds * (1.0 if poisson else size - middle) / (middle + 1)
            rises = math.log(ratio) > (middle + 0.5 - centre) / spread
            peak, last = (middle + 1, last) if rises else (peak, middle)
        up, fall = math.exp(min((centre - peak - 0.5) / spread, MOST_ETA)), math.exp(-1 / spread)
        down = math.exp(min((peak - 0.5 - centre) / spread, MOST_ETA))
    total, first, second = 1.0, 0.0, 0.0
    term, count = 1.0, peak
    while count < high and term > LEAST_TERM:
        term *= up * odds * (1.0 if poisson else size - count) / (count + 1)
        count, up = count + 1, up * fall
        total, first = total + term, first + term * (count - peak)
        second += term * (count - peak) ** 2
    term, count = 1.0, peak
    while count > low and term > LEAST_TERM:
        term *= down * count / (odds * (1.0 if poisson else size - count + 1))
        count, down = count - 1, down * fall
        total, first = total + term, first + term * (count - peak)
        second += term * (count - peak) ** 2
    log_mass = peak * eta - (odds if poisson else _cumulant(eta, size)) + log_ways(peak, size)
    log_mass += math.log(total) - (peak - centre) ** 2 / (2 * spread)
    return log_mass, peak + first / total, second / total - (first / total) ** 2


@subroutine
def _from_tails(eta: float, size: float, low: float, high: float) -> tuple[float, float, float]:
    """Take the band as a difference of tails, whose derivatives in eta give its moments."""
    mean, variance = count_moments(eta, size)
    side = 1.0 if low > mean else -1.0
    first, second = _log_tail(eta, size, low, side), _log_tail(eta, size, high + 1, side)
    log_mass = max(first, second) + math.log1p(-math.exp(-abs(first - second)))
    chance, slope, bend = 0.0 if size == np.inf else mean / size, 0.0, 0.0
    for edge, sign in ((low, 1.0), (high + 1, -1.0)):
        if 0 < edge <= size and edge < np.inf:
            log_term = log_probability(eta, size, edge)
            flow = sign * edge * (1 - chance) * math.exp(min(log_term - log_mass, MOST_ETA))
            slope, bend = slope + flow, bend + flow * (edge - mean - chance)
    # Far out the two terms cancel, and the count falls off geometrically from the near end.
    inside = min(max(mean + slope, low), high)
    most = min(inside - low, high - inside) + 1
    return log_mass, inside, min(max(variance + bend - slope * slope, 0.0), most * most, variance)


@subroutine
def _log_tail(eta: float, size: float, edge: float, side: float) -> float:
    """Return the log probability from `edge` up or, on the negative `side`, below it.

    The formula is Lugannani and Rice's (1980), with Daniels's (1987) correction for whole numbers.
    """
    if edge <= 0 or edge > size or edge == np.inf:
        return 0.0 if (edge <= 0) == (side > 0) else -np.inf
    count = edge - 0.5
    saddle, chance = link(count, size) - eta, count / size
    change = math.expm1(min(-saddle, MOST_ETA))
    rest = count * change if size == np.inf else size * math.log1p(chance * change)
    root = math.copysign(math.sqrt(2 * max(count * saddle + rest, 0.0)), saddle)
    sd = math.sqrt(count * (1 - chance))
    correction = (2 * chance - 1) / (6 * sd)
    if abs(root) > NEAR_MEAN:
        correction = 1 / (2 * math.sinh(saddle / 2) * sd) - 1 / root
    root, correction, log_density = side * root, side * correction, -root * root / 2
    if root > FAR_TAIL:
        scale = abs(2 * math.sinh(min(abs(saddle), MOST_ETA) / 2) * sd)
        return log_density - math.log(scale * (1 + scale / root**3) * math.sqrt(2 * math.pi))
    tail = math.erfc(root / math.sqrt(2)) / 2
    return math.log(tail + math.exp(log_density) / math.sqrt(2 * math.pi) * correction)


@subroutine
def count_below(
    count: float, cells: Array, n_cells: int, size: float, low: float, spread: float
) -> float:
    """Return the probability of at most this count, under a mixture over eta.

    The rows of `cells` are eta, its mass, the weight's centre, and what `band` gives there.
    """
    total = 0.0
    for j in range(n_cells if count >= low else 0):
        distance, reach = count - cells[4, j], SURE * (math.sqrt(cells[5, j]) + 1)
        reach *= cells[1, j] > LEAST_CELL
        if distance > reach:
            total += cells[1, j]
        elif distance > -reach:
            part = log_band(cells[0, j], size, low, count, cells[2, j], spread)
            total += cells[1, j] * math.exp(min(part - cells[3, j], 0.0))
    return total


@subroutine
def count_quantile(
    level: float,
    cells: Array,
    n_cells: int,
    size: float,
    low: float,
    high: float,
    spread: float,
    guess: float,
    sd: float,
    below: float,
) -> tuple[float, float]:
    """Return the least count at which `count_below` reaches the level, and its value there.

    That count is known to be above `below`. The search strides out, and then halves.
    """
    above, reached, stride = high, 1.0, max(np.floor(min(sd, guess) / 4), 1.0)
    first = float(below)
    while above - below > max(1.0, QUANTILE_ERROR * min(sd, below)) and below < 1e15:
        inside = below < np.floor(guess) < above
        count = np.floor(guess) if inside else min(max(np.floor(guess), below + 1), above - 1)
        if not inside and below > first and above < high:
            count = np.floor((below + above) / 2)
        chance = count_below(count, cells, n_cells, size, low, spread)
        if chance >= level:
            above, reached, guess = count, chance, count - stride
        else:
            below, guess = count, count + stride
        stride *= 2
    count = above if above < np.inf else below
    return count, reached
