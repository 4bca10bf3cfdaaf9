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


def climb(
    heights_at: Callable[[list[float]], Array], first: list[float], limit: float
) -> tuple[float, float]:
    """Return the mode within plus or minus `limit`, and the sd of a Gaussian that fits there."""
    heights: dict[float, float] = {}
    wanted = first
    for _ in range(MAX_STEPS):
        heights.update(zip(wanted, heights_at(wanted), strict=True))
        nodes = sorted(heights)
        best = max(nodes, key=heights.__getitem__)
        if abs(best) == limit:
            return best, WIDEST
        place = nodes.index(best)
        left, right = nodes[max(place - 1, 0)], nodes[min(place + 1, len(nodes) - 1)]
        mode, curvature = _fitted_peak(heights, left, best, right)
        still_climbing = best in (left, right) and abs(mode - best) < 1e-6
        if still_climbing:
            wanted = [float(np.clip(best + STRIDE * (2 * best - left - right), -limit, limit))]
            continue
        sd = 1 / np.sqrt(max(curvature, WIDEST**-2))
        near = NEAR_FOR_CUBIC if len(nodes) > 3 else NEAR_FOR_PARABOLA
        if abs(mode - best) < near * sd or mode in heights:
            break
        wanted = [mode]
    return mode, sd


def _fitted_peak(
    heights: dict[float, float], left: float, best: float, right: float
) -> tuple[float, float]:
    """Return the top of the polynomial through the nodes nearest `best`, and its curvature."""
    near = list({left, right, *sorted(sorted(heights), key=lambda t: abs(t - best))[:4]})
    curve = Polynomial.fit(near, [heights[t] for t in near], len(near) - 1)
    turns = np.r_[best, np.clip(curve.deriv().roots().real, left, right)]
    mode = float(turns[curve(turns).argmax()])
    return mode, -curve.deriv(2)(mode)
