"""The seam for the process: a Gaussian density of the latent values z and the coefficients.

Its errors are e = A_u z + F (beta, 1), where z is each unknown value's distance from the recorded
response, or from zero at a gap. A Gaussian vector is held as columns: one for each direction in
which the coefficients vary, and then the mean. In a panel any unit effects follow z, and a filter
in time turns the errors into independent shocks.
"""

from contextlib import AbstractContextManager
from copy import copy

import numpy as np

from .._types import Array
from ..linalg._precision import Factor, Inverse
from ..model._gaps import GapColumns
from ..model._outcome import Outcome
from ..parameters._links import lambda_slope


class Field:
    """What does not depend on theta. F is ``fixed - lambda * moving``, both (n, k + 1)."""

    def __init__(self, outcome: Outcome, units: GapColumns) -> None:
        self.outcome, self.units, self.precision = outcome, units, units.precision
        signs = np.r_[-np.ones(outcome.k), 1]
        self.fixed, self.moving = (
            np.ascontiguousarray(outcome.process.filtered(lam, outcome.complete(0.0)).T * signs)
            for lam in (0.0, 1.0)
        )
        np.subtract(self.fixed, self.moving, out=self.moving)

    def observing(self, outcome: Outcome) -> "Field":
        """Return the field of an outcome that differs in its observed responses alone."""
        other, change = copy(self), outcome.complete(0.0) - self.outcome.complete(0.0)
        other.outcome, other.fixed, other.moving = outcome, self.fixed.copy(), self.moving.copy()
        other.fixed[:, -1] += change
        other.moving[:, -1] += outcome.w @ change
        return other

    def at(self, theta: Array) -> "Filter":
        """Return the density for one value of the hyperparameters."""
        return Filter(self, theta)


class Filter:
    """The blocks of the precision, times the errors' `variance`.

    `border` is (size, k + 1), between z and (beta, 1), and `corner` is (k + 1, k + 1).
    """

    def __init__(self, field: Field, theta: Array) -> None:
        layout, units = field.outcome.layout, field.units
        self._field, self._theta, self._lam = field, theta, layout.lam(theta).item()
        self._phi, self.variance = layout.phi(theta).item(), float(np.exp(theta[layout.log_sigma2]))
        filtered = field.moving * -self._lam
        filtered += field.fixed
        shocks = units.in_time(self._phi, filtered.T)
        back = units.back_in_time(self._phi, shocks)
        self.corner, self.border = shocks @ shocks.T, units.transposed @ back.T
        self.border *= -self._lam
        self.border += units.own_part(back).T

    def factorised(self, extra: Array) -> AbstractContextManager[Factor]:
        """Lend the factor of z's own block, with a further diagonal, on the same scale."""
        return self._field.units.factorised(self._lam, self._phi, extra * self.variance)

    def score(
        self, z: Array, coefficients: Array, inverse: Inverse, fixed: Array | None = None
    ) -> tuple[float, Array]:
        """Return the log density at the mean, and its expected gradient in theta, without log|A|.

        `z` is (size, columns), `coefficients` (k + 1, columns), and `inverse` that of the factor.
        The outer products of any (size, g) `fixed` directions come off z's covariance.
        """
        lam, phi, units, outcome = self._lam, self._phi, self._field.units, self._field.outcome
        sums, deviance = self._sums(z, coefficients)
        if fixed is not None:
            sums -= self._sums(fixed, np.zeros((len(coefficients), fixed.shape[1])))[0]
        squares, by_lambda, by_phi = sums / self.variance
        # The traces' sum, with its slopes in lambda along the columns, and in phi along the rows.
        traces = (
            units.time_weights(phi)
            @ units.traces(inverse)
            @ [[1, 0], [-lam, -1], [lam**2, 2 * lam]]
        )
        gradient, layout = np.zeros(outcome.layout.size), outcome.layout
        determinant, slope = units.time_determinant(phi)
        gradient[layout.t] = (by_lambda - traces[0, 1] / 2) * lambda_slope(self._theta[layout.t])
        gradient[layout.log_sigma2] = (squares + traces[0, 0] - outcome.n) / 2
        if layout.serial is not None:
            gradient[layout.serial] = slope - by_phi - traces[1, 0] / 2
            gradient[layout.serial] *= lambda_slope(self._theta[layout.serial])
        deviance = deviance / self.variance + outcome.n * np.log(2 * np.pi * self.variance)
        return float(determinant - deviance / 2), gradient

    def _sums(self, z: Array, coefficients: Array) -> tuple[Array, float]:
        """Sum the columns' shocks times themselves, minus their slope in lambda, and that in phi.

        Return the last column's sum of squares too.
        """
        units, phi = self._field.units, self._phi
        errors, lagged = self._errors(z, coefficients)
        shocks, lagged = (units.in_time(phi, each.T).T for each in (errors, lagged))
        is_serial = self._field.outcome.layout.serial is not None
        by_phi = np.vdot(shocks, units.time_slope(phi, errors.T).T) if is_serial else 0.0
        sums = np.array([np.vdot(shocks, shocks), np.vdot(shocks, lagged), by_phi])
        return sums, float(shocks[:, -1] @ shocks[:, -1])

    def pulls(self, z: Array, coefficients: Array) -> Array:
        """Return the log density's slope in each observed response, at one z and (beta, 1)."""
        outcome, units, phi = self._field.outcome, self._field.units, self._phi
        errors = units.back_in_time(phi, units.in_time(phi, self._errors(z, coefficients)[0]))
        return (self._lam * (errors @ outcome.w) - errors)[outcome.observed_rows] / self.variance

    def _errors(self, z: Array, coefficients: Array) -> tuple[Array, Array]:
        """Return the columns' errors, and minus their derivative in lambda."""
        field = self._field
        lagged = field.units.columns @ z
        lagged += field.moving @ coefficients
        errors = field.fixed @ coefficients
        field.units.add_own(errors.T, z.T)
        errors -= self._lam * lagged
        return errors, lagged
