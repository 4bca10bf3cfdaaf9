"""The default under MNAR: hybrid VB with Pólya-Gamma Gibbs draws of the missing responses."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ..._warnings import ApproximationWarning
from ...model._joint import JointDensity
from ...model._model import Model
from ...model._parameters import from_lambda, lambda_slope, to_lambda
from ...samplers._direct import Direct
from ...samplers._gibbs import AugmentedChains, Reference, Sweep
from .._exact import ExactPosterior
from .._fit import Fit, Run
from .._imputation import SweepMoments
from .._logistic import selection_start
from .._posterior import Gaussian, balanced_scores
from ._natural_gradient import ascend

# Beyond this, a Gaussian misstates the posterior's intervals noticeably.
CURVEDNESS_THAT_MATTERS = 0.9


class AugmentedScore:
    """The gradient of theta's log posterior, with one Gibbs chain behind each point.

    By Fisher's identity it is the mean of the complete-data gradient. Given omega, linear terms
    take the conditional mean. Quadratic terms take one draw, corrected by the same draw at the
    reference matrix, whose expectation is a derivative of that matrix's log-determinant.
    """

    def __init__(self, density: JointDensity, chains: AugmentedChains, run: Run) -> None:
        self._density, self.chains, self._run = density, chains, run
        self.restart()

    def restart(self) -> None:
        """Forget the moments of the missing responses gathered so far."""
        self.moments = SweepMoments(self.chains.centre)

    def __call__(self, thetas: Array) -> Array:
        """Advance the chains, and return the gradient at each theta."""
        run, n_sweeps = self._run, self._run.tuning.n_sweeps or 1
        reference = self.chains.reference(thetas)
        traces = self._reference_traces(reference)
        total = np.zeros(thetas.shape)
        # Widening the interpolant is not thread-safe, so it happens here.
        self._density.log_determinant(thetas[:, self._density.model.outcome.k])

        def add_gradient(sweep: Sweep) -> None:
            total[sweep.chains] += self._gradient(thetas[sweep.chains], sweep, reference, traces)

        for _ in range(n_sweeps):
            run.tick()
            for sweep in self.chains.sweep(thetas, reference, run.rng, add_gradient):
                self.moments.add(sweep)
        return total / n_sweeps

    def _reference_traces(self, reference: Reference) -> tuple[float, float]:
        """Return log|Q|'s derivatives in lambda and in the coupling, and leave Q factorised."""
        outcome, step = self._density.model.outcome, 1e-6
        t, coupling = reference.t, reference.coupling
        t_moved = from_lambda(to_lambda(t) - np.copysign(step * np.sqrt(1 - to_lambda(t) ** 2), t))
        values = []
        for matrix in (
            replace(reference, t=t_moved),
            replace(reference, coupling=coupling + step),
            reference,
        ):
            matrix.factorise(outcome)
            values.append(outcome.precision.log_determinant())
        by_lambda = (values[0] - values[2]) / (to_lambda(t_moved) - to_lambda(t))
        return by_lambda, (values[1] - values[2]) / step

    def _gradient(
        self, thetas: Array, sweep: Sweep, reference: Reference, traces: tuple[float, float]
    ) -> Array:
        outcome, selection = self._density.model.outcome, self._density.model.selection
        assert selection is not None
        k, rows = outcome.k, slice(outcome.n_missing)
        t, sigma, slope = thetas[:, k], np.exp(thetas[:, k + 1] / 2), selection.slope(thetas)[:, 0]
        gradient = self._density.without_missing_selection(thetas, sweep.mean)[1]

        def lambda_term(noise: Array, lam: Array) -> Array:
            lagged = outcome.lag_missing(noise)
            return np.vecdot(noise, lagged[:, rows]) - lam * np.vecdot(lagged, lagged)

        control = lambda_term(sweep.reference_noise, to_lambda(reference.t)) + traces[0] / 2
        gradient[:, k] += lambda_slope(t) * (lambda_term(sweep.noise, to_lambda(t)) - control)
        control = sweep.reference_noise**2 @ reference.omega - traces[1]
        weighted = np.vecdot(sweep.noise * sweep.omega, sweep.noise) - control
        gradient[:, k + 1] += (outcome.n_missing - (sigma * slope) ** 2 * weighted) / 2

        # The selection terms take an antithetic pair, which cancels their linear part.
        deviation = sweep.noise * sigma[:, None]
        for y in (sweep.mean + deviation, sweep.mean - deviation):
            gradient += selection.evaluate(thetas, y, rows)[1] / 2
        if selection.fixed is None:
            gradient[:, -1] += reference.information_share * slope * sigma**2 * control
        return gradient


def mar_start(model: Model, run: Run) -> tuple[Gaussian, Array, list[float]]:
    """Return a start from the MAR fit and a logistic regression, a fill, and the t already used."""
    exact = ExactPosterior(model, run, coarseness=1e3)
    outcome = exact.gaussian()
    fill = Direct(model.outcome).draw(outcome.mean, run.rng)
    return outcome.beside(selection_start(model, fill)), fill, list(exact.likelihood.table.nodes)


def fit_augmented_vb(model: Model, run: Run) -> Fit:
    """Maximise the ELBO of theta's marginal posterior under MNAR."""
    assert model.selection is not None
    start, fill, nodes = mar_start(model, run)
    density = JointDensity(model, run.interpolation_tolerance(model))
    for t in nodes:
        density.log_determinant.exact(t)
    # Small problems are far from Gaussian and cheap, so they get more points.
    scores = balanced_scores(int(np.clip(1e5 / model.outcome.n, 32, 200)), len(start.mean), run.rng)
    score = AugmentedScore(
        density, AugmentedChains(model.outcome, model.selection, fill, len(scores)), run
    )
    ascent = ascend(
        score,
        start,
        scores,
        tol=run.tuning.tol or 0.025,
        max_iter=run.tuning.max_iter or 400,
        on_restart=score.restart,
    )
    best = ascent.best
    imputation = score.moments.complete(model, best, score.chains, best.place(scores), run)
    fit = Fit(best, imputation, ascent.path)
    fit.judge(ascent.converged, ascent.error)
    if np.isfinite(ascent.curvedness):
        fit.diagnostics["non_normality"] = ascent.curvedness
    if ascent.curvedness > CURVEDNESS_THAT_MATTERS:
        fit.warnings.append(
            ApproximationWarning(
                "The posterior is far from Gaussian, so this fit's intervals may be too narrow. "
                'Use method="hmc", or fix psi_y.'
            )
        )
    return fit
