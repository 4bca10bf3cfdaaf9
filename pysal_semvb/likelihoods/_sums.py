"""Gaussian observations of weighted sums of the responses y, as known totals give.

Each row adds a + b y to its group's sum, plus noise of variance r. The sum is imposed through its
multiplier t, which tilts each of the group's addends by exp(-t addend).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Array


@dataclass(frozen=True)
class Sums:
    """Each unknown row's group, a and b, the last two zero outside any.

    The (g,) `observed` sums have the variances `noise`, given y.
    """

    group: Array
    intercept: Array
    slope: Array
    observed: Array
    noise: Array

    @cached_property
    def loadings(self) -> sparse.csr_array:
        """The (g, unknown) weights of the responses in each sum."""
        places = self.group, np.arange(len(self.group))
        return sparse.csr_array((self.slope, places), (len(self.observed), len(self.group)))

    def excess(self, y: Array) -> Array:
        """Return how far each predicted sum is above the observed, for y as (unknown, columns)."""
        excess = self.loadings @ y
        excess[:, -1] += np.bincount(self.group, self.intercept, len(excess)) - self.observed
        return np.asarray(excess)
