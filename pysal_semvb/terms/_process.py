"""The spatial process: the term whose values are the errors of a spatial error or lag model.

Every process has e = Ay - D beta - c, with A = I - lambda W. So the missing responses always have
precision M_uu / sigma², and only the design D and the offset c are the process's own. In the code,
lambda also stands for the lag model's rho.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._rows import apply
from ..parameters._hyperparameters import Variance
from ._process_kind import ERROR, LAG, ProcessKind
from ._serial import Serial
from ._spatial import Spatial
from ._structure import Filter
from ._term import Form, Linear, Term, kronecker

# Three powers of W leave about a tenth of the spillovers out of the trend, at rho = 0.8.
SPILLOVER_ORDERS = 3
# Each further column of the trend needs this many spare observations, lest it fit the errors.
OBSERVATIONS_PER_COLUMN = 10
# A column that the others explain to within this share of its size adds only rounding.
LEAST_NEW_SHARE = 1e-3


@dataclass(frozen=True)
class Trend:
    """What the working response is measured from, in its units: ``centre + linear + spillover``.

    `linear` combines the columns of `x`, which are orthonormal on the `observed` rows, and
    `spillover` combines some `further` ones.
    """

    x: Array
    observed: slice
    centre: float
    linear: Array
    spillover: Array
    further: Array

    def coefficients(self, values: Array) -> Array:
        """Return the regression of some values on `x`, over the observed rows."""
        return values[..., self.observed] @ self.x[self.observed] / len(self.x[self.observed])


class Process(Term):
    """The spatial error model, e = A(y - X beta), with a value for each unit in each period.

    Its last structure is the map, `space`, and any `times` come before. `w` links the rows of each
    period or, where rows share values, the units. The users' coefficients are beta's plus lambda
    times the `shears`: the first is due to the trend's centre, and the second to the rest.
    `constant_sd` is the constant's default prior.

    The methods that take beta serve the algorithms that need e itself, and leave any filter in time
    to them. Vectors lie along the last axis.
    """

    kind: ClassVar[ProcessKind] = ERROR
    # Near lambda's bound the filter all but removes the constant, and only its prior holds it.
    constant_sd: ClassVar[float] = 2.5

    def __init__(
        self,
        times: Sequence[Serial],
        space: Spatial,
        levels: Sequence[Array],
        variance: Variance,
        trend: Trend,
        w: sparse.csr_array,
    ) -> None:
        super().__init__("process", [*times, space], levels, variance)
        self.space, self.variance, self.x, self.w = space, variance, trend.x, w
        self.further_columns = trend.further
        self._measure_from(trend)

    def _measure_from(self, trend: Trend) -> None:
        self.shears = np.zeros((2, self.x.shape[1]))

    @property
    def radius(self) -> float:
        """The spectral radius of the users' weights."""
        return self.space.lam.radius

    @property
    def filters(self) -> list[Filter]:
        """The structures that have a sparse root, which a CAR does not."""
        return [each for each in self.structures if isinstance(each, Filter)]

    @property
    def places(self) -> Array:
        """Each row's place in `w`."""
        return np.arange(self.size) if len(self.shape) > 1 else self.seen

    def by_place(self, values: Array) -> Array:
        """Return the mean of (n,) values at each place of `w`, or zero where there is no row."""
        sizes = np.bincount(self.places, None, self.size).clip(1)
        return np.bincount(self.places, values, self.size) / sizes

    def around(self, values: Array) -> Array:
        """Return the lag of (n,) values, plus the mean of any other rows at each one's place."""
        places = self.places
        others = (np.bincount(places, values)[places] - values) / (np.bincount(places) - 1).clip(1)[
            places
        ]
        return np.asarray((self.w @ self.by_place(values))[places] + others)

    def without_time(self, variance: Variance) -> Self:
        """Return the process with independent periods, and this variance."""
        other = copy(self)
        other.variance = variance
        structures = [*(Serial(each.size) for each in self.structures[:-1]), self.space]
        Term.__init__(other, self.name, structures, self.levels, variance)
        return other

    def log_filter(self, lam: float) -> float:
        """Return log|A| over all the rows."""
        return self.size // self.space.size * self.space.log_filter(lam)

    def solve(self, lam: float, rows: Array) -> Array:
        """Return inverse(A) times each of a stack of (n,) vectors."""
        return self.along(len(self.shape) - 1, partial(self.space.log_filter.solve, lam), rows)

    @staticmethod
    def spillovers(x: Array, observed: slice, linear: Array, w: sparse.csr_array) -> Array:
        """Return further columns that predict y, orthonormal with `x` on the observed rows."""
        return x[:, :0]

    def errors(self, beta: Array, lam: Array, y: Array) -> tuple[Array, Array]:
        """Return e, and minus its derivative in lambda. `y` may be overwritten."""
        y -= beta @ self.x.T
        lagged = apply(self.w, y)
        y -= lam * lagged
        return y, lagged

    def filtered(self, lam: float, y: Array) -> Array:
        """Return D's columns and then Ay - c, one to a row."""
        rows = np.empty((self.x.shape[1] + 1, len(y)))
        rows[:-1], rows[-1] = self.x.T, y
        for row in rows:
            row -= lam * (self.w @ row)
        return rows

    def design_product(self, errors: Array, filtered_back: Array) -> Array:
        """Return D'e, given e and A'e."""
        return filtered_back @ self.x

    def spread(self, lam: float, rows: Array) -> Array:
        """Return what each row of changes in X beta does to y."""
        return rows

    def values_given(self, beta: Array, lam: float, y: Array, beside: Array) -> Array:
        """Return each row's value of the process, given y and the terms that stand `beside`."""
        return y - beta @ self.x.T - beside

    def mean_and_slopes(self, beta: Array, lam: float) -> tuple[Array, Array, Array]:
        """Return y's mean, its slopes in beta as rows, and its slope in lambda as a row, if any."""
        return self.x @ beta, self.x.T, self.x.T[:0]


