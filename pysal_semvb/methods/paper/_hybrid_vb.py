"""The source paper's hybrid VB (Algorithm 2), with each of its samplers (Algorithms 3 to 5).

Wijayawardhana, Gunawan and Suesse, "Variational Bayes Inference for Spatial Error Models with
Missing Data". A quick pilot fit whitens theta, and afterwards shows whether the chain kept up.
"""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...closed_form._direct import Direct
from ...closed_form._exact import ExactPosterior
from ...closed_form._imputation import impute_directly
from ...engine._fit import fit_default, impute_under
from ...model._joint import JointDensity
from ...model._model import Model
from ...record._comparison import distance, report_distance
from ...record._fit import Fit, Run, draw_responses
from ...record._posterior import Gaussian
from ._adadelta import Optimum, optimise
from ._blocks import Partition
from ._pilot import pilot_under_mar, pilot_under_mnar
from ._samplers import BlockGibbs, BlockMetropolis, Sampler
from ._tuning import (
    MOST_SWEEPS,
    PAPER_SWEEPS,
    TRIAL_ACCEPTANCE,
    choose_partition,
    hard_case,
    sweeps_needed,
)

STUCK_ACCEPTANCE = 0.05
# A chain known to stick runs just long enough to show what it gives.
STUCK_ITERATIONS = 2000
# A fit this far from the pilot's optimum of the same ELBO shows that the chain lagged.
LAG_SHIFT, LAG_WIDTH = 0.2, 0.17


def _optimise(
    density: JointDensity, sampler: Sampler, pilot: Gaussian, run: Run, tol: float = 0.05
) -> tuple[Gaussian, Optimum]:
    def log_density(scores: Array) -> tuple[float, Array]:
        theta = pilot.place(scores)
        value, gradient, _ = density.evaluate(theta, sampler.draw(theta, run.rng))
        return float(value), gradient @ pilot.root

    size = len(pilot.mean)
    optimum = optimise(log_density, size, size, run, default_tol=tol, burn_in=0.125)
    return pilot.compose(optimum.family.mean, optimum.covariance), optimum


def fit_hybrid_mar(model: Model, run: Run, *, blocks: bool) -> Fit:
    """Fit with direct draws, or by block Gibbs."""
    exact, outcome = ExactPosterior(model, run), model.outcome
    pilot = pilot_under_mar(model, exact)
    density = JointDensity(model, run.interpolation_tolerance(model))
    sampler: Sampler = Direct(outcome)
    settings = {}
    if blocks and outcome.n_missing:
        partition = Partition.regular(outcome, run.tuning.block_size or 500)
        sampler = BlockGibbs(outcome, partition, sampler.draw(pilot.mean, run.rng), 1)
        n_sweeps = run.tuning.n_sweeps or max(5, sweeps_needed(sampler, density, pilot, run))
        sampler.n_sweeps = min(round(n_sweeps), run.tuning.n_sweeps or MOST_SWEEPS)
        settings = _settings(sampler)
    posterior, optimum = _optimise(density, sampler, pilot, run)
    fit = Fit(posterior, impute_directly(model, posterior, run), pilot.place(optimum.means))
    fit.acceptance, fit.diagnostics = 1.0, settings
    fit.judge(optimum.converged, optimum.error)
    if settings and fit.converged and _lagged(*distance(model, posterior, pilot), optimum.error):
        fit.fail("the Gibbs chain lags behind the parameters. Raise block_size or n_sweeps.")
    return exact.annotate(fit)


def fit_hybrid_mnar(model: Model, run: Run, *, blocks: bool, random_scan: bool = False) -> Fit:
    """Fit by Metropolis-Hastings in one block, in all blocks, or in a few random ones."""
    outcome, (absence,), tuning = model.outcome, model.absences, run.tuning
    default = fit_default(model, run.untuned())
    pilot = pilot_under_mnar(model, default.posterior, run)
    trial = hard_case(model, pilot)
    (state,) = draw_responses(default.imputation.completer, model, 1, run.rng)[1]
    if blocks and tuning.block_size is None:
        partition = choose_partition(model, trial.mean, state, run)
    else:
        partition = Partition.regular(outcome, tuning.block_size or outcome.n_missing)
    n_blocks = (tuning.n_blocks or 3) if random_scan else None
    sampler = BlockMetropolis(outcome, absence, partition, state, 1, n_blocks)
    density = JointDensity(model, run.interpolation_tolerance(model))
    needed = tuning.n_sweeps or np.ceil(sweeps_needed(sampler, density, trial, run))
    refused = (sampler.accepted < TRIAL_ACCEPTANCE * sampler.proposed).any()
    # A random scan's sweeps are cheap, since each visits only a few blocks.
    affordable = MOST_SWEEPS * (3 if random_scan else 1)
    will_stick = tuning.n_sweeps is None and bool(needed > affordable or refused)
    if will_stick and tuning.max_iter is None:
        run = replace(run, tuning=replace(tuning, max_iter=STUCK_ITERATIONS))
    sampler.n_sweeps = PAPER_SWEEPS if will_stick else int(needed)
    sampler.accepted[:] = sampler.proposed[:] = 0

    posterior, optimum = _optimise(density, sampler, pilot, run, 0.07 if random_scan else 0.05)
    imputation = impute_under(model, posterior, run)
    fit = Fit(posterior, imputation, pilot.place(optimum.means), diagnostics=_settings(sampler))
    fit.acceptance = float(sampler.accepted.sum() / sampler.proposed.sum())
    fit.judge(optimum.converged or will_stick, optimum.error)
    shift, width = distance(model, posterior, pilot)
    stuck = (sampler.accepted < STUCK_ACCEPTANCE * sampler.proposed).any()
    if stuck or will_stick or _lagged(shift, width, optimum.error):
        fit.fail(
            f"the chain of missing values sticks ({fit.acceptance:.0%} of proposals accepted, "
            f"{sampler.n_sweeps} sweeps). Estimates are up to {shift:.2f} standard deviations from "
            f"the best Gaussian's, and an interval has {width:.2f} times its width there. "
            'Use smaller blocks, more sweeps, or method="hvb".'
        )
    report_distance(model, fit, default.posterior, "default", warn=fit.converged)
    fit.inherit(default)
    return fit


def _lagged(shift: float, width: float, error: float) -> bool:
    """Tell lag from the fit's own Monte Carlo error, which excuses only a little more shift."""
    return shift > np.clip(4 * error, LAG_SHIFT, 1.4 * LAG_SHIFT) or abs(width - 1) > LAG_WIDTH


def _settings(sampler: BlockGibbs | BlockMetropolis) -> dict[str, float]:
    sizes = sampler.partition.sizes
    return {"blocks": len(sizes), "largest_block": int(sizes.max()), "sweeps": sampler.n_sweeps}
