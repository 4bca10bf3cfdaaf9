"""Finds the peak of a costly log density of one variable, in a handful of evaluations."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial

from .._types import Array

# Far more steps than a smooth function has been seen to need.
MAX_STEPS = 40
# While still climbing, each step is this many times the last, and so soon brackets the peak.
STRIDE = 1.3
# The width reported where the function is flat, or highest at a limit.
WIDEST = 0.5
# How near, in sd, an evaluation must be for the fitted peak to be trusted. The caller only needs
# a range around the peak, and a cubic locates it from much further off than a parabola.
NEAR_FOR_PARABOLA, NEAR_FOR_CUBIC = 3, 12
# A sum of squares that is predicted to fall below this share of the best node's must be seen first.
TRUSTED_SHARE = 0.7


def find_peak(
    evaluate: Callable[[list[float]], tuple[Array, Array]],
    power: float,
    first: list[float],
    limit: float,
) -> tuple[float, float]:
    """Return the mode within plus or minus `limit`, and the sd of a Gaussian that fits there.

    `evaluate` gives the log density, and a sum of squares that divides the density to this `power`.
    That sum is fitted apart, since it is smooth even where its logarithm has a spike.
    """
    heights: dict[float, float] = {}
    squares: dict[float, float] = {}
    wanted = first
    for _ in range(MAX_STEPS):
        for known, values in zip((heights, squares), evaluate(wanted), strict=True):
            known.update(zip(wanted, values, strict=True))
        nodes = sorted(heights)
        best = max(nodes, key=heights.__getitem__)
        if abs(best) == limit:
            return best, WIDEST
        place = nodes.index(best)
        left, right = nodes[max(place - 1, 0)], nodes[min(place + 1, len(nodes) - 1)]
        mode, curvature, share = _fitted_peak(heights, squares, power, (left, best, right))
        still_climbing = best in (left, right) and abs(mode - best) < 1e-6
        if still_climbing:
            wanted = [float(np.clip(best + STRIDE * (2 * best - left - right), -limit, limit))]
            continue
        sd = 1 / np.sqrt(max(curvature, WIDEST**-2))
        near = NEAR_FOR_CUBIC if len(nodes) > 3 else NEAR_FOR_PARABOLA
        if (abs(mode - best) < near * sd and share > TRUSTED_SHARE) or mode in heights:
            break
        wanted = [mode]
    return mode, sd


def _fitted_peak(
    heights: dict[float, float],
    squares: dict[float, float],
    power: float,
    bracket: tuple[float, float, float],
) -> tuple[float, float, float]:
    """Fit polynomials through the nodes nearest the bracket's middle, which is the best.

    Returns their top, its curvature, and its sum of squares as a share of the best node's.
    """
    left, best, right = bracket
    near = list({left, right, *sorted(sorted(heights), key=lambda t: abs(t - best))[:4]})
    shares = np.array([squares[t] / squares[best] for t in near])
    rest, share = (
        Polynomial.fit(near, values, len(near) - 1)
        for values in ([heights[t] for t in near] + power * np.log(shares), shares)
    )
    turns = (rest.deriv() * share - power * share.deriv()).roots().real
    turns = np.r_[best, np.clip(turns, left, right)]
    reached = np.maximum(share(turns), np.finfo(float).eps)
    top = np.argmax(rest(turns) - power * np.log(reached))
    mode, least = float(turns[top]), float(reached[top])
    bend = share.deriv(2)(mode) / least - (share.deriv()(mode) / least) ** 2
    return mode, power * bend - rest.deriv(2)(mode), least
