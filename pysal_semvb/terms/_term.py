"""A term: latent values that are added to the rows' signal, and their Gaussian prior.

The values lie on a grid with one axis for each structure. Their precision is the Kronecker product
of the structures', over a variance. So it too is a weighted sum of fixed pieces.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..parameters._hyperparameters import Variance
from ..parameters._parameter import Entries
from ._structure import Structure


class Linear(NamedTuple):
    """Values that are ``on_latent @ u + dense @ (beta, 1)``, where u holds the latent values."""

    on_latent: sparse.csr_array
    dense: Array


class Form(NamedTuple):
    """The number ``left @ piece @ right``."""

    left: Linear
    piece: sparse.sparray
    right: Linear


class Term:
    """Row i sees the value at ``levels[0][i], levels[1][i], ...``, times any ``slopes[i]``.

    Without a `variance`, that is one. `n_fixed` values are free constants in all but name. Those
    that are not `identified` are not reported, and the `base` ones are zero. A term stands beside
    X beta unless it `is_added_to_y`, which differs only in a lag model. For the one term that may
    stand in the log-odds of absence, `is_in_signal` is false. A term that
    `is_net_of_covariates` has a `baseline`.
    """

    n_fixed, is_added_to_y, is_in_signal, is_net_of_covariates = 0, False, True, False
    identified: Array | bool = True
    base: Array | bool = False

    def __init__(
        self,
        name: str,
        structures: Sequence[Structure],
        levels: Sequence[Array],
        variance: Variance | None = None,
        slopes: Array | float = 1.0,
    ) -> None:
        self.name, self.structures, self.levels = name, structures, levels
        self.variances = () if variance is None else (variance,)
        self.shape: tuple[int, ...] = tuple(each.size for each in structures)
        self.size, n = prod(self.shape), len(levels[0])
        self.seen = np.ravel_multi_index(tuple(levels), self.shape).astype(np.int32)
        entries = np.ones(n) * slopes, self.seen, np.arange(n + 1, dtype=np.int32)
        self.design = sparse.csr_array(entries, (n, self.size), copy=True)
        self.design.eliminate_zeros()
        own = (parameter for each in structures for parameter in each.hyperparameters)
        self.parameters = (*own, *self.variances)

    @property
    def is_one_to_one(self) -> bool:
        """Whether each value is seen, as it is, by exactly one row."""
        counts = np.bincount(self.seen, minlength=self.size)
        return bool((counts == 1).all() and (self.design.data == 1).all())

    def forms(self, values: Linear, beside: sparse.csr_array | None = None) -> Iterator[Form]:
        """Yield what each of the `weights` multiplies in minus twice the log density.

        For a tied term, `beside` gives the other terms that stand beside X beta.
        """
        for pieces in product(*(each.pieces() for each in self.structures)):
            yield Form(values, kronecker(pieces), values)

    def weights(self, theta: Entries) -> Array:
        """Return those of the pieces, for one theta."""
        return _outer(self._own_weights(theta)) * np.exp(-self._log_variance(theta))

    def _own_weights(self, theta: Entries) -> list[Array]:
        return [each.weights(*each.values(entries_of(each, theta))) for each in self.structures]

    def _log_variance(self, theta: Entries) -> Array | float:
        return sum(theta[each] for each in self.variances)

    def add_slopes(self, theta: Entries, expected: Array, gradient: Entries) -> None:
        """Add the gradient of minus half the weighted `forms`, given each one's expectation."""
        weights, expected = self._own_weights(theta), expected * np.exp(-self._log_variance(theta))
        for variance in self.variances:
            gradient[variance] += _outer(weights) @ expected / 2
        for axis, structure in enumerate(self.structures):
            slopes = structure.weight_slopes(entries_of(structure, theta))
            for each, slope in zip(structure.hyperparameters, slopes, strict=True):
                moved = _outer([*weights[:axis], slope, *weights[axis + 1 :]])
                gradient[each] -= moved @ expected / 2

    def log_constant(self, theta: Entries) -> float:
        """Return the rest of the log density, for one theta, with exact determinants."""
        values = [
            each.log_determinant(*each.values(entries_of(each, theta))) for each in self.structures
        ]
        return float(self._log_constant(theta, values))

    def _log_constant(self, theta: Entries, determinants: Sequence[Array | float]) -> Array | float:
        each = sum(own / size for own, size in zip(determinants, self.shape, strict=True))
        return self.size * (each - self._log_variance(theta) - np.log(2 * np.pi)) / 2

    def shocks(self, theta: Entries, values: Array) -> Array:
        """Return the values as independent standard normals, on the term's grid."""
        grid = values.reshape(self.shape) * np.exp(-self._log_variance(theta) / 2)
        for axis, each in enumerate(self.structures):
            rows, own = np.moveaxis(grid, axis, -1), each.values(entries_of(each, theta))
            found = each.shocks(rows.reshape(-1, each.size), *own)
            grid = np.moveaxis(found.reshape(rows.shape), -1, axis)
        return grid

    def baseline(self, spread: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Return what users' values are measured from: centres, less beta times any means.

        Those are (size,) and (k, size). `spread` gives what each of some (n,) changes in X beta
        does to the signal.
        """
        raise NotImplementedError

    def along(self, axis: int, operation: Callable[[Array], Array], rows: Array) -> Array:
        """Apply an operation on stacks of one structure's values to (r, n) values by row."""
        if len(self.shape) == 1 and (np.diff(self.seen) == 1).all():
            return operation(rows)
        grid: Array = np.empty(rows.shape)
        grid[:, self.seen] = rows
        grid = np.moveaxis(grid.reshape(-1, *self.shape), 1 + axis, -1)
        found = operation(grid.reshape(-1, grid.shape[-1])).reshape(grid.shape)
        return np.moveaxis(found, -1, 1 + axis).reshape(rows.shape).take(self.seen, axis=1)

    def on_rows(self, axis: int, matrix: sparse.csr_array) -> sparse.csr_array:
        """Return the (n, n) matrix that applies one of a structure's to values by row."""
        factors = [sparse.eye_array(size) for size in self.shape]
        factors[axis] = matrix
        return reordered(kronecker(factors), self.seen)


class LogConstants:
    """A term's `log_constant` at stacks of theta, to within `tolerance`. It is for one thread."""

    def __init__(self, term: Term, tolerance: float) -> None:
        self._term = term
        self._tables = [
            each.determinants(2 * tolerance * each.size / term.size) for each in term.structures
        ]

    @property
    def accurate(self) -> bool:
        """Whether every value so far was within the tolerance."""
        return all(table.accurate for table in self._tables)

    def __call__(self, thetas: Entries, gradients: Entries) -> Array | float:
        """Return the values, and add their gradients."""
        term, values = self._term, []
        for structure, table in zip(term.structures, self._tables, strict=True):
            value, slopes = table(entries_of(structure, thetas))
            values.append(value)
            for each, slope in zip(structure.hyperparameters, slopes.T, strict=True):
                gradients[each] += term.size / structure.size * slope / 2
        for variance in term.variances:
            gradients[variance] -= term.size / 2
        return term._log_constant(thetas, values)


def entries_of(structure: Structure, theta: Entries) -> Array:
    """Return those of a structure's hyperparameters, along a last axis."""
    found = np.empty((*theta.array.shape[:-1], len(structure.hyperparameters)))
    for place, each in enumerate(structure.hyperparameters):
        found[..., place] = theta[each]
    return found


def kronecker(matrices: Sequence[sparse.sparray]) -> sparse.csr_array:
    """Return their Kronecker product."""
    return sparse.csr_array(reduce(lambda one, other: sparse.kron(one, other, "csr"), matrices))


def reordered(matrix: sparse.csr_array, order: Array) -> sparse.csr_array:
    """Return a square matrix with its rows and columns in this order."""
    return matrix if (np.diff(order) == 1).all() else matrix[order][:, order].sorted_indices()


def _outer(vectors: Sequence[Array]) -> Array:
    return reduce(np.multiply.outer, vectors).ravel()
