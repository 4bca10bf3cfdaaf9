"""The seam for the process: a Gaussian density of the latent values z and the coefficients.

Its errors are e = A_u z + F (beta, 1), where z is each unknown value's distance from the recorded
response, or from zero at a gap. A Gaussian vector is held as columns: one for each direction in
which the coefficients vary, and then the mean.
"""

from contextlib import AbstractContextManager
from copy import copy

import numpy as np

from ..._types import Array
from ...linalg._precision import Factor, Inverse
from ...model._gaps import Gaps
from ...model._links import lambda_slope
from ...model._outcome import Outcome


class Field:
    """What does not depend on theta. F is ``fixed - lambda * moving``, both (n, k + 1)."""

    def __init__(self, outcome: Outcome, units: Gaps) -> None:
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
        self.variance = float(np.exp(theta[layout.log_sigma2]))
        filtered = field.moving * -self._lam
        filtered += field.fixed
        self.corner, self.border = filtered.T @ filtered, units.transposed @ filtered
        self.border *= -self._lam
        self.border += filtered[units.rows]

    def factorised(self, extra: Array) -> AbstractContextManager[Factor]:
        """Lend the factor of z's own block, with a further diagonal, on the same scale."""
        return self._field.precision.factorised(self._lam, extra * self.variance)

    def score(
        self, z: Array, coefficients: Array, inverse: Inverse, fixed: Array | None = None
    ) -> tuple[float, Array]:
        """Return the log density at the mean, and its expected gradient in theta, without log|A|.

        `z` is (size, columns), `coefficients` (k + 1, columns), and `inverse` that of the factor.
        The outer products of any (size, g) `fixed` directions come off z's covariance.
        """
        lam, outcome = self._lam, self._field.outcome
        errors, lagged = self._errors(z, coefficients)
        squares, products = float(np.vdot(errors, errors)), float(np.vdot(errors, lagged))
        if fixed is not None:
            lost, lost_lag = self._errors(fixed, np.zeros((len(coefficients), fixed.shape[1])))
            squares -= float(np.vdot(lost, lost))
            products -= float(np.vdot(lost, lost_lag))
        trace = inverse.diagonal.sum() - lam * inverse.linear + lam**2 * inverse.quadratic
        by_lambda = products / self.variance + inverse.linear / 2 - lam * inverse.quadratic
        gradient, layout = np.zeros(outcome.layout.size), outcome.layout
        gradient[layout.t] = by_lambda * lambda_slope(self._theta[layout.t])
        gradient[layout.log_sigma2] = (squares / self.variance + trace - outcome.n) / 2
        deviance = errors[:, -1] @ errors[:, -1] / self.variance
        return -float(deviance + outcome.n * np.log(2 * np.pi * self.variance)) / 2, gradient

    def pulls(self, z: Array, coefficients: Array) -> Array:
        """Return the log density's slope in each observed response, at one z and (beta, 1)."""
        outcome, errors = self._field.outcome, self._errors(z, coefficients)[0]
        return (self._lam * (errors @ outcome.w) - errors)[outcome.observed_rows] / self.variance

    def _errors(self, z: Array, coefficients: Array) -> tuple[Array, Array]:
        """Return the columns' errors, and minus their derivative in lambda."""
        field = self._field
        lagged = field.units.columns @ z
        lagged += field.moving @ coefficients
        errors = field.fixed @ coefficients
        errors[field.units.rows] += z
        errors -= self._lam * lagged
        return errors, lagged
