"""The gradient of theta's log posterior, estimated from Gibbs chains on the missing responses."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...model._joint import JointDensity
from ...model._links import from_lambda, lambda_slope, to_lambda
from ...samplers._gibbs import GibbsChains, Reference, Sweep
from .._fit import Run
from .._sweep_moments import SweepMoments
from ._control import GapControl

# For one-sided differences of a log-determinant, whose rounding error is far smaller still.
STEP = 1e-6
# Enough for the control variate to cancel what is left of the lag.
SETTLING_SWEEPS = 2


class GibbsScore:
    """The gradient of theta's log posterior, with one Gibbs chain behind each point.

    By Fisher's identity it is the mean of the complete-data gradient. Given omega, linear terms
    take the conditional mean. Quadratic terms take one draw, corrected by the same draw at the
    reference matrix, whose expectation is a derivative of that matrix's log-determinant.
    """

    def __init__(self, density: JointDensity, chains: GibbsChains, run: Run) -> None:
        self._density, self._model, self.chains, self._run = density, density.model, chains, run
        self._control = GapControl(self._model, chains)
        self.restart()

    def restart(self) -> None:
        """Forget what the rounds so far showed of the missing responses."""
        self.moments = SweepMoments(self.chains, self._run.level)
        self._control.restart()

    def settle(self, thetas: Array) -> None:
        """Bring the chains from afar to `thetas`."""
        for _ in range(SETTLING_SWEEPS):
            for _ in self.chains.sweep_at(thetas, self._run.rng):
                pass

    def __call__(self, thetas: Array) -> Array:
        """Advance the chains, and return the gradient at each theta."""
        run, n_sweeps = self._run, self._run.tuning.n_sweeps or 1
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
                run.tick()
                for sweep in self.chains.sweep(thetas, reference, factor, run.rng, add_gradient):
                    self.moments.add(sweep, thetas)
        return total / n_sweeps + self._density.of_theta_alone(thetas)[1]

    def _gradient(self, thetas: Array, sweep: Sweep, reference: Reference, traces: Array) -> Array:
        outcome, layout, gaps = self._model.outcome, self._model.layout, self._model.free_gaps
        sigma, (by_lambda, by_coupling) = layout.sigma(thetas), traces
        strength, strength_gradient = self.chains.sites.strength(thetas)
        _, gradient, slopes = outcome.evaluate(thetas, sweep.mean)

        def lambda_term(noise: Array, lam: Array) -> Array:
            lagged = gaps.lag(noise)
            return np.vecdot(noise, lagged[:, gaps.rows]) - lam * np.vecdot(lagged, lagged)

        t = thetas[:, layout.t]
        control = lambda_term(sweep.reference_noise, to_lambda(reference.t)) + by_lambda / 2
        gradient[:, layout.t] += lambda_slope(t) * (
            lambda_term(sweep.noise, to_lambda(t)) - control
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


def _neighbours(reference: Reference) -> tuple[list[Reference], Array]:
    """Return the reference moved a step in lambda and in the coupling, and the two steps."""
    lam = to_lambda(reference.t)
    t = from_lambda(lam - np.copysign(STEP * np.sqrt(1 - lam**2), lam))
    moved = [replace(reference, t=t), replace(reference, coupling=reference.coupling + STEP)]
    return moved, np.array([to_lambda(t) - lam, STEP])
