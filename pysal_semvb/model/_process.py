"""The spatial process: how the complete response gives independent errors e.

Every process has e = Ay - D beta - c, with A = I - lambda W. So the missing responses always have
precision M_uu / sigma², and only the design D and the offset c are the process's own. In the code,
lambda also stands for the lag model's rho.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse

from .._types import Array
from ..inputs._problem import ERROR, LAG, ProcessKind
from ..linalg._rows import apply

# Multiplies each row by inverse(A), given lambda.
Solve = Callable[[float, Array], Array]
# Three powers of W leave about a tenth of the spillovers out of the trend, at rho = 0.8.
SPILLOVER_ORDERS = 3
# Each further column of the trend needs this many spare observations, lest it fit the errors.
OBSERVATIONS_PER_COLUMN = 10
# A column that the others explain to within this share of its size adds only rounding.
LEAST_NEW_SHARE = 1e-3


@dataclass(frozen=True)
class Trend:
    """What the working response is measured from, in its units: ``centre + linear + spillover``.

    `linear` combines the columns of `x`, which are orthonormal on the `observed` rows.
    """

    x: Array
    observed: slice
    centre: float
    linear: Array
    spillover: Array

    def coefficients(self, values: Array) -> Array:
        """Return the regression of some values on `x`, over the observed rows."""
        return values[..., self.observed] @ self.x[self.observed] / len(self.x[self.observed])


class Process(Protocol):
    """What the algorithms need to know of a process. Vectors lie along the last axis.

    The users' coefficients are beta's plus lambda times the `shears`: the first is due to the
    trend's centre, and the second to the rest. `constant_sd` is the constant's default prior.
    """

    constant_sd: ClassVar[float]
    shears: Array

    def __init__(self, trend: Trend, w: sparse.csr_array) -> None: ...

    @staticmethod
    def spillovers(x: Array, observed: slice, linear: Array, w: sparse.csr_array) -> Array:
        """Return further columns that predict y, orthonormal with `x` on the observed rows."""

    def errors(self, beta: Array, lam: Array, y: Array) -> tuple[Array, Array]:
        """Return e, and minus its derivative in lambda. `y` may be overwritten."""

    def filtered(self, lam: float, y: Array) -> Array:
        """Return D's columns and then Ay - c, one to a row."""

    def design_product(self, errors: Array, filtered_back: Array) -> Array:
        """Return D'e, given e and A'e."""

    def spread(self, lam: float, rows: Array, solve: Solve) -> Array:
        """Return what each row of changes in X beta does to y."""

    def mean_and_slopes(self, beta: Array, lam: float, solve: Solve) -> tuple[Array, Array, Array]:
        """Return y's mean, its slopes in beta as rows, and its slope in lambda as a row, if any."""


class ErrorProcess:
    """The spatial error model, e = A(y - X beta)."""

    # Near lambda's bound the filter all but removes the constant, and only its prior holds it.
    constant_sd: ClassVar[float] = 2.5

    def __init__(self, trend: Trend, w: sparse.csr_array) -> None:
        self.x, self.w, self.shears = trend.x, w, np.zeros((2, trend.x.shape[1]))

    @staticmethod
    def spillovers(x: Array, observed: slice, linear: Array, w: sparse.csr_array) -> Array:
        return x[:, :0]

    def errors(self, beta: Array, lam: Array, y: Array) -> tuple[Array, Array]:
        y -= beta @ self.x.T
        lagged = apply(self.w, y)
        y -= lam * lagged
        return y, lagged

    def filtered(self, lam: float, y: Array) -> Array:
        rows = np.empty((self.x.shape[1] + 1, len(y)))
        rows[:-1], rows[-1] = self.x.T, y
        for row in rows:
            row -= lam * (self.w @ row)
        return rows

    def design_product(self, errors: Array, filtered_back: Array) -> Array:
        return filtered_back @ self.x

    def spread(self, lam: float, rows: Array, solve: Solve) -> Array:
        return rows

    def mean_and_slopes(self, beta: Array, lam: float, solve: Solve) -> tuple[Array, Array, Array]:
        return self.x @ beta, self.x.T, self.x.T[:0]


class LagProcess:
    """The spatial lag model, e = A(y + trend) - X beta.

    What X explains of W trend is moved into beta. Otherwise the constant would follow rho along a
    curved ridge, the thinner the farther y's mean is from zero.
    """

    constant_sd: ClassVar[float] = 100.0

    def __init__(self, trend: Trend, w: sparse.csr_array) -> None:
        self.x, self.w, self._spillover = trend.x, w, trend.spillover
        lags = np.array([trend.centre * w.sum(axis=1), w @ (trend.linear + trend.spillover)])
        self.shears = -trend.coefficients(lags)
        self._unexplained_lag = (lags + self.shears @ self.x.T).sum(axis=0)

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

    def spread(self, lam: float, rows: Array, solve: Solve) -> Array:
        return solve(lam, rows) if len(rows) else rows

    def mean_and_slopes(self, beta: Array, lam: float, solve: Solve) -> tuple[Array, Array, Array]:
        rows = solve(lam, self.filtered(lam, np.zeros(len(self.x))))
        mean = beta @ rows[:-1] - rows[-1]
        return mean, rows[:-1], solve(lam, (self.w @ mean + self._unexplained_lag)[None])


PROCESSES: dict[ProcessKind, type[Process]] = {ERROR: ErrorProcess, LAG: LagProcess}
