"""Where the climbs begin: at the peaks of the plain MAR posterior, with psi_y of either sign."""

from itertools import product

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..closed_form._exact import START_COARSENESS, ExactPosterior
from ..closed_form._quadrature import Quadrature
from ..model._model import Model
from ..parameters._links import from_lambda
from ..record._fit import Run
from ._evidence import INFORMATION_PER_UNIT, Evidence

# A peak in lambda gets a start of its own if it holds this share of the mass.
LEAST_MASS = 1e-3
# Besides zero, asinh(psi_y) starts this far out on each side: at eight log-odds for each sd, beyond
# the valley that parts a threshold from weak selection. Skewed errors put that valley near four.
FAR_START = 2.8
# Below this unit of psi_y, its prior settles it whatever the errors' shape, or covariates outside
# x_miss do, which move y far more than the errors. The starts then close in.
LEAST_UNIT = 0.5
# No start of phi lies farther out, where its likelihood may be flat.
FARTHEST_PHI = 0.95


def starts(evidence: Evidence, run: Run) -> list[tuple[Array, Array]]:
    """Return points in `Coordinates`, each with a guess of minus the Hessian."""
    model = evidence.latent.model.as_if_exact()
    plain = ExactPosterior(model, run, START_COARSENESS)
    evidence.log_determinant.exact_at(list(plain.likelihood.table.nodes))
    model.outcome.gaps.precision.release()
    others = [[0.0]] * (model.layout.log_kappa is not None)
    information = [1 + INFORMATION_PER_UNIT * model.outcome.n]
    shrinkage = 0.0
    if model.layout.serial is not None:
        phi, shrinkage = _serial_start(model)
        others.append([from_lambda(phi)])
    curvatures: list[Array | float] = [*information] * len(others)
    if model.first_shape is not None:
        others += [[each] for each in model.first_shape.shape]
        curvatures.append(model.first_shape.curvature)
    if model.layout.psi_y is not None:
        far = FAR_START * min(1.0, evidence.coordinates.unit / LEAST_UNIT)
        others.append([0.0, far, -far])
        curvatures += information
    found = []
    for (t, log_variance), covariance in _peaks(plain.posterior):
        scale, slope = evidence.coordinates.of_log_variance(log_variance + shrinkage)
        curvature = np.linalg.inv(covariance * np.outer([1, slope], [1, slope]))
        for rest in product(*others):
            found.append((np.r_[t, scale, rest], block_diag(curvature, *curvatures)))
    return found


def _serial_start(model: Model) -> tuple[float, float]:
    """Return a rough phi, and the logarithm of the share of the variance that its shocks have."""
    periods, y = model.periods, model.outcome.complete(0.0)
    assert periods is not None
    pairs = (y != 0) & (periods.earlier(y) != 0)
    now, before = y[pairs], periods.earlier(y)[pairs]
    correlation = 2 * now @ before / (now @ now + before @ before) if pairs.any() else 0.0
    # Taking out each unit's mean lowers it by about this much (Nickell 1981).
    bias = (1 + correlation) / (len(periods.grid) - 1) * bool(len(periods.variances))
    phi = float(np.clip(correlation + bias, -FARTHEST_PHI, FARTHEST_PHI))
    return phi, float(np.log(1 + phi**2 - 2 * phi * correlation))


def _peaks(plain: Quadrature) -> list[tuple[Array, Array]]:
    """Return the mean and covariance of (t, log sigma²) between each two valleys."""
    marginal, grid = plain.mass.sum(axis=1), plain.slices.log_sigma2
    valleys = 1 + np.flatnonzero(
        (marginal[1:-1] < marginal[:-2]) & (marginal[1:-1] <= marginal[2:])
    )
    peaks = []
    for rows in np.split(np.arange(len(marginal)), valleys):
        if marginal[rows].sum() > LEAST_MASS:
            cells = np.array([np.repeat(plain.slices.t[rows], grid.shape[1]), grid[rows].ravel()])
            weights = plain.mass[rows].ravel() / marginal[rows].sum()
            within = np.diag([plain.width**2 / 12, 0])
            peaks.append((cells @ weights, np.cov(cells, aweights=weights, ddof=0) + within))
    return peaks
