"""Finds a density's peaks by BFGS in a trust region, from several starts in step."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ._nodes import Need, Node, Nodes

# Limits on a step in any variable: at first, and after any number of good steps.
FIRST_RADIUS, MOST_RADIUS = 0.6, 2.4
# The Newton decrement is the squared distance to the peak, in sd. A climb ends below this one.
AT_PEAK = 0.1
# Beyond this decrement, the squared error allowed in a gradient is this share of it, in units of
# the usual one.
FAR_FROM_PEAK, SLACK_SHARE = 30.0, 0.3
# A step that loses less than this is taken, since on a curved ridge it still leads on. A rough
# node's height may itself be off, by the second number times its slack.
TOLERATED_LOSS, LOSS_PER_SLACK = 1.0, 0.1
# Two climbs share a peak if they head for places within this many sd, or if they stand within this
# distance in every variable with no valley between them.
SAME_PEAK_SD, SAME_HILL = 2.0, 1.25
# A cubic rises steadily if neither end's slope is over this many times its mean slope.
STEADY_RISE = 3.0
# The first start is taken to be this far from the peak, and the others as much farther as they are
# from it.
START_DISTANCE = 0.5
# Powell's (1978) damping keeps this share of the curvature along a step, so it stays definite.
LEAST_CURVATURE_KEPT = 0.2
# Along a step, a quadratic's slope falls by twice its drop below the tangent. Beyond this many
# times, the step hit a wall. Its curvature is not the peak's, and in many dimensions no later step
# would unlearn it.
WALL = 4.0
# No variable has an sd far above one, and rounding hides curvature below a share of the largest.
LEAST_CURVATURE, ROUNDING = 0.25, 1e-15
# Dampings to try in turn, as shares of one that is sure to be enough.
DAMPINGS = np.geomspace(1e-9, 1.01, 200)


@dataclass
class Climber:
    """One climb: where it stands, its estimate of minus the Hessian, and that node's slack."""

    node: Node
    curvature: Array
    slack: float
    radius: float = FIRST_RADIUS

    @property
    def decrement(self) -> float:
        """Twice the gain that the quadratic model expects at its peak."""
        return float(np.linalg.solve(self.curvature, self.node.gradient) @ self.node.gradient)

    @property
    def arrived(self) -> bool:
        """Whether the climb is over."""
        return self.decrement < AT_PEAK and not self.node.rough

    def next_point(self) -> Array:
        """Return the end of Newton's step, damped as Levenberg (1944) does to fit the region."""
        sizes, axes = np.linalg.eigh(self.curvature)
        slopes = self.node.gradient @ axes
        dampings = np.r_[0, DAMPINGS * np.linalg.norm(slopes) / self.radius]
        steps = slopes / (sizes + dampings[:, None]) @ axes.T
        return self.node.point + steps[(np.abs(steps).max(axis=1) <= self.radius).argmax()]

    def learn(self, trial: Node, slack: float) -> None:
        """Update the curvature and the trust region, and move unless the trial is far worse."""
        step, change = trial.point - self.node.point, self.node.gradient - trial.gradient
        bent, length = self.curvature @ step, np.abs(step).max()
        expected, found = step @ bent, step @ change
        loss = self.node.height - trial.height
        worse = loss > TOLERATED_LOSS + LOSS_PER_SLACK * self.slack
        wall = worse and found > WALL * (step @ self.node.gradient + loss)
        if found < LEAST_CURVATURE_KEPT * expected:
            share = (1 - LEAST_CURVATURE_KEPT) * expected / (expected - found)
            change = share * change + (1 - share) * bent
        if length and not wall:
            self.curvature = self.curvature + np.outer(change, change) / (step @ change)
            sizes, axes = np.linalg.eigh(self.curvature - np.outer(bent, bent) / expected)
            least = max(LEAST_CURVATURE, ROUNDING * sizes[-1])
            self.curvature = axes * np.maximum(sizes, least) @ axes.T
        if worse:
            self.radius = length / 2
            return
        # The slope has not halved, so the peak is at least as far again.
        if step @ trial.gradient > step @ self.node.gradient / 2:
            self.radius = min(max(self.radius, 2 * length), MOST_RADIUS)
        self.node, self.slack = trial, slack

    def follows(self, other: "Climber") -> bool:
        """Tell whether this climb is bound for the same peak as a higher one."""
        gap, way = self.next_point() - other.next_point(), other.node.point - self.node.point
        if gap @ other.curvature @ gap < SAME_PEAK_SD**2:
            return True
        first, last = way @ self.node.gradient, way @ other.node.gradient
        steady = first > 0 and max(first, last) < STEADY_RISE * (
            other.node.height - self.node.height
        )
        return bool(steady and np.abs(way).max() < SAME_HILL)


def climb(nodes: Nodes, starts: list[tuple[Array, Array]]) -> list[Climber]:
    """Return the distinct climbs, highest first. A start is a point and a rough curvature."""
    needs = []
    for point, curvature in starts:
        way, least = point - starts[0][0], np.linalg.eigvalsh(curvature)[0]
        distance = START_DISTANCE * np.sqrt(least) + np.sqrt(way @ curvature @ way)
        needs.append(_need(curvature, distance**2))
    first = nodes.add([point for point, _ in starts], needs)
    climbers = [
        Climber(node, curvature, need.slack)
        for node, (_, curvature), need in zip(first, starts, needs, strict=True)
    ]
    while True:
        distinct: list[Climber] = []
        for climber in sorted(climbers, key=lambda each: -each.node.height):
            if not any(climber.follows(other) for other in distinct):
                distinct.append(climber)
        climbers, moving = distinct, [each for each in distinct if not each.arrived]
        if not moving or nodes.exhausted:
            return climbers
        needs = [_need(each.curvature, each.decrement) for each in moving]
        trials = nodes.add([each.next_point() for each in moving], needs)
        for climber, trial, need in zip(moving, trials, needs, strict=True):
            climber.learn(trial, need.slack)


def _need(curvature: Array, decrement: float) -> Need:
    sds = np.sqrt(np.linalg.inv(curvature).diagonal())
    return Need(np.minimum(sds, 1), SLACK_SHARE * decrement if decrement > FAR_FROM_PEAK else 1.0)
