"""The one kind of posterior that every algorithm returns, and its two simplest forms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.linalg import block_diag

from .._types import Array
from ..linalg._normal_mixtures import mixture_quantiles
from ..linalg._products import weighted_gram
from ..parameters._layout import Layout
from ..parameters._maps import Parameters

# Along each linked entry; enough for the moments of lambda even where its link saturates.
HERMITE_NODES = 15
# With many such entries, each gets fewer, so that the whole grid has at most this many points.
MOST_POINTS = 60_000
# Along t's score, a Gaussian splits into pieces this narrow, over which a shear is all but
# straight.
PIECE_SCORES, PIECE_SD = np.linspace(-5.1, 5.1, 35), 0.2


@dataclass(frozen=True)
class Mixture:
    """Weighted (points, parameters) `centres` in theta, and a covariance around each of them.

    The linked entries lack it. Where that covariance varies with t, `within` is its mean, and
    `given_t` gives it at one value.
    """

    weights: Array
    centres: Array
    within: Array
    given_t: Callable[[float], Array] | None = None

    def within_at(self, t: float) -> Array:
        """Return the covariance around the points that have this t."""
        return self.within if self.given_t is None else self.given_t(t)

    def moments(self, parameters: Parameters | None = None) -> tuple[Array, Array]:
        """Return the mean and covariance of theta or, given its map, of the users' parameters."""
        points, within = self.centres, self.within
        if parameters is not None:
            matrix = parameters.linear.matrix
            points, within = parameters.natural(points), matrix @ within @ matrix.T
        # Measuring from one of the points keeps a fixed parameter exactly constant.
        anchor = points[self.weights.argmax()]
        mean = anchor + self.weights @ (points - anchor)
        return mean, weighted_gram(points - mean, self.weights) + within

    def at_means(self, layout: Layout) -> Array:
        """Return the theta at which each of the users' parameters has its posterior mean."""
        theta = self.weights @ self.centres
        centres, means = layout.read(self.centres), layout.read(theta)
        for each in layout.hyperparameters:
            mean = self.weights @ each.link(centres[each] + sum(centres[own] for own in each.reads))
            means[each] = each.link.inverse(mean) - sum(means[own] for own in each.reads)
        return theta


class Posterior(Protocol):
    """A distribution of theta."""

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Return (size, parameters) draws of theta."""

    def mixture(self, layout: Layout) -> Mixture:
        """Return a rule for expectations."""

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        """Return them as (levels, parameters), on the users' scale but before the links."""


@dataclass(frozen=True)
class Gaussian:
    """A normal distribution with covariance ``root @ root.T``."""

    mean: Array
    root: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Gaussian":
        """Build from a covariance matrix."""
        return cls(mean, np.linalg.cholesky(covariance))

    def place(self, scores: Array) -> Array:
        """Map standard normal scores to theta."""
        return self.mean + scores @ self.root.T

    def compose(self, mean: Array, covariance: Array) -> "Gaussian":
        """Return the Gaussian whose scores under this one have the given moments."""
        return Gaussian(self.place(mean), self.root @ np.linalg.cholesky(covariance))

    def beside(self, other: "Gaussian") -> "Gaussian":
        """Return the joint distribution with further, independent entries."""
        return Gaussian(np.r_[self.mean, other.mean], block_diag(self.root, other.root))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.place(rng.standard_normal((size, len(self.mean))))

    def mixture(self, layout: Layout, n_nodes: int = HERMITE_NODES) -> Mixture:
        count = len(layout.linked)
        n_nodes = min(n_nodes, max(int(MOST_POINTS ** (1 / max(count, 1))), 2))
        nodes, weights = hermegauss(n_nodes)
        cells = np.indices([n_nodes] * count).reshape(count, -1).T
        # Rotate the scores so that the linked entries depend on the first few alone.
        rotated = self.root @ np.linalg.qr(self.root[layout.linked].T, mode="complete")[0]
        return Mixture(
            (weights / weights.sum())[cells].prod(axis=1),
            self.mean + nodes[cells] @ rotated[:, :count].T,
            rotated[:, count:] @ rotated[:, count:].T,
        )

    def pieces(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """Return the weights, means and sds of normals that mix into the unlinked parameters."""
        root = parameters.linear.matrix @ self.root
        if not parameters.shear.any():
            return (
                np.ones(1),
                parameters.linear(self.mean)[None],
                np.linalg.norm(root, axis=1)[None],
            )
        t_root = self.root[parameters.layout.t]
        t_sd = np.linalg.norm(t_root)
        along = root @ t_root / t_sd
        rest = np.linalg.norm(root - np.outer(along, t_root / t_sd), axis=1)
        thetas = self.place(np.outer(PIECE_SCORES, t_root / t_sd))
        along = along + t_sd * parameters.shear_slope(thetas[:, parameters.layout.t])
        weights = np.exp(-(PIECE_SCORES**2) / (1 - PIECE_SD**2) / 2)
        return (
            weights / weights.sum(),
            parameters.unlinked(thetas),
            np.hypot(rest, PIECE_SD * along),
        )

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        return quantiles_of_pieces(parameters, *self.pieces(parameters), levels)


@dataclass(frozen=True)
class Chains:
    """Markov chain draws, as chain by draw by parameter."""

    draws: Array

    @property
    def pooled(self) -> Array:
        """All draws, one to a row."""
        return self.draws.reshape(-1, self.draws.shape[-1])

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.pooled[np.resize(rng.permutation(len(self.pooled)), size)]

    def mixture(self, layout: Layout) -> Mixture:
        count, size = self.pooled.shape
        return Mixture(np.full(count, 1 / count), self.pooled, np.zeros((size, size)))

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        return np.quantile(parameters.unlinked(self.pooled), levels, axis=0)


def balanced_scores(count: int, size: int, rng: np.random.Generator) -> Array:
    """Return at least `count` normal scores in +/- pairs, with exactly unit covariance."""
    pairs = max(size, -(-count // 2))
    basis, triangle = np.linalg.qr(rng.standard_normal((pairs, size)))
    half = basis * np.sign(np.diag(triangle)) * np.sqrt(pairs)
    return np.vstack([half, -half])


def quantiles_of_pieces(
    parameters: Parameters, weights: Array, means: Array, sds: Array, levels: Array
) -> Array:
    """Return quantiles of each parameter's normal mixture. A fixed one keeps its value."""
    result, free = np.tile(means[0], (len(levels), 1)), parameters.linear.matrix.any(axis=1)
    result[:, free] = mixture_quantiles(weights, means[:, free], sds[:, free], levels)
    return result
