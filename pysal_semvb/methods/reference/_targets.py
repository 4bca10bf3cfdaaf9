"""Changes of variables that make the joint density easy for NUTS. Any such change is exact."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from ..._types import Array
from ...engine._node_record import NodeRecord
from ...engine._other_posteriors import local_regression
from ...model._joint import JointDensity
from ...model._model import Model
from ...record._fit import Fit, Imputation, Run
from ...record._posterior import Gaussian

# Only a diverging trajectory gets this many sd from the pilot.
FARTHEST = 100
# The step, in sd, of central differences of the gaps' mean.
STEP = 0.1
# From this sd of asinh(psi_y) on, the gaps' centres and scales change enough to be worth following.
LOOSE = 0.08
# They follow it at this many knots, out to this tail.
KNOTS, KNOT_TAIL = 17, 1e-5
# psi_y's score is normal under this power of its density, so that a valley is half as deep.
TEMPERING = 0.5
# Chains start this far into psi_y's two tails, so a peak with more mass gets a chain of its own.
START_TAIL = 0.01


def target_for(model: Model, pilot: Fit, run: Run) -> "Target | RidgeTarget":
    """Return the coordinates that suit the default's fit."""
    mixture = pilot.posterior.mixture(model.layout)
    for place in model.layout.loose:
        angles = np.arcsinh(mixture.centres[:, place])
        if np.cov(angles, aweights=mixture.weights) > LOOSE**2:
            return RidgeTarget(model, pilot.imputation, run)
    return Target(model, Gaussian.of(*mixture.moments()), pilot.imputation, run)


def _loadings(model: Model, pilot: Gaussian) -> Array:
    """Return how the gaps' mean under MAR moves with each of the pilot's scores."""
    above, below = (
        np.array(
            [model.outcome.conditional_mean(pilot.mean + step * axis) for axis in pilot.root.T]
        )
        for step in (STEP, -STEP)
    )
    return (above - below) / (2 * STEP)


class Target:
    """The joint density in coordinates that a pilot fit makes roughly standard normal.

    Missing responses are measured from their regression on theta, in units that grow with sigma.
    That removes most of their dependence on theta, which is what slows the sampler.
    """

    def __init__(self, model: Model, pilot: Gaussian, imputation: Imputation, run: Run) -> None:
        self.pilot, self.size, self._log_sigma2 = pilot, len(pilot.mean), model.layout.log_sigma2
        self.centre, self.scale = imputation.imputed.mean, np.sqrt(imputation.imputed.variance)
        self.tolerance = run.interpolation_tolerance(model)
        self.loadings = _loadings(model, pilot)

    def starts(self, count: int, rng: np.random.Generator) -> Array:
        """Return a point for each chain."""
        return rng.standard_normal((count, self.size + len(self.centre)))

    def split(self, point: Array) -> tuple[Array, Array, Array]:
        """Return theta, the missing responses, and their scale."""
        scores = point[: self.size]
        theta = self.pilot.place(scores)
        scale = self.scale * np.exp(
            (theta[self._log_sigma2] - self.pilot.mean[self._log_sigma2]) / 2
        )
        return theta, self.centre + scores @ self.loadings + scale * point[self.size :], scale

    def evaluate(self, density: JointDensity, point: Array) -> tuple[float, Array]:
        """Return the log density and its gradient."""
        if not np.abs(point[: self.size]).max() < FARTHEST:
            return -np.inf, np.zeros(len(point))
        theta, y, scale = self.split(point)
        with np.errstate(all="ignore"):  # nutpie counts a non-finite value as a divergence.
            value, gradient, y_gradient = density.evaluate(theta, y)
            own = y_gradient * scale
            gradient[self._log_sigma2] += (own @ point[self.size :] + len(y)) / 2
            scores = gradient @ self.pilot.root + self.loadings @ y_gradient
        return float(value + len(y) * theta[self._log_sigma2] / 2), np.concatenate([scores, own])


def _angle_of_score(knots: Array, masses: Array) -> PchipInterpolator:
    """Return a rising map that hurries through valleys, given the masses around the knots."""
    tempered = np.maximum(masses, KNOT_TAIL) ** TEMPERING
    scores = ndtri(tempered.cumsum()[:-1] / tempered.sum())
    beyond = FARTHEST * np.array([-1, 1])
    far = knots[[0, -1]] + beyond * (knots[1] - knots[0]) / np.diff(scores)[[0, -1]]
    ends = scores[[0, -1]] + beyond
    return PchipInterpolator(np.r_[ends[0], scores, ends[1]], np.r_[far[0], knots, far[1]])


