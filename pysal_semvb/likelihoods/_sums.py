"""Known totals, each as one Gaussian observation of a weighted sum of the responses y.

For a count that shares a total, EP's site also says that given y it is a + b y, plus noise of
variance r. The sum over a group is imposed through its multiplier t, which tilts each of the
group's counts by exp(-t count). Given the coefficients, that is an update of low rank.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import Factor
from .counts._counts import CountBands

# A sum of whole numbers meets its total as if to within this variance, at which a normal density's
# peak is one. Without it, EP drives the counts of a small group to certainty.
LATTICE_VARIANCE = 1 / (2 * np.pi)


@dataclass(frozen=True)
class Totals:
    """Each unit's (n,) group, a, b and r, the last three zero outside any; and the (g,) sums."""

    group: Array
    intercept: Array
    slope: Array
    variance: Array
    sums: Array

    @classmethod
    def of(cls, bands: CountBands, sites: Array) -> "Totals":
        """Read them from the last columns of the sites, as `as_sites` wrote them."""
        rows, parts = bands.members[0], np.zeros((3, len(bands.group)))
        (variance, intercept), (_, slope) = np.hsplit(sites[:, -2 * len(rows) :], 2)
        parts[:, rows] = intercept, slope, variance
        return cls(np.maximum(bands.group, 0), parts[0], parts[1], parts[2], bands.sums)

    @staticmethod
    def as_sites(intercept: Array, slope: Array, variance: Array) -> Array:
        """Return the members' a, b and r as columns of sites.

        Each has r first, so that a mixture of sites with no positive r gives up both a and b.
        """
        return np.block([[variance, variance], [intercept, slope]])

    @cached_property
    def loadings(self) -> sparse.csr_array:
        """The (g, n) weights of the responses in each sum."""
        places = self.group, np.arange(len(self.group))
        return sparse.csr_array((self.slope, places), (len(self.sums), len(self.group)))

    @cached_property
    def noise(self) -> Array:
        """The (g,) variances of the sums, given y."""
        return np.bincount(self.group, self.variance, len(self.sums)) + LATTICE_VARIANCE

    def excess(self, y: Array) -> Array:
        """Return how far each predicted sum is above its total, for y as (n, columns)."""
        excess = self.loadings @ y
        excess[:, -1] += np.bincount(self.group, self.intercept, len(self.sums)) - self.sums
        return np.asarray(excess)

    def impose(self, factor: Factor, variance: float, passed: Array, noise: Array) -> "Update":
        """Return the update of a Gaussian in which z's covariance is `variance` over a factor."""
        direct = self.loadings.T.toarray() * passed[:, None]
        on_z = variance * factor.solve_columns(
            np.pad(direct, [(0, factor.size - len(direct)), (0, 0)])
        )
        on_y = passed[:, None] * on_z[: len(direct)] + noise[:, None] * direct
        root = np.linalg.cholesky(self.loadings @ on_y + np.diag(self.noise))
        whitening = np.linalg.inv(root)
        return Update(self, whitening, on_z @ whitening.T, on_y @ whitening.T, whitening[:, :0])


class Update(NamedTuple):
    """The (g, g) inverse root of the sums' covariance, and the (n, g) directions that they fix.

    Those directions' outer products come off the covariances of z and of y. The `multipliers` are
    (g, columns), once the coefficients have theirs.
    """

    totals: Totals
    whitening: Array
    z: Array
    y: Array
    multipliers: Array
