"""Maximum likelihood with a nugget (Wijayawardhana, Suesse and Gunawan, arXiv 2403.17257)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import ndtri

from ..._types import Array
from ..._warnings import IdentificationWarning
from ...model._layout import Layout
from ...model._links import to_lambda
from ...model._model import Model
from ...model._noise import LEAST_LEVEL
from ...model._noisy_marginal import NoisyLikelihood, grid
from ...model._parameters import Parameters
from .._checks import check_second_peak
from .._fit import Fit, Run
from .._imputation import centred_on
from .._noisy_exact import TOLERANCE
from .._posterior import Gaussian, Mixture, balanced_scores
from .._smoothing import smooth
from ._maximum_likelihood import LEAST_CURVATURE

# Second derivatives need a finer surface than an integral does.
FINENESS = 0.1
# A side of the search's grid; points that stand for the estimates' spread; a difference's step.
SEARCH_SIDE, POINTS, STEP = 61, 2000, 1e-3
# Second differences magnify the surface's rounding error, so they take a longer step.
CURVATURE_STEP = 1e-2
# The search stops about this near to an end.
ZERO_LEVEL = 1e-6
# A 95% profile interval is two standard errors long each way, if those can be trusted.
PROFILE_DROP, MISLEADING_SD = 1.92, 5.0
# The surface is costless, but carries rounding error that a finer step would feel.
SEARCH: dict[str, Any] = {"method": "SLSQP", "options": {"eps": 1e-5, "ftol": 1e-8}}


@dataclass(frozen=True)
class CutNormal:
    """The estimates' normal distribution, with the nugget's level in log kappa's place.

    A level below zero counts as zero, so the estimate may lie at that end.
    """

    normal: Gaussian
    place: int
    pivot: float

    def _to_theta(self, points: Array) -> Array:
        level = np.maximum(points[..., self.place], LEAST_LEVEL)
        thetas = points.copy()
        thetas[..., self.place] = np.log(self.pivot * np.expm1(level))
        return thetas

    def maximum(self) -> tuple[Array, Array]:
        """Return theta's estimate, and its covariance by the delta method."""
        root = self.normal.root.copy()
        root[self.place] /= -np.expm1(-max(self.normal.mean[self.place], LEAST_LEVEL))
        return self._to_theta(self.normal.mean), root @ root.T

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._to_theta(self.normal.draw(size, rng))

    def mixture(self, layout: Layout) -> Mixture:
        scores = balanced_scores(POINTS, layout.size, np.random.default_rng(0))
        weights, within = np.full(len(scores), 1 / len(scores)), np.zeros((layout.size,) * 2)
        return Mixture(weights, self._to_theta(self.normal.place(scores)), within)

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        theta, covariance = self.maximum()
        matrix, centre = parameters.linear.matrix, parameters.linear(theta)
        moves = ndtri(levels)[:, None] * np.sqrt(np.vecdot(matrix @ covariance, matrix))
        # The nugget's interval is symmetric in log(nugget + pivot sigma²), and is cut at zero.
        ratio = 1 + self.pivot / np.exp(theta[self.place])
        grown = 1 + ratio * np.expm1(np.minimum(moves[:, self.place] / ratio, 100))
        moves[:, self.place] = np.log(grown, out=np.full(len(grown), -np.inf), where=grown > 0)
        return centre + moves


