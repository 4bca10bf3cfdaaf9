"""What the structures on a map share: weights W, a parameter lambda, and log|I - lambda W|."""

from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._filter import LogDeterminant
from ..linalg._interpolation import Interpolant
from ..parameters._hyperparameters import Correlation
from ..parameters._links import T_LIMIT
from ._structure import Determinants, Structure


class Spatial(Structure):
    """The values of the units of `w`, whose spectral radius is one.

    The precision's determinant is |A| to some `power`, times a constant whose log is `log_scale`.
    A factor for log|A| that would take more than `max_gb` is refused. Any `twin` has the same
    weights, perhaps in another order, and lends its values of log|A|.
    """

    power: ClassVar[int]
    log_scale = 0.0

    def __init__(
        self,
        w: sparse.csr_array,
        lam: Correlation,
        max_gb: float = np.inf,
        twin: "Spatial | None" = None,
    ) -> None:
        self.w, self.size, self.hyperparameters, self._max_gb = w, w.shape[0], (lam,), max_gb
        self.lam, self._twin = lam, twin

    @cached_property
    def log_filter(self) -> LogDeterminant:
        """log|A| as a function of lambda."""
        return LogDeterminant(self.w, self._max_gb)

    @property
    def exact_values(self) -> LogDeterminant:
        """The same, from any twin."""
        return (self._twin or self).log_filter

    def log_determinant(self, lam: float) -> float:
        return self.power * self.exact_values(lam) + self.log_scale

    def determinants(self, tolerance: float) -> Determinants:
        return InterpolatedDeterminants(self, tolerance)

    def interpolant(self, tolerance: float) -> Interpolant:
        """Return log|A| as a function of t."""
        exact, value = self.exact_values, self.lam.value
        return Interpolant(
            lambda t: np.array([exact(float(value(np.asarray(t))))]),
            np.ones(1),
            tolerance,
            T_LIMIT,
            lambda places: exact.at(value(np.array(places)).tolist())[:, None],
        )


class InterpolatedDeterminants(Determinants):
    """Each exact value costs a factorisation, so a few of them stand for all."""

    def __init__(self, structure: Spatial, tolerance: float) -> None:
        self._space, exact, link = structure, structure.exact_values, structure.lam.working
        self._table = structure.interpolant(tolerance / structure.power)
        self._table.nodes = {
            float(link.inverse(np.asarray(lam))): np.array([exact(lam)])
            for lam in exact.known
            if lam > link.least
        }

    @property
    def accurate(self) -> bool:
        return self._table.accurate

    def __call__(self, entries: Array) -> tuple[Array, Array]:
        (values, slopes), space = self._table(entries[:, 0]), self._space
        # Its factor is seldom needed again, and on a large map the sweeps need the room.
        space.exact_values.release()
        return space.power * values[:, 0] + space.log_scale, space.power * slopes
