"""A simultaneous autoregression (SAR) on a map: A u = e, with A = I - lambda W."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._filter import LogDeterminant, filter_pieces, filter_weights
from ..linalg._interpolation import Interpolant
from ..parameters._hyperparameters import Correlation
from ..parameters._links import T_LIMIT, from_lambda, lambda_slope, to_lambda
from ._structure import Determinants, Filter


class Simultaneous(Filter):
    """The values of the units of `w`, whose spectral radius is one.

    A factor for log|A| that would take more than `max_gb` is refused.
    """

    def __init__(self, w: sparse.csr_array, lam: Correlation, max_gb: float = np.inf) -> None:
        self.w, self.size, self.hyperparameters, self._max_gb = w, w.shape[0], (lam,), max_gb
        self.lam = lam

    @cached_property
    def log_filter(self) -> LogDeterminant:
        """log|A| as a function of lambda."""
        return LogDeterminant(self.w, self._max_gb)

    def pieces(self) -> list[sparse.sparray]:
        return filter_pieces(self.w, self.size)

    def weights(self, lam: float) -> Array:
        return np.array(filter_weights(lam))

    def weight_slopes(self, entries: Array) -> list[Array]:
        # A lag model's pieces all but cancel where sigma is small, so differences would not do.
        return [np.array([0, -1, 2 * to_lambda(entries[0])]) * lambda_slope(entries[0])]

    def log_determinant(self, lam: float) -> float:
        return 2 * self.log_filter(lam)

    def determinants(self, tolerance: float) -> Determinants:
        return InterpolatedDeterminants(self, tolerance)

    def interpolant(self, tolerance: float) -> Interpolant:
        """Return log|A| as a function of t."""
        exact = self.log_filter
        return Interpolant(
            lambda t: np.array([exact(to_lambda(t))]),
            np.ones(1),
            tolerance,
            T_LIMIT,
            lambda places: exact.at(map(to_lambda, places))[:, None],
        )

    def root(self, coefficient: float) -> sparse.csr_array:
        return sparse.eye_array(self.size, format="csr") - coefficient * self.w

    def root_slope(self, coefficient: float) -> sparse.csr_array:
        return self.w

    def solve(self, coefficient: float, rows: Array) -> Array:
        return self.log_filter.solve(coefficient, rows)


class InterpolatedDeterminants(Determinants):
    """Each exact value costs a factorisation, so a few of them stand for all."""

    def __init__(self, structure: Simultaneous, tolerance: float) -> None:
        self._exact_values = exact = structure.log_filter
        self._table = structure.interpolant(tolerance / 2)
        self._table.nodes = {float(from_lambda(lam)): np.array([exact(lam)]) for lam in exact.known}

    @property
    def accurate(self) -> bool:
        return self._table.accurate

    def __call__(self, entries: Array) -> tuple[Array, Array]:
        values, slopes = self._table(entries[:, 0])
        # Its factor is seldom needed again, and on a large map the sweeps need the room.
        self._exact_values.release()
        return 2 * values[:, 0], 2 * slopes
