"""The values of the terms that rows share, on the scale of the model."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..linalg._normal_mixtures import mixture_quantiles
from ..model._model import Model
from ..record._fit import TermValues


class SharedValues(NamedTuple):
    """The working values at one node: their `means`, and their `variances`.

    A term that is reported net of the covariates also needs its `loadings` on the coefficients'
    directions, and its variances are then given the coefficients.
    """

    means: Array
    variances: Array
    loadings: dict[str, Array]

    @classmethod
    def of(cls, model: Model, columns: Array, own: Array) -> "SharedValues":
        """Reduce their `columns`, with their `own` variances given the coefficients."""
        variances, loadings = np.maximum(own, 0), {}
        for term, place in model.field.shared:
            spread = columns[place, :-1]
            if term.is_net_of_covariates:
                loadings[term.name] = spread.copy()
            else:
                variances[place] += np.vecdot(spread, spread)
        return cls(columns[:, -1].copy(), variances, loadings)


def shared_moments(model: Model, theta: Array, root: Array, values: SharedValues) -> Array:
    """Return the users' (2, shared) means and variances at a node with this root of c's spread."""
    layout, moments = model.layout, np.array([values.means, values.variances])
    for term, place in model.field.shared:
        sd = model.scale.sd if term.is_in_signal else 1.0
        moments[:, place] *= [[sd], [sd**2]]
        if term.is_net_of_covariates:
            centres, means = term.baseline(partial(model.process.spread, layout.lam(theta).item()))
            beta = model.parameters.unlinked(theta)[layout.beta]
            slopes = model.parameters.linear.matrix[layout.beta, layout.coefficients] @ root
            loadings = sd * values.loadings[term.name] - means.T @ slopes[: len(means)]
            moments[0, place] += centres - beta[: len(means)] @ means
            moments[1, place] += np.vecdot(loadings, loadings)
    return moments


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
