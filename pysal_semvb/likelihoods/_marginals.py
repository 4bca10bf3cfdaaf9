"""What is reported of the rows: the gaps' data as `imputed`, and any `smoothed` values.

A row's smoothed value is its response, if that is unknown in every row. Otherwise it is its signal,
if noise parts the two.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from .._types import Array
from ..linalg._normal_mixtures import mixture_quantiles
from ..linalg._threads import by_rows
from ._expectations import chances_above, moments_for_users
from ._scale import Scale
from ._tables import Mixtures
from ._tilted import Tilted


class Normals(NamedTuple):
    """Each row's mixture of m normals: the weights, and (m, 2, rows) means and variances."""

    weights: Array
    moments: Array

    def quantiles(self, levels: Array) -> Array:
        """Return them as (levels, rows)."""
        means, sds = self.moments[:, 0], np.sqrt(np.maximum(self.moments[:, 1], 1e-300))
        if len(means) == 1:
            return means + ndtri(levels)[:, None] * sds
        parts = by_rows(
            lambda rows: mixture_quantiles(self.weights, means[:, rows], sds[:, rows], levels),
            means.shape[1],
        )
        return np.hstack([np.empty((len(levels), 0)), *parts])


@dataclass(frozen=True)
class RowSummary:
    """The (rows,) posterior moments of the leading rows, on the working scale.

    In the users' units, `ends` has the (2, rows) ends of intervals, and `natural` the means and
    variances. What is None follows from the `normals`, or else from one normal with those moments.
    """

    mean: Array
    variance: Array
    ends: Array | None = None
    natural: Array | None = None
    normals: Normals | None = None

    def normal_quantiles(self, levels: Array) -> Array:
        """Return the (levels, rows) quantiles of those normal distributions."""
        return self._normals.quantiles(levels)

    @property
    def _normals(self) -> Normals:
        return self.normals or Normals(np.ones(1), np.array([[self.mean, self.variance]]))

    def normal_mixtures(self, scale: Scale) -> Mixtures:
        """Return those normals."""
        weights, moments = self._normals
        return Mixtures(scale, [Tilted(np.array(each), scale) for each in moments], weights)

    def in_users_units(self, scale: Scale, level: float) -> Array:
        """Return rows of means, lower ends, upper ends and sds."""
        ends, moments = self.ends, self.natural
        if ends is None:
            ends = scale.to_users(self.normal_quantiles(np.array([1 - level, 1 + level]) / 2))
        if moments is None:
            moments = moments_for_users(self.normal_mixtures(scale))
        if moments is None:
            mean, sd = scale.to_users(self.mean), scale.sd * np.sqrt(np.maximum(self.variance, 0))
        else:
            mean, sd = moments[0], np.sqrt(moments[1])
        return np.vstack([mean, ends, sd])


class RowMarginals(Protocol):
    """The posteriors of single rows. All values are in the users' units."""

    def quantiles(self, levels: Array) -> Array:
        """Return the (levels, rows) quantiles of the leading rows' data. The levels rise."""

    def chances_above(self, thresholds: Array, *, smooth: bool) -> Array:
        """Return the leading rows' probabilities of passing their (n,) thresholds."""

    def components(self) -> tuple[Array, list[Tilted]]:
        """Return the weights and the distributions of which the responses' are a mixture."""


class NodeMarginals(RowMarginals, Protocol):
    """Those that are mixed over the nodes of a fit."""

    def summaries(self, levels: Array) -> tuple[RowSummary, RowSummary | None]:
        """Return the imputed and any smoothed values, with the two `levels` as their ends."""


@dataclass(frozen=True)
class NormalMarginals:
    """Those that two summaries give, if they are taken as normal."""

    scale: Scale
    imputed: RowSummary
    smoothed: RowSummary | None

    def quantiles(self, levels: Array) -> Array:
        return self.scale.to_users(self.imputed.normal_quantiles(levels))

    def chances_above(self, thresholds: Array, *, smooth: bool) -> Array:
        summary = self.smoothed if smooth else self.imputed
        assert summary is not None
        return chances_above(summary.normal_mixtures(self.scale), thresholds[: len(summary.mean)])

    def components(self) -> tuple[Array, list[Tilted]]:
        weights, moments = self.imputed._normals
        return weights, [Tilted.normal(mean, variance, self.scale) for mean, variance in moments]


@dataclass(frozen=True)
class TabulatedMarginals:
    """Those of responses that are their own data, from the nodes' tables."""

    responses: Mixtures

    @property
    def _are_all_unknown(self) -> bool:
        return self.responses.size == len(self.responses.scale.trend)

    @property
    def _signals(self) -> Mixtures:
        """Their distributions without the skew that an unknown response gives its signal."""
        scale, nodes, weights = self.responses.scale, self.responses.nodes, self.responses.weights
        return Mixtures(scale, [Tilted(each.signal, each.scale) for each in nodes], weights)

    @property
    def _skew_passed(self) -> Array:
        """The share of each y's skewness that its signal has: the cube of their correlation."""
        correlations = np.array([each.correlation for each in self.responses.nodes])
        return self.responses.weights @ correlations**3

    def summaries(self, levels: Array) -> tuple[RowSummary, RowSummary | None]:
        scale, signals, y = self.responses.scale, self._signals, self.responses.marginals(levels)
        ends, natural = scale.to_users(y.quantiles), moments_for_users(self.responses)
        imputed = RowSummary(y.mean, y.variance, ends, natural)
        if self._are_all_unknown or not signals.size:
            return imputed, imputed if self._are_all_unknown else None
        (mean, variance, ends), rows = signals.marginals(levels), slice(len(y.mean))
        like_y = mean[rows] + (y.quantiles - y.mean) * np.sqrt(variance[rows] / y.variance)
        ends[:, rows] += self._skew_passed * (like_y - ends[:, rows])
        return imputed, RowSummary(mean, variance, scale.to_users(ends), moments_for_users(signals))

    def quantiles(self, levels: Array) -> Array:
        return self.responses.scale.to_users(self.responses.marginals(levels).quantiles)

    def components(self) -> tuple[Array, list[Tilted]]:
        return self.responses.weights, self.responses.nodes

    def chances_above(self, thresholds: Array, *, smooth: bool) -> Array:
        responses, scale, rows = self.responses, self.responses.scale, slice(self.responses.size)
        if self._are_all_unknown or not smooth:
            return chances_above(responses, thresholds[rows])
        found = chances_above(signals := self._signals, thresholds)
        # The signal takes on some of its response's shape, as its quantiles do.
        y, signal = (each.marginals(np.array([0.5])) for each in (responses, signals))
        away = scale.from_users(thresholds[rows]) - signal.mean[rows]
        alike = scale.to_users(y.mean + away * np.sqrt(y.variance / signal.variance[rows]))
        found[rows] += self._skew_passed * (chances_above(responses, alike) - found[rows])
        return found
