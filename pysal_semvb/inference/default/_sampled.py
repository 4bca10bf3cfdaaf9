"""The default where the missing responses must be sampled: hybrid VB with Gibbs chains."""

import numpy as np

from ..._warnings import ApproximationWarning
from ...model._joint import JointDensity
from ...model._model import Model
from ...samplers._direct import Direct
from ...samplers._gibbs import GibbsChains
from .._exact import ExactPosterior
from .._fit import Fit, Run, or_use_hmc
from .._logistic import with_selection_start
from .._posterior import balanced_scores
from ._gibbs_score import GibbsScore
from ._natural_gradient import ascend

# Beyond this, a Gaussian misstates the posterior's intervals noticeably.
CURVEDNESS_THAT_MATTERS = 0.9
# A start can do with a far cruder likelihood than a result, and so with fewer factorisations.
START_COARSENESS = 1e3


def fit_sampled(model: Model, run: Run) -> Fit:
    """Maximise the ELBO of theta's marginal posterior, from a fit without the terms."""
    plain = ExactPosterior(model, run, START_COARSENESS)
    start = plain.gaussian()
    fill = Direct(model.outcome).draw(start.mean, run.rng)
    start = with_selection_start(model, start, fill)
    density = JointDensity(model, run.interpolation_tolerance(model))
    for t in plain.likelihood.table.nodes:
        density.log_determinant.exact(t)
    # Small problems are far from Gaussian and cheap, so they get more points.
    scores = balanced_scores(int(np.clip(1e5 / model.outcome.n, 32, 200)), len(start.mean), run.rng)
    score = GibbsScore(density, GibbsChains(model, fill, len(scores)), run)
    ascent = ascend(
        score,
        start,
        scores,
        tol=run.tuning.tol or 0.025,
        max_iter=run.tuning.max_iter or 400,
        on_restart=score.restart,
    )
    best = ascent.best
    imputation = score.moments.complete(best, best.place(scores), run)
    fit = Fit(best, imputation, ascent.path)
    fit.judge(ascent.converged, ascent.error, or_use_hmc(model))
    plain.check_peaks(fit)
    if np.isfinite(ascent.curvedness):
        fit.diagnostics["non_normality"] = ascent.curvedness
    if ascent.curvedness > CURVEDNESS_THAT_MATTERS:
        fit.warnings.append(
            ApproximationWarning(
                "The posterior is far from Gaussian, so this fit's intervals may be too narrow. "
                + _remedy(model)
            )
        )
    return fit


def _remedy(model: Model) -> str:
    simpler = (
        "Use fewer covariates or tighter priors" if model.layout.psi_y is None else "Fix psi_y"
    )
    return f"{simpler}{or_use_hmc(model)}."
