"""Expectation propagation (Minka 2001), with all sites updated at once."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from .._types import Array
from ..likelihoods._sites import Match
from ..likelihoods._tilted import Tilted
from ..model._model import Model
from ._gaussian import Approximation, Sweep
from ._term_values import SharedValues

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
# The share of the sites' excess that is added to them, to find what it does.
NUDGE = 1e-3
# The step of the differences in a curve's shape. On a million rows they err by 0.001 sd.
SHAPE_STEP = 1e-6


@dataclass(frozen=True)
class NodeValues:
    """The rows' distributions, and the values that they share."""

    tilted: Tilted
    shared: SharedValues


@dataclass(frozen=True)
class FixedPoint:
    """The end of EP for one value of the hyperparameters.

    `theta` has the coefficients' mean, and `root` their (q, q) or (q, 0) directions of spread.
    `height` and `gradient` are the evidence's at that theta, without the terms' constants. The
    latent `values` are large, and are kept only on request.
    """

    theta: Array
    root: Array
    height: float
    gradient: Array
    sites: Array
    values: NodeValues | None
    sweeps: int
    settled: bool


def propagate(
    approximation: Approximation,
    sites: Array | None = None,
    slack: float = 1.0,
    keep_values: bool = False,
) -> FixedPoint:
    """Update the sites until their moments match, to within `slack` times the tolerance."""
    latent, updates = approximation.latent, _Updates()
    sites = latent.starting_from(
        latent.first_sites(approximation.theta) if sites is None else sites
    )
    allowed = slack * TOLERANCE * min(1, sites.shape[1] / FEW_SITES)
    for sweeps in count(1):
        sweep = approximation.sweep(sites)
        matches = [each.match(own, sweep.moments) for each, own in latent.split(sites)]
        new = np.hstack([each.sites for each in matches])
        mismatch = np.concatenate([each.mismatch for each in matches])
        settled = bool(mismatch @ mismatch <= allowed)
        if settled or sweeps >= MOST_SWEEPS:
            height, gradient = _score(approximation, sweep, matches)
            theta, columns = approximation.theta.copy(), sweep.gaussian.coefficients[:-1]
            theta[latent.layout.coefficients] = columns[:, -1]
            values = node_values(approximation, sweep, sites) if keep_values else None
            break
        del sweep  # On a large map there is room for one at a time.
        sites = updates.next(sites, new, mismatch)
    found = FixedPoint(theta, columns[:, :-1], height, gradient, new, values, sweeps, settled)
    has_excess = any(each.excess is not None for each in matches)
    return _without_excess(found, approximation, sites, matches) if has_excess else found


def _score(approximation: Approximation, sweep: Sweep, matches: list[Match]) -> tuple[float, Array]:
    """Return the evidence and its gradient: the Gaussian's part, and then each likelihood's."""
    (height, gradient), model = approximation.score(sweep), approximation.model
    theta, slopes = map(model.layout.read, (approximation.theta, gradient))
    for likelihood, match in zip(model.likelihoods, matches, strict=True):
        height += match.log_evidence + likelihood.score(theta, sweep.moments, match, slopes)
    if shape := model.scale.shape:
        gradient[model.layout.places(shape)] = _slopes_in_shape(approximation, sweep, matches)
    return height, gradient


def _slopes_in_shape(approximation: Approximation, sweep: Sweep, matches: list[Match]) -> Array:
    """Return the evidence's gradient in the scale's hyperparameters, Jacobian included.

    They move the exact responses, and the sites on the others, whose cavities stay as they are.
    """
    model, theta, pulls = (
        approximation.model,
        approximation.theta,
        approximation.pulls(sweep.gaussian),
    )
    for likelihood, match in zip(model.likelihoods, matches, strict=True):
        likelihood.add_pulls(model.layout.read(theta), match, pulls)

    def height(moved: Model) -> float:
        pairs = zip(moved.likelihoods, matches, strict=True)
        of_sites = sum(likelihood.log_mass(match) for likelihood, match in pairs)
        return float(of_sites + pulls @ moved.origin + moved.log_jacobian)

    steps = SHAPE_STEP * np.eye(len(theta))[model.layout.places(model.scale.shape)]
    return (
        np.array([height(model.at(theta + step)) for step in steps]) - height(model)
    ) / SHAPE_STEP


def node_values(approximation: Approximation, sweep: Sweep, sites: Array) -> NodeValues:
    """Return what a sweep of these sites says of the rows, and of the values that they share."""
    latent, gaussian, y = approximation.latent, sweep.gaussian, sweep.moments.y
    tilted, shared = (
        Tilted.normal(y[0], y[1], latent.model.scale),
        slice(latent.model.field.n_shared),
    )
    for likelihood, own in reversed([*latent.split(sites)]):
        likelihood.shape(own, sweep.moments, tilted)
    variances = sweep.inverse[latent.precision.on_diagonal[shared]]
    if gaussian.update is not None:
        variances -= np.vecdot(gaussian.update.z[shared], gaussian.update.z[shared])
    return NodeValues(tilted, SharedValues.of(latent.model, gaussian.z[shared], variances))


def _without_excess(
    found: FixedPoint, approximation: Approximation, sites: Array, matches: list[Match]
) -> FixedPoint:
    """Take from the gradient and the coefficients' spread what the sites' excess does to them.

    The evidence is right already. It is found to first order, by a small step the other way.
    """
    excess = [0 * each.sites if each.excess is None else each.excess for each in matches]
    sweep = approximation.sweep(sites + NUDGE * np.hstack(excess))
    gradient = found.gradient + (found.gradient - _score(approximation, sweep, matches)[1]) / NUDGE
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
