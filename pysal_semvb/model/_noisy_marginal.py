"""The likelihood of the observed responses under MAR, with a nugget.

It has the form that it has without one, with M + D for M_uu. G and the determinants are smooth in
t and in the nugget's level, and are interpolated in both.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RectBivariateSpline

from .._types import Array
from ..linalg._rows import batches
from ..linalg._surface import Surface
from ._links import T_LIMIT, lambda_slope, to_lambda
from ._marginal import SIGN_BEYOND_DOUBT, MarginalLikelihood, gram_root, neighbour_evidence
from ._noise import Noise

# A log density, given t, the level, the determinant term and G's Cholesky factor.
Objective = Callable[[Array, Array, Array, Array], Array]
# The box ends where the log density has fallen this far: about five sd of a Gaussian.
DROP = 12.0
# The search starts with lambda from 0.4 to 0.995, and kappa up to 30.
FIRST_T, FIRST_KAPPA = (0.4, 2.3), 30.0
# The default prior has 0.02% of its mass beyond this.
LARGEST_KAPPA = 1e7
# Points along each side of the grid on which the box is judged, and of that for the objective.
SIDE, SURPLUS_SIDE = 45, 9
# An open side moves out by this share of the box.
GROWTH = 0.4
# A box is replaced once a side is this many times longer than it need be. The new one is at most
# so many times smaller, since a crude surface misplaces the peak.
TOO_LONG, MOST_SHRINKAGE = 1.7, 4.0
# Until the box is final, the log density need only be right to a share of its drop, and a slack:
# a share of the typical drop in the box, or a least amount.
CRUDE_SHARE, SLACK_SHARE, LEAST_SLACK = 0.3, 0.05, 3.0
# Then the error allowed doubles for each fall of this much.
DOUBLING_DROP = 2.0
# A million units need four shrinks. The limit ends a cycle of shrinking and growing.
MOST_SHRINKS, MAX_STAGES = 7, 300
# About how far the table is analytic: in atanh(lambda), and in the level.
SCALES = (2.0, 6.0)
# The sum of squares has zeros about sd sqrt(n) off the real axis. Where they are nearer than the
# first of these, the scale is the second times their distance.
NEAR_ZEROS, SCALE_PER_DISTANCE = 0.4, 3.0
# The error allowed in the log density without a nugget, which only shows that distance.
PLAIN_TOLERANCE = 1.0


class NoisyLikelihood:
    """Interpolates the likelihood, until the last terms change its logarithm by `tolerance`."""

    def __init__(self, noise: Noise, tolerance: float, tick: Callable[[], None]) -> None:
        self.noise, self.outcome, self._tolerance, self._tick = (
            noise,
            noise.outcome,
            tolerance,
            tick,
        )
        self._size, self._count = self.outcome.k + 1, self.outcome.n_observed
        self._below = np.tril_indices(self._size, -1)
        self._weights = np.full(1 + self._size + len(self._below[0]), np.sqrt(self._count))
        self._weights[0] = 1
        self.limits = np.array([[-T_LIMIT, T_LIMIT], [0, noise.level(np.log(LARGEST_KAPPA))]])
        self.accurate, self._scales = False, np.array(SCALES)

    def _tabulate(self, point: Array) -> Array:
        """Return the profile log-likelihood, and the log-Cholesky form of G times 1 + kappa."""
        self._tick()
        noise, outcome = self.noise, self.outcome
        lam, level = np.tanh(point[0] * self._scales[0]), point[1] * self._scales[1]
        weights = noise.weights(noise.log_kappa(level))
        determinant = outcome.log_determinant(lam)
        determinant += np.log(weights[outcome.observed_rows]).sum() / 2
        with noise.units.precision.factorised(lam, weights) as factor:
            determinant -= factor.log_determinant / 2
            z, loadings = noise.regression(lam, factor)
        for rows in batches(len(z), outcome.n):
            z[rows] -= noise.units.spread(lam, loadings[rows])
        loadings *= np.sqrt(weights)
        root = gram_root(np.hstack([z, loadings[:, outcome.observed_rows]]).T)
        profile = determinant - self._count * np.log(root[-1, -1])
        root /= self._root_scale(level)
        return np.r_[profile, np.log(np.diag(root)), root[self._below]]

    def _root_scale(self, level: Array | float) -> Array:
        return np.sqrt(self._count / (1 + self.noise.pivot * np.expm1(level)))

    def _unpack(self, values: Array, level: Array) -> tuple[Array, Array]:
        size = self._size
        root = np.zeros((len(values), size, size))
        # Far from the peak a crude surface may be wild, but must not overflow.
        root[:, range(size), range(size)] = np.exp(np.clip(values[:, 1 : size + 1], -40, 40))
        root[:, self._below[0], self._below[1]] = values[:, size + 1 :]
        root *= self._root_scale(level)[:, None, None]
        return values[:, 0] + self._count * np.log(root[:, -1, -1]), root

    def terms(self, t: Array, level: Array) -> tuple[Array, Array]:
        """Return the determinant term and the lower Cholesky factor of G."""
        return self._unpack(self.table(self._points(t, level)), level)

    def exact_terms(self, t: float, level: float) -> tuple[Array, Array]:
        """Return the same for one point, without interpolating."""
        return self._unpack(self._tabulate(self._points(t, level)[0])[None], np.array([level]))

    def given_terms(self, theta: Array, determinant: Array, root: Array) -> Array:
        """Return the log-likelihood of each theta, whose own t and nugget gave the terms."""
        layout = self.outcome.layout
        contrast = np.column_stack([-theta[:, layout.beta], np.ones(len(theta))])
        errors, log_sigma2 = (contrast[:, None] @ root)[:, 0], theta[:, layout.log_sigma2]
        squares = np.vecdot(errors, errors) * np.exp(-log_sigma2)
        return determinant - (squares + self._count * (log_sigma2 + np.log(2 * np.pi))) / 2

    def locate(self, objective: Objective) -> None:
        """Make the table cover every point at which `objective` is within `DROP` of its peak."""
        first_t = self._first_range()
        self.box = np.array([first_t, [0, self.noise.level(np.log(FIRST_KAPPA))]])
        self.table = Surface(self._tabulate, self._weights, self._points(*grid(self.box, 2)))
        shrinks_left = MOST_SHRINKS
        for _ in range(MAX_STAGES):
            self._tabulate_surplus(objective)
            t, level = grid(self.box, SIDE)
            points, heights = self._points(t, level), self.heights(t, level)
            drops = heights.max() - heights
            slack = max(LEAST_SLACK, SLACK_SHARE * float(np.median(drops)))
            if self.table.refine(points, slack + CRUDE_SHARE * drops):
                continue
            box, needed = self.box, self._needed(drops.reshape(SIDE, SIDE) < DROP + slack)
            union = np.column_stack([np.minimum(box, needed)[:, 0], np.maximum(box, needed)[:, 1]])
            doubled = self._tolerance * 2 ** np.minimum(drops / DOUBLING_DROP, 100)
            if (union != box).any():
                self.box = union
            elif shrinks_left and (np.ptp(box, axis=1) > TOO_LONG * np.ptp(needed, axis=1)).any():
                self.box, shrinks_left = self._shrunk(needed), shrinks_left - 1
            elif not self.table.refine(points, np.minimum(doubled, slack + CRUDE_SHARE * drops)):
                self.accurate = not self.table.is_exhausted
                return

    def _first_range(self) -> Array:
        """Return where to start in t, and narrow the kernel if the peak is sharp."""
        if self.outcome.process.mean_tells_lambda:
            plain = MarginalLikelihood(self.outcome, PLAIN_TOLERANCE, self._tick)
            mode, sd = plain.locate(plain.profile)
            distance = sd * np.sqrt(self._count)
            in_atanh = distance * lambda_slope(mode) / (1 - to_lambda(mode) ** 2)
            if in_atanh < NEAR_ZEROS:
                self._scales[0] = SCALE_PER_DISTANCE * in_atanh
                ends = min(plain.table.low, mode - distance), max(plain.table.high, mode + distance)
                return np.clip(ends, -T_LIMIT, T_LIMIT)
        evidence = neighbour_evidence(self.outcome)
        if abs(evidence) < SIGN_BEYOND_DOUBT:
            return np.array([-1, 1]) * FIRST_T[1]
        return np.sort(np.sign(evidence) * np.array(FIRST_T))

    @property
    def units(self) -> Array:
        """What steps in t and in the level must be multiplied by, to suit a sharp peak."""
        return self._scales / SCALES

    def _points(self, t: Array | float, level: Array | float) -> Array:
        return np.column_stack([np.arctanh(to_lambda(t)), level]) / self._scales

    def _tabulate_surplus(self, objective: Objective) -> None:
        """Fit a spline to what the costly objective adds to the profile, which varies gently."""
        t, level = grid(self.box, SURPLUS_SIDE)
        values = self.table(self._points(t, level))
        surplus = objective(t, level, *self._unpack(values, level)) - values[:, 0]
        self._surplus = RectBivariateSpline(
            t[::SURPLUS_SIDE],
            np.sqrt(level[:SURPLUS_SIDE]),
            surplus.reshape(SURPLUS_SIDE, -1),
            bbox=[*self.box[0], *np.sqrt(self.box[1])],
        )

    def heights(self, t: Array, level: Array) -> Array:
        """Return nearly the objective that was located, at little cost."""
        return np.asarray(
            self.table(self._points(t, level), 0) + self._surplus.ev(t, np.sqrt(level))
        )

    def _needed(self, has_mass: Array) -> Array:
        """Return a box round the grid's points that have mass, reaching out where they are cut."""
        needed, (t, level) = self.box.copy(), grid(self.box, SIDE)
        for axis, values in enumerate([t[::SIDE], level[:SIDE]]):
            first, last = np.flatnonzero(has_mass.any(axis=1 - axis))[[0, -1]]
            low, high = needed[axis]
            padded = np.r_[low - GROWTH * (high - low), values, high + GROWTH * (high - low)]
            needed[axis] = np.clip(padded[[first, last + 2]], *self.limits[axis])
        return needed

    def _shrunk(self, needed: Array) -> Array:
        radius = np.maximum(np.ptp(needed, axis=1), np.ptp(self.box, axis=1) / MOST_SHRINKAGE) / 2
        low, high = self.limits.T
        centre = np.clip(needed.mean(axis=1), low + radius, high - radius)
        return np.maximum(centre[:, None] + radius[:, None] * [-1, 1], low[:, None])


def grid(box: Array, side: int) -> tuple[Array, Array]:
    """Return the centres of a box's cells. They are even in t, and in the root of the level."""
    shares = (np.arange(side) + 0.5) / side
    t, root = (low + shares * (high - low) for low, high in (box[0], np.sqrt(box[1])))
    return np.repeat(t, side), np.tile(root**2, side)
