"""Rough fits that set the working scale and start the engine: of a curve, of data, and so on."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit, logit

from ..._types import Array
from ...likelihoods._transform import FirstShape
from ...likelihoods.counts._bands import CountBands
from ...linalg._curves import Curve
from .._map import Cells
from ._unit_means import NoUnitMeans

# A first shape stays within this many sd of its prior, or of the default. It is rounded to these
# decimals, so that every process builds the same working scale.
FARTHEST_SHAPE, SHAPE_DECIMALS = 3.0, 3
# The step of the differences that give its curvature, which is at least the default prior's.
STEP = 0.01
# Each round takes the stand-in's trend most of the way, which is enough for a start.
ROUNDS = 8
# An error is wild at this many times the spread and the errors of this share of the estimates.
WILD_ERROR, MOST = 3.0, 0.75
# No start of phi lies farther out, where its likelihood may be flat.
FARTHEST_PHI = 0.95
# Moran's z sees neighbours alone, and so about this share of a term's strength. Where it sees none,
# a climb starts at the second number, which is about the median under no clustering.
MORAN_SHARE, LEAST_STRENGTH = 0.3, 0.5


def first_shape(curve: Curve, y: Array, x: Array, prior: Array, means: NoUnitMeans) -> FirstShape:
    """Find it for the observed `y`, on whose rows `x` is orthogonal with unit mean square.

    `prior` has the (2, 2) means and sds.
    """

    def fit(shape: Array) -> Array:
        """Return minus the log posterior, and the log residual variance."""
        values, slopes = curve.shaped(*shape).with_slopes(y)
        values = means.within((values - curve.median) / curve.spread)
        log_variance = np.log(np.mean((values - x @ (values @ x / len(y))) ** 2))
        scores = (shape - prior[0]) / prior[1]
        deviance = np.sum(means.shares * (log_variance - 2 * np.log(slopes)))
        cost = (scores @ scores + deviance) / 2
        return np.array([cost, log_variance])

    limits = prior[0, :, None] + np.outer(prior[1].clip(max=1), [-FARTHEST_SHAPE, FARTHEST_SHAPE])
    best = minimize(lambda shape: fit(shape)[0] / len(y), prior[0], bounds=limits).x
    best = best.round(SHAPE_DECIMALS)
    grid = np.array([fit(best + STEP * (np.array(at) - 1)) for at in np.ndindex(3, 3)])
    grid = grid.T.reshape(2, 3, 3)
    slopes = np.array(np.gradient(grid, STEP, axis=(1, 2), edge_order=2))
    hessians = np.array(np.gradient(slopes, STEP, axis=(2, 3)))[..., 1, 1]
    sizes, axes = np.linalg.eigh(hessians[..., 0])
    return FirstShape(
        best, axes * np.maximum(sizes, 1) @ axes.T, slopes[:, 1, 1, 1], hessians[..., 1]
    )


def without_wild_estimates(y: Array, se: Array) -> Array:
    """Move to the median any estimate whose error dwarfs the rest, lest it set a scale."""
    median = np.median(y)
    limit = WILD_ERROR * np.hypot(*np.quantile([np.abs(y - median), se], MOST, axis=1))
    wild = (se > limit) & (limit > 0)
    return np.where(wild, median + (y - median) * (limit / np.where(wild, se, 1)) ** 2, y)


def inverse_link(bands: CountBands) -> Callable[[Array], Array]:
    """Return what gives the rates."""
    return np.exp if bands.size[0] == np.inf else expit


def stand_in(bands: CountBands, x: Array, rows: slice, means: NoUnitMeans) -> tuple[float, Array]:
    """Return the pooled rate's link, and normal responses that roughly stand for some counts.

    Each is a trend, in the orthonormal `x` and any units' `means`, plus the count's own residual,
    shrunk if it is small.
    """
    (size, low, high), x, is_poisson = bands.of_rows(rows), x[rows], bands.size[0] == np.inf
    exposure = np.exp(bands.offset[rows]) if is_poisson else size
    typical = np.where(np.isfinite(high), (low + high) / 2, low)
    # Of a count that only its total caps, that says more than its band.
    groups = bands.group[rows]
    capped = high > np.append(bands.sums, np.inf)[groups]
    typical[capped] = (bands.sums / np.diff(bands.members[1]))[groups[capped]]
    share = (typical.sum() + 0.5) / (exposure.sum() + (not is_poisson))
    pooled = float(np.log(share) if is_poisson else logit(share))
    trend = np.full(len(low), pooled)
    for _ in range(ROUNDS):
        expected = exposure * inverse_link(bands)(trend)
        count = np.clip(expected, low, high)
        residual = np.log1p(count) - np.log1p(expected)
        if not is_poisson:
            residual -= np.log1p(exposure - count) - np.log1p(exposure - expected)
        response = trend + residual
        trend = x @ (response @ x) / len(x) + means.means(response)[rows]
    return pooled, response


def first_phi(cells: Cells, order: Array, rough: Array) -> tuple[float, float]:
    """Return a rough phi, and the share of the variance that its shocks have.

    The last of the cells in this `order` have the `rough` residuals.
    """
    grid, known = np.zeros((cells.n_periods, len(cells.ids))), order[len(order) - len(rough) :]
    grid[cells.period[known], cells.unit[known]] = rough
    pairs = (grid[1:] != 0) & (grid[:-1] != 0)
    now, before = grid[1:][pairs], grid[:-1][pairs]
    correlation = 2 * now @ before / (now @ now + before @ before) if pairs.any() else 0.0
    # Taking out each unit's mean lowers it by about this much (Nickell 1981).
    bias = (1 + correlation) / (cells.n_periods - 1) * cells.effects
    phi = float(np.clip(correlation + bias, -FARTHEST_PHI, FARTHEST_PHI))
    return phi, float(1 + phi**2 - 2 * phi * correlation)


def first_strength(w: sparse.csr_array, unit: Array, sign: Array, x: Array) -> tuple[float, float]:
    """Return how many standard errors a spatial term in the log-odds of absence is from zero.

    Return too what a unit's rows tell of its log-odds. `sign` is as in `Absence`.
    """
    rows = sign != 0
    absent = 1.0 * (sign[rows] > 0)
    residuals = absent - x[rows] @ np.linalg.lstsq(x[rows], absent)[0]
    sums = np.bincount(unit[rows], residuals, w.shape[0])
    information = residuals @ residuals / len(sums)
    moran = sums @ (w @ sums) / (information * np.sqrt(((w + w.T).data ** 2).sum() / 2))
    return max(float(moran) / MORAN_SHARE, LEAST_STRENGTH), float(information)
