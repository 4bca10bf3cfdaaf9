"""Notices an exposure that is a logarithm, as an offset is in other packages."""

import numpy as np

from ..._warnings import InputWarning
from .._problem import Problem

# No population's logarithm is larger than this. Counts grow as that logarithm's own power, and real
# ones by less than the second, which must be this many standard errors from one.
LARGEST_LOGARITHM, STEEP, CLEAR = 35.0, 3.0, 4.0
# From the counts' own logarithms, these give a slope to two digits.
SCORING_STEPS = 6


def logged_exposure_warnings(problem: Problem) -> list[InputWarning]:
    """Warn if counts grow far faster than their exposure, as they do if that is a logarithm."""
    (low, high), sizes = problem.count_limits, problem.exposure
    rows = problem.recordable & (sizes > 0) & (high < np.inf) & (~problem.missing | problem.bounded)
    if not rows.any() or not sizes[rows].min() < sizes[rows].max() < LARGEST_LOGARITHM:
        return []
    x = np.column_stack([np.log(sizes[rows]), problem.design.standardised()[0][rows]])
    y = (low + high)[rows] / 2
    # A Poisson regression by Fisher's scoring, with the sandwich's standard error.
    link = np.log(y + 0.5)
    for _ in range(SCORING_STEPS):
        mean = np.exp(link)
        influence = np.linalg.pinv(x.T * mean @ x, hermitian=True) @ x.T
        slopes = influence @ (mean * link + y - mean)
        link = np.clip(x @ slopes, -LARGEST_LOGARITHM, LARGEST_LOGARITHM)
    error = np.sqrt(influence[0] ** 2 @ np.maximum((y - mean) ** 2, mean))
    message = (
        f"The counts grow as the power {slopes[0]:.1f} of their exposure, but the model takes them "
        "to grow in step with it. If exposure holds a logarithm, as an offset does, pass the "
        "population itself."
    )
    return [InputWarning(message)] if slopes[0] - CLEAR * error > 1 and slopes[0] > STEEP else []
