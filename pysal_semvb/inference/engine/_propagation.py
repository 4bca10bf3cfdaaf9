"""Expectation propagation (Minka 2001), with all sites updated at once."""

from dataclasses import dataclass
from itertools import count

import numpy as np

from ..._types import Array
from ._gaussian import Approximation
from ._sites import cavity_distribution, match_moments
from ._tilted import Tilted, tilted_distributions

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
    latent = approximation.latent
    sites = latent.first_sites() if sites is None else sites
    rows, updates = latent.on_responses.rows, _Updates()
    allowed = slack * TOLERANCE * min(1, sites.shape[1] / FEW_SITES)
    for sweeps in count(1):
        sweep = approximation.sweep(sites)
        mean, variance = np.concatenate([sweep.moments.y[:2, rows], sweep.moments.odds], axis=1)
        cavity = cavity_distribution(mean, variance, sites)
        tilt = latent.tilt(*cavity)
        new, mismatch, of_sites = match_moments(mean, sites, *cavity, tilt, latent.resolutions)
        settled = bool(np.vdot(mismatch, mismatch) <= allowed)
        if settled or sweeps >= MOST_SWEEPS:
            break
        sites = updates.next(sites, new, mismatch.ravel())
    height, gradient = approximation.score(sweep, sites, tilt)
    theta, columns = approximation.theta.copy(), sweep.gaussian.coefficients[:-1]
    theta[latent.layout.coefficients] = columns[:, -1]
    tilted = tilted_distributions(latent, sweep.moments, sites) if tilts else None
    height += of_sites
    return FixedPoint(theta, columns[:, :-1], height, gradient, new, tilted, sweeps, settled)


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