class LagProcess(Process):
    """The spatial lag model, e = A(y + trend) - X beta - the terms that stand beside X beta.

    What X explains of W trend is moved into beta. Otherwise the constant would follow rho along a
    curved ridge, the thinner the farther y's mean is from zero.
    """

    kind: ClassVar[ProcessKind] = LAG
    constant_sd: ClassVar[float] = 100.0

    def _measure_from(self, trend: Trend) -> None:
        w, self._spillover = self.w, trend.spillover
        lags = np.array([trend.centre * w.sum(axis=1), w @ (trend.linear + trend.spillover)])
        self.shears = -trend.coefficients(lags)
        self._unexplained_lag = (lags + self.shears @ self.x.T).sum(axis=0)

    def forms(self, values: Linear, beside: sparse.csr_array | None = None) -> Iterator[Form]:
        """Yield the products of e's two parts, e = own - rho lagged, under the map's weights."""
        identity = sparse.eye_array(self.space.size)
        w = kronecker([sparse.eye_array(self.size // self.space.size), self.space.w])
        own = Linear(values.on_latent, values.dense.copy())
        y = values.on_latent if beside is None else values.on_latent + beside
        lagged = Linear(w @ y, np.zeros(values.dense.shape))
        own.dense[self.seen, -1:] += self._spillover[:, None]
        lagged.dense[self.seen, -1:] = self._unexplained_lag[:, None]
        for pieces in product(*(each.pieces() for each in self.structures[:-1])):
            piece = kronecker([*pieces, identity])
            yield from (Form(own, piece, own), Form(own, 2 * piece, lagged))
            yield Form(lagged, piece, lagged)

    @staticmethod
    def spillovers(x: Array, observed: slice, linear: Array, w: sparse.csr_array) -> Array:
        count, k = x[observed].shape
        columns, sources = x, np.array([linear / (linear.std() or 1.0), np.ones(len(x))])
        for _ in range(SPILLOVER_ORDERS):
            sources = apply(w, sources)
            for source in sources:
                new = source - columns @ (source[observed] @ columns[observed]) / count
                size = np.sqrt(np.mean(new[observed] ** 2))
                has_room = columns.shape[1] - k < (count - k) // OBSERVATIONS_PER_COLUMN
                if has_room and size > LEAST_NEW_SHARE * np.abs(source).max():
                    columns = np.column_stack([columns, new / size])
        return columns[:, k:].copy()

    def errors(self, beta: Array, lam: Array, y: Array) -> tuple[Array, Array]:
        lagged = apply(self.w, y)
        lagged += self._unexplained_lag
        y -= beta @ self.x.T
        y += self._spillover
        y -= lam * lagged
        return y, lagged

    def filtered(self, lam: float, y: Array) -> Array:
        rows = np.empty((self.x.shape[1] + 1, len(y)))
        rows[:-1] = self.x.T
        rows[-1] = y + self._spillover - lam * (self.w @ y + self._unexplained_lag)
        return rows

    def design_product(self, errors: Array, filtered_back: Array) -> Array:
        return errors @ self.x

    def spread(self, lam: float, rows: Array) -> Array:
        return self.solve(lam, rows) if len(rows) else rows

    def values_given(self, beta: Array, lam: float, y: Array, beside: Array) -> Array:
        return self.solve(lam, (self.errors(beta, np.asarray(lam), y.copy())[0] - beside)[None])[0]

    def mean_and_slopes(self, beta: Array, lam: float) -> tuple[Array, Array, Array]:
        rows = self.solve(lam, self.filtered(lam, np.zeros(len(self.x))))
        mean = beta @ rows[:-1] - rows[-1]
        return mean, rows[:-1], self.solve(lam, (self.w @ mean + self._unexplained_lag)[None])
