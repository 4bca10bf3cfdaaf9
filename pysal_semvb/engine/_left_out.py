"""What each recorded row's distribution would be without its own datum, at each node of a fit.

It is the row's cavity (Vehtari and others 2016). One sweep gives those of all the rows.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..likelihoods._tilted import Tilted
from ..model._model import Model
from ..record._fit import Fit
from ._coefficients import integrated
from ._gaussian import Approximation
from ._latent import LatentModel
from ._node_record import NodeRecord
from ._other_posteriors import with_nodes
from ._propagation import node_values, propagate


def read_cavities(model: Model, fit: Fit, read: Callable[[Tilted], Array]) -> tuple[Array, Array]:
    """Return the nodes' weights, and what is `read` at each from the cavities of all n rows."""
    record = fit.imputation.completer
    own = (
        record.posterior
        if isinstance(record, NodeRecord)
        else with_nodes(fit.posterior, model.layout)
    )
    whole, weights = LatentModel(model.with_every_signal()), own.rule.node_weights
    plain = None if isinstance(record, NodeRecord) or model.is_gaussian else LatentModel(model)

    def work(node: int) -> Array:
        theta = own.thetas[node]
        treat, guess = integrated(model, theta), None
        if isinstance(record, NodeRecord):
            guess = record.sites[node]
        elif plain is not None:  # The method had no use for sites.
            guess = propagate(Approximation(plain, theta, treat)).sites
        approximation = Approximation(whole, theta, treat)
        latent, table = approximation.latent, np.zeros((6, model.n))
        sites = latent.starting_from(guess)
        sweep = approximation.sweep(sites)
        table[:, : model.n_unknown] = node_values(approximation, sweep, sites).tilted.table
        for likelihood, each in latent.split(sites):
            likelihood.leave_out(model.layout.read(theta), each, sweep.moments, table)
        return read(Tilted(table, latent.model.scale))

    return weights[weights > 0], np.array(whole.map(work, np.flatnonzero(weights).tolist()))
