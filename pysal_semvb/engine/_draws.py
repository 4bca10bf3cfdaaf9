"""Joint draws at one node: from EP's Gaussian, and then exact steps."""

import numpy as np

from .._types import Array
from ..likelihoods._steps import Neighbours, TermInOdds, Walk
from ..record._fit import Draws
from ._gaussian import Approximation, LatentGaussian
from ._latent import LatentModel

# Rounds of exact steps after a draw from EP's Gaussian.
ROUNDS = 3


def deviations(
    approximation: Approximation,
    gaussian: LatentGaussian,
    responses: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array, Array]:
    """Return `count` rows of the coefficients, the shared values, the signals and y.

    Each is less its mean.
    """
    scores, passed = rng.standard_normal((count, responses.shape[1] - 1)), gaussian.factors.passed
    z = gaussian.factor.correlate(rng.standard_normal((len(gaussian.z), count)))
    y = np.ascontiguousarray((approximation.response_design(gaussian.factors) @ z).T)
    if (noise := approximation.noise[: len(passed)]).any():
        y += np.sqrt(passed * noise) * rng.standard_normal(y.shape)
    if (update := gaussian.update) is not None:
        sums = update.sums
        errors = np.sqrt(sums.noise) * rng.standard_normal((count, len(sums.noise)))
        z, y = update.impose(z, y, y @ sums.loadings.T + errors)
    z += gaussian.z[:, :-1] @ scores.T
    moves = gaussian.coefficients[:, :-1] @ scores.T
    shared, signal = z[: approximation.model.field.n_shared], approximation.signal_of(z, moves)
    return moves[:-1].T, shared.T, signal.T, y + scores @ responses[:, :-1].T


def corrected(
    latent: LatentModel,
    neighbours: Neighbours,
    information: Array,
    thetas: Array,
    z: Array,
    y: Array,
    rng: np.random.Generator,
    with_data: bool,
) -> Draws:
    """Return the draws after exact steps. `z` has the shared values and then the signals."""
    model, layout, own = latent.model, latent.layout, [latent.at(theta) for theta in thetas]
    entries, models = [layout.read(theta) for theta in thetas], [each.model for each in own]
    weights = np.array([np.concatenate(model.field.weights(each)) for each in entries])
    pulls = np.array(
        [weight @ each.blocks.borders[..., -1] for weight, each in zip(weights, own, strict=True)]
    )
    for weight, slopes in zip(weights.T, latent.blocks.borders[..., :-1], strict=True):
        pulls += weight[:, None] * thetas[:, layout.beta] @ slopes.T
    noise = model.noise.variances(layout.read(thetas), model.n_unknown)
    walk, moves = Walk(neighbours.state(weights, pulls, noise, z, y), information, rng), []
    if (term := latent.odds) is not None:
        of_term = term.neighbours.state(weights, pulls, noise, walk.state.z, walk.state.y)
        walk.in_odds = TermInOdds.of(of_term, term.seen)
        walk.origins = np.array([each.origin for each in models])
    for place, likelihood in enumerate(model.likelihoods):
        draws = [(each.likelihoods[place], at) for each, at in zip(models, entries, strict=True)]
        moves += likelihood.prepare_steps(walk, draws)
    # Where EP is exact, one pass mends the distance from the node to each draw's own theta.
    passes = (
        [False] if model.is_gaussian else ([True] * model.family.reflections + [False]) * ROUNDS
    )
    for reflects in passes:
        for move in moves:
            move()
        model.family.step(walk, reflects)
    smoothed = y = walk.state.y
    if model.n_unknown < model.n:
        origins = np.array([each.origin[: model.n_latent] for each in models])
        smoothed = origins + walk.state.z[:, model.field.n_shared :]
    # The data have a generator of their own, so that leaving them out changes nothing else.
    (walk.rng,), scales = rng.spawn(1), [each.scale for each in models]
    data = model.family.data(walk, scales) if with_data else y[:, :0]
    return Draws(thetas, y, data, smoothed, walk.state.z)
