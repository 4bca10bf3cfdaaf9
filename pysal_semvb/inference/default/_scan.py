"""Decides where along one parameter to fit, until its whole posterior is known."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..._types import Array
from .._posterior import Gaussian
from ._curve import Curve
from ._natural_gradient import MIN_AVERAGED
from ._nodes import fit_node
from ._score import Score

# The distance between nodes, as a share of that from the origin: the slope changes on that scale.
# On a large map that is many sd, so a node that does not settle is tried again nearer.
STRIDE, SHORT_STRIDE = 0.4, 0.12
# Where a scan can go no farther, it has lost nothing that matters if it has fallen this far.
LEAST_DROP = 4.0
# It passes a peak that the screen saw by this factor, since the screen places peaks roughly.
OVERSHOOT = 1.3
# A node is added wherever one interval holds more of the posterior than this.
MOST_MASS = 0.3
# An interval waits for any neighbour that is this many times wider. Beside a wide one, a spline
# magnifies the noise of close nodes, which would call for ever more nodes between them.
MOST_GRADING = 2.0
# A node's own tolerance in sd: as a multiple of tol where there is mass, and at most.
NODE_TOLERANCE, CRUDE_TOLERANCE = 2.0, 0.15
# A node with less than this share of the top's density needs only the crude one.
CRUDE_DROP = 4.0
MOST_NODE_ROUNDS = 40


class Ending(Enum):
    """How a scan ended. It is lost where a node does not settle, or the density never falls."""

    FINISHED = auto()
    OUT_OF_ROUNDS = auto()
    LOST = auto()


@dataclass(frozen=True)
class Axis:
    """Entry `place` of theta, to be scanned outwards from `origin`, in strides of at least `unit`.

    Each way, the scan passes any `peaks`, and goes on until the log density is `drop` below its
    top and falling, or to one of the `limits`.
    """

    name: str
    place: int
    origin: float
    unit: float
    limits: tuple[float, float]
    drop: float
    peaks: Array


class Scan:
    """Adds nodes until the posterior is covered and accurate, or `max_iter` rounds are spent."""

    def __init__(
        self, axis: Axis, score: Score, scores: Array, *, tol: float, max_iter: int
    ) -> None:
        self._score, self._scores, self._tol, self._max_iter = score, scores, tol, max_iter
        self._axis, self._place = axis, axis.place
        self.curve = Curve([])
        self.path: list[Array] = []

    def run(self, start: Gaussian) -> Ending:
        """Scan outwards from a guess at the origin, and then refine."""
        if not self._add(self._axis.origin, start, True):
            return self._why_stopped()
        first = 1 if self.curve.nodes[0].slope > 0 else -1
        outcomes = [self._cover(side) for side in (first, -first)]
        if outcomes != [Ending.FINISHED] * 2:
            return next(outcome for outcome in outcomes if outcome is not Ending.FINISHED)
        while (interval := self._coarsest()) is not None:
            if not self._split(interval):
                return self._why_stopped()
        return Ending.FINISHED

    def _why_stopped(self) -> Ending:
        spent = self._max_iter - len(self.path) < MIN_AVERAGED
        return Ending.OUT_OF_ROUNDS if spent else Ending.LOST

    def _cover(self, side: int) -> Ending:
        axis, end = self._axis, -1 if side > 0 else 0
        beyond = side * axis.origin + OVERSHOOT * np.max(
            side * (axis.peaks - axis.origin), initial=0
        )
        self._settle(self.curve.nodes[end].given, self.curve.knots[end])
        while side * self.curve.knots[end] <= beyond or not self._has_fallen(side, axis.drop):
            at_limit = side * (self.curve.knots[end] - axis.limits[end]) > 0
            if at_limit or not (self._extend(side, STRIDE) or self._extend(side, SHORT_STRIDE)):
                return (
                    Ending.FINISHED if self._has_fallen(side, LEAST_DROP) else self._why_stopped()
                )
        return Ending.FINISHED

    def _has_fallen(self, side: int, drop: float) -> bool:
        curve, end = self.curve, -1 if side > 0 else 0
        if len(curve.nodes) < 2:
            return False
        return bool(side * curve.slopes[end] < 0 and curve.drop(curve.knots[end]) > drop)

    def _extend(self, side: int, stride: float) -> bool:
        """Add a node beyond one end, from a guess that carries on as the last two went."""
        *inner, end = self.curve.nodes[::side]
        step = side * stride * np.hypot(self._axis.unit, end.value - self._axis.origin)
        mean, root, drop = end.given.mean + step * end.tangent, end.given.root, 0.0
        if inner:
            last = inner[-1].value - end.value
            mean += (inner[-1].given.mean - end.given.mean - last * end.tangent) * (
                step / last
            ) ** 2
            growth = np.linalg.norm(root, axis=1) / np.linalg.norm(inner[-1].given.root, axis=1)
            root = root * np.clip(growth, 1 / (1 + stride), 1 + stride)[:, None]
            drop = self.curve.drop(end.value)
        if self._score.lags or stride == SHORT_STRIDE:
            self._settle(Gaussian(mean, root), end.value + step)
        return self._add(
            end.value + step, Gaussian(mean, root), drop - step * end.slope < CRUDE_DROP
        )

    def _coarsest(self) -> int | None:
        """Return the interval that most needs a node, if any does."""
        curve = self.curve
        if curve.masses.max() > MOST_MASS:
            return int(curve.masses.argmax())
        if curve.error < self._tol:
            return None
        worst, widths = int(curve.squared_errors.argmax()), np.r_[0, np.diff(curve.knots), 0]
        return _graded(widths, worst + int(widths[worst] <= widths[worst + 1])) - 1

    def _split(self, interval: int) -> bool:
        left, right = self.curve.nodes[interval : interval + 2]
        bow = (right.value - left.value) * (left.tangent - right.tangent) / 8
        mean = (left.given.mean + right.given.mean) / 2 + bow
        start = Gaussian(mean, (left.given.root + right.given.root) / 2)
        value = (left.value + right.value) / 2
        self._settle(start, value)
        return self._add(value, start, True)

    def _settle(self, given: Gaussian, value: float) -> None:
        self._score.settle(np.insert(given.place(self._scores), self._place, value, axis=1))

    def _add(self, value: float, start: Gaussian, has_mass: bool) -> bool:
        """Fit a node and keep it, unless it does not settle in the rounds that it may take."""
        tol, rounds = NODE_TOLERANCE * self._tol, self._max_iter - len(self.path)
        if rounds < MIN_AVERAGED:
            return False
        node, n_rounds = fit_node(
            self._score,
            self._place,
            value,
            start,
            self._scores,
            tol=tol if has_mass else max(tol, CRUDE_TOLERANCE),
            max_iter=min(MOST_NODE_ROUNDS, rounds),
        )
        estimate = np.insert((start if node is None else node.given).mean, self._place, value)
        if node is not None:
            self.curve = Curve(sorted([*self.curve.nodes, node], key=lambda each: each.value))
        if len(self.curve.nodes) > 1:
            estimate = self.curve.mean(self._place)
        self.path += [estimate] * n_rounds
        return node is not None


def _graded(widths: Array, place: int) -> int:
    """Return the first interval, from `place` on, with no much wider neighbour. The ends are 0."""
    while True:
        wider = place + (1 if widths[place + 1] > widths[place - 1] else -1)
        if widths[wider] <= MOST_GRADING * widths[place]:
            return place
        place = wider
