"""Each row's distribution at one node: its cavity, times its own likelihoods as they really are."""

from dataclasses import dataclass, field

import numpy as np

from .._types import Array
from ._scale import Scale


@dataclass
class Tilted:
    """An unknown y has a normal cavity, times expit(intercept + slope y), within its `limits`.

    `table` is (6, unknown): EP's mean and variance, the cavity's, the intercept and the slope. It
    is on the node's own `scale`. If noise parts y from the signal, `signal` has that one's (2, n)
    mean and variance, `noise` has the (n,) means of the noise, and `correlation` is each unknown
    y's with its signal. `from_total` is (10, members) for the counts that share a total: how the
    rest of it weighs each, and then their `StandIns`. `of_sums` is (2, sums): by how much each
    exceeds what all else predicts, and the sd of that.
    """

    table: Array
    scale: Scale
    limits: Array = field(init=False)
    signal: Array = field(default_factory=lambda: np.empty((2, 0)))
    noise: Array = field(default_factory=lambda: np.empty(0))
    correlation: Array = field(default_factory=lambda: np.empty(0))
    from_total: Array = field(default_factory=lambda: np.empty((10, 0)))
    of_sums: Array = field(default_factory=lambda: np.empty((2, 0)))

    @classmethod
    def normal(cls, mean: Array, variance: Array, scale: Scale) -> "Tilted":
        """Return normal distributions, which the likelihoods can then shape."""
        table = np.zeros((6, len(mean)))
        table[0], table[1], table[2], table[3] = mean, variance, mean, variance
        return cls(table, scale)

    def __post_init__(self) -> None:
        self.limits = np.broadcast_to([[-np.inf], [np.inf]], (2, self.table.shape[1]))
