"""Shares the fronts out, so that two threads can work on one factor.

Subtrees of the elimination tree do not touch each other. They are dealt into two *lanes*, and the
fronts above them form the *trunk*. The split follows from the pattern alone, so the results are the
same on any number of threads.
"""

import numpy as np

from .._types import Array
from ._ordering import NONE

# The number that stands for the trunk, beside the lanes' 0 and 1.
TRUNK = 2
# Beside its multiplications, a front costs as much as this many for each entry, and for itself.
PER_ENTRY, PER_FRONT = 25.0, 5000.0
# Less work takes under three milliseconds, which does not repay starting a thread.
LEAST_WORK = 1e8
# Trunks of up to this many fronts are tried. A longer one leaves the lanes too little.
LONGEST_TRUNK = 48


def lanes_of(widths: Array, heights: Array, parent: Array, first: Array) -> Array:
    """Return each front's lane. They are in postorder, and each one's subtree starts at `first`."""
    done = np.r_[0, np.cumsum((widths + PER_ENTRY) * heights**2.0 + PER_FRONT)]
    lanes, work = np.full(len(widths), TRUNK), done[1:] - done[first]
    if done[-1] < LEAST_WORK:
        return lanes
    above, limits = np.where(parent == NONE, np.inf, work[parent]), np.sort(work)[-LONGEST_TRUNK:]
    near, splits = np.flatnonzero(above > limits[0]), []
    for limit in limits:
        roots = near[(work[near] <= limit) & (above[near] > limit)]
        ends = work[roots].cumsum()
        cut = np.abs(ends - ends[-1] / 2).argmin()
        splits.append((min(ends[cut], ends[-1] - ends[cut]), limit, roots[cut]))
    _, limit, last = max(splits)
    return np.where(work > limit, lanes, np.arange(len(lanes)) > last)
