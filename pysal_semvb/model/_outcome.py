"""The plain model: one spatial process, whose responses are exact or else gaps.

The closed form, the paper's algorithms and NUTS work on its errors.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import Factor, Precision
from ..linalg._rows import apply, batches
from ..parameters._layout import Layout
from ..parameters._links import lambda_slope
from ..terms._process import Process
from ._gaps import GapColumns


class Outcome:
    """The density of y given theta, with A = I - lambda W, M = A'A, and the gaps' `precision`.

    Vectors lie along the last axis, so most methods take one theta or a stack of them.
    """

    def __init__(
        self, layout: Layout, process: Process, y_observed: Array, precision: Precision
    ) -> None:
        self.layout, self.process, self.y_observed, self.w = layout, process, y_observed, process.w
        (self.n, self.k), self.n_observed = process.x.shape, len(y_observed)
        self.gaps, self.n_missing = GapColumns(self.w, precision), precision.size
        self.observed_rows = slice(self.n_missing, None)

    @cached_property
    def _w_transposed(self) -> sparse.csr_array:
        return self.w.T.tocsr()

    def complete(self, y_missing: Array | float, stack: tuple[int, ...] = ()) -> Array:
        """Return all the responses, for a stack of this shape."""
        y = np.empty((*stack, self.n))
        y[..., self.gaps.rows], y[..., self.observed_rows] = y_missing, self.y_observed
        return y

    def errors(self, theta: Array, y_missing: Array | float) -> tuple[Array, Array]:
        """Return e, and minus its derivative in lambda."""
        y = self.complete(y_missing, theta.shape[:-1])
        return self.process.errors(theta[..., self.layout.beta], self.layout.lam(theta), y)

    def pull(self, theta: Array) -> Array:
        """Return M_uu times the missing responses' mean given the observed ones."""
        pull = self.gaps.gather(self.layout.lam(theta), self.errors(theta, 0.0)[0])
        return np.negative(pull, out=pull)

    def conditional_mean(self, theta: Array, shock: Array | float = 0.0) -> Array:
        """Return that mean for one theta, plus inverse(M_uu) times `shock`."""
        with self.gaps.factorised(self.layout.lam(theta).item()) as factor:
            return factor.solve(self.pull(theta) + shock)

    def regression(self, lam: float, factor: Factor) -> tuple[Array, Array]:
        """Return the process's filtered rows with the gaps at zero, and their regression on A_u.

        The missing responses' conditional mean is ``(beta, -1) @ loadings``.
        """
        filtered = self.process.filtered(lam, self.complete(0.0))
        gathered = np.empty((len(filtered), self.n_missing))
        for rows in batches(len(filtered), self.n):
            gathered[rows] = self.gaps.gather(lam, filtered[rows])
        return filtered, factor.solve(gathered)

    def evaluate(self, theta: Array, y_missing: Array) -> tuple[Array, Array, Array]:
        """Return the log density less log|A|, and its gradients in theta and in the missing y."""
        layout, y = self.layout, self.complete(y_missing, theta.shape[:-1])
        t, log_sigma2 = theta[..., layout.t], theta[..., layout.log_sigma2]
        precision = np.exp(-log_sigma2)
        errors, lagged = self.process.errors(theta[..., layout.beta], layout.lam(theta), y)
        back = apply(self._w_transposed, errors)
        back *= -layout.lam(theta)
        back += errors
        squares = np.vecdot(errors, errors) * precision
        gradient = np.zeros(theta.shape)
        gradient[..., layout.beta] = self.process.design_product(errors, back)
        gradient[..., layout.t] = np.vecdot(errors, lagged) * lambda_slope(t)
        gradient *= precision[..., None]
        gradient[..., layout.log_sigma2] = (squares - self.n) / 2
        value = -(squares + self.n * (log_sigma2 + np.log(2 * np.pi))) / 2
        return value, gradient, back[..., self.gaps.rows] * -precision[..., None]
