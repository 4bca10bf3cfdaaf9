"""The exact posterior under MAR: a grid over lambda and sigma², with beta Gaussian given both."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack
from scipy.special import ndtri

from .._types import Array
from ..linalg._normal_mixtures import mixture_quantiles
from ..linalg._rows import batches
from ..model._model import Model
from ..parameters._layout import Layout
from ..parameters._links import to_lambda
from ..parameters._maps import Parameters
from ..record._posterior import Mixture
from ._marginal import DROP, FEWEST_CELLS, MarginalLikelihood

# Cells along each axis of the first grid, which spans about 11 sd: four to an sd.
CELLS = 48
# The grid of log sigma² is narrowed until this share of it has mass. Each zoom narrows it by up to
# a factor of CELLS / 2, so the limit on zooms is far more than any range needs.
FILLED_SHARE, MAX_ZOOMS = 0.7, 12
# The first grid reaches this many sd beyond the possible centres, but never where exp overflows.
FIRST_REACH, LOG_SIGMA2_LIMIT = 7, 200
# Cells are cut a little finer than they seem to need, since the peak lies within one of them.
SPARE_RESOLUTION = 1.05
# A Gaussian this wide, in cells, stands for a cell: narrower would leave ripples between them.
KERNEL_SD = 0.36
# From here on, work that grows with the cube of their number is what a fit spends its time on.
MANY_COEFFICIENTS = 50
# Priors are idle if together they move the coefficients by less than the root of this, in sd.
IDLE_PRIORS = 4e-4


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

    @classmethod
    def joined(cls, parts: list["Slices"]) -> "Slices":
        """Return the slices of all the parts, in order."""
        return cls(
            *(
                np.concatenate([getattr(each, field.name) for each in parts])
                for field in fields(cls)
            )
        )

    @property
    def log_marginal(self) -> Array:
        """The log density of t, up to a constant."""
        peak = self.log_mass.max(axis=1)
        return peak + np.log(np.exp(self.log_mass - peak[:, None]).sum(axis=1))

    def mixture(self, layout: Layout, mass: Array) -> Mixture:
        """Return a rule for expectations, given the cells' masses."""
        centres = layout.join(
            beta=self.v_mean @ self.basis.mT,
            t=self.t[:, None],
            log_sigma2=self.log_sigma2,
        )
        within = np.zeros((layout.size, layout.size))
        spread = np.sqrt(mass[:, None] @ self.v_variance)
        for cells in batches(len(mass), self.basis[0].size, FEWEST_CELLS):
            roots = np.hstack(self.basis[cells] * spread[cells])
            within[layout.beta, layout.beta] += roots @ roots.T
        given_t = partial(self._within_at, layout, mass)
        return Mixture(mass.ravel(), centres.reshape(-1, layout.size), within, given_t)

    def _within_at(self, layout: Layout, mass: Array, t: float) -> Array:
        """Interpolate beta's covariance. Near lambda's bound the constant's grows a hundredfold."""
        cells = np.flatnonzero(mass.sum(axis=1))
        place, within = np.interp(t, self.t[cells], range(len(cells))), np.zeros((layout.size,) * 2)
        for cell, share in zip(cells[int(place) :], (1 - place % 1, place % 1), strict=False):
            variances = mass[cell] @ self.v_variance[cell] / mass[cell].sum()
            within[layout.beta, layout.beta] += (
                share * self.basis[cell] * variances @ self.basis[cell].T
            )
        return within


