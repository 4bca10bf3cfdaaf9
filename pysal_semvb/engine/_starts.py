"""Where the climbs begin: at each hyperparameter's first scores, and the plain model's peaks."""

from itertools import product

import numpy as np

from .._types import Array
from ..closed_form._exact import START_COARSENESS, ExactPosterior
from ..closed_form._quadrature import Quadrature
from ..model._model import Model
from ..record._fit import Run

# A peak in lambda gets a start of its own if it holds this share of the mass.
LEAST_MASS = 1e-3


def starts(model: Model, run: Run) -> list[tuple[Array, Array]]:
    """Return points in `Coordinates`, each with a guess of minus the Hessian."""
    hyperparameters, found = model.layout.hyperparameters, []
    sizes = {each.key: min(term.size, model.n) for term in model.terms for each in term.parameters}
    rows = [each.first_curvature(sizes.get(each.key) or model.n) for each in hyperparameters]
    guess = np.array([[row.get(each.key, 0.0) for each in hyperparameters] for row in rows])
    for leading, own in _of_process(model, run):
        curvature, count = guess.copy(), len(leading)
        curvature[:count, :count] = own
        for rest in product(*(each.first_scores for each in hyperparameters[count:])):
            found.append((np.r_[leading, rest], curvature))
    return found


def _of_process(model: Model, run: Run) -> list[tuple[Array, Array]]:
    """Return the scores of lambda and sigma² at each peak, with their curvature, or no scores."""
    if (plain := model.as_if_plain()) is None:
        return [(np.empty(0), np.empty((0, 0)))]
    peaks, found = _peaks(ExactPosterior(plain, run, START_COARSENESS).posterior), []
    plain.outcome.gaps.precision.release()
    share = np.prod([each.first_share for each in model.layout.hyperparameters])
    for (t, log_variance), covariance in peaks:
        score, slope = model.process.variance.score_of(log_variance + np.log(share))
        found.append(
            (np.r_[t, score], np.linalg.inv(covariance * np.outer([1, slope], [1, slope])))
        )
    return found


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
