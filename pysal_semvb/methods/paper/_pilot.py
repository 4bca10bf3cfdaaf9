"""The Gaussian that maximises hybrid VB's ELBO, found from exact gradients.

It whitens the paper's algorithms, which maximise the same ELBO, and shows whether they got there.
"""

from collections.abc import Callable

import numpy as np

from ..._types import Array
from ...closed_form._exact import ExactPosterior
from ...engine._evidence import Evidence
from ...engine._latent import LatentModel
from ...model._model import Model
from ...record._fit import Run
from ...record._posterior import Gaussian, Posterior, balanced_scores

# Points that stand for the Gaussian, where gradients have a closed form and where each needs EP.
CLOSED_FORM_POINTS, EP_POINTS = 400, 48
# The ascent ends at a step this small, in sd, or after this many.
SMALL_STEP, MOST_STEPS = 0.02, 15
# Limits on one step: on the mean's move in sd, and on the factor by which a precision changes.
LONGEST_MOVE, MOST_CHANGE = 1.0, 2.0


def pilot_under_mar(model: Model, exact: ExactPosterior) -> Gaussian:
    """Return it where the likelihood has a closed form."""
    return best_gaussian(
        lambda thetas: exact.likelihood.evaluate(thetas)[1] + model.prior.evaluate(thetas)[1],
        exact.gaussian(),
        CLOSED_FORM_POINTS,
    )


def pilot_under_mnar(model: Model, default: Posterior, run: Run) -> Gaussian:
    """Return it by EP's gradients, starting from the default's posterior."""
    evidence = Evidence(LatentModel(model), run)
    sites: list[Array] = []

    def gradients(thetas: Array) -> Array:
        found = evidence.likelihoods(thetas, sites)
        sites[:] = [each.sites for each in found]
        return np.array([each.gradient for each in found]) + model.prior.evaluate(thetas)[1]

    return best_gaussian(
        gradients, Gaussian.of(*default.mixture(model.layout).moments()), EP_POINTS
    )


def best_gaussian(gradients: Callable[[Array], Array], start: Gaussian, count: int) -> Gaussian:
    """Take natural-gradient steps, given a log density's gradients at a stack of points."""
    q, scores = start, balanced_scores(count, len(start.mean), np.random.default_rng(0))
    for _ in range(MOST_STEPS):
        slopes = gradients(q.place(scores)) @ q.root
        curvature = scores.T @ slopes / -len(scores)
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        # Half a step in the precision: a whole one can cycle where the density is far from normal.
        sizes = np.clip((1 + sizes) / 2, 1 / MOST_CHANGE, MOST_CHANGE)
        covariance = axes / sizes @ axes.T
        move = covariance @ slopes.mean(axis=0)
        length = float(np.linalg.norm(move))
        q = q.compose(move * LONGEST_MOVE / max(length, LONGEST_MOVE), covariance)
        if max(length, np.abs(sizes - 1).max()) < SMALL_STEP:
            break
    return q
