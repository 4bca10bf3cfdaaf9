"""The spatial error model for the complete response, with the missing units first."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import LogDeterminant, Precision, precision_terms
from ..linalg._rows import apply
from ._parameters import lambda_slope, to_lambda


class Outcome:
    """The density of y given theta, with A = I - lambda W and M = A'A.

    Vectors lie along the last axis, so each method takes one theta or a stack of them.
    """

    def __init__(self, x: Array, y_observed: Array, w: sparse.csr_array) -> None:
        self.x, self.y_observed, self.w = x, y_observed, w
        self.n, self.k = x.shape
        self.n_observed = len(y_observed)
        self.n_missing = self.n - self.n_observed
        self._w_transposed = w.T.tocsr()
        self._w_missing = w[:, : self.n_missing]
        self._w_missing_transposed = self._w_transposed[: self.n_missing]

    def __getstate__(self) -> dict[str, object]:
        """Leave out the factors, which cannot be pickled and are rebuilt on demand."""
        factors = ("precision", "log_determinant")
        return {name: value for name, value in vars(self).items() if name not in factors}

    @cached_property
    def precision(self) -> Precision:
        """M's block for the missing units."""
        return Precision(*precision_terms(self.w, self.n_missing))

    @cached_property
    def log_determinant(self) -> LogDeterminant:
        """log|A| as a function of lambda."""
        return LogDeterminant(self.w)

    def trend(self, theta: Array) -> Array:
        """Return X beta."""
        return theta[..., : self.k] @ self.x.T

    def residual(self, theta: Array, y_missing: Array | float) -> Array:
        """Return y - X beta."""
        residual = self.trend(-theta)
        residual[..., : self.n_missing] += y_missing
        residual[..., self.n_missing :] += self.y_observed
        return residual

    def lag_missing(self, values: Array) -> Array:
        """Return W_u v."""
        return apply(self._w_missing, values)

    def spread(self, lam: Array | float, values: Array) -> Array:
        """Return A_u v, a value for every unit."""
        result = self.lag_missing(values)
        result *= -lam
        result[..., : self.n_missing] += values
        return result

    def gather(self, lam: Array | float, errors: Array) -> Array:
        """Return A_u' e, a value for every missing unit."""
        result = apply(self._w_missing_transposed, errors)
        result *= -lam
        result += errors[..., : self.n_missing]
        return result

    def pull(self, lam: Array | float, observed: Array) -> Array:
        """Return -M_uo v, which M_uu turns into the missing units' conditional mean."""
        padded = np.zeros((*observed.shape[:-1], self.n))
        padded[..., self.n_missing :] = observed
        errors = apply(self.w, padded)
        errors *= lam
        errors -= padded
        return self.gather(lam, errors)

    def conditional_mean(self, theta: Array, shock: Array | float = 0.0) -> Array:
        """Return the missing responses' mean under MAR, plus inverse(M_uu) times `shock`."""
        lam, residual = to_lambda(theta[self.k]), self.residual(theta, 0.0)
        self.precision.update(lam)
        pulled = self.pull(lam, residual[self.n_missing :])
        return self.precision.solve(pulled + shock) - residual[: self.n_missing]

    def evaluate(self, theta: Array, y_missing: Array) -> tuple[Array, Array, Array]:
        """Return the log density less log|A|, and its gradients in theta and in the missing y."""
        k = self.k
        t, log_sigma2 = theta[..., k], theta[..., k + 1]
        lam, precision = to_lambda(t)[..., None], np.exp(-log_sigma2)
        errors = self.residual(theta, y_missing)
        lagged = apply(self.w, errors)
        errors -= lam * lagged
        back = apply(self._w_transposed, errors)
        back *= -lam
        back += errors
        back *= precision[..., None]
        squares = np.vecdot(errors, errors) * precision
        gradient = np.zeros(theta.shape)
        gradient[..., :k] = back @ self.x
        gradient[..., k] = np.vecdot(errors, lagged) * precision * lambda_slope(t)
        gradient[..., k + 1] = (squares - self.n) / 2
        value = -(squares + self.n * (log_sigma2 + np.log(2 * np.pi))) / 2
        return value, gradient, -back[..., : self.n_missing]
