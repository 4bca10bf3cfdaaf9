"""The values of the terms that rows share, on the scale of the model."""

import numpy as np

from .._types import Array
from ..linalg._normal_mixtures import mixture_quantiles
from ..model._model import Model
from ..record._fit import TermValues


def shared_moments(model: Model, theta: Array, root: Array, columns: Array, own: Array) -> Array:
    """Return their (2, shared) means and variances at one node, whose coefficients have this root.

    The working values are `columns`, with their `own` variances given the coefficients.
    """
    layout, sd = model.layout, np.full(len(own), model.scale.sd)
    for term, place in model.field.shared:
        sd[place] = sd[place] if term.is_in_signal else 1.0
    beta = model.parameters.unlinked(theta)[layout.beta]
    slopes = model.parameters.linear.matrix[layout.beta, layout.coefficients] @ root
    mean, loadings = sd * columns[:, -1], sd[:, None] * columns[:, :-1]
    for term, place in model.field.shared:
        centres, means = term.baseline(lambda x: model.process.spread(layout.lam(theta).item(), x))
        mean[place] += centres - beta[: len(means)] @ means
        loadings[place] -= means.T @ slopes[: len(means)]
    return np.array([mean, sd**2 * np.maximum(own, 0) + np.vecdot(loadings, loadings)])


def mixed_terms(
    model: Model, moments: Array, working: Array, weights: Array, levels: Array
) -> dict[str, TermValues]:
    """Mix the nodes' (m, 2, shared) `moments`, and their (m, shared) `working` means."""
    found = {}
    for term, place in model.field.shared:
        means, variances = moments[:, 0, place], moments[:, 1, place]
        mean, ends = weights @ means, mixture_quantiles(weights, means, np.sqrt(variances), levels)
        sd = np.sqrt(weights @ (variances + (means - mean) ** 2))
        found[term.name] = TermValues(mean, sd, ends, weights @ working[:, place])
    return found
