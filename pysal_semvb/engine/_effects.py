"""A panel's unit effects, on the scale of the model."""

import numpy as np

from .._types import Array
from ..inputs.assembly._effects import UnitEffects
from ..model._model import Model
from ..record._fit import Effects
from ..record._posterior import mixture_quantiles


def effects_at(model: Model, theta: Array, root: Array, columns: Array, variance: Array) -> Array:
    """Return their (2, units) means and variances at one node, whose coefficients have this root.

    `columns` and `variance` are those of the working effects, which go with covariates that are
    measured from each unit's own mean.
    """
    layout, periods, outcome = model.layout, model.periods, model.outcome
    effects = model.effects
    assert periods is not None and isinstance(effects, UnitEffects)
    means = outcome.process.spread(
        layout.lam(theta).item(), effects.x_means.T[:, periods.unit], outcome.log_determinant.solve
    )[:, periods.grid[0]]
    beta = model.parameters.unlinked(theta)[layout.beta]
    slopes = model.parameters.linear.matrix[layout.beta, layout.coefficients] @ root
    loadings = model.scale * columns[:, :-1]
    own = model.scale**2 * variance - np.vecdot(loadings, loadings)
    loadings -= means.T @ slopes
    mean = effects.levels + model.scale * columns[:, -1] - beta @ means
    return np.array([mean, np.maximum(own, 0) + np.vecdot(loadings, loadings)])


def mixed_effects(moments: Array, working: Array, weights: Array, levels: Array) -> Effects:
    """Mix the nodes' (m, 2, units) `moments`, and their (m, units) `working` means."""
    mean = weights @ moments[:, 0]
    sd = np.sqrt(weights @ (moments[:, 1] + (moments[:, 0] - mean) ** 2))
    ends = mixture_quantiles(weights, moments[:, 0], np.sqrt(moments[:, 1]), levels)
    return Effects(mean, sd, ends, weights @ working)
