"""The exact posterior under MAR: a grid over lambda and sigma², with beta Gaussian given both."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Array
from ..model._marginal import DROP, MarginalLikelihood
from ..model._model import Model
from ..model._parameters import Parameters
from ._posterior import Mixture

CELLS = 48


@dataclass(frozen=True)
class Slices:
    """The posterior at some values of t (first axis), on a grid of log sigma² (second axis).

    Given both, beta is ``basis @ v``, where the entries of v are independent normals.
    """

    t: Array
    log_sigma2: Array
    log_mass: Array
    basis: Array
    v_mean: Array
    v_variance: Array

    @property
    def log_marginal(self) -> Array:
        """The log density of t, up to a constant."""
        peak = self.log_mass.max(axis=1)
        return peak + np.log(np.exp(self.log_mass - peak[:, None]).sum(axis=1))


def slice_posterior(model: Model, t: Array, determinant: Array, root: Array) -> Slices:
    """Integrate beta out in closed form, and find where log sigma² has mass, for each t."""
    k, prior = model.outcome.k, model.prior.scores
    freedom = model.outcome.n_observed - k
    inverse = np.linalg.inv(root[:, :k, :k]).mT
    left, pull, right = np.linalg.svd(prior.matrix[:k, :k] @ inverse)
    estimate = (right @ root[:, k, :k, None])[..., 0]
    conflict = pull * estimate + prior.shift[:k] @ left
    squares = root[:, k, k] ** 2
    weight, shift = prior.matrix[k + 1, k + 1], prior.shift[k + 1]

    # Sigma² lies between its prior's centre and the fits at beta's estimate and at its prior mean.
    margin = 7 * np.sqrt(2 / freedom) + 2 * DROP / freedom
    worst = squares + ((conflict / np.maximum(pull, 1e-100)) ** 2).sum(axis=1)
    low = np.minimum(np.log(squares / model.outcome.n_observed), -shift / weight) - margin
    high = np.maximum(np.log(worst / freedom), -shift / weight) + margin
    low, high = np.maximum(low, -200), np.minimum(high, 200)
    for _ in range(12):
        step = (high - low)[:, None] / CELLS
        grid = low[:, None] + step * (np.arange(CELLS) + 0.5)
        sigma2 = np.exp(grid)
        inflation = 1 + (pull**2)[:, None] * sigma2[..., None]
        height = freedom * grid + squares[:, None] / sigma2 + (weight * grid + shift) ** 2
        height += (np.log(inflation) + (conflict**2)[:, None] / inflation).sum(axis=-1)
        kept = height < height.min(axis=1, keepdims=True) + 2 * DROP
        first, last = kept.argmax(axis=1), CELLS - kept[:, ::-1].argmax(axis=1)
        if (last - first).min() >= 0.7 * CELLS:
            break
        low, high = low + (first - 0.5) * step[:, 0], low + (last + 0.5) * step[:, 0]

    theta = np.zeros((len(t), model.parameters.size))
    theta[:, k] = t
    level = determinant + model.prior.evaluate(theta)[0]
    level -= np.log(np.diagonal(root, axis1=1, axis2=2)[:, :k]).sum(axis=1)
    variance = sigma2[..., None] / inflation
    mean = estimate[:, None] - variance * (pull * conflict)[:, None]
    log_mass = level[:, None] - height / 2 + np.log(step)
    return Slices(t, grid, log_mass, inverse @ right.mT, mean, variance)


class Quadrature:
    """The posterior on cells of t fine enough that none holds more than `resolution` of it."""

    def __init__(self, model: Model, likelihood: MarginalLikelihood, resolution: float) -> None:
        likelihood.locate(lambda *terms: slice_posterior(model, *terms).log_marginal)
        self.width = (likelihood.table.high - likelihood.table.low) / CELLS
        t = likelihood.table.low + self.width * (np.arange(CELLS) + 0.5)
        while True:
            self.slices = slice_posterior(model, t, *likelihood.terms(t))
            mass = np.exp(self.slices.log_mass - self.slices.log_mass.max())
            self.mass = mass / mass.sum()
            marginal = self.mass.sum(axis=1)
            if marginal.max() <= resolution:
                break
            self.width /= 3
            kept = np.convolve(marginal, np.ones(3), "same") > 1e-9
            t = (t[kept, None] + self.width * np.arange(-1, 2)).ravel()

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        slices = self.slices
        row, column = np.divmod(rng.choice(self.mass.size, size, p=self.mass.ravel()), CELLS)
        v = rng.standard_normal((size, slices.basis.shape[1]))
        v = slices.v_mean[row, column] + v * np.sqrt(slices.v_variance[row, column])
        for cell in np.unique(row):
            v[row == cell] = v[row == cell] @ slices.basis[cell].T
        jitter = rng.random((2, size)) - 0.5
        step = slices.log_sigma2[row, 1] - slices.log_sigma2[row, 0]
        return np.column_stack(
            [
                v,
                slices.t[row] + self.width * jitter[0],
                slices.log_sigma2[row, column] + step * jitter[1],
            ]
        )

    def mixture(self, k: int) -> Mixture:
        slices = self.slices
        t = np.broadcast_to(slices.t[:, None], self.mass.shape)
        centres = np.dstack([slices.v_mean @ slices.basis.mT, t, slices.log_sigma2])
        within = np.zeros((k + 2, k + 2))
        spread = self.mass[:, None] @ slices.v_variance
        within[:k, :k] = (slices.basis * spread @ slices.basis.mT).sum(axis=0)
        return Mixture(self.mass.ravel(), centres.reshape(-1, k + 2), within)

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        k, slices, linear = parameters.k, self.slices, parameters.linear
        marginal = self.mass.sum(axis=1)
        cell = np.minimum(np.searchsorted(marginal.cumsum(), levels), len(marginal) - 1)
        t = slices.t[cell] + self.width * (
            0.5 - (marginal.cumsum()[cell] - levels) / marginal[cell]
        )

        grid = slices.log_sigma2
        tops = grid + (grid[:, 1:2] - grid[:, :1]) / 2
        likely = tops[self.mass > 1e-10]
        places = np.linspace(likely.min(), likely.max(), 400)
        below = np.zeros(len(places))
        for top, mass in zip(tops, self.mass, strict=True):
            below += np.interp(places, top, mass.cumsum(), left=0)
        log_sigma2 = np.interp(levels, below, places) + linear.shift[k + 1]

        # Beta varies so smoothly with sigma² that every third cell integrates it.
        basis, mass = linear.matrix[:k, :k] @ slices.basis, self.mass[:, ::3]
        kept = mass > 1e-6 * mass.max()
        means = (slices.v_mean[:, ::3] @ basis.mT)[kept]
        sds = np.sqrt((slices.v_variance[:, ::3] @ (basis**2).mT)[kept])
        beta = _mixture_quantiles(mass[kept] / mass[kept].sum(), means, sds, levels)
        return np.column_stack([beta + linear.shift[:k], t, log_sigma2])


def _mixture_quantiles(weights: Array, means: Array, sds: Array, levels: Array) -> Array:
    """Return quantiles of each column's normal mixture, by Newton steps on the probit scale."""
    wanted = ndtri(levels)[:, None]
    each = means + wanted[:, None] * sds
    low, high, guess = each.min(axis=1), each.max(axis=1), weights @ each
    for _ in range(100):
        scores = (guess[:, None] - means) / sds
        reached = ndtri(np.clip(weights @ ndtr(scores), 1e-15, 1 - 1e-15))
        if np.abs(reached - wanted).max() < 1e-5:
            break
        low, high = np.where(reached < wanted, guess, low), np.where(reached > wanted, guess, high)
        slope = weights @ (np.exp(-(scores**2) / 2) / sds) * np.exp(reached**2 / 2)
        guess = guess + (wanted - reached) / np.maximum(slope, 1e-200)
        guess = np.where((low <= guess) & (guess <= high), guess, (low + high) / 2)
    return guess
