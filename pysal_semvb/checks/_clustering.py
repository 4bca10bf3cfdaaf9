"""A score test of whether gaps cluster more than a selection model explains.

It is Moran's statistic of the residuals, absent less its probability, with the pairs of rows that
share a unit added. At a joint draw of theta and y, those residuals are independent.
"""

import numpy as np
from scipy import sparse
from scipy.special import gammainccinv

from .._types import Array
from ..terms._process import Process

# The test's level. It is low because every MNAR fit makes it, and real responses are never normal.
LEVEL = 0.005
# The weight of a typical pair of neighbours, beside a pair of one unit's rows: about their
# correlation under a spatial term.
NEIGHBOURS = 0.5
# Below this skewness the statistic is as good as normal, and a gamma would lose digits.
LEAST_SKEWNESS = 1e-3


class ClusterTest:
    """Rows lie at the units of a process, and have (n,) chances of absence, or zero."""

    def __init__(self, process: Process) -> None:
        links = sparse.csr_array(abs(process.space.w) + abs(process.space.w).T)
        self._links, self._unit = links * (NEIGHBOURS / links.data.mean()), process.levels[-1]

    def _over_pairs(self, values: Array, power: int) -> float:
        """Sum the products of two rows' values, each pair with this power of its weight."""
        sums = np.bincount(self._unit, values, self._links.shape[0])
        return float(sums @ (self._links.power(power) @ sums + sums) - values @ values) / 2

    def z(self, absent: Array, chances: Array) -> float:
        """Return the statistic in its sd. It comes in steps, so half of one is taken off."""
        statistic = self._over_pairs(absent - chances, 1) - NEIGHBOURS / 2
        return statistic / self._sd(chances)

    def _sd(self, chances: Array) -> float:
        return float(
            np.sqrt(max(self._over_pairs(chances * (1 - chances), 2), np.finfo(float).eps))
        )

    def critical_value(self, chances: Array) -> float:
        """Return that of a gamma with z's skewness, which is large for few gaps or few units."""
        variances = chances * (1 - chances)
        sums = np.bincount(self._unit, variances, self._links.shape[0])
        within = sums - np.bincount(self._unit, variances**2, len(sums)) / sums.clip(1e-300)
        scaled = self._links * sums + sparse.diags_array(within)
        third = self._over_pairs(variances * (1 - 2 * chances), 3)
        third += (scaled @ scaled).multiply(scaled.T).sum()
        shape = 4 / max(third / self._sd(chances) ** 3, LEAST_SKEWNESS) ** 2
        return float((gammainccinv(shape, LEVEL) - shape) / np.sqrt(shape))
