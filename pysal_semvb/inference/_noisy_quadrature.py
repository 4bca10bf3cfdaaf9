"""The exact posterior under MAR with a nugget: cells in t and the nugget, each as in `Quadrature`.

Cells are even in the root of the nugget's level, where the default prior is flat at zero.
"""

from functools import cached_property

import numpy as np

from .._types import Array
from ..model._layout import Layout
from ..model._model import Model
from ..model._noisy_marginal import NoisyLikelihood, grid
from ..model._parameters import Parameters
from ._posterior import Mixture, mixture_quantiles
from ._quadrature import KERNEL_SD, Slices, slice_posterior

# Cells along each side of the first grid, and of log sigma² in the search and in the result.
SIDE, SEARCH_CELLS, SIGMA2_CELLS = 36, 10, 16
# Cells are halved until no row or column holds more than the first, and no cell the second.
MOST_IN_A_LINE, MOST_IN_A_CELL = 0.11, 0.02
# The lightest cells, with this much mass between them, are left out.
NEGLIGIBLE = 2e-5
MAX_HALVINGS = 24
# Components are merged if their means differ by less than this on an asinh scale, in typical sd,
# and their log sds by less than this.
MEAN_BIN, SD_BIN = 0.06, 0.3


class NoisyQuadrature:
    """The posterior. `drift` is how log sigma² moves across a cell, along each of its two sides."""

    def __init__(self, model: Model, likelihood: NoisyLikelihood) -> None:
        self._layout, noise = model.layout, likelihood.noise

        def sliced(t: Array, level: Array, determinant: Array, root: Array, cells: int) -> Slices:
            # The second term carries the prior's density from log kappa to the level's root.
            determinant = determinant + np.log(np.sqrt(level) / -np.expm1(-level))
            return slice_posterior(model, t, determinant, root, noise.log_kappa(level), cells)

        def objective(t: Array, level: Array, determinant: Array, root: Array) -> Array:
            return sliced(t, level, determinant, root, SEARCH_CELLS).log_marginal

        likelihood.locate(objective)
        box = likelihood.box
        t, level = grid(box, SIDE)
        self.centres = np.column_stack([t, np.sqrt(level)])
        self.widths = np.array([np.ptp(box[0]), np.ptp(np.sqrt(box[1]))]) / SIDE
        for _ in range(MAX_HALVINGS):
            t, level = self.centres[:, 0], self.centres[:, 1] ** 2
            heights = likelihood.heights(t, level)
            mass = np.exp(heights - heights.max())
            mass /= mass.sum()
            kept = mass >= np.sort(mass)[np.searchsorted(np.sort(mass).cumsum(), NEGLIGIBLE)]
            lines = [
                np.bincount(np.unique(v, return_inverse=True)[1], mass).max() for v in (t, level)
            ]
            if max(lines) <= MOST_IN_A_LINE and mass.max() <= MOST_IN_A_CELL:
                self.centres = self.centres[kept]
                break
            # A coarse cell's centre can miss a thin ridge, so far lighter ones are kept for now.
            self._halve(mass > NEGLIGIBLE**2 * mass.max(), int(np.argmax(lines)))
        t, level = self.centres[:, 0], self.centres[:, 1] ** 2
        self.slices = sliced(t, level, *likelihood.terms(t, level), SIGMA2_CELLS)
        mass = np.exp(self.slices.log_mass - self.slices.log_mass.max())
        self.mass, self._pivot = mass / mass.sum(), noise.pivot

        def log_squares(points: Array) -> Array:
            return 2 * np.log(likelihood.terms(points[:, 0], points[:, 1] ** 2)[1][:, -1, -1])

        self.drift = np.column_stack(
            [
                log_squares(self.centres + half) - log_squares(self.centres - half)
                for half in np.diag(self.widths) / 2
            ]
        )
        # A prior on either variance takes its share of the say in where log sigma² goes.
        rates, information = (
            model.prior.scores.matrix[:, self._layout.variances],
            model.outcome.n_observed / 2,
        )
        self.drift *= information
        self.drift[:, 1] -= rates[:, 0] @ rates[:, 1] * self._log_kappa_steps
        self.drift /= information + rates[:, 0] @ rates[:, 0]

    def _halve(self, kept: Array, axis: int) -> None:
        self.widths[axis] /= 2
        half = np.eye(2)[axis] * self.widths / 2
        self.centres = np.vstack([self.centres[kept] - half, self.centres[kept] + half])

    def _log_kappa(self, root: Array) -> Array:
        return np.log(self._pivot * np.expm1(np.maximum(root**2, 1e-300)))

    def t_profile(self) -> tuple[Array, Array]:
        """Return increasing values of t, and its log density at them."""
        t, line = np.unique(self.centres[:, 0], return_inverse=True)
        return t, np.log(np.bincount(line, self.mass.sum(axis=1)))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        slices = self.slices
        row, column = np.divmod(rng.choice(self.mass.size, size, p=self.mass.ravel()), SIGMA2_CELLS)
        v = rng.standard_normal((size, slices.basis.shape[1]))
        v = slices.v_mean[row, column] + v * np.sqrt(slices.v_variance[row, column])
        order = row.argsort()
        for rows in np.split(order, np.flatnonzero(np.diff(row[order])) + 1):
            v[rows] = v[rows] @ slices.basis[row[rows[0]]].T
        jitter = rng.random((size, 3)) - 0.5
        t, root = (self.centres[row] + self.widths * jitter[:, :2]).T
        steps = np.column_stack([self.drift, self._sigma2_steps])[row]
        log_sigma2 = slices.log_sigma2[row, column] + np.vecdot(steps, jitter)
        return self._layout.join(
            beta=v, t=t, log_sigma2=log_sigma2, log_kappa=self._log_kappa(root)
        )

    @property
    def _log_kappa_steps(self) -> Array:
        # From the cell's middle half, since the first cell's lower end is at minus infinity.
        roots = self.centres[:, 1] + self.widths[1] * np.array([[-0.25], [0.25]])
        return 2 * np.diff(self._log_kappa(roots), axis=0)[0]

    @property
    def _sigma2_steps(self) -> Array:
        return self.slices.log_sigma2[:, 1] - self.slices.log_sigma2[:, 0]

    def mixture(self, layout: Layout) -> Mixture:
        return self._mixture

    @cached_property
    def _mixture(self) -> Mixture:
        log_kappa = self._log_kappa(self.centres[:, 1:])
        return self.slices.mixture(self._layout, self.mass, log_kappa=log_kappa)

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        layout, slices, linear = parameters.layout, self.slices, parameters.linear
        means = parameters.unlinked(self.mixture(layout).centres).reshape(*self.mass.shape, -1)
        # How theta moves across a cell, along each of its three sides.
        sides = [
            layout.join(t=self.widths[0], log_sigma2=self.drift[:, 0]),
            layout.join(
                log_kappa=self._log_kappa_steps,
                log_sigma2=self.drift[:, 1],
            ),
            layout.join(log_sigma2=self._sigma2_steps),
        ]
        moves = np.array(sides) @ linear.matrix.T
        moves[0] += self.widths[0] * parameters.shear_slope(slices.t)
        across = ((KERNEL_SD * moves) ** 2).sum(axis=0)
        basis = linear.matrix[:, layout.beta] @ slices.basis
        sds = np.sqrt(across[:, None] + slices.v_variance @ (basis**2).mT)
        kept = self.mass > NEGLIGIBLE * self.mass.mean()
        weights = self.mass[kept] / self.mass[kept].sum()
        return np.column_stack(
            [
                mixture_quantiles(*_merged(weights, mean, sd), levels)
                for mean, sd in zip(means[kept].T, sds[kept].T, strict=True)
            ]
        )


def _merged(weights: Array, means: Array, sds: Array) -> tuple[Array, Array, Array]:
    """Return a mixture of a few hundred normals, as columns, that is all but the same."""
    centre = weights @ means
    offsets = means - centre
    bins = np.round(np.arcsinh(offsets / (weights @ (np.abs(offsets) + sds))) / MEAN_BIN)
    bins = ((bins - bins.min()) * (np.ptp(np.log(sds)) // SD_BIN + 1)).astype(int)
    bins += (np.log(sds / sds.min()) // SD_BIN).astype(int)
    total = np.bincount(bins, weights)
    mean, square = (
        np.bincount(bins, weights * values)[total > 0] / total[total > 0]
        for values in (offsets, offsets**2 + sds**2)
    )
    return total[total > 0], (centre + mean)[:, None], np.sqrt(square - mean**2)[:, None]
