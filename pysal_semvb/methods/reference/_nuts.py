"""The No-U-Turn sampler on the sparse joint density, through nutpie."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._optional import require
from ..._types import Array
from ...closed_form._exact import START_COARSENESS, ExactPosterior
from ...engine._fit import fit_default, impute_under
from ...linalg._threads import single_threaded_blas, thread_count
from ...model._joint import JointDensity
from ...model._model import Model
from ...record._fit import Fit, Run
from ...record._posterior import Chains
from ._targets import RidgeTarget, Target, target_for

N_CHAINS, FIRST_DRAWS, WARM_UP = 2, 500, 200
# A run that max_iter keeps shorter than the warm-up is a trial, and its warm-up shrinks to match.
LEAST_WARM_UP = 30
# Longer trajectories cost more and were not found to mix better.
MAX_DEPTH = 5
MAX_R_HAT, MAX_DIVERGENT_SHARE = 1.01, 0.005
# From this many units on, a process for each chain repays its start-up.
PARALLEL_UNITS = 2000
# Advice on the number of draws leaves this much room, and trusts R-hat up to this factor.
SPARE, MOST_GROWTH = 2, 20


@dataclass
class Stretch:
    """Consecutive draws of one chain: theta, sums of the missing responses, and the last point."""

    thetas: list[Array]
    shift: Array
    squares: Array
    last: Array
    divergences: int = 0
    acceptance: float = np.nan


def sample_stretch(
    model: Model, target: Target | RidgeTarget, start: Array, draws: int, warm_up: int, seed: int
) -> Stretch:
    """Warm up from `start`, then draw. Missing responses are summed, never stored."""
    nutpie = require("nutpie", "hmc", 'method="hmc"')
    from nutpie.compiled_pyfunc import from_pyfunc

    density = JointDensity(model, target.tolerance)
    stretch = Stretch([], np.zeros_like(target.centre), np.zeros_like(target.centre), start)

    def record(point: Array) -> dict[str, Array]:
        theta, y, _ = target.split(point)
        stretch.thetas.append(theta)
        if len(stretch.thetas) > warm_up:
            stretch.shift += y - target.centre
            stretch.squares += (y - target.centre) ** 2
        stretch.last = point.copy()
        return {"theta": theta}

    compiled = from_pyfunc(
        len(start),
        lambda: lambda point: target.evaluate(density, point),
        lambda *_: record,
        [np.dtype(float)],
        [(target.size,)],
        ["theta"],
        make_initial_point_fn=lambda _: start,
    )
    options: dict[str, Any] = {"chains": 1, "progress_bar": False, "maxdepth": MAX_DEPTH}
    with single_threaded_blas():
        # A blocking call would swallow Ctrl-C and return a partial chain.
        sampler = nutpie.sample(
            compiled, draws=draws, tune=warm_up, seed=seed, blocking=False, **options
        )
        try:
            stats = sampler.wait().sample_stats
        except KeyboardInterrupt:
            sampler.cancel()
            raise
    stretch.thetas = stretch.thetas[warm_up:]
    stretch.divergences = int(stats["diverging"].sum())
    stretch.acceptance = float(stats["mean_tree_accept"].mean())
    return stretch


def fit_nuts(model: Model, run: Run) -> Fit:
    """Sample until every parameter's effective sample size reaches 1 / tol²."""
    require("nutpie", "hmc", 'method="hmc"')
    from joblib import Parallel, delayed

    target = target_for(model, fit_default(model, run.untuned()), run)

    wanted, most = (run.tuning.tol or 0.03) ** -2, run.tuning.max_iter or 20_000
    workers = min(N_CHAINS, thread_count()) if model.n >= PARALLEL_UNITS else 1
    starts = list(target.starts(N_CHAINS, run.rng))
    rounds: list[list[Stretch]] = []
    warm_up = int(np.clip(most, LEAST_WARM_UP, WARM_UP))
    done, more = 0, min(max(FIRST_DRAWS, int(wanted)), most)
    while more > 0:
        run.tick()
        seeds = run.rng.integers(1, 2**62, N_CHAINS).tolist()
        rounds.append(
            Parallel(workers, max_nbytes=None)(
                delayed(sample_stretch)(model, target, start, more, warm_up, seed)
                for start, seed in zip(starts, seeds, strict=True)
            )
        )
        starts, done = [stretch.last for stretch in rounds[-1]], done + more
        chains = Chains(np.hstack([[stretch.thetas for stretch in row] for row in rounds]))
        ess, r_hat = _mixing(model, chains)
        if (ess >= wanted and r_hat <= MAX_R_HAT) or _are_apart(model, chains):
            break
        more = min(int(done * np.clip(1.1 * wanted / ess - 1, 0.25, 4)), most - done)

    stretches = [stretch for row in rounds for stretch in row]
    shift = np.sum([stretch.shift for stretch in stretches], axis=0) / (N_CHAINS * done)
    variance = sum(stretch.squares for stretch in stretches) / (N_CHAINS * done) - shift**2
    # The chains keep no missing responses, so skewed intervals and draws follow from their theta.
    imputation = impute_under(model, chains, run)
    imputed = replace(imputation.imputed, mean=target.centre + shift, variance=variance)
    running = chains.draws.mean(axis=0).cumsum(axis=0) / np.arange(1, done + 1)[:, None]
    divergences = sum(stretch.divergences for stretch in stretches)
    fit = Fit(chains, replace(imputation, imputed=imputed), running)
    fit.acceptance = float(np.mean([stretch.acceptance for stretch in stretches]))
    fit.diagnostics = {"r_hat": r_hat, "ess": round(ess), "divergences": divergences}
    if not (ess >= wanted and r_hat <= MAX_R_HAT):
        fit.fail(
            f"after {done} draws a chain, the smallest effective sample is {ess:.0f} of "
            f"{wanted:.0f} wanted, and R-hat is {r_hat:.3f}. "
            + _advice(model, chains, wanted / ess, r_hat)
        )
    if divergences > MAX_DIVERGENT_SHARE * N_CHAINS * done:
        fit.fail(
            f"{divergences} trajectories diverged, so part of the posterior was missed. "
            f"Give the poorly determined parameters tighter priors{_or_fix(model)}."
        )
    ExactPosterior(model, run, START_COARSENESS).check_peaks(fit)
    return fit