def fit_noisy_maximum(model: Model, run: Run) -> Fit:
    """Return the estimates, with their asymptotic distribution as the posterior."""
    noise, layout, count = model.noise, model.layout, model.outcome.n_observed
    assert noise is not None and layout.log_kappa is not None
    likelihood = NoisyLikelihood(noise, run.epsilon * TOLERANCE * FINENESS, run.tick)

    def profile(t: Array, level: Array, determinant: Array, root: Array) -> Array:
        return determinant - count * np.log(root[:, -1, -1])

    def height(t: Array, level: Array) -> Array:
        return profile(t, level, *likelihood.terms(t, level))

    likelihood.locate(profile)
    points = grid(likelihood.box, SEARCH_SIDE)
    heights = height(*points)
    units = likelihood.units

    def search(start: Array, tilt: Array) -> OptimizeResult:
        def cost(steps: Array) -> float:
            move = steps * units
            return float(heights.max() - height(*(start + move)[:, None])[0] - tilt @ move)

        limits = (likelihood.box - start[:, None]) / units[:, None]
        found = minimize(cost, np.zeros(2), bounds=limits, **SEARCH)
        found.x = np.clip(start + found.x * units, *likelihood.box.T)
        return found

    first = search(np.array(points)[:, heights.argmax()], np.zeros(2)).x
    # The surface's error is nearly a plane there, which three exact values give.
    trials = first + STEP * units * np.eye(3, 2)
    errors = [
        profile(each[0], each[1], *likelihood.exact_terms(*each))[0] for each in trials
    ] - height(*trials.T)
    found = search(first, (errors[:2] - errors[2]) / (STEP * units))
    t, level = found.x
    determinant, (root,) = likelihood.exact_terms(t, level)
    beta = np.linalg.solve(root[:-1, :-1].T, root[-1, :-1])
    best = layout.join(
        beta=beta, t=t, log_sigma2=np.log(root[-1, -1] ** 2 / count), log_kappa=level
    )
    sizes, axes = np.linalg.eigh(_information(likelihood, best))
    normal = Gaussian(best, axes / np.sqrt(np.maximum(sizes, LEAST_CURVATURE)))
    posterior = CutNormal(normal, layout.log_kappa, noise.pivot)

    theta, covariance = posterior.maximum()
    value = likelihood.given_terms(theta[None], determinant, root[None])[0] + model.log_jacobian
    imputation = centred_on(theta, model, smooth(model, posterior, run))
    fit = Fit(posterior, imputation, theta[None], log_likelihood=value, maximum=(theta, covariance))
    bayesian = model.kind.estimator()
    by_t = heights.reshape(SEARCH_SIDE, SEARCH_SIDE).max(axis=1)
    check_second_peak(model, fit, points[0][::SEARCH_SIDE], by_t)
    plausible = points[0][::SEARCH_SIDE][by_t > by_t.max() - PROFILE_DROP]
    if np.abs(plausible - t).max() > MISLEADING_SD * np.sqrt(covariance[layout.t, layout.t]):
        low, high = to_lambda(plausible[[0, -1]]) / model.radius
        fit.warnings.append(
            IdentificationWarning(
                f"The data can hardly tell the nugget from the process: {model.kind.parameter} "
                f"from {low:.2g} to {high:.2g} fits about as well, far beyond what the standard "
                f"errors show. {bayesian} allows for that."
            )
        )
    if level < ZERO_LEVEL:
        fit.notes.append("The nugget's estimate is zero, the end of its range.")
    if not (found.success and likelihood.accurate):
        fit.fail(f"the likelihood's maximum was not found. Use a larger epsilon, or {bayesian}.")
    return fit


def _information(likelihood: NoisyLikelihood, point: Array) -> Array:
    """Return minus the second derivatives. `point` has the level in log kappa's place."""
    layout = likelihood.outcome.layout
    steps = np.full(layout.size, CURVATURE_STEP)
    steps[layout.t] *= likelihood.units[0]

    def terms(points: Array) -> tuple[Array, Array]:
        return likelihood.terms(points[:, layout.t], points[:, layout.log_kappa])

    def gradient(at: Array) -> Array:
        moves = np.diag(steps)[layout.linked]
        above, below = (
            likelihood.given_terms(side, *terms(side)) for side in (at + moves, at - moves)
        )
        (root,), slopes = terms(at[None])[1], np.empty(layout.size)
        slopes[layout.linked] = (above - below) / (2 * steps[layout.linked])
        slopes[layout.beta] = root[:-1] @ (np.r_[-at[layout.beta], 1] @ root)
        slopes[layout.beta] *= np.exp(-at[layout.log_sigma2])
        return slopes

    change = np.array([gradient(point - move) - gradient(point + move) for move in np.diag(steps)])
    change /= 2 * steps[:, None]
    return (change + change.T) / 2
