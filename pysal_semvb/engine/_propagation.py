"""Expectation propagation (Minka 2001), with all sites updated at once."""

from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..likelihoods._sites import cavity_distribution, match_moments
from ..likelihoods._tilted import Tilted, tilted_distributions
from ._gaussian import Approximation, Sweep
from ._latent import LatentModel

# EP stops when the squared mismatches sum to this. The sum, not the mean, bounds the gradient's
# error, which is then about a tenth of an sd whatever the map's size.
TOLERANCE = 0.01
# With fewer sites than this, the tolerance shrinks so that each of them still matches well.
FEW_SITES = 100
# Several times what the hardest fits have been seen to need.
MOST_SWEEPS = 100
# Above this root-mean-square mismatch, updates are damped. Below, Anderson's (1965) acceleration
# mixes up to this many of them.
NEARLY_LINEAR, MEMORY = 0.2, 5
# The share of an update that is taken at first, the least one, and its change after a setback.
FIRST_STEP, LEAST_STEP, SETBACK = 0.7, 0.1, 0.7
# The share of the sites' widening by which they are narrowed, to find what it does.
NUDGE = 1e-3


@dataclass(frozen=True)
class FixedPoint:
    """The end of EP for one value of the hyperparameters.

    `theta` has the coefficients' mean, and `root` their (q, q) or (q, 0) directions of spread.
    `height` and `gradient` are the evidence's at that theta, without log|A|. The units' `tilted`
    distributions are large, and are kept only on request.
    """

    theta: Array
    root: Array
    height: float
    gradient: Array
    sites: Array
    tilted: Tilted | None
    sweeps: int
    settled: bool


def propagate(
    approximation: Approximation,
    sites: Array | None = None,
    slack: float = 1.0,
    tilts: bool = False,
) -> FixedPoint:
    """Update the sites until their moments match, to within `slack` times the tolerance."""
    latent, updates = approximation.latent, _Updates()
    sites = latent.starting_from(sites)
    allowed = slack * TOLERANCE * min(1, sites.shape[1] / FEW_SITES)
    for sweeps in count(1):
        sweep = approximation.sweep(sites)
        match = _match(latent, sweep, sites)
        settled = bool(match.mismatch @ match.mismatch <= allowed)
        if settled or sweeps >= MOST_SWEEPS:
            break
        sites = updates.next(sites, match.sites, match.mismatch)
    height, gradient = approximation.score(sweep, sites, match.tilt)
    theta, columns = approximation.theta.copy(), sweep.gaussian.coefficients[:-1]
    if latent.layout.learns_curve:
        pulls = approximation.pulls(sweep.gaussian, match.tilt)
        gradient[latent.layout.shape] = latent.slopes_in_shape(theta, pulls, np.array(match.cavity))
    theta[latent.layout.coefficients] = columns[:, -1]
    tilted = tilted_distributions(latent, sweep, sites) if tilts else None
    height, root = height + match.log_evidence, columns[:, :-1]
    found = FixedPoint(theta, root, height, gradient, match.sites, tilted, sweeps, settled)
    if not match.widening.any():
        return found
    mean = sweep.moments.y[0, latent.site_rows]
    del sweep  # On a large map there is room for one at a time.
    return _widened(found, approximation, sites, match, mean)


class _Match(NamedTuple):
    """New sites, the present ones' mismatches and part of the evidence, cavities and tilts.

    `widening` is as in `Matched`, for each site on a response.
    """

    sites: Array
    mismatch: Array
    log_evidence: float
    cavity: tuple[Array, Array]
    tilt: Array
    widening: Array


def _match(latent: LatentModel, sweep: Sweep, sites: Array) -> _Match:
    rows, shared = latent.site_rows, sweep.shared
    mean, variance = np.concatenate([sweep.moments.y[:2, rows], sweep.moments.odds], axis=1)
    own, widening = sites[:, : len(mean)].copy(), np.zeros(len(mean))
    if shared is not None:
        own[:, shared.rows - rows.start] = 0
    cavity = cavity_distribution(mean, variance, own)
    tilt = latent.tilt(*cavity)
    new, mismatch, log_evidence = match_moments(mean, own, *cavity, tilt, latent.resolutions)
    # A cavity that is all but flat, as beside a unit's effect, would only blur these.
    new[:, latent.normal_sites], mismatch[:, latent.normal_sites] = own[:, latent.normal_sites], 0
    if shared is None:
        return _Match(new, mismatch.ravel(), log_evidence, cavity, tilt, widening)
    matched, places = shared.match(), shared.rows - rows.start
    new[:, places], widening[places] = matched.sites, matched.widening
    new = np.hstack([new, matched.totals])
    mismatch = np.r_[mismatch.ravel(), matched.mismatch.ravel()]
    return _Match(new, mismatch, log_evidence + matched.log_evidence, cavity, tilt, widening)


def _widened(
    found: FixedPoint, approximation: Approximation, sites: Array, match: _Match, mean: Array
) -> FixedPoint:
    """Add to the gradient and the coefficients' spread what the sites' widening does to them.

    The evidence has it already. It is found to first order, by a small step the other way.
    """
    narrowed = sites.copy()
    narrowed[:, : len(mean)] += NUDGE * match.widening * np.array([np.ones(len(mean)), mean])
    sweep = approximation.sweep(narrowed)
    gradient = (
        found.gradient
        + (found.gradient - approximation.score(sweep, narrowed, match.tilt)[1]) / NUDGE
    )
    root, other = found.root, sweep.gaussian.coefficients[:-1, :-1]
    if np.array_equal(root, other):  # The coefficients' spread was imposed.
        return replace(found, gradient=gradient)
    covariance = root @ root.T + (root @ root.T - other @ other.T) / NUDGE
    wider = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
    # The evidence counts the coefficients' volume by their root.
    height = found.height - np.log(wider.diagonal() / root.diagonal()).sum()
    return replace(found, root=wider, height=height, gradient=gradient)


class _Updates:
    """Chooses the next sites from the latest updates."""

    def __init__(self) -> None:
        self._step, self._last = FIRST_STEP, np.inf
        self._history: list[tuple[Array, Array]] = []

    def next(self, sites: Array, new: Array, mismatch: Array) -> Array:
        size = np.sqrt(mismatch @ mismatch / len(mismatch))
        if size > self._last:
            self._step = max(self._step * SETBACK, LEAST_STEP)
        self._last = size
        if size > NEARLY_LINEAR:
            self._history = []
            return sites + self._step * (new - sites)
        self._history = [*self._history[1 - MEMORY :], (new, mismatch)]
        if len(self._history) == 1:
            return new
        changes = np.array([earlier - mismatch for _, earlier in self._history[:-1]])
        shares = np.linalg.lstsq(changes @ changes.T, changes @ -mismatch, rcond=1e-12)[0]
        earlier = zip(shares, (each for each, _ in self._history[:-1]), strict=True)
        return mixed([(1 - shares.sum(), new), *earlier])


def mixed(parts: list[tuple[float, Array]]) -> Array:
    """Return a weighted sum of sites, but the first's wherever that has no positive precision."""
    total = parts[0][0] * parts[0][1]
    for weight, sites in parts[1:]:
        total += weight * sites
    return np.where(total[0] > 0, total, parts[0][1])
