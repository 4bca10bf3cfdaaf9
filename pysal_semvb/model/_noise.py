"""The nugget: y = z + noise, where z follows the process and kappa = var(noise) / sigma²."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from ..linalg._precision import Factor
from ..linalg._rows import batches
from ._gaps import Gaps
from ._outcome import Outcome

# No eigenvalue of M is much above this, since W has radius one.
LARGEST_EIGENVALUE = 4.0
# A level of zero is computed at this one, where the noise is far below any rounding in the data.
LEAST_LEVEL = 1e-10


@dataclass(frozen=True)
class Noise:
    """Each unit's relative variance, with the missing units first.

    A gap that is not `recordable` has no value to impute, and its entry in `relative` is a dummy.
    """

    outcome: Outcome
    relative: Array
    recordable: Array

    @cached_property
    def units(self) -> Gaps:
        """All the units, since z is unknown at each."""
        return Gaps(self.outcome.w, self.outcome.n, self.outcome.gaps.max_gb)

    @cached_property
    def pivot(self) -> float:
        """The kappa below which the likelihood is a straight line in kappa, and not in its log."""
        return float(1 / (LARGEST_EIGENVALUE * self.relative[self.outcome.observed_rows].max()))

    def level(self, log_kappa: Array) -> Array:
        """Return log(1 + kappa / pivot), in which the likelihood is smooth down to kappa = 0."""
        return np.logaddexp(0, log_kappa - np.log(self.pivot))

    def log_kappa(self, level: Array | float) -> Array:
        """Invert `level`."""
        return np.asarray(np.log(self.pivot * np.expm1(np.maximum(level, LEAST_LEVEL))))

    def weights(self, log_kappa: Array | float) -> Array:
        """Return D's diagonal: z given the observed responses has precision (M + D) / sigma²."""
        weights = np.exp(-log_kappa) / self.relative
        weights[self.outcome.gaps.rows] = 0
        return weights

    def regression(self, lam: float, factor: Factor) -> tuple[Array, Array]:
        """As `Outcome.regression`, with the factor of M + D.

        z's conditional mean is y, with its gaps at zero, plus ``(beta, -1) @ loadings``.
        """
        outcome = self.outcome
        filtered = outcome.process.filtered(lam, outcome.complete(0.0))
        gathered = np.empty(filtered.shape)
        for rows in batches(len(filtered), outcome.n):
            gathered[rows] = self.units.gather(lam, filtered[rows])
        return filtered, factor.solve(gathered)

    def conditional_mean(self, theta: Array, shock: Array | float = 0.0) -> Array:
        """Return z's mean given the observed responses, plus inverse(M + D) times `shock`."""
        outcome, layout = self.outcome, self.outcome.layout
        lam, weights = layout.lam(theta).item(), self.weights(theta[layout.log_kappa])
        pull = shock - self.units.gather(lam, outcome.errors(theta, 0.0)[0])
        with self.units.precision.factorised(lam, weights) as factor:
            return outcome.complete(0.0) + factor.solve(pull)
