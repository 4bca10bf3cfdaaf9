"""Ways to treat the coefficients c = (beta, psi_x), once the latent values are integrated out.

Each is given the (q + 1, q + 1) matrix whose quadratic form in (c, 1) is then the deviance. It
returns (c, 1) as columns: any directions of spread, and then the mean.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .._types import Array
from ..model._model import Model

Treatment = Callable[[Array], Array]


def integrated(model: Model, theta: Array) -> Treatment:
    """Give them their posterior, under the prior that goes with theta's hyperparameters."""
    places, at_zero = model.layout.coefficients, theta.copy()
    at_zero[places] = 0
    scores = np.column_stack([model.prior.scores.matrix[:, places], model.prior.scores_at(at_zero)])
    prior = scores.T @ scores
    return lambda corner: flat(corner + prior)


def maximised(corner: Array) -> Array:
    """Hold them where the likelihood is highest."""
    return flat(corner)[:, -1:]


def given(mean: Array, root: Array | None = None) -> Treatment:
    """Impose a mean and, unless they are fixed there, a root of their covariance."""
    spread = np.empty((len(mean), 0)) if root is None else root
    columns = np.block([[spread, mean[:, None]], [np.zeros(spread.shape[1]), 1.0]])
    return lambda corner: columns


def flat(corner: Array) -> Array:
    """Give them their posterior under a flat prior. The columns form an upper triangle."""
    if len(corner) == 1:  # Unit effects may leave no coefficient, and LAPACK takes no empty matrix.
        return np.eye(1)
    root = lapack.dtrtri(np.linalg.cholesky(corner[:-1, :-1]).T)[0]
    columns = np.eye(len(corner))
    columns[:-1, :-1], columns[:-1, -1] = root, root @ (corner[:-1, -1] @ -root)
    return columns
