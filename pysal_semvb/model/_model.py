"""Puts a problem on the scale and in the order in which the algorithms work.

The working response is the least-squares residual with unit variance, and each design is
orthonormal. So every entry of theta is of order one whatever the data's units.
"""

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..inputs._problem import Mechanism, Problem
from ._outcome import Outcome
from ._parameters import Affine, Parameters
from ._priors import Prior, Priors
from ._selection import Selection


class Model:
    """The outcome density, the selection density (None under MAR), the prior and theta's map."""

    def __init__(self, problem: Problem, priors: Priors) -> None:
        weights, missing, design = problem.weights, problem.missing, problem.design
        self.order = weights.local_order[np.argsort(~missing[weights.local_order], kind="stable")]
        n_missing = int(missing.sum())
        self.missing_rows = self.order[:n_missing]

        y = problem.y[self.order[n_missing:]]
        y_centre, y_scale = y.mean(), y.std()
        x, to_raw = design.standardised()
        x, basis = _orthonormal(x[self.order], slice(n_missing, None))
        least_squares = (y - y_centre) @ x[n_missing:] / len(y)
        trend = x @ least_squares
        residual = y - y_centre - trend[n_missing:]
        self.scale = float(residual.std())
        self._trend_missing = y_centre + trend[:n_missing]
        w = weights.matrix[self.order][:, self.order].sorted_indices()
        w.data /= weights.radius
        self.outcome = Outcome(x, residual / self.scale, w)

        # Two maps from theta: to the parameters of the centred and scaled data, and of the raw.
        ratio, coefficients = self.scale / y_scale, basis @ least_squares
        standard = Affine(
            block_diag(basis * ratio, 1, 1), np.r_[coefficients / y_scale, 0, 2 * np.log(ratio)]
        )
        natural = Affine(
            block_diag(to_raw @ basis * self.scale, 1, 1),
            np.r_[to_raw @ coefficients + y_centre * design.constants, 0, 2 * np.log(self.scale)],
        )
        self.selection: Selection | None = None
        if problem.mechanism is not None:
            self.selection, to_standard, to_natural = self._build_selection(
                problem.mechanism, trend / self.scale, y_centre, y_scale
            )
            standard, natural = _extend(standard, to_standard), _extend(natural, to_natural)
            if self.selection.fixed is not None:
                standard = standard.with_last_fixed(self.selection.fixed)
                natural = natural.with_last_fixed(self.selection.fixed)
        self.parameters = Parameters(len(design.names), natural, weights.radius)
        self.prior = Prior(priors, problem.parameter_names, design.constants, standard, natural)

    @property
    def log_jacobian(self) -> float:
        """What turns a log density of the working responses into one of the users'."""
        return float(-self.outcome.n_observed * np.log(self.scale))

    def to_response(self, y_missing: Array) -> Array:
        """Return working values of the missing responses in the users' units."""
        return self._trend_missing + self.scale * y_missing

    def _build_selection(
        self, mechanism: Mechanism, trend: Array, y_centre: float, y_scale: float
    ) -> tuple[Selection, Array, Array]:
        x, to_raw = mechanism.design.standardised()
        x, basis = _orthonormal(x[self.order], slice(None))
        # The part of y's trend that the covariates explain goes to their coefficients.
        explained = trend @ x / len(x)
        selection = Selection(
            x=x,
            offset=trend - x @ explained,
            sign=np.where(mechanism.absent[self.order], 1.0, -1.0),
            start=self.outcome.k + 2,
            fixed=None if mechanism.psi_y is None else mechanism.psi_y * self.scale,
        )
        to_standard = block_diag(basis, y_scale / self.scale)
        to_standard[:-1, -1] = -basis @ explained
        to_natural = block_diag(to_raw, 1 / y_scale)
        to_natural[0, -1] = -y_centre / y_scale
        return selection, to_standard, to_natural @ to_standard


def _orthonormal(x: Array, rows: slice) -> tuple[Array, Array]:
    """Return ``x @ basis``, whose columns are orthogonal with unit mean square on `rows`."""
    triangle = np.linalg.qr(x[rows], mode="r")
    basis = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) * np.sqrt(len(x[rows]))
    return (basis.T @ x.T).T, basis


def _extend(first: Affine, matrix: Array) -> Affine:
    return Affine(block_diag(first.matrix, matrix), np.r_[first.shift, np.zeros(len(matrix))])
