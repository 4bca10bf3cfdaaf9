"""Gibbs sampling of all missing responses under MNAR, through Pólya-Gamma variables.

Given omega, the missing responses are Gaussian with precision Q / sigma², where
Q = M_uu + sigma² psi_y² diag(omega). Many chains, each with its own theta, advance together. Their
Q differ little, so one factor of a reference Q preconditions them all.
"""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..linalg._precision import Precision, precision_terms
from ..linalg._rows import batches, conjugate_gradients
from ..linalg._threads import map_batches
from ..model._outcome import Outcome
from ..model._parameters import to_lambda
from ..model._selection import Selection
from ._polya_gamma import polya_gamma, polya_gamma_mean

# Error allowed in a solve, summed over all units, in conditional standard deviations.
SOLVE_TOLERANCE = 0.1
# After this many steps, factorising a chain's own Q is cheaper than going on.
MAX_SOLVE_STEPS = 25


@dataclass(frozen=True)
class Reference:
    """The Q that is factorised: ``M_uu(lambda(t)) + coupling * diag(omega)``.

    `information_share` is the logistic model's curvature as a share of omega's.
    """

    t: float
    coupling: float
    omega: Array
    information_share: float

    def factorise(self, outcome: Outcome) -> None:
        """Put this matrix in the outcome's factor."""
        outcome.precision.update(to_lambda(self.t), self.coupling * self.omega)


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


class AugmentedChains:
    """Parallel Markov chains on the missing responses, all started at `start`."""

    def __init__(self, outcome: Outcome, selection: Selection, start: Array, count: int) -> None:
        self._outcome, self._selection = outcome, selection
        self._rows = slice(outcome.n_missing)
        self.states = np.tile(start, (count, 1))
        self._means = self.states.copy()
        self._spare: Precision | None = None
        self._spare_lock = threading.Lock()

    @property
    def centre(self) -> Array:
        """The missing responses' mean over the chains' last step."""
        return self._means.mean(axis=0)

    def reference(self, thetas: Array) -> Reference:
        """Return a Q that is typical of the chains' next step."""
        k, centre = self._outcome.k, thetas.mean(axis=0)
        coupling = np.mean(np.exp(thetas[:, k + 1]) * self._selection.slope(thetas)[:, 0] ** 2)
        logit = self._selection.logit(centre, self.centre, self._rows)
        omega = polya_gamma_mean(logit)
        share = (1 - np.tanh(logit / 2) ** 2).sum() / 4 / omega.sum()
        return Reference(float(centre[k]), float(coupling), omega, float(share))

    def sweep_at(self, thetas: Array, rng: np.random.Generator) -> Iterator[Sweep]:
        """Factorise a reference, and advance every chain once."""
        reference = self.reference(thetas)
        reference.factorise(self._outcome)
        return self.sweep(thetas, reference, rng, lambda sweep: None)

    def sweep(
        self,
        thetas: Array,
        reference: Reference,
        rng: np.random.Generator,
        use: Callable[[Sweep], None],
    ) -> Iterator[Sweep]:
        """Advance every chain once, in batches, passing each to `use` in the thread that made it.

        The reference must be factorised.
        """

        def work(chains: slice, own_rng: np.random.Generator) -> Sweep:
            sweep = self._advance(chains, thetas[chains], reference, own_rng)
            use(sweep)
            return sweep

        return map_batches(work, batches(len(thetas), self._outcome.n, most=16), rng)

    def _advance(
        self, chains: slice, thetas: Array, reference: Reference, rng: np.random.Generator
    ) -> Sweep:
        outcome, selection, k = self._outcome, self._selection, self._outcome.k
        lam, sigma = to_lambda(thetas[:, k : k + 1]), np.exp(thetas[:, k + 1 : k + 2] / 2)
        slope = selection.slope(thetas) * sigma
        omega = polya_gamma(selection.logit(thetas, self.states[chains], self._rows), rng)
        extra = slope**2 * omega

        # Both systems are in units of sigma: one for the mean residual, one for the noise.
        residual = outcome.residual(thetas, 0.0)
        trend = -residual[:, self._rows]
        linear = outcome.pull(lam, residual[:, outcome.n_missing :] / sigma)
        linear += slope * (
            selection.sign[self._rows] / 2 - omega * selection.logit(thetas, trend, self._rows)
        )
        errors, own = rng.standard_normal(residual.shape), rng.standard_normal(omega.shape)
        shock = outcome.gather(lam, errors) + np.sqrt(extra) * own
        own *= np.sqrt(reference.coupling * reference.omega)
        own += outcome.gather(to_lambda(reference.t), errors)
        reference_noise = outcome.precision.solve(own)

        mean = self._solve(lam, extra, linear, (self._means[chains] - trend) / sigma)
        noise = self._solve(lam, extra, shock, reference_noise)
        mean *= sigma
        mean += trend
        self._means[chains], self.states[chains] = mean, mean + sigma * noise
        variance = conditional_variance(noise, shock, outcome.precision.diagonal(lam) + extra)
        variance *= sigma**2
        return Sweep(chains, mean, noise, reference_noise, omega, variance)

    def _solve(self, lam: Array, extra: Array, rhs: Array, start: Array) -> Array:
        outcome = self._outcome

        def multiply(values: Array) -> Array:
            product = outcome.gather(lam, outcome.spread(lam, values))
            product += extra * values
            return product

        solution, unsolved = conjugate_gradients(
            multiply,
            outcome.precision.solve,
            rhs,
            start,
            tolerance=min(SOLVE_TOLERANCE, 2e-3 * np.sqrt(outcome.n_missing)),
            max_steps=MAX_SOLVE_STEPS,
        )
        for row in np.flatnonzero(unsolved):
            with self._spare_lock:
                self._spare = self._spare or Precision(
                    *precision_terms(outcome.w, outcome.n_missing)
                )
                self._spare.update(lam[row, 0], extra[row])
                solution[row] = self._spare.solve(rhs[row])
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
