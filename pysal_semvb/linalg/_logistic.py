"""Logistic regression under a normal prior, by Newton's method."""

import numpy as np
from scipy.special import expit, log_expit

from .._types import Array
from ._products import weighted_gram

# Under separation each step adds about one to the log-odds, so this many reach any certainty.
MOST_STEPS = 60
ENOUGH_GAIN = 1e-7


def logistic_mode(
    x: Array, offset: Array | float, sign: Array, prior_matrix: Array, prior_shift: Array
) -> tuple[Array, Array]:
    """Return the mode, and a root of its covariance. `sign` is 1, -1 or, to skip a row, 0.

    Under the prior, ``prior_matrix @ coefficients + prior_shift`` is standard normal.
    """

    def cost(psi: Array) -> tuple[float, Array]:
        margin, scores = sign * (x @ psi + offset), prior_matrix @ psi + prior_shift
        return scores @ scores / 2 - log_expit(margin).sum(), margin

    psi = np.zeros(x.shape[1])
    value, margin = cost(psi)
    for _ in range(MOST_STEPS):
        miss = expit(-margin)
        gradient = (sign * miss) @ x - (prior_matrix @ psi + prior_shift) @ prior_matrix
        curvature = (
            weighted_gram(x, miss * (1 - miss) * np.abs(sign)) + prior_matrix.T @ prior_matrix
        )
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < ENOUGH_GAIN:
            break
        while (trial := cost(psi + step))[0] > value:
            step /= 2
        psi, (value, margin) = psi + step, trial
    return psi, np.linalg.inv(np.linalg.cholesky(curvature)).T
