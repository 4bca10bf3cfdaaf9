"""What a normal cavity makes of each kind of site.

Each function takes (n,) cavity means and variances, and returns (3, n): the logarithm of the site's
expectation Z, and its first two derivatives in the mean.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import erfcx

from .._types import Array
from ..linalg._compiled import compiled

ROOT_2PI = math.sqrt(2 * math.pi)
# Mills' ratio at x, times x + MILLS_SCALE, is a polynomial in (x - MILLS_SCALE) / (x + MILLS_SCALE)
# to about 1e-14, however large x is.
MILLS_SCALE, MILLS_DEGREE = 4.0, 21
# The logistic curve is this mixture of probits to within 2e-9 (Monahan and Stefanski 1992).
PROBIT_SHARES, PROBIT_SLOPES = np.array(
    [
        [0.003246343272134, 1.365340806296348],
        [0.051517477033972, 1.059523971016916],
        [0.195077912673858, 0.830791313765644],
        [0.315569823632818, 0.650732166639391],
        [0.274149576158423, 0.508135425366489],
        [0.131076880695470, 0.396313345166341],
        [0.027912418727972, 0.308904252267995],
        [0.001449567805354, 0.238212616409306],
    ]
).T.copy()
# The closed form's variance cancels in a band narrower than this, or farther out, in sd.
NARROW, FAR = 0.1, 15.0
# There a Gauss-Legendre rule takes over, up to where the log density has fallen by this much.
BAND_NODES, BAND_WEIGHTS = legendre.leggauss(20)
BAND_DROP = 30.0
# An infinite bound is moved to this many sd, where it cuts off nothing.
NO_BOUND = 1e100


def _scaled_mills_ratio(place: Any) -> Any:
    x = MILLS_SCALE * (1 + place) / (1 - place)
    return (x + MILLS_SCALE) * ROOT_2PI / 2 * erfcx(x / math.sqrt(2))


MILLS_SERIES = tuple(
    chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_mills_ratio, MILLS_DEGREE))[::-1].tolist()
)


@compiled(fastmath={"contract"})
def _mills_ratio(x: float) -> float:
    """Return the normal probability above x >= 0, over the density there."""
    inverse, total = 1 / (x + MILLS_SCALE), 0.0
    for coefficient in MILLS_SERIES:
        total = total * (1 - 2 * MILLS_SCALE * inverse) + coefficient
    return total * inverse


@compiled(fastmath={"contract", "reassoc", "arcp"})
def logistic_tilt(mean: Array, variance: Array, sign: Array) -> Array:
    """Tilt by expit(sign * s). A sign of zero is no site."""
    result, count = np.zeros((3, len(mean))), len(PROBIT_SLOPES)
    slopes, inverses, ratios = np.empty(count), np.empty(count), np.empty(count)
    for i in range(len(mean)):
        if sign[i] == 0:
            continue
        # As expit(s) = exp(s) expit(-s), the far tail mirrors the near one, where probits fit.
        centre = sign[i] * mean[i]
        mirrored = centre < -variance[i] / 2
        at = -(centre + variance[i]) if mirrored else centre
        for j in range(count):
            slopes[j] = PROBIT_SLOPES[j] / math.sqrt(1 + PROBIT_SLOPES[j] ** 2 * variance[i])
            inverses[j], ratios[j] = 1 / (slopes[j] * abs(at) + MILLS_SCALE), 0.0
        # As `_mills_ratio`, but with the probits side by side, which is twice as quick.
        for coefficient in MILLS_SERIES:
            for j in range(count):
                ratios[j] = ratios[j] * (1 - 2 * MILLS_SCALE * inverses[j]) + coefficient
        # The sums are in units of exp(-shift), lest they underflow.
        shift, mass, first, second = (slopes[-1] * min(at, 0.0)) ** 2 / 2, 0.0, 0.0, 0.0
        for j in range(count):
            density = PROBIT_SHARES[j] / ROOT_2PI * math.exp(shift - (slopes[j] * at) ** 2 / 2)
            tail = density * ratios[j] * inverses[j]
            mass += tail if at < 0 else PROBIT_SHARES[j] - tail
            first += density * slopes[j]
            second -= density * slopes[j] ** 3 * at
        first /= mass
        result[0, i] = math.log(mass) - shift + (centre + variance[i] / 2 if mirrored else 0.0)
        result[1, i] = sign[i] * (1 - first if mirrored else first)
        result[2, i] = second / mass - first * first
    return result


@compiled
def interval_tilt(mean: Array, variance: Array, lower: Array, upper: Array) -> Array:
    """Tilt by the indicator of a range, either end of which may be infinite."""
    result = np.empty((3, len(mean)))
    for i in range(len(mean)):
        sd, width = math.sqrt(variance[i]), upper[i] - lower[i]
        below, above = (lower[i] - mean[i]) / sd, (mean[i] - upper[i]) / sd
        # Mirrored if need be, the range starts at its end that is nearer to the mean.
        start, width = max(below, above, -NO_BOUND), min(width / sd, 2 * NO_BOUND)
        if width < NARROW or start > FAR:
            log_mass, shift, spread = _band_by_quadrature(start, width)
        else:
            log_mass, shift, spread = _band_in_closed_form(start, width)
        result[0, i] = log_mass
        result[1, i] = (shift if below > above else -shift) / sd
        result[2, i] = (spread - 1) / variance[i]
    return result


@compiled
def _band_in_closed_form(start: float, width: float) -> tuple[float, float, float]:
    """Return the log mass, mean and variance of a standard normal on a band."""
    end, shift = start + width, max(start, 0.0) ** 2 / 2
    first, last = math.exp(shift - start**2 / 2), math.exp(shift - end**2 / 2)
    tail = first * _mills_ratio(abs(start))
    mass = (tail if start > 0 else ROOT_2PI - tail) - last * _mills_ratio(abs(end))
    mean = (first - last) / mass
    variance = 1 + (start * first - end * last) / mass - mean * mean
    return math.log(mass / ROOT_2PI) - shift, mean, variance


@compiled
def _band_by_quadrature(start: float, width: float) -> tuple[float, float, float]:
    half, mass, first, second = min(width, BAND_DROP / max(start, 1.0)) / 2, 0.0, 0.0, 0.0
    for j in range(len(BAND_NODES)):
        offset = half * (1 + BAND_NODES[j])
        weight = BAND_WEIGHTS[j] * math.exp(-offset * (start + offset / 2))
        mass += weight
        first += weight * offset
        second += weight * offset * offset
    first /= mass
    log_mass = math.log(mass * half / ROOT_2PI) - start**2 / 2
    return log_mass, start + first, second / mass - first * first
