"""The missing responses' distribution given theta and the sites' omega, for a stack of chains."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from ..model._gaps import Gaps
from ._truncated import TruncatedNormal


@dataclass(frozen=True)
class Conditional:
    """A Gaussian cut to `ranges`, with precision Q / sigma² and mean ``inverse(Q) @ linear``.

    Q = M_uu + diag(extra). `lam` and `sigma` are columns, with a row for each chain.
    """

    gaps: Gaps
    ranges: tuple[Array, Array]
    lam: Array
    sigma: Array
    extra: Array
    linear: Array

    @cached_property
    def diagonal(self) -> Array:
        """Q's diagonal."""
        return self.gaps.precision.diagonal(self.lam) + self.extra

    @cached_property
    def scale(self) -> Array:
        """Each unit's sd given all the others, were it not for its bounds."""
        return self.sigma / np.sqrt(self.diagonal)

    def imbalance(self, y: Array) -> Array:
        """Return ``linear - Q @ y``."""
        return self.linear - self.gaps.multiply(self.lam, y) - self.extra * y

    def given_the_rest(self, y: Array, rows: slice) -> TruncatedNormal:
        """Return some units' distributions, each given all the other responses in `y`."""
        location = y[:, rows] + self.imbalance(y)[:, rows] / self.diagonal[:, rows]
        lower, upper = (side[..., rows] for side in self.ranges)
        return TruncatedNormal(location, self.scale[:, rows], lower, upper)
