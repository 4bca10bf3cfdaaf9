"""The gradient of theta's log posterior, estimated from Gibbs chains on the missing responses."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._types import Array
from ...model._gaps import Gaps
from ...model._joint import JointDensity
from ...model._links import from_lambda, lambda_slope, to_lambda
from ...samplers._gibbs import GibbsChains, Reference, Sweep
from ...samplers._noisy_gibbs import NoisySweep
from .._fit import Run
from .._sweep_moments import AnyChains, SweepMoments
from ._control import GapControl
from ._score import SETTLING_SWEEPS

# For one-sided differences of a log-determinant, whose rounding error is far smaller still.
STEP = 1e-6


class ChainScore:
    """A `Score`. If it is to `track` them, it gathers the missing responses' moments as it goes."""

    lags = False

    def __init__(self, density: JointDensity, chains: AnyChains, run: Run, track: bool) -> None:
        self._density, self._model, self.chains, self._run = density, density.model, chains, run
        self._track, self.moments = track, SweepMoments(chains, run)

    @property
    def reflections(self) -> int:
        return self.chains.reflections

    def restart(self) -> None:
        self.moments = SweepMoments(self.chains, self._run)

    def settle(self, thetas: Array) -> None:
        for _ in range(SETTLING_SWEEPS):
            for _ in self.chains.sweep_at(thetas, self._run.rng):
                pass

    def __call__(self, thetas: Array) -> Array:
        n_sweeps = self._run.tuning.n_sweeps or 1
        total = self._sum_over_sweeps(thetas, n_sweeps)
        return total / n_sweeps + self._density.of_theta_alone(thetas)[1]

    def _sum_over_sweeps(self, thetas: Array, n_sweeps: int) -> Array:
        """Return the sum of the gradients, without log|A| and the prior."""
        raise NotImplementedError

    def _count(self, batches: Iterable[Sweep | NoisySweep], thetas: Array) -> None:
        self._run.tick()
        for sweep in batches:
            if self._track:
                self.moments.add(sweep, thetas)


class GibbsScore(ChainScore):
    """By Fisher's identity the gradient is the mean of the complete-data one.

    Given omega, linear terms take the conditional mean. Quadratic terms take one draw, corrected by
    the same draw at the reference matrix, whose expectation is a derivative of its log-determinant.
    """

    chains: GibbsChains

    def __init__(
        self, density: JointDensity, chains: GibbsChains, run: Run, track: bool = True
    ) -> None:
        super().__init__(density, chains, run, track)
        self._control = GapControl(self._model, chains)

    def restart(self) -> None:
        super().restart()
        self._control.restart()

    def _sum_over_sweeps(self, thetas: Array, n_sweeps: int) -> Array:
        run = self._run
        precision, reference = self._model.free_gaps.precision, self.chains.reference(thetas)
        self._control.prepare(thetas, run.rng)
        neighbours, steps = _neighbours(reference)
        moved = np.array([precision.log_determinant(*each.terms) for each in neighbours])
        total = np.zeros(thetas.shape)
        with precision.factorised(*reference.terms) as factor:
            traces = (moved - factor.log_determinant) / steps

            def add_gradient(sweep: Sweep) -> None:
                own = thetas[sweep.chains]
                total[sweep.chains] += self._gradient(own, sweep, reference, traces)

            for _ in range(n_sweeps):
                self._count(
                    self.chains.sweep(thetas, reference, factor, run.rng, add_gradient), thetas
                )
        return total

    def _gradient(self, thetas: Array, sweep: Sweep, reference: Reference, traces: Array) -> Array:
        outcome, layout, gaps = self._model.outcome, self._model.layout, self._model.free_gaps
        sigma, (by_lambda, by_coupling) = layout.sigma(thetas), traces
        strength, strength_gradient = self.chains.sites.strength(thetas)
        _, gradient, slopes = outcome.evaluate(thetas, sweep.mean)

        t = thetas[:, layout.t]
        control = lambda_term(gaps, sweep.reference_noise, to_lambda(reference.t)) + by_lambda / 2
        gradient[:, layout.t] += lambda_slope(t) * (
            lambda_term(gaps, sweep.noise, to_lambda(t)) - control
        )
        control = sweep.reference_noise**2 @ reference.omega[gaps.rows] - by_coupling
        weighted = np.vecdot(sweep.noise * sweep.omega, sweep.noise) - control
        gradient[:, layout.log_sigma2] += (gaps.size - (sigma**2 * strength)[:, 0] * weighted) / 2

        # The terms take an antithetic pair, which cancels their linear part.
        for term in self._model.terms:
            gradient += term.evaluate(thetas, outcome.y_observed, outcome.observed_rows)[1]
            for side in (1, -1):
                _, in_theta, in_y = term.evaluate(thetas, sweep.state(side), outcome.gaps.rows)
                gradient += in_theta / 2
                slopes += in_y / 2
        gradient += (
            reference.information_share / 2 * strength_gradient * sigma**2 * control[:, None]
        )
        return gradient + self._control(thetas, sweep, slopes)


def lambda_term(gaps: Gaps, noise: Array, lam: Array | float) -> Array:
    """Return what noise in the gaps, in units of sigma, adds to the gradient in lambda."""
    lagged = gaps.lag(noise)
    return np.vecdot(noise, lagged[:, gaps.rows]) - lam * np.vecdot(lagged, lagged)


def _neighbours(reference: Reference) -> tuple[list[Reference], Array]:
    """Return the reference moved a step in lambda and in the coupling, and the two steps."""
    lam = to_lambda(reference.t)
    t = from_lambda(lam - np.copysign(STEP * np.sqrt(1 - lam**2), lam))
    moved = [replace(reference, t=t), replace(reference, coupling=reference.coupling + STEP)]
    return moved, np.array([to_lambda(t) - lam, STEP])
