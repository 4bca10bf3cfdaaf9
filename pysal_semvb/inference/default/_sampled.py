"""The default where the missing responses must be sampled: hybrid VB with Gibbs chains."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._types import Array
from ..._warnings import ApproximationWarning, IdentificationWarning
from ...model._model import Model
from .._checks import check_constant, flare
from .._fit import Fit, Run, or_use_hmc
from .._logistic import with_selection_start
from .._posterior import Gaussian
from ._gibbs_score import ChainScore
from ._natural_gradient import Ascent, ascend
from ._sampling import Sampling
from ._screen import rival_peaks
from ._traced import lost, trace_lambda, trace_nugget, trace_psi_y

# Beyond this, a Gaussian misstates the posterior's intervals noticeably.
# With a nugget it does so sooner, in the constant, whose tails are heavy when lambda is near one:
# from this value on, its interval can be a quarter too narrow.
CURVEDNESS_THAT_MATTERS, WITH_A_NUGGET = 0.9, 0.5
# psi_y's relative width: up to which a Gaussian has the ends of every interval within a quarter of
# an sd, and from which it is not worth finishing.
WIDEST_GAUSSIAN, HOPELESS_WIDTH = 0.08, 0.15
# Beyond this psi_y a Gaussian creeps, where a scan strides.
STEEPEST = 8.0
# The sd of log kappa: up to which a Gaussian will do, and from which it is not tried.
WIDEST_NUGGET, HOPELESS_NUGGET = 0.15, 0.3
# At a `flare` of r, a Gaussian has about exp(-log(r)² / 2) of the constant's sd: here 93%.
WIDEST_FLARE = 1.45
# An attempt with the nugget held fixed only starts a scan, and shows how well psi_y is identified.
PILOT_TOLERANCE = 0.15
# Beyond this many units, a scan between two sharp peaks takes many minutes, and loses its way.
LARGE_MAP = 50_000


def fit_sampled(model: Model, run: Run, *, one_gaussian: bool = False, pilot: bool = False) -> Fit:
    """Fit a Gaussian to theta's marginal posterior or, where that will not do, a ridge.

    A `pilot` only has to find the posterior's peaks, so it is never traced along lambda.
    """
    sampling, place = Sampling(model, run), model.layout.log_kappa
    may_scan = model.layout.psi_y is not None and not one_gaussian
    start = with_selection_start(model, sampling.outcome, sampling.fill)
    held = place if _nugget_sd(model, start) > HOPELESS_NUGGET else None
    scores = sampling.scores(model.layout.size - (held is not None))
    score = sampling.gradient(scores)

    def hopeless(q: Gaussian) -> bool:
        loose = may_scan and _is_loose(model, q, HOPELESS_WIDTH)
        return loose or _nugget_sd(model, q) > 2 * HOPELESS_NUGGET

    ascent = _attempt(sampling, score, scores, start, held, hopeless)
    fit, axis, doubts = None, None, []
    if may_scan:
        own = float(ascent.best.mean[model.layout.psi_y])
        peaks = rival_peaks(model, score.chains.states[0], ascent.best.mean)
        loose = _is_loose(model, ascent.best, WIDEST_GAUSSIAN)
        if model.outcome.n > LARGE_MAP and ascent.converged and not loose:
            doubts = _unweighed(model, own, peaks)
        elif loose or len(peaks):
            fit, axis = trace_psi_y(sampling, ascent, np.r_[peaks, own / 2]), "psi_y"
    sd = _nugget_sd(model, ascent.best if held is None else start)
    if axis is None and sd > WIDEST_NUGGET:
        fit, axis = trace_nugget(sampling, ascent, sd), "the nugget"
    along_lambda = axis is None and not (one_gaussian or pilot) and _flares(model, ascent)
    if along_lambda:
        fit = trace_lambda(sampling, ascent, score.reflections)
        along_lambda = fit is not None
    if fit is None:
        fit = _finish_gaussian(sampling, ascent, score, scores)
        if axis is not None and fit.converged:
            fit.fail(lost(axis))
    fit.warnings += doubts
    sampling.plain.check_peaks(fit)
    if model.noise is None and not along_lambda:
        check_constant(model, fit)
    limit = CURVEDNESS_THAT_MATTERS if model.noise is None else WITH_A_NUGGET
    if fit.diagnostics.get("non_normality", 0) > limit:
        fit.warnings.append(
            ApproximationWarning(
                "The posterior is far from Gaussian, so this fit's intervals may be too narrow. "
                f"Use fewer covariates or tighter priors{or_use_hmc(model)}."
            )
        )
    return fit


def _unweighed(model: Model, own: float, peaks: Array) -> list[IdentificationWarning]:
    """Name the peaks of psi_y that a scan would have to cross thousands of sd to weigh."""
    places = ", ".join(f"{peak / model.scale:.2g}" for peak in peaks)
    message = (
        f"This fit shows the peak of psi_y at {own / model.scale:.2g}, but there may be another "
        f"near {places}, and on a map this large they are not weighed against each other. Gaps in "
        "large holes do that, since the selection model takes each unit to go missing by itself. "
        f"If the holes do not depend on the response, use {model.kind.estimator()}. Otherwise fix "
        "psi_y at each peak in turn."
    )
    return [IdentificationWarning(message)] if len(peaks) else []


def _is_loose(model: Model, q: Gaussian, widest: float) -> bool:
    """Tell whether psi_y's sd is large beside the scale on which the model changes with it."""
    assert model.selection is not None
    size, sd = abs(q.mean[model.layout.psi_y]), np.linalg.norm(q.root[model.layout.psi_y])
    # The gaps' distribution changes on the first scale, and the log-odds' spread on the second.
    rate = max(1 / np.hypot(1, size), size / (model.selection.unit**2 + size**2))
    return bool(sd * rate > widest or size > STEEPEST)


