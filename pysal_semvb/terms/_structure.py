"""What the engine knows of a structure: a correlation between the values along one axis of a term.

Its precision is a weighted sum of a few fixed sparse pieces. The weights and the log-determinant
are functions of the values of its hyperparameters.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._rows import apply
from ..parameters._parameter import Hyperparameter

# The step of central differences. Entries are of order one, so those give ten digits.
STEP = 1e-5


class Structure:
    """A new one sets `size` and its `hyperparameters`, and defines the next three methods."""

    size: int
    hyperparameters: tuple[Hyperparameter, ...] = ()

    def pieces(self) -> list[sparse.sparray]:
        """Return the symmetric (size, size) pieces."""
        raise NotImplementedError

    def weights(self, *values: Any) -> Array:
        """Return the weight of each piece."""
        raise NotImplementedError

    def log_determinant(self, *values: Any) -> float:
        """Return that of the precision."""
        raise NotImplementedError

    def shocks(self, rows: Array, *values: float) -> Array:
        """Turn each row of values into independent ones of variance one, for a fit's checks."""
        raise NotImplementedError

    def values(self, entries: Array) -> list[float]:
        """Return those of the hyperparameters, given their entries in theta."""
        pairs = zip(self.hyperparameters, entries, strict=True)
        return [float(each.value(entry)) for each, entry in pairs]

    def weight_slopes(self, entries: Array) -> list[Array]:
        """Return the weights' derivatives in each of the entries."""
        return central_slopes(lambda at: self.weights(*self.values(at)), entries)

    def determinants(self, tolerance: float) -> "Determinants":
        """Return the log-determinant for a fit, which may err by this much if that saves time."""
        return Determinants(self)


class Determinants:
    """A structure's log-determinant in the entries of theta. It belongs to one thread."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure

    @property
    def accurate(self) -> bool:
        """Whether every value so far was within the tolerance."""
        return True

    def __call__(self, entries: Array) -> tuple[Array, Array]:
        """Return the (m,) values and the (m, d) slopes at (m, d) entries."""
        slopes = [central_slopes(self._exact, each) for each in entries]
        return np.array([self._exact(each) for each in entries]), np.reshape(slopes, entries.shape)

    def _exact(self, entries: Array) -> float:
        return self._structure.log_determinant(*self._structure.values(entries))


class Filter(Structure):
    """A structure whose precision is R'R, where the sparse R turns values into independent shocks.

    Only the residual checks need R. It has one coefficient, which is zero without a hyperparameter.
    """

    def root(self, coefficient: float) -> sparse.csr_array:
        """Return R."""
        raise NotImplementedError

    def root_slope(self, coefficient: float) -> sparse.csr_array:
        """Return minus its derivative."""
        raise NotImplementedError

    def solve(self, coefficient: float, rows: Array) -> Array:
        """Return inverse(R) times each row."""
        raise NotImplementedError

    def shocks(self, rows: Array, *values: float) -> Array:
        return apply(self.root(sum(values)), rows)


def central_slopes(function: Callable[[Array], Any], point: Array) -> list[Any]:
    """Return a function's derivative in each of its variables."""
    steps = STEP * np.eye(len(point))
    return [(function(point + step) - function(point - step)) / (2 * STEP) for step in steps]
