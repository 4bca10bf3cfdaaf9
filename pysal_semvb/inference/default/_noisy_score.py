"""The gradient of theta's log posterior with a nugget, from Gibbs chains on z and the gaps."""

import numpy as np

from ..._types import Array
from ...model._joint import JointDensity
from ...model._links import lambda_slope
from ...samplers._joint_draw import Typical
from ...samplers._noisy_gibbs import NoisyChains, NoisySweep
from .._fit import Run
from ._gibbs_score import STEP, ChainScore, lambda_term


class NoisyScore(ChainScore):
    """As `GibbsScore`: linear terms take z's mean, and traces one draw with a control variate."""

    lags = True
    chains: NoisyChains

    def __init__(self, density: JointDensity, chains: NoisyChains, run: Run, track: bool) -> None:
        assert density.model.noise is not None
        self._noise = density.model.noise
        super().__init__(density, chains, run, track)

    def _sum_over_sweeps(self, thetas: Array, n_sweeps: int) -> Array:
        chains, precision = self.chains, self._noise.units.precision
        lam, weights, shares = chains.reference(thetas)
        step = -np.copysign(STEP * np.sqrt(1 - lam**2), lam)
        moves = [
            (lam + step, weights),
            (lam, weights * (1 + STEP)),
            (lam, weights * (1 + STEP * shares)),
        ]
        moved = np.array([precision.log_determinant(*move) for move in moves])
        total = np.zeros(thetas.shape)
        with precision.factorised(lam, weights) as factor:
            traces = (moved - factor.log_determinant) / [step, STEP, STEP]
            typical = Typical(lam, weights, factor, True)

            def add_gradient(sweep: NoisySweep) -> None:
                own = thetas[sweep.chains]
                total[sweep.chains] += self._gradient(own, sweep, typical, shares, traces)

            for _ in range(n_sweeps):
                self._count(chains.sweep(thetas, typical, self._run.rng, add_gradient), thetas)
        return total

    def _gradient(
        self, thetas: Array, sweep: NoisySweep, typical: Typical, shares: Array, traces: Array
    ) -> Array:
        outcome, layout, units, z = (
            self._model.outcome,
            self._model.layout,
            self._noise.units,
            sweep.z,
        )
        _, gradient, slopes = outcome.evaluate_whole(thetas, z.mean.copy())
        control = lambda_term(units, z.reference_noise, typical.lam) + traces[0] / 2
        gradient[:, layout.t] += lambda_slope(thetas[:, layout.t]) * (
            lambda_term(units, z.noise, layout.lam(thetas)[:, 0]) - control
        )
        leverage, reference = sweep.weights * z.noise**2, typical.extra * z.reference_noise**2
        whole = leverage.sum(axis=1) - reference.sum(axis=1) + traces[1]
        part = np.vecdot(leverage - 1, sweep.shares) - reference @ shares + traces[2]
        # The noise's mean is its variance times the process's slope.
        variance = (layout.kappa(thetas) * layout.sigma(thetas) ** 2)[:, 0]
        in_nugget = (variance * (slopes**2 @ self._noise.relative) + part) / 2
        gradient[:, layout.log_kappa] += in_nugget
        gradient[:, layout.log_sigma2] += in_nugget + (outcome.n - whole) / 2
        for term in self._model.terms:
            gradient += term.evaluate(thetas, outcome.y_observed, outcome.observed_rows)[1]
            for side in sweep.sides:
                gradient += term.evaluate(thetas, side, outcome.gaps.rows)[1] / 2
        return gradient
