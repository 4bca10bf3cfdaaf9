"""Joint Gaussian draws for many chains, whose precisions Q = M_uu + diag(extra) differ a little."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..linalg._precision import Factor
from ..linalg._rows import conjugate_gradients
from ..model._gaps import Gaps

# Error allowed in a solve, in conditional standard deviations: summed over all units, and in each.
SOLVE_TOLERANCE, UNIT_SOLVE_TOLERANCE = 0.1, 2e-3
# After this many steps, factorising a chain's own Q is cheaper than going on.
MAX_SOLVE_STEPS = 25


class Typical(NamedTuple):
    """A reference Q and its factor. `rescale` says that the chains' diagonals differ widely."""

    lam: float
    extra: Array
    factor: Factor
    rescale: bool


class Drawn(NamedTuple):
    """Each chain's mean, its noise in units of sigma, and an unbiased estimate of its variance.

    `reference_noise` is made from the same random numbers, with the reference's covariance.
    """

    mean: Array
    noise: Array
    reference_noise: Array
    variance: Array


class JointDraw:
    """Draws from N(inverse(Q) linear, sigma² inverse(Q)), with one factor for all the chains."""

    def __init__(self, gaps: Gaps) -> None:
        self._gaps = gaps
        # One chain at a time falls back on a factor of its own, to bound the memory.
        self._fallback_lock = threading.Lock()

    def __call__(
        self,
        given: tuple[Array, Array, Array],
        linear: Array,
        guess: Array,
        typical: Typical,
        rng: np.random.Generator,
        finer: Array | float = 1.0,
    ) -> Drawn:
        """Draw for each row. `given` holds the chains' lambda, sigma and extra diagonal.

        The mean is solved for with a tolerance that is `finer` times smaller.
        """
        gaps, (lam, sigma, extra), factor = self._gaps, given, typical.factor
        if not gaps.size:
            return Drawn(guess, guess, guess, guess)
        errors = rng.standard_normal((len(lam), gaps.w.shape[0]))
        own = rng.standard_normal(extra.shape)
        shock = gaps.gather(lam, errors) + np.sqrt(extra) * own
        own *= np.sqrt(typical.extra)
        own += gaps.gather(typical.lam, errors)
        start = reference_noise = factor.solve(own)
        diagonal, precondition = gaps.precision.diagonal(lam) + extra, factor.solve
        if typical.rescale:
            ratio = np.sqrt((gaps.precision.diagonal(typical.lam) + typical.extra) / diagonal)
            start = reference_noise * ratio

            def precondition(rows: Array) -> Array:
                return factor.solve(rows * ratio) * ratio

        # Both systems are in units of sigma, in which the tolerance is set.
        unit = sigma / finer
        mean = self._solve(lam, extra, precondition, linear / unit, guess / unit)
        mean *= unit
        noise = self._solve(lam, extra, precondition, shock, start)
        variance = conditional_variance(noise, shock, diagonal)
        variance *= sigma**2
        return Drawn(mean, noise, reference_noise, variance)

    def _solve(
        self,
        lam: Array,
        extra: Array,
        precondition: Callable[[Array], Array],
        rhs: Array,
        start: Array,
    ) -> Array:
        gaps = self._gaps

        def multiply(values: Array) -> Array:
            product = gaps.multiply(lam, values)
            product += extra * values
            return product

        solution, unsolved = conjugate_gradients(
            multiply,
            precondition,
            rhs,
            start,
            tolerance=min(SOLVE_TOLERANCE, UNIT_SOLVE_TOLERANCE * np.sqrt(gaps.size)),
            max_steps=MAX_SOLVE_STEPS,
        )
        for row in np.flatnonzero(unsolved):
            with self._fallback_lock, gaps.precision.factorised(lam[row, 0], extra[row]) as own:
                solution[row] = own.solve(rhs[row])
        return solution


def conditional_variance(noise: Array, shock: Array, diagonal: Array) -> Array:
    """Estimate the diagonal of inverse(Q) from ``noise = inverse(Q) shock``.

    Each unit's variance given all others is known, so only the rest is left to chance (Sidén,
    Lindgren, Bolin and Villani 2018).
    """
    known = 1 / diagonal
    rest = shock * known
    rest -= noise
    rest *= rest
    rest += known
    return rest
