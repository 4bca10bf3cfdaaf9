"""A simultaneous autoregression (SAR) on a map: A u = e, with A = I - lambda W."""

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._filter import filter_pieces, filter_weights
from ._spatial import Spatial
from ._structure import Filter


class Simultaneous(Spatial, Filter):
    """The precision is A'A."""

    power = 2

    def pieces(self) -> list[sparse.sparray]:
        return filter_pieces(self.w, self.size)

    def weights(self, lam: float) -> Array:
        return np.array(filter_weights(lam))

    def weight_slopes(self, entries: Array) -> list[Array]:
        # A lag model's pieces all but cancel where sigma is small, so differences would not do.
        link = self.lam.working
        return [np.array([0, -1, 2 * link(entries[0])]) * link.slope(entries[0])]

    def root(self, coefficient: float) -> sparse.csr_array:
        return sparse.eye_array(self.size, format="csr") - coefficient * self.w

    def root_slope(self, coefficient: float) -> sparse.csr_array:
        return self.w

    def solve(self, coefficient: float, rows: Array) -> Array:
        return self.log_filter.solve(coefficient, rows)
