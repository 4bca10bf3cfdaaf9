"""The nugget: y = z + noise, where z follows the process and kappa = var(noise) / sigma²."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from ..model._gaps import GapColumns
from ..model._outcome import Outcome

# No eigenvalue of M is much above this, since W has radius one.
LARGEST_EIGENVALUE = 4.0
# A level of zero is computed at this one, where the noise is far below any rounding in the data.
LEAST_LEVEL = 1e-8


@dataclass(frozen=True)
class Noise:
    """The units' (n,) relative variances, with the missing units first.

    A gap that is not `recordable` has no value to impute, and its entry in `relative` is a dummy.
    The `informative` units tell of the noise.
    """

    outcome: Outcome
    relative: Array
    recordable: Array
    informative: Array

    @cached_property
    def units(self) -> GapColumns:
        """All the units, since z is unknown at each."""
        gaps = self.outcome.gaps
        return gaps if gaps.size == self.outcome.n else gaps.resized(self.outcome.n)

    @cached_property
    def pivot(self) -> float:
        """The kappa below which the likelihood is a straight line in kappa, and not in its log."""
        return float(1 / (LARGEST_EIGENVALUE * self.relative[self.informative].max()))

    def level(self, log_kappa: Array) -> Array:
        """Return log(1 + kappa / pivot), in which the likelihood is smooth down to kappa = 0."""
        return np.logaddexp(0, log_kappa - np.log(self.pivot))

    def log_kappa(self, level: Array | float) -> Array:
        """Invert `level`."""
        return np.asarray(np.log(self.pivot * np.expm1(np.maximum(level, LEAST_LEVEL))))

    def variance(self, theta: Array) -> Array:
        """Return each unit's variance of the noise, for one theta."""
        layout = self.outcome.layout
        return np.exp(theta[layout.log_sigma2] + theta[layout.log_kappa]) * self.relative
