"""Coordinates in which a nugget's posterior is nearly Gaussian, learnt from a pilot's draws.

Log kappa becomes its normal score. The outcome's other parameters are measured from their mean
given that score, in units of their sd. Any such map is exact; a good one makes a Gaussian fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from .._types import Array
from ..model._layout import Layout
from ..model._parameters import Parameters
from ._posterior import Chains, Gaussian, Mixture, Posterior

# Bins of the score. Each has hundreds of the draws, and the map is straight beyond them.
EDGES = np.linspace(-2.8, 2.8, 9)
SCORES = np.linspace(-8, 8, 1601)
DRAWS = 40_000


class Warp:
    """The map from such a point to theta. Entries beyond the outcome's are left as they are."""

    def __init__(self, layout: Layout, pilot: Posterior, rng: np.random.Generator) -> None:
        assert layout.log_kappa is not None
        self._own, self._place = layout.outcome, layout.log_kappa
        draws = pilot.draw(DRAWS, rng)[:, self._own]
        draws = draws[draws[:, self._place].argsort()]
        cuts = np.round(DRAWS * ndtr(EDGES)).astype(int)
        bins, knots = np.split(draws, cuts)[1:-1], (EDGES[:-1] + EDGES[1:]) / 2
        means = np.array([each.mean(axis=0) for each in bins])
        log_sds = np.log([each.std(axis=0) for each in bins])
        # Selection shifts log sigma² by a steady amount, which a varying unit would distort.
        log_sds[:, layout.log_sigma2] = np.median(log_sds[:, layout.log_sigma2])
        log_sds[:, self._place] = np.log(np.diff(draws[cuts, self._place]) / np.diff(EDGES))
        self._log_sds, self._ends = PchipInterpolator(knots, log_sds), knots[[0, -1]]
        rates = np.exp(self._log_sds(np.clip(SCORES, *self._ends))[:, self._place])
        self._log_kappas = (rates.cumsum() - rates / 2) * (SCORES[1] - SCORES[0])
        self._log_kappas += draws[DRAWS // 2, self._place] - self._log_kappas[len(SCORES) // 2]
        self._means = PchipInterpolator(knots, means)
        typical = bins[len(bins) // 2]
        correlation = np.corrcoef(typical.T)
        correlation[self._place] = correlation[:, self._place] = 0
        correlation[self._place, self._place] = 1
        self.start = Gaussian.of(np.zeros(len(correlation)), correlation)

    def _frame(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Return the means and sds at each point's score, and the slopes of means and log sds."""
        score = points[:, self._place]
        inside = np.clip(score, *self._ends)
        slopes, beyond = self._means(inside, 1), (score - inside)[:, None]
        means, sds = self._means(inside) + beyond * slopes, np.exp(self._log_sds(inside))
        return means, sds, slopes, self._log_sds(inside, 1) * (beyond == 0)

    def __call__(self, points: Array) -> Array:
        """Return theta for each point."""
        (means, sds, _, _), thetas = self._frame(points), points.copy()
        thetas[:, self._own] = means + sds * points[:, self._own]
        thetas[:, self._place] = np.interp(points[:, self._place], SCORES, self._log_kappas)
        return thetas

    def pull_back(self, points: Array, gradient: Array) -> Array:
        """Turn the log density's gradient in theta into that of the points' own density."""
        (_, sds, slopes, stretch), result = self._frame(points), gradient.copy()
        result[:, self._own] *= sds
        carried = (
            gradient[:, self._own] * slopes + result[:, self._own] * points[:, self._own] * stretch
        )
        carried[:, self._place] = 0
        result[:, self._place] += (carried + stretch).sum(axis=1)
        return result


@dataclass(frozen=True)
class Warped:
    """A posterior that was fitted to a warp's points. Its summaries come from many fixed draws."""

    points: Posterior
    warp: Warp

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.warp(self.points.draw(size, rng))

    def _sample(self) -> Chains:
        return Chains(self.draw(DRAWS, np.random.default_rng(0))[None])

    def mixture(self, layout: Layout) -> Mixture:
        return self._sample().mixture(layout)

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        return self._sample().quantiles(parameters, levels)
