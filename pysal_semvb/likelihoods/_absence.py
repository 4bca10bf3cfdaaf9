"""The missingness mechanism: a logistic model for which responses are absent."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..inputs._problem import Problem
from ..linalg._rows import orthonormal
from ..parameters._layout import Layout
from ..parameters._parameters import Affine


@dataclass(frozen=True)
class Selection:
    """P(absent) = logistic(x psi + psi_y (y + offset)), with the missing units first.

    `x` is (n, p). The (n,) `sign` is 1 for an absent response, -1 for a given one, and 0 for a unit
    that takes no part.
    """

    x: Array
    offset: Array
    sign: Array
    layout: Layout
    fixed: float | None

    @property
    def unit(self) -> float:
        """The psi_y that spreads the log-odds by one sd, beyond what the covariates explain."""
        return float(1 / np.sqrt(1 + self.offset.var()))

    def slope(self, theta: Array) -> Array:
        """Return the response's coefficient, with a last axis of length one."""
        if self.fixed is None:
            return theta[..., self.layout.psi_y, None]
        return np.full((*theta.shape[:-1], 1), self.fixed)

    def logit(self, theta: Array, y: Array, rows: slice) -> Array:
        """Return the log-odds of being absent, for the responses `y` of some rows."""
        logit = self.slope(theta) * (y + self.offset[rows])
        logit += theta[..., self.layout.psi_x] @ self.x[rows].T
        return logit

    def evaluate(self, theta: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the log probability, and its gradients in theta and in `y`."""
        against = odds_against(self.logit(theta, y, slice(None)), self.sign)
        total = 1 + against
        surprise = np.divide(against, total, out=against)
        surprise *= self.sign
        gradient = np.zeros(theta.shape)
        gradient[..., self.layout.psi_x] = surprise @ self.x
        if self.fixed is None:
            gradient[..., self.layout.psi_y] = np.vecdot(surprise, y) + surprise @ self.offset
        surprise *= self.slope(theta)
        return -np.log(total, out=total).sum(axis=-1), gradient, surprise


def build_selection(
    problem: Problem, order: Array, layout: Layout, trend: Array, units: tuple[float, float, float]
) -> tuple[Selection, Affine, Affine]:
    """Return the model on the working scale, and psi's maps to the standardised and the raw data.

    `units` are y's centre and sd, and the working scale. The (n,) `trend` is y's, less that centre.
    """
    y_centre, y_scale, scale = units
    trend = trend / scale
    mechanism = problem.mechanism
    assert mechanism is not None
    x, to_raw = mechanism.design.standardised()
    x, basis = orthonormal(x[order], slice(None))
    # The part of y's trend that the covariates explain goes to their coefficients.
    explained = trend @ x / len(x)
    takes_part = problem.recordable & ~mechanism.design.omitted
    selection = Selection(
        x=x,
        offset=trend - x @ explained,
        sign=(np.where(mechanism.absent, 1.0, -1.0) * takes_part)[order],
        layout=layout,
        fixed=None if mechanism.psi_y is None else mechanism.psi_y * scale,
    )
    to_standard = block_diag(basis, y_scale / scale)
    to_standard[:-1, -1] = -basis @ explained
    to_natural = block_diag(to_raw, 1 / y_scale)
    to_natural[0, -1] = -y_centre / y_scale
    maps = [Affine(each, np.zeros(len(each))) for each in (to_standard, to_natural @ to_standard)]
    if selection.fixed is not None:
        maps = [each.with_last_fixed(selection.fixed) for each in maps]
    return selection, maps[0], maps[1]


def odds_against(logit: Array, sign: Array) -> Array:
    """Return the odds against what happened, capped where they would overflow."""
    exponent = logit * -sign
    return np.exp(np.minimum(exponent, 700, out=exponent), out=exponent)