def slice_posterior(
    model: Model,
    t: Array,
    determinant: Array,
    root: Array,
    *,
    in_full: bool = False,
) -> Slices:
    """Integrate beta out in closed form, and find where log sigma² has mass, for each t.

    docs/mathematics.md derives each step. `root` is G's Cholesky factor, with y's row last.
    Unless `in_full`, the priors of many coefficients that are far wider than their posteriors count
    only through their heights at the estimates.
    """
    layout, prior, count = model.layout, model.prior.scores, model.outcome.n_observed
    df, squares = count - model.outcome.k, root[:, -1, -1] ** 2
    at = layout.join(t=t)
    scores, inverse = model.prior.scores_at(at), _inverses(root[:, :-1, :-1]).mT
    rows = prior.matrix[layout.beta, layout.beta] @ inverse
    misses = scores[:, layout.beta] + (rows @ root[:, -1, :-1, None])[..., 0]
    influence = np.vecdot(rows, rows) * (1 + misses**2)
    idle = (influence * squares[:, None] / df).max(axis=0) < IDLE_PRIORS / (
        4 * max(model.outcome.k, 1)
    )
    idle &= model.outcome.k > MANY_COEFFICIENTS and not in_full
    # In the coordinates v, the data's precision is I / sigma² and the prior's is diag(pull²).
    left, pull, right = np.linalg.svd(rows[:, ~idle])
    estimate = (right @ root[:, -1, :-1, None])[..., 0]
    conflict = (misses[:, None, ~idle] @ left)[:, 0]
    # The priors of the variances are normal in log sigma², and combine into one.
    rates = prior.matrix[:, layout.log_sigma2]
    weight = float(np.linalg.norm(rates))
    shift = scores @ rates / weight

    def inflation_at(grid: Array) -> Array:
        return 1 + (pull**2)[:, None] * np.exp(grid)[..., None]

    def deviance_at(grid: Array) -> Array:
        inflation = inflation_at(grid)
        deviance = (
            df * grid + squares[:, None] / np.exp(grid) + (weight * grid + shift[:, None]) ** 2
        )
        return deviance + (np.log(inflation) + (conflict**2)[:, None] / inflation).sum(axis=-1)

    # Sigma² lies between its prior's centre and the fits at beta's estimate and at its prior mean.
    margin = FIRST_REACH * np.sqrt(2 / df) + 2 * DROP / df
    worst = squares + ((conflict / np.maximum(pull, 1e-100)) ** 2).sum(axis=1)
    low = np.minimum(np.log(squares / count), -shift / weight) - margin
    high = np.maximum(np.log(worst / df), -shift / weight) + margin
    grid, step, deviance = _zoom(deviance_at, low, high)
    typical = np.exp(grid[range(len(t)), deviance.argmin(axis=1)])
    if (influence[:, idle].sum(axis=1) * typical).max() > IDLE_PRIORS:
        return slice_posterior(model, t, determinant, root, in_full=True)

    # The deviance holds the priors of beta and of the variances, so they are taken out here.
    level = determinant + model.prior.evaluate(at)[0]
    level += (shift**2 + (scores[:, layout.beta] ** 2).sum(axis=1)) / 2
    level -= (misses[:, idle] ** 2).sum(axis=1) / 2
    level -= np.log(np.diagonal(root, axis1=1, axis2=2)[:, :-1]).sum(axis=1)
    variance, held = np.exp(grid)[..., None] * np.ones(len(idle)), slice(pull.shape[1])
    variance[..., held] /= inflation_at(grid)
    mean = np.repeat(estimate[:, None], CELLS, axis=1)
    mean[..., held] -= variance[..., held] * (pull * conflict)[:, None]
    log_mass = level[:, None] - deviance / 2 + np.log(step)
    return Slices(t, grid, log_mass, inverse @ right.mT, mean, variance)


def _inverses(roots: Array) -> Array:
    """Invert a stack of lower-triangular matrices."""
    if roots.shape[-1] <= MANY_COEFFICIENTS:
        return np.asarray(np.linalg.inv(roots))
    return np.array([lapack.dtrtri(root.T)[0].T for root in roots])


def _zoom(
    deviance_at: Callable[[Array], Array], low: Array, high: Array
) -> tuple[Array, Array, Array]:
    """Narrow each row's grid to where it has mass. Return the grids, steps and deviances."""
    low, high = np.maximum(low, -LOG_SIGMA2_LIMIT), np.minimum(high, LOG_SIGMA2_LIMIT)
    for _ in range(MAX_ZOOMS):
        step = (high - low)[:, None] / CELLS
        grid = low[:, None] + step * (np.arange(CELLS) + 0.5)
        deviance = deviance_at(grid)
        kept = deviance < deviance.min(axis=1, keepdims=True) + 2 * DROP
        first, last = kept.argmax(axis=1), CELLS - kept[:, ::-1].argmax(axis=1)
        if (last - first).min() >= FILLED_SHARE * CELLS:
            break
        low, high = low + (first - 0.5) * step[:, 0], low + (last + 0.5) * step[:, 0]
    return grid, step, deviance


