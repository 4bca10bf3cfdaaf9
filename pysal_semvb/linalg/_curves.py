"""The increasing curves that transform a response, with their slopes and inverses.

The flexible one is Jones and Pewsey's (2009) sinh(tail asinh(u) - skew), where u is the response's
distance from its median, in units of its spread. It is scaled to pass through the median with a
slope of one. Beyond the observed range it goes on straight: there the data say nothing of its bend,
and its inverse could grow without a finite mean.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Array
from ._compiled import compiled, subroutine

NAMES = ("log", "sqrt", "logit", "flexible")
LOG, SQRT, LOGIT, FLEXIBLE = range(len(NAMES))
# The flexible curve bends on this share of the median absolute deviation, which is half of a normal
# sd. On a wider scale, heavy tails need a tail near zero, where the skew loses its meaning.
SPREAD = 0.75
# No exponential is taken of more than this, so that squares stay finite.
LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Curve:
    """One of `NAMES`, by its place there, for responses that run from `least` to `most`.

    A square root has no slope at zero, so there it takes its mean slope up to `least`.
    """

    kind: int
    median: float
    spread: float
    least: float
    most: float
    skew: float = 0.0
    tail: float = 1.0

    @classmethod
    def of(cls, name: str, y: Array) -> "Curve":
        """Return the curve for some observed responses. A flexible one starts as the identity."""
        kind, median = NAMES.index(name), float(np.median(y))
        distances = np.abs(y - median)
        spread = SPREAD * float(np.median(distances[distances > 0]))
        least = y[y > 0].min(initial=np.inf) / 2 if kind == SQRT else y.min()
        return cls(kind, median, spread, float(least), float(y.max()))

    @property
    def is_learned(self) -> bool:
        """Whether its shape is estimated."""
        return self.kind == FLEXIBLE

    @property
    def is_exponential(self) -> bool:
        """Whether its inverse has an exponential tail."""
        return self.kind in (LOG, LOGIT)

    def shaped(self, skew: float, log_tail: float) -> "Curve":
        """Return the flexible curve of this shape."""
        return replace(self, skew=float(skew), tail=math.exp(log_tail))

    @cached_property
    def packed(self) -> Array:
        """What the kernels take: the fields, and then some values that follow from them."""
        fields = self.kind, self.median, self.spread, self.least, self.most, self.skew, self.tail
        packed = np.array(
            [*fields, math.sinh(self.skew), self.tail * math.cosh(self.skew), 0, 0, 0, 0]
        )
        packed[9:] = *forward(packed, self.least), *forward(packed, self.most)
        return packed

    def with_slopes(self, y: Array) -> Array:
        """Return the transformed values and the slopes, along a new first axis."""
        return _forward_each(self.packed, np.array(y, float).ravel()).reshape(2, *np.shape(y))

    def slopes_for_errors(self, y: Array, se: Array) -> Array:
        """Return what takes the standard errors of some estimates to the curve's scale.

        A root's slope has no bound near zero, so it is taken no lower than at half the error. The
        95% interval of a zero then ends at about the same value on both scales.
        """
        return self.with_slopes(np.maximum(y, se / 2) if self.kind == SQRT else y)[1]

    def __call__(self, y: Array) -> Array:
        """Transform. A value beyond the curve's range becomes an infinity."""
        return self.with_slopes(y)[0]

    def inverse(self, values: Array) -> Array:
        """Return the responses. A negative square root stands for zero."""
        return _inverse_each(self.packed, np.array(values, float).ravel()).reshape(values.shape)


@compiled
def forward(curve: Array, y: float) -> tuple[float, float]:
    """Return one transformed value and its slope, for a `Curve.packed`."""
    kind = curve[0]
    if math.isnan(y) or math.isinf(y):
        return y, 1.0
    if kind == FLEXIBLE:
        within = min(max(y, curve[3]), curve[4])
        u = (within - curve[1]) / curve[2]
        root = math.sqrt(1 + u * u)
        angle = curve[6] * math.copysign(math.log(abs(u) + root), u) - curve[5]
        rise = math.exp(min(max(angle, -LARGEST_EXPONENT), LARGEST_EXPONENT))
        slope = curve[6] * (rise + 1 / rise) / (2 * curve[8] * root)
        value = curve[1] + curve[2] * ((rise - 1 / rise) / 2 + curve[7]) / curve[8]
        return value + slope * (y - within), slope
    if kind == SQRT and y >= 0:
        return math.sqrt(y), 0.5 / math.sqrt(y) if y else 1 / math.sqrt(curve[3])
    if y <= 0 or (kind == LOGIT and y >= 1):
        return (-np.inf if y <= 0 else np.inf), 1.0
    if kind == LOG:
        return math.log(y), 1 / y
    return math.log(y / (1 - y)), 1 / (y * (1 - y))


@subroutine
def inverse(curve: Array, value: float) -> float:
    """Invert `forward`."""
    kind = curve[0]
    if math.isnan(value):
        return value
    if kind == FLEXIBLE:
        if value <= curve[9]:
            return float(curve[3] + (value - curve[9]) / curve[10])
        if value >= curve[11]:
            return float(curve[4] + (value - curve[11]) / curve[12])
        w = (value - curve[1]) / curve[2] * curve[8] - curve[7]
        angle = math.copysign(math.log(abs(w) + math.sqrt(1 + w * w)), w)
        rise = math.exp((angle + curve[5]) / curve[6])
        return float(curve[1] + curve[2] * (rise - 1 / rise) / 2)
    if kind == SQRT:
        return max(value, 0.0) ** 2
    odds = math.exp(min(value, LARGEST_EXPONENT))
    return odds if kind == LOG else odds / (1 + odds)


@compiled
def _forward_each(curve: Array, y: Array) -> Array:
    result = np.empty((2, len(y)))
    for i in range(len(y)):
        result[0, i], result[1, i] = forward(curve, y[i])
    return result


@compiled
def _inverse_each(curve: Array, values: Array) -> Array:
    for i in range(len(values)):
        values[i] = inverse(curve, values[i])
    return values