def _flares(model: Model, ascent: Ascent) -> bool:
    """Tell whether the constant calls for a scan along lambda, and one can be afforded."""
    can_scan = ascent.converged and model.noise is None and model.outcome.n <= LARGE_MAP
    return can_scan and flare(model, ascent.best) > WIDEST_FLARE


def _nugget_sd(model: Model, q: Gaussian) -> float:
    place = model.layout.log_kappa
    return 0.0 if place is None else float(np.linalg.norm(q.root[place]))


def _attempt(
    sampling: Sampling,
    score: ChainScore,
    scores: Array,
    start: Gaussian,
    held: int | None,
    hopeless: Callable[[Gaussian], bool],
) -> Ascent:
    """Maximise the ELBO of one Gaussian, with entry `held`, if any, kept at its start."""
    climb = partial(ascend, scores=scores, max_iter=sampling.max_iter, on_restart=score.restart)
    if held is None:
        return climb(score, start, tol=sampling.tol, hopeless=hopeless)
    value = float(start.mean[held])
    ascent = climb(
        lambda points: np.delete(score(np.insert(points, held, value, axis=1)), held, axis=1),
        start.given(held, value),
        tol=max(sampling.tol, PILOT_TOLERANCE),
        hopeless=lambda q: hopeless(q.with_constant(held, value)),
    )
    best, *visited = (q.with_constant(held, value) for q in (ascent.best, *ascent.visited))
    return replace(ascent, best=best, visited=visited)


def _finish_gaussian(sampling: Sampling, ascent: Ascent, score: ChainScore, scores: Array) -> Fit:
    model, best = sampling.model, ascent.best
    fit = Fit(best, score.moments.complete(best, best.place(scores)), ascent.path)
    fit.judge(ascent.converged, ascent.error, or_use_hmc(model))
    if np.isfinite(ascent.curvedness):
        fit.diagnostics["non_normality"] = ascent.curvedness
    return fit
