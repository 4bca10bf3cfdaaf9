"""The default where the missing responses must be sampled: hybrid VB with Gibbs chains."""

import numpy as np

from ..._types import Array
from ..._warnings import ApproximationWarning
from ...model._model import Model
from .._fit import Fit, Run, or_use_hmc
from .._logistic import at_random_start, with_selection_start
from .._posterior import Gaussian
from .._sweep_moments import GibbsCompleter
from ._gibbs_score import GibbsScore
from ._natural_gradient import Ascent, ascend
from ._sampling import Sampling
from ._scan import Ending, Scan
from ._screen import rival_peaks

# Beyond this, a Gaussian misstates the posterior's intervals noticeably.
CURVEDNESS_THAT_MATTERS = 0.9
# psi_y's relative width: up to which a Gaussian has the ends of every interval within a quarter of
# an sd, and from which it is not worth finishing.
WIDEST_GAUSSIAN, HOPELESS_WIDTH = 0.08, 0.15
# Beyond this psi_y a Gaussian creeps, where a scan strides.
STEEPEST = 8.0
# A scan averages the errors of many nodes, so each needs fewer points. Its result has no error of
# shape in psi_y, so it can afford more Monte Carlo error.
NODE_EFFORT, SCAN_TOLERANCE = 0.5, 1.5
# Weighing two peaks across a noisy valley can take a hundred nodes.
MOST_SCAN_ROUNDS = 1200
# Sweeps that take a chain from a draw under MAR to any psi_y.
FIRST_BURN_IN = 8


def fit_sampled(model: Model, run: Run, *, one_gaussian: bool = False) -> Fit:
    """Fit a Gaussian to theta's marginal posterior or, where that will not do, a ridge."""
    sampling = Sampling(model, run)
    may_scan = model.layout.psi_y is not None and not one_gaussian
    scores = sampling.scores(model.layout.size)
    score = sampling.gradient(scores)
    ascent = ascend(
        score,
        with_selection_start(model, sampling.outcome, sampling.fill),
        scores,
        tol=sampling.tol,
        max_iter=sampling.max_iter,
        on_restart=score.restart,
        hopeless=lambda q: may_scan and _is_loose(model, q, HOPELESS_WIDTH),
    )
    fit, wants_scan = None, False
    if may_scan:
        own = float(ascent.best.mean[model.layout.psi_y])
        peaks = rival_peaks(model, score.chains.states[0], own)
        wants_scan = bool(len(peaks)) or _is_loose(model, ascent.best, WIDEST_GAUSSIAN)
        if wants_scan:
            fit = _fit_ridge(sampling, ascent, np.r_[peaks, own / 2])
    if fit is None:
        fit = _finish_gaussian(sampling, ascent, score, scores)
        if wants_scan and fit.converged:
            fit.fail(_lost(model))
    sampling.plain.check_peaks(fit)
    if fit.diagnostics.get("non_normality", 0) > CURVEDNESS_THAT_MATTERS:
        fit.warnings.append(
            ApproximationWarning(
                "The posterior is far from Gaussian, so this fit's intervals may be too narrow. "
                f"Use fewer covariates or tighter priors{or_use_hmc(model)}."
            )
        )
    return fit


def _is_loose(model: Model, q: Gaussian, widest: float) -> bool:
    """Tell whether psi_y's sd is large beside the scale on which the model changes with it."""
    assert model.selection is not None
    size, sd = abs(q.mean[model.layout.psi_y]), np.linalg.norm(q.root[model.layout.psi_y])
    # The gaps' distribution changes on the first scale, and the log-odds' spread on the second.
    rate = max(1 / np.hypot(1, size), size / (model.selection.unit**2 + size**2))
    return bool(sd * rate > widest or size > STEEPEST)


def _fit_ridge(sampling: Sampling, attempt: Ascent, peaks: Array) -> Fit | None:
    """Scan along psi_y. Return None if that fails before it has anything to show."""
    model, run, place = sampling.model, sampling.run, sampling.model.layout.psi_y
    assert place is not None
    scores = sampling.scores(model.layout.size - 1, NODE_EFFORT)
    tol, rounds = (
        SCAN_TOLERANCE * sampling.tol,
        (run.tuning.max_iter or MOST_SCAN_ROUNDS) - len(attempt.visited),
    )
    scan = Scan(model, sampling.gradient(scores), scores, tol=tol, max_iter=rounds)
    ending = scan.run(at_random_start(model, sampling.outcome), peaks)
    curve = scan.curve
    if len(curve.nodes) < 2:
        return None
    ridge = curve.ridge(place)
    reflections = round(float(curve.node_masses @ [node.reflections for node in curve.nodes]))
    completer = GibbsCompleter(ridge, sampling.fill, FIRST_BURN_IN, reflections)
    thetas = ridge.spread_over(sampling.scores(scores.shape[1]))
    path = np.vstack([attempt.path, scan.path])
    fit = Fit(ridge, completer.impute(model, ridge, thetas, run), path)
    fit.judge(ending is not Ending.OUT_OF_ROUNDS, curve.error, ", or fix psi_y")
    if ending is Ending.LOST:
        fit.fail(_lost(model))
    fit.diagnostics |= {"nodes": len(curve.nodes), "non_normality": curve.curvedness}
    fit.notes.append(
        "One Gaussian may not hold this posterior, so it was traced along psi_y, with a Gaussian "
        "for the other parameters at each value."
    )
    return fit


def _lost(model: Model) -> str:
    name = model.layout.names[-1]
    return (
        f"the posterior of {name} could not be traced to its ends. Use fewer covariates in x_miss, "
        "give psi a tighter prior, or fix psi_y."
    )


def _finish_gaussian(sampling: Sampling, ascent: Ascent, score: GibbsScore, scores: Array) -> Fit:
    model, best = sampling.model, ascent.best
    fit = Fit(best, score.moments.complete(best, best.place(scores), sampling.run), ascent.path)
    fit.judge(ascent.converged, ascent.error, or_use_hmc(model))
    if np.isfinite(ascent.curvedness):
        fit.diagnostics["non_normality"] = ascent.curvedness
    return fit
