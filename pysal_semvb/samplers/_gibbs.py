"""Gibbs sampling of the missing responses, where terms on single units make them non-Gaussian.

Given the sites' omega, the missing responses are Gaussian with precision Q / sigma², where
Q = M_uu + sigma² strength diag(omega). Many chains, each with its own theta, advance together.
Their Q differ little, so one factor of a reference Q preconditions them all.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..linalg._precision import Factor
from ..linalg._rows import batches, conjugate_gradients
from ..linalg._threads import map_batches
from ..model._links import to_lambda
from ..model._model import Model
from ._sites import sites_of

# Error allowed in a solve, in conditional standard deviations: summed over all units, and in each.
SOLVE_TOLERANCE, UNIT_SOLVE_TOLERANCE = 0.1, 2e-3
# After this many steps, factorising a chain's own Q is cheaper than going on.
MAX_SOLVE_STEPS = 25


@dataclass(frozen=True)
class Reference:
    """The Q that is factorised: ``M_uu(lambda(t)) + coupling * diag(omega)``.

    `information_share` is the terms' own curvature as a share of the sites'.
    """

    t: float
    coupling: float
    omega: Array
    information_share: float

    @property
    def terms(self) -> tuple[float, Array]:
        """Lambda and the extra diagonal."""
        return to_lambda(self.t), self.coupling * self.omega


@dataclass(frozen=True)
class Sweep:
    """One step of some chains, whose new state is ``mean + sigma * noise``.

    `noise` has covariance inverse(Q), and `reference_noise`, made from the same random numbers,
    has the reference's. `variance` estimates each response's variance given omega, without bias.
    """

    chains: slice
    mean: Array
    noise: Array
    reference_noise: Array
    omega: Array
    variance: Array


class GibbsChains:
    """Parallel Markov chains on the missing responses, all started at `start`."""

    def __init__(self, model: Model, start: Array, count: int) -> None:
        self._outcome, self._layout, self.sites = model.outcome, model.layout, sites_of(model)
        self.states = np.tile(start, (count, 1))
        self._means = self.states.copy()
        # One chain at a time falls back on a factor of its own, to bound the memory.
        self._fallback_lock = threading.Lock()

    @property
    def centre(self) -> Array:
        """The missing responses' mean over the chains' last step."""
        return self._means.mean(axis=0)

    def reference(self, thetas: Array) -> Reference:
        """Return a Q that is typical of the chains' next step."""
        centre = thetas.mean(axis=0)
        coupling = np.mean(self._layout.sigma(thetas) ** 2 * self.sites.strength(thetas)[0])
        omega, share = self.sites.typical(centre, self.centre)
        return Reference(float(centre[self._layout.t]), float(coupling), omega, share)

    def sweep_at(self, thetas: Array, rng: np.random.Generator) -> Iterator[Sweep]:
        """Factorise a reference, and advance every chain once."""
        reference = self.reference(thetas)
        with self._outcome.gaps.precision.factorised(*reference.terms) as factor:
            yield from self.sweep(thetas, reference, factor, rng, lambda sweep: None)

    def sweep(
        self,
        thetas: Array,
        reference: Reference,
        factor: Factor,
        rng: np.random.Generator,
        use: Callable[[Sweep], None],
    ) -> Iterator[Sweep]:
        """Advance every chain once, passing each batch to `use` in the thread that made it."""

        def work(chains: slice, own_rng: np.random.Generator) -> Sweep:
            sweep = self._advance(chains, thetas[chains], reference, factor, own_rng)
            use(sweep)
            return sweep

        return map_batches(work, batches(len(thetas), self._outcome.n, most=16), rng)

    def _advance(
        self,
        chains: slice,
        thetas: Array,
        reference: Reference,
        factor: Factor,
        rng: np.random.Generator,
    ) -> Sweep:
        gaps, lam, sigma = self._outcome.gaps, self._layout.lam(thetas), self._layout.sigma(thetas)
        omega, linear = self.sites.draw(thetas, self.states[chains], rng)
        extra = sigma**2 * self.sites.strength(thetas)[0] * omega

        # Both systems are in units of sigma: one for the mean, one for the noise.
        linear *= sigma
        linear += self._outcome.pull(thetas) / sigma
        errors = rng.standard_normal((len(thetas), self._outcome.n))
        own = rng.standard_normal(omega.shape)
        shock = gaps.gather(lam, errors) + np.sqrt(extra) * own
        reference_lam, reference_extra = reference.terms
        own *= np.sqrt(reference_extra)
        own += gaps.gather(reference_lam, errors)
        reference_noise = factor.solve(own)

        mean = self._solve(lam, extra, factor, linear, self._means[chains] / sigma)
        noise = self._solve(lam, extra, factor, shock, reference_noise)
        mean *= sigma
        self._means[chains], self.states[chains] = mean, mean + sigma * noise
        variance = conditional_variance(noise, shock, gaps.precision.diagonal(lam) + extra)
        variance *= sigma**2
        return Sweep(chains, mean, noise, reference_noise, omega, variance)

    def _solve(self, lam: Array, extra: Array, factor: Factor, rhs: Array, start: Array) -> Array:
        gaps = self._outcome.gaps

        def multiply(values: Array) -> Array:
            product = gaps.gather(lam, gaps.spread(lam, values))
            product += extra * values
            return product

        solution, unsolved = conjugate_gradients(
            multiply,
            factor.solve,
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
