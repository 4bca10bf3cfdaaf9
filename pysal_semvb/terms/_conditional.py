"""A proper conditional autoregression (CAR) on a map (Besag 1974).

Given all the others, a unit's value has lambda times its neighbours' mean as its own, and a
variance of one over their number.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse

from .._types import Array
from ..linalg._rows import apply
from ._spatial import Spatial

# Terms of the series for a square root. Even at lambda's bound they leave an error of 0.003.
ROOT_DEGREE = 200


class Conditional(Spatial):
    """The precision is D(I - lambda W). W must be symmetric links, row-standardised."""

    power = 1

    @cached_property
    def _neighbours(self) -> Array:
        """D's diagonal, which is one for an island."""
        return np.maximum(np.diff(self.w.indptr), 1.0)

    @cached_property
    def log_scale(self) -> float:  # type: ignore[override]
        return float(np.log(self._neighbours).sum())

    def pieces(self) -> list[sparse.sparray]:
        return [sparse.diags_array(self._neighbours), self.w.sign()]

    def weights(self, lam: float) -> Array:
        return np.array([1, -lam])

    def shocks(self, rows: Array, *values: float) -> Array:
        """No root is sparse. The symmetric root of I - lambda W keeps each shock at its unit."""
        series = Chebyshev.interpolate(lambda x: np.sqrt(1 - values[0] * x), ROOT_DEGREE).coef
        before, now = rows, apply(self.w, rows)
        found = series[0] * before + series[1] * now
        for coefficient in series[2:]:
            before, now = now, 2 * apply(self.w, now) - before
            found += coefficient * now
        return found * np.sqrt(self._neighbours)
