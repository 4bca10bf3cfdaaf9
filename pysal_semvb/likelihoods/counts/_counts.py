"""Poisson and binomial counts, each known to lie in a band. Its ends are equal if it was seen."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy import stats
from scipy.special import expit, ndtri

from ..._types import Array
from ...parameters._parameter import Entries
from .._likelihood import DataErrors, Family, Move
from .._scale import Scale
from .._steps import Walk
from .._tilted import Tilted
from ._bands import CountBands
from ._marginals import CountMarginals
from ._steps import count_steps, draw_counts
from ._tilts import band_moments, count_tilt, first_sites

# A count's tail is taken to be at least this likely, which keeps its score finite.
LEAST_TAIL = 1e-300


class BandedCounts(Family):
    """The `bands` of all the rows, whose responses are expected to lie `near` some values.

    A count that shares a total has its site in `SharedTotals`.
    """

    cost = 10

    def __init__(self, bands: CountBands, near: Array, n_free: int, n_gaps: int) -> None:
        self.bands, self._near, self.n_gaps, self.n_unknown = bands, near, n_gaps, len(near)
        self.n_free, self.rows = n_free, n_free + np.flatnonzero(bands.group[n_free:] < 0)
        self._own, self._offset = bands.of_rows(self.rows), bands.offset[self.rows]
        # The bounds are the counts', and leave the responses free.
        self.limits = np.broadcast_to([[-np.inf], [np.inf]], (2, len(near)))

    def start(self) -> Array:
        return first_sites(self._near[self.rows], self._offset, *self._own)

    def tilt(self, mean: Array, variance: Array) -> Array:
        return count_tilt(mean + self._offset, variance, *self._own)

    def marginals(self, scale: Scale, nodes: list[Tilted], weights: Array) -> CountMarginals:
        return CountMarginals(self.bands, scale.trend, self.n_gaps, nodes, weights)

    def prepare_steps(self, walk: Walk, draws: Sequence[tuple[Self, Entries]]) -> list[Move]:
        walk.limits[0], walk.limits[1] = self.bands.low, self.bands.high
        return []

    def step(self, walk: Walk, reflects: bool) -> None:
        rows = np.column_stack([self.bands.offset, self.bands.size, walk.information])
        noise = walk.state.noise
        scores = walk.rng.standard_normal(noise.shape) if noise.any() else np.zeros(noise.shape)
        count_steps(walk.state, rows, walk.limits, scores, walk.rng)

    def data(self, walk: Walk, scales: Sequence[Scale]) -> Array:
        bands, gaps = self.bands, slice(self.n_gaps)
        eta, (low, high) = walk.state.y[:, gaps] + bands.offset[gaps], walk.limits[:, :, gaps]
        return draw_counts(eta, bands.size[gaps], low, high, walk.rng)

    def errors(self, y: Array, data: Array, rng: np.random.Generator) -> DataErrors:
        """Return randomised quantile residuals (Dunn and Smyth 1996). The sds are the trend's."""
        bands, counts = self.bands, np.r_[data, self.bands.low[self.n_gaps :]]
        eta, typical = y + bands.offset, band_moments(bands.offset, bands.size, 0 * y, bands.size)
        is_poisson = bands.size[0] == np.inf
        law = stats.poisson(np.exp(eta)) if is_poisson else stats.binom(bands.size, expit(eta))
        share, tied = rng.random(len(y)), law.pmf(counts)
        below, above = law.cdf(counts - 1) + share * tied, law.sf(counts) + (1 - share) * tied
        scores = np.sign(above - below) * ndtri(np.minimum(below, above).clip(LEAST_TAIL))
        return DataErrors(slice(None), scores, typical[1].clip(LEAST_TAIL) ** -0.5)