class RidgeTarget:
    """As `Target`, but with centres and scales that follow a ridge as psi_y moves.

    A point holds the other parameters' scores, a score for asinh(psi_y), and those of the gaps.
    """

    def __init__(self, model: Model, imputation: Imputation, run: Run) -> None:
        completer, layout = imputation.completer, model.layout
        assert isinstance(completer, NodeRecord)
        (self._psi_y,), self.size, self.centre = layout.loose, layout.size, imputation.imputed.mean
        self._log_sigma2 = layout.log_sigma2 - (layout.log_sigma2 > self._psi_y)
        self.tolerance = run.interpolation_tolerance(model)
        pilot, (points, shares) = completer.posterior, completer.posterior.rule.points()
        thetas = pilot.draw_at(points, shares, np.random.default_rng(0))
        weights = pilot.rule.weights
        psi_y, others = thetas[:, self._psi_y], np.delete(thetas, self._psi_y, axis=1)
        angles, order = np.arcsinh(psi_y), psi_y.argsort()
        levels = [KNOT_TAIL, 1 - KNOT_TAIL, START_TAIL, 1 - START_TAIL, 0.5]
        left, right, first, last, median = np.interp(levels, weights[order].cumsum(), angles[order])
        knots, spacing = np.linspace(left, right, KNOTS, retstep=True)
        self._knots, frames = np.sinh(knots), []
        # Each stretch of psi_y gets the same weight, lest the bulk decide the tails' frames.
        stretch = np.digitize(angles, knots)
        masses = np.bincount(stretch, weights, KNOTS + 1)
        weights = weights / masses[stretch]
        self._angle = _angle_of_score(knots, masses)
        self._starts = np.interp([first, last], self._angle(self._angle.x), self._angle.x)
        tilted = completer.tilted(model, np.arange(pilot.rule.size))
        log_scales = np.log([each.table[1] for each in tilted]) / 2
        for knot in knots:
            # The kernel's heavy tails leave a knot in a deep valley enough points.
            near = weights * (1 + ((angles - knot) / spacing / 2) ** 2) ** -4
            offsets = (psi_y - np.sinh(knot))[:, None]
            (mean, root), (mix, _) = (
                local_regression(offsets, near, each) for each in (others, shares)
            )
            frames.append([mean, root.ravel(), mix @ completer.y, mix @ log_scales])
        self._cuts = np.cumsum([len(part) for part in frames[0][:-1]])
        self._frames = PchipInterpolator(self._knots, [np.concatenate(each) for each in frames])
        mean, root, _, _ = self._frame(np.sinh(median))
        typical = Gaussian(np.insert(mean, self._psi_y, 0), np.insert(root, self._psi_y, 0, axis=0))
        self._loadings = _loadings(model, typical)

    def _frame(self, psi_y: float, derivative: int = 0) -> tuple[Array, Array, Array, Array]:
        """Return theta's centre and root, and the gaps' centre and log scale: flat off the ends."""
        inside = np.clip(psi_y, *self._knots[[0, -1]])
        values = self._frames(inside, derivative) * (not derivative or inside == psi_y)
        mean, root, centre, log_scale = np.split(values, self._cuts)
        return mean, root.reshape(len(mean), -1), centre, log_scale

    def starts(self, count: int, rng: np.random.Generator) -> Array:
        """Return a point for each chain, spread from one tail of psi_y to the other."""
        points = np.zeros((count, self.size + len(self.centre)))
        points[:, : self.size] = rng.standard_normal((count, self.size))
        points[:, self.size - 1] = np.linspace(self._starts[0], self._starts[1], count)
        return points

    def _unpack(self, point: Array) -> tuple[Array, float, Array]:
        angle = float(self._angle(point[self.size - 1]))
        return point[: self.size - 1], angle, point[self.size :]

    def _place(self, point: Array, frame: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        (scores, angle, own), (mean, root, centre, log_scale) = self._unpack(point), frame
        offset = root @ scores
        scale = np.exp(log_scale + offset[self._log_sigma2] / 2)
        theta = np.insert(mean + offset, self._psi_y, np.sinh(angle))
        return theta, centre + scores @ self._loadings + scale * own, scale

    def split(self, point: Array) -> tuple[Array, Array, Array]:
        """Return theta, the missing responses, and their scale."""
        return self._place(point, self._frame(np.sinh(self._unpack(point)[1])))

    def evaluate(self, density: JointDensity, point: Array) -> tuple[float, Array]:
        """Return the log density and its gradient."""
        if not np.abs(point[: self.size]).max() < FARTHEST:
            return -np.inf, np.zeros(len(point))
        (scores, angle, own), place = self._unpack(point), self._psi_y
        with np.errstate(all="ignore"):  # nutpie counts a non-finite value as a divergence.
            frame, rates = (self._frame(np.sinh(angle), derivative) for derivative in (0, 1))
            (theta, y, scale), root = self._place(point, frame), frame[1]
            value, gradient, in_y = density.evaluate(theta, y)
            in_mean, in_log_scale = np.delete(gradient, place), in_y * scale * own + 1
            in_offset = in_mean.copy()
            in_offset[self._log_sigma2] += in_log_scale.sum() / 2
            in_psi = gradient[place] + in_mean @ rates[0] + in_offset @ rates[1] @ scores
            in_psi += in_y @ rates[2] + in_log_scale @ rates[3]
            in_psi += (rates[1].diagonal() / root.diagonal()).sum()
            value += np.log(root.diagonal()).sum() + np.log(scale).sum() + np.log(np.cosh(angle))
            rate, bend = (self._angle(point[self.size - 1], order) for order in (1, 2))
            value += np.log(rate)
            in_angle = rate * (in_psi * np.cosh(angle) + np.tanh(angle)) + bend / rate
            in_scores = in_offset @ root + self._loadings @ in_y
        return float(value), np.concatenate([in_scores, [in_angle], in_y * scale])
