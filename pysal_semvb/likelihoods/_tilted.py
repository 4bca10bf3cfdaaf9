"""Each unit's distribution at one node: its cavity, times its own sites as they really are."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..engine._gaussian import Sweep
from ..engine._latent import LatentModel
from ..linalg._curves import Curve
from ..model._box import Box
from ._sites import cavity_distribution


class Tilted(NamedTuple):
    """A gap's density is a normal cavity, times expit(intercept + slope y), within its bounds.

    `gaps` is (6, gaps): EP's mean and variance, the cavity's, the intercept and the slope. With a
    nugget, `field` has z's (2, n) mean and variance, and `correlation` is each gap's with its z.
    `from_total` is (3, members): how the rest of its total weighs each count, as in `Cavities`.
    The `box`, the `observed` responses from which z is measured, and the `curve` are the node's.
    `effects` has any unit effects as columns, and their variances.
    """

    gaps: Array
    box: Box
    observed: Array
    curve: Curve | None
    field: Array | None = None
    correlation: Array | None = None
    from_total: Array | None = None
    effects: tuple[Array, Array] | None = None


def tilted_distributions(latent: LatentModel, sweep: Sweep, sites: Array) -> Tilted:
    """Take each gap's sites out of its marginal."""
    (y, z, odds), count, cut = sweep.moments, latent.n_gaps, latent.n_response_sites
    table = np.zeros((6, count))
    table[:2] = table[2:4] = y[:2]
    if (selection := latent.model.selection) is not None:
        tau, nu = own = sites[:, cut : cut + count].copy()
        mean, variance = cavity_distribution(odds[0, :count], odds[1, :count], own)
        covariance = y[2] * (1 + tau * variance)
        table[2] -= covariance * (nu - tau * odds[0, :count])
        table[3] += tau * y[2] * covariance
        slope = covariance / table[3]
        # Given y, what psi_x leaves open of the log-odds flattens the curve (MacKay 1992).
        left = np.maximum(variance - slope * covariance, 0)
        scale = selection.sign[:count] / np.sqrt(1 + np.pi / 8 * left)
        table[4], table[5] = scale * (mean - slope * table[2]), scale * slope
    rows, from_total = latent.shaping.rows, None
    own = sites[:, : rows.stop - rows.start].copy()
    table[2:4, rows] = cavity_distribution(table[2, rows], table[3, rows], own)
    if sweep.shared is not None:
        cavities = np.array(sweep.shared.for_marginals())
        table[2:4, sweep.shared.rows], from_total = cavities[:2], cavities[2:]
    model = latent.model
    found = Tilted(table, model.box, model.outcome.y_observed, model.curve, from_total=from_total)
    if len(latent.effect_variances):
        found = found._replace(
            effects=(sweep.gaussian.z[latent.size :].copy(), z[1, latent.size :])
        )
    if model.noise is None:
        return found
    return found._replace(
        field=z[:, : latent.size], correlation=y[3] / np.sqrt(y[1] * z[1, :count])
    )