class Quadrature:
    """The posterior on cells of t fine enough that none holds more than `resolution` of it.

    `grids` has the posterior means and the log evidence on each grid that was tried.
    """

    def __init__(self, model: Model, likelihood: MarginalLikelihood, resolution: float) -> None:
        self._layout = model.layout
        self._marginals: tuple[Parameters, tuple[Array, Array, Array]] | None = None
        likelihood.locate(lambda *terms: slice_posterior(model, *terms).log_marginal)
        self.width = (likelihood.table.high - likelihood.table.low) / CELLS
        t = likelihood.table.low + self.width * (np.arange(CELLS) + 0.5)
        # The slices leave out the normal densities' constant.
        constant = (model.outcome.k - model.outcome.n_observed) * np.log(2 * np.pi) / 2
        self.grids: list[tuple[Array, float]] = []
        while True:
            self.slices = Slices.joined(likelihood.in_pieces(partial(slice_posterior, model), t))
            mass = np.exp(self.slices.log_mass - self.slices.log_mass.max())
            self.mass = mass / mass.sum()
            self._mixture = self.slices.mixture(model.layout, self.mass)
            evidence = self.slices.log_mass.max() + np.log(mass.sum() * self.width) + constant
            self.grids.append((self._mixture.at_means(model.layout), evidence))
            marginal = self.mass.sum(axis=1)
            if marginal.max() <= resolution:
                break
            pieces = int(np.ceil(SPARE_RESOLUTION * marginal.max() / resolution))
            kept, self.width = np.convolve(marginal, np.ones(3), "same") > 1e-9, self.width / pieces
            t = (t[kept, None] + self.width * (np.arange(pieces) - (pieces - 1) / 2)).ravel()

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        slices = self.slices
        row, column = np.divmod(rng.choice(self.mass.size, size, p=self.mass.ravel()), CELLS)
        v = rng.standard_normal((size, slices.basis.shape[1]))
        v = slices.v_mean[row, column] + v * np.sqrt(slices.v_variance[row, column])
        for cell in np.unique(row):
            v[row == cell] = v[row == cell] @ slices.basis[cell].T
        jitter = rng.random((2, size)) - 0.5
        step = slices.log_sigma2[row, 1] - slices.log_sigma2[row, 0]
        return self._layout.join(
            beta=v,
            t=slices.t[row] + self.width * jitter[0],
            log_sigma2=slices.log_sigma2[row, column] + step * jitter[1],
        )

    def mixture(self, layout: Layout) -> Mixture:
        return self._mixture

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        if self._marginals is None or self._marginals[0] is not parameters:
            self._marginals = parameters, self._normals_of_beta(parameters)
        t, log_sigma2 = (np.interp(ndtri(levels), *each) for each in self._probits)
        beta = mixture_quantiles(*self._marginals[1], levels)
        return self._layout.join(beta=beta, t=t, log_sigma2=log_sigma2) + parameters.linear.shift

    @cached_property
    def _probits(self) -> list[tuple[Array, Array]]:
        """Probits, and the values of t and of log sigma² there, which follow a straight line."""
        marginal, grid = self.mass.sum(axis=1), self.slices.log_sigma2
        tops = grid + (grid[:, 1:2] - grid[:, :1]) / 2
        likely = tops[self.mass > 1e-10]
        places = np.linspace(likely.min(), likely.max(), 400)
        below = np.zeros(len(places))
        for top, mass in zip(tops, self.mass, strict=True):
            below += np.interp(places, top, mass.cumsum(), left=0)
        # Cells without mass may have been left out, so each has both of its edges.
        edges = (self.slices.t[:, None] + self.width * np.array([-0.5, 0.5])).ravel()
        pairs = [(np.r_[0, marginal.cumsum()].repeat(2)[1:-1], edges), (below, places)]
        return [(ndtri(np.clip(shares, 1e-15, 1 - 1e-15)), values) for shares, values in pairs]

    def _normals_of_beta(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Return the weights, means and sds of normals that mix into the users' coefficients."""
        beta, slices = self._layout.beta, self.slices
        # Beta varies so smoothly with sigma² that every fourth cell integrates it.
        mass, means, variances = self.mass[:, ::4], [], []
        for cells in batches(len(mass), slices.basis[0].size, FEWEST_CELLS):
            basis = parameters.linear.matrix[beta, beta] @ slices.basis[cells]
            means.append(slices.v_mean[cells, ::4] @ basis.mT)
            variances.append(slices.v_variance[cells, ::4] @ (basis**2).mT)
        kept = mass > 1e-6 * mass.max()
        sheared = to_lambda(slices.t)[:, None, None] * parameters.shear[beta]
        across = KERNEL_SD * self.width * parameters.shear_slope(slices.t)[:, None, beta]
        sds = np.sqrt((np.vstack(variances) + across**2)[kept])
        return mass[kept] / mass[kept].sum(), (np.vstack(means) + sheared)[kept], sds