def _are_apart(model: Model, chains: Chains) -> bool:
    """Tell whether no two chains' values of psi_y have met, as when a deep valley parts them."""
    values = chains.draws[..., model.layout.loose]
    apart = values.min(axis=1).max(axis=0) > values.max(axis=1).min(axis=0)
    return chains.draws.shape[1] >= FIRST_DRAWS and bool(apart.any())


def _or_fix(model: Model) -> str:
    return "".join(f", or fix {each.key}" for each in model.odds.estimated)


def _advice(model: Model, chains: Chains, shortfall: float, r_hat: float) -> str:
    """Return what would let a run that has not converged do so."""
    if _are_apart(model, chains):
        return (
            "The chains sit on different peaks of psi_y, and more draws will not join them. The "
            "default method weighs the peaks. To check it, fix psi_y at each peak in turn."
        )
    # R-hat's excess over one falls in proportion to the draws.
    growth = max(shortfall, min((r_hat - 1) / (MAX_R_HAT - 1), MOST_GROWTH))
    draws = float(f"{max(FIRST_DRAWS, SPARE * growth * chains.draws.shape[1]):.1g}")
    return f"Raise max_iter to about {draws:.0f}{_or_fix(model)}."


def _mixing(model: Model, chains: Chains) -> tuple[float, float]:
    """Return the smallest bulk effective sample size, and the largest rank-normalised R-hat."""
    arviz = require("arviz", "hmc", 'method="hmc"')
    if chains.draws.shape[1] < 8:
        return 1.0, np.inf
    values = model.parameters.unlinked(chains.draws)
    series = np.moveaxis(values[..., model.parameters.linear.matrix.any(axis=1)], -1, 0)
    return (
        min(float(arviz.ess(one)) for one in series),
        max(float(arviz.rhat(one)) for one in series),
    )
