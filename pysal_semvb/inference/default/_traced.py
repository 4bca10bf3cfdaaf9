"""Fits whose posterior is traced along one parameter: psi_y, the nugget or lambda."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...model._links import T_LIMIT
from .._fit import Fit
from .._logistic import at_random_start
from .._posterior import Gaussian, Posterior
from .._ridge import Ridge
from .._sweep_moments import GibbsCompleter
from .._warp import Warp, Warped
from ._natural_gradient import Ascent
from ._sampling import Sampling
from ._scan import STRIDE, Axis, Ending, Scan
from ._score import SETTLING_SWEEPS, Score

# A scan averages the errors of many nodes, so each needs fewer points. Its result has no error of
# shape along its axis, so it can afford more Monte Carlo error.
NODE_EFFORT, SCAN_TOLERANCE = 0.5, 1.5
# Weighing two peaks across a noisy valley can take a hundred nodes.
MOST_SCAN_ROUNDS = 1200
# Sweeps that take a chain from a draw under MAR to any theta.
FIRST_BURN_IN = 8
# The fall in log density that ends a scan. The nugget's tails are exponential in its logarithm, and
# matter little, so it stops sooner. So does lambda's, whose other peaks have a check of their own.
PSI_Y_DROP, NUGGET_DROP, LAMBDA_DROP = 9.0, 6.5, 6.5
# Under a flat prior the density may never fall. Here selection is a threshold in all but name.
FARTHEST_PSI_Y = 100.0
# Beyond these, the noise or the process is nothing beside the other.
LOG_KAPPA_RANGE = (-14.0, 12.0)
# The first stride in log kappa is about its sd, within these limits.
NUGGET_STRIDES = (0.3, 1.0)


def lost(name: str) -> str:
    """Return why a scan along this parameter failed, and what to do."""
    advice = (
        "Give it a prior, with Priors(log_nugget=(mean, sd))."
        if name == "the nugget"
        else "Use fewer covariates in x_miss, give psi a tighter prior, or fix psi_y."
    )
    return f"the posterior of {name} could not be traced to its ends. {advice}"


@dataclass(frozen=True)
class WarpedScore:
    """A gradient in a warp's coordinates."""

    score: Score
    warp: Warp
    lags: bool = True

    def __call__(self, points: Array) -> Array:
        return self.warp.pull_back(points, self.score(self.warp(points)))

    def restart(self) -> None:
        self.score.restart()

    def settle(self, points: Array) -> None:
        self.score.settle(self.warp(points))

    @property
    def reflections(self) -> int:
        return self.score.reflections


def trace_psi_y(sampling: Sampling, attempt: Ascent, peaks: Array) -> Fit | None:
    """Scan along psi_y, past `peaks`. Return None if that fails with nothing to show."""
    model = sampling.model
    assert model.selection is not None and model.layout.psi_y is not None
    limits = (-FARTHEST_PSI_Y, FARTHEST_PSI_Y)
    axis = Axis("psi_y", model.layout.psi_y, 0.0, model.selection.unit, limits, PSI_Y_DROP, peaks)
    warp = (
        None
        if model.noise is None
        else Warp(model.layout, sampling.plain.posterior, sampling.run.rng)
    )
    start = at_random_start(model, sampling.outcome if warp is None else warp.start)
    return _trace(sampling, attempt, axis, start, warp)


def trace_nugget(sampling: Sampling, attempt: Ascent, sd: float) -> Fit | None:
    """Scan along log kappa, whose sd is about `sd`, from where the attempt ended."""
    place, best = sampling.model.layout.log_kappa, attempt.best
    assert place is not None
    unit, origin = float(np.clip(sd, *NUGGET_STRIDES)) / STRIDE, float(best.mean[place])
    axis = Axis("the nugget", place, origin, unit, LOG_KAPPA_RANGE, NUGGET_DROP, np.empty(0))
    return _trace(sampling, attempt, axis, best.given(place, origin), None)


def trace_lambda(sampling: Sampling, attempt: Ascent, reflections: int) -> Fit | None:
    """Scan along t, from a Gaussian that converged. Return None unless the scan does too.

    `reflections` is the number that the attempt's chains came to need.
    """
    model, best, place = sampling.model, attempt.best, sampling.model.layout.t
    unit, origin = float(np.linalg.norm(best.root[place])) / STRIDE, float(best.mean[place])
    limits = (-T_LIMIT, T_LIMIT)
    axis = Axis(model.kind.parameter, place, origin, unit, limits, LAMBDA_DROP, np.empty(0))
    fit = _trace(sampling, attempt, axis, best.given(place, origin), None, reflections)
    return fit if fit is not None and fit.converged else None


def _trace(
    sampling: Sampling,
    attempt: Ascent,
    axis: Axis,
    start: Gaussian,
    warp: Warp | None,
    reflections: int = 0,
) -> Fit | None:
    model, run, scores = sampling.model, sampling.run, sampling.scores(len(start.mean), NODE_EFFORT)
    score: Score = sampling.gradient(scores, track=False, reflections=reflections)
    to_theta: Callable[[Array], Array] = np.asarray
    if warp is not None:
        score, to_theta = WarpedScore(score, warp), warp
    if reflections:
        # Such chains are slow, and their shared start would bias the slope at the first node.
        for _ in range(FIRST_BURN_IN // SETTLING_SWEEPS):
            score.settle(np.insert(start.place(scores), axis.place, axis.origin, axis=1))
    rounds = (run.tuning.max_iter or MOST_SCAN_ROUNDS) - len(attempt.visited)
    scan = Scan(axis, score, scores, tol=SCAN_TOLERANCE * sampling.tol, max_iter=rounds)
    ending, curve = scan.run(start), scan.curve
    if len(curve.nodes) < 2:
        return None
    ridge: Ridge = curve.ridge(axis.place)
    posterior: Posterior = ridge if warp is None else Warped(ridge, warp)
    reflections = round(float(curve.node_masses @ [node.reflections for node in curve.nodes]))
    completer = GibbsCompleter(posterior, sampling.fill, FIRST_BURN_IN, reflections)
    thetas = to_theta(ridge.spread_over(sampling.scores(len(start.mean))))
    path = np.vstack([attempt.path, to_theta(np.array(scan.path))])
    fit = Fit(posterior, completer.impute(model, posterior, thetas, run), path)
    fit.judge(ending is not Ending.OUT_OF_ROUNDS, curve.error, " or tol")
    if ending is Ending.LOST:
        fit.fail(lost(axis.name))
    fit.diagnostics |= {"nodes": len(curve.nodes), "non_normality": curve.curvedness}
    fit.notes.append(
        f"One Gaussian may not hold this posterior, so it was traced along {axis.name}, with a "
        "Gaussian for the other parameters at each value."
    )
    return fit
