"""Joint draws at one node: from EP's Gaussian, and then exact steps."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..likelihoods._steps import Terms, UnitSteps
from ..likelihoods.counts._steps import draw_counts, exchange, exchange_with_responses, start_sums
from ..model._model import Model
from ._gaussian import Approximation, LatentGaussian
from ._latent import LatentModel

# Exact sweeps after a draw from EP's Gaussian, and the reflections in each.
SWEEPS, REFLECTIONS = 3, 2


class Draws(NamedTuple):
    """A row for each draw: of theta, every unit's z, the gaps' y, and y or its count."""

    thetas: Array
    z: Array
    y: Array
    recorded: Array


def deviations(
    approximation: Approximation,
    gaussian: LatentGaussian,
    responses: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Return `count` rows of the coefficients, z and y, each less its mean."""
    scores, passed = rng.standard_normal((count, responses.shape[1] - 1)), gaussian.factors.passed
    own = gaussian.factor.correlate(rng.standard_normal((len(gaussian.z), count)))
    own = np.sqrt(gaussian.variance) * np.ascontiguousarray(own.T)
    y = passed * own[:, : len(passed)]
    y += np.sqrt(passed * approximation.noise[: len(passed)]) * rng.standard_normal(y.shape)
    if (update := gaussian.update) is not None:
        totals = update.totals
        errors = np.sqrt(totals.noise) * rng.standard_normal((count, len(totals.noise)))
        excess = (y @ totals.loadings.T + errors) @ update.whitening.T
        own, y = own - excess @ update.z.T, y - excess @ update.y.T
    y += scores @ responses[:, :-1].T
    return scores @ gaussian.coefficients[:-1, :-1].T, own + scores @ gaussian.z[:, :-1].T, y


def corrected(
    latent: LatentModel,
    steps: UnitSteps,
    gaussian: LatentGaussian,
    thetas: Array,
    z: Array,
    y: Array,
    rng: np.random.Generator,
) -> Draws:
    """Return the draws after exact steps, given the Gaussian's with a row for each theta."""
    layout, gaps, selection = latent.layout, slice(latent.n_gaps), latent.model.selection
    models, lams = [latent.model.at(theta) for theta in thetas], layout.lam(thetas)
    whole = np.array([model.outcome.complete(0.0) for model in models])
    whole[:, : latent.size] += z[:, : latent.size]
    periods, outcome, phis = latent.model.periods, latent.model.outcome, layout.phi(thetas)
    effects = z[:, latent.size + periods.unit] if periods and len(periods.variances) else 0.0
    errors = outcome.process.errors(thetas[:, layout.beta], lams, whole - effects)[0]
    errors = np.ascontiguousarray(outcome.gaps.in_time(phis, errors))
    recorded = y if latent.model.counts is None else np.empty(y.shape)
    schedule = (1, 0) if latent.model.gaps_integrate_out else (SWEEPS, REFLECTIONS)
    intercept = slope = none = np.zeros(latent.n_gaps)
    estimates = np.zeros((2, latent.n_gaps))
    for row, (theta, model) in enumerate(zip(thetas, models, strict=True)):
        box = model.box
        np.clip(y[row], box.lower, box.upper, out=y[row])
        if model.sampling_variance is not None:
            estimates[:, box.rows.stop :] = [1 / model.sampling_variance, model.recorded]
        if selection is not None:
            intercept = selection.sign[gaps] * selection.logit(theta, none, gaps)
            slope = selection.sign[gaps] * latent.psi_y(theta)
        terms = Terms(box.lower, box.upper, latent.noise(theta)[gaps], intercept, slope, estimates)
        state = lams[row, 0], layout.sigma(theta).item(), errors[row], whole[row, gaps], y[row]
        own = steps.at(phis[row, 0])
        if model.counts is None:
            own.run(*state, terms, schedule, rng)
        else:
            recorded[row] = _counts(model, own, state, terms, gaussian.factors.precision, rng)
    return Draws(thetas, whole, y, recorded)


def _counts(
    model: Model,
    steps: UnitSteps,
    state: tuple[float, float, Array, Array, Array],
    terms: Terms,
    information: Array,
    rng: np.random.Generator,
) -> Array:
    """Sweep over y, in turn with the counts that share a total, and then draw the other counts."""
    bands, (lam, sigma, errors, z, y) = model.counts, state
    assert bands is not None
    known = np.array([bands.offset, bands.size, bands.low, bands.high, information])
    rows, starts = bands.members
    offset, size, low, high = limits = known[:4, rows].copy()
    if len(rows):
        shared, tilts = start_sums(y[rows] + offset, size, low, high, starts, bands.sums, rng)
        # A large count leaves its y no room to miss the total, and single steps would be slow.
        variance, moves = sigma**2 + terms.noise, np.zeros(len(y))
        tightness = (shared * (1 - shared / size) * variance[rows]) ** 2
        moves[rows] = -tilts * tightness / (1 + tightness)
        y += moves
        z += (moves := moves * sigma**2 / variance)
        firsts, cells, values = steps.columns(lam)
        errors += np.bincount(cells, values * moves.repeat(np.diff(firsts)), len(errors))
    for _ in range(SWEEPS):
        if len(rows):
            exchange(shared, y[rows] + offset, size, low, high, starts, rng)
            moving = errors, z, y, terms.noise
            exchange_with_responses(
                steps.columns(lam), sigma, moving, shared, rows, limits, starts, rng
            )
            known[2:4, rows] = shared
        steps.run(*state, terms, (1, 0), rng, known)
    gaps = slice(len(model.missing_rows))
    known[2, gaps] = draw_counts(
        (y + bands.offset)[gaps], known[1, gaps], known[2, gaps], known[3, gaps], rng
    )
    return known[2]
