"""What EP and the likelihoods hand each other in a sweep.

A site is a Gaussian factor exp(nu s - tau s² / 2), in one linear function s of the latent values.
An array of sites has tau in its first row, and nu in its second.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..linalg._compiled import compiled
from ._sums import Sums

# No site narrows its cavity's variance below this share, or the cavity could not be recovered.
LEAST_VARIANCE_SHARE = 1e-7
NOTHING = np.empty((2, 0))


@dataclass
class RowFactors:
    """All the sites: on the unknown responses, on every row's log-odds or none, and on `sums`."""

    on_responses: Array
    on_odds: Array
    sums: Sums | None = None


class Moments(NamedTuple):
    """Marginal moments, each array with means in its first row and variances in its second.

    `y` is (5, unknown): its further rows are the covariance with the log-odds, that with the
    signal, and the evidence's slope in the log of the noise. The `signal` is measured from the (n,)
    `origin`, for each row in which it is unknown, and `noise` has those rows' variances. The share
    `passed` of a factor on y reaches its signal. `odds` is (2, n) or (2, 0). With sums,
    `multipliers` is (3, unknown): the mean of each row's, its covariance with y, and its variance,
    which is negative because it is imaginary.
    """

    y: Array
    signal: Array
    odds: Array
    origin: Array
    noise: Array
    passed: Array
    multipliers: Array = NOTHING


class Match(NamedTuple):
    """New sites, the `present` ones' mismatches and part of the evidence, cavities and tilts.

    A negative precision could not be factorised. Any `excess` is what the sites therefore have
    beyond those that would match.
    """

    sites: Array
    mismatch: Array
    log_evidence: float
    cavity: tuple[Array, ...] = ()
    tilt: Array = NOTHING
    present: Array = NOTHING
    excess: Array | None = None


def cavity_distribution(mean: Array, variance: Array, sites: Array) -> tuple[Array, Array]:
    """Return the means and variances of the marginals, each without its own site."""
    tau, nu = sites
    variance = variance / np.maximum(1 - tau * variance, LEAST_VARIANCE_SHARE / 2)
    return mean - variance * (nu - tau * mean), variance


@compiled
def match_moments(
    mean: Array,
    sites: Array,
    cavity_mean: Array,
    cavity_variance: Array,
    tilt: Array,
    resolution: float,
) -> tuple[Array, Array, float]:
    """Return new sites, how far the present ones are from matching, and their part of the evidence.

    The (2, sites) mismatches are those of the mean, in sd, and of the variance, as a share. The
    evidence's part is the sum of log Z plus the log of the marginal over the cavity, at the mean.

    A mismatch of the means is judged against at least the variance `resolution`. Where a marginal
    is far narrower than its site, many small mismatches would otherwise add up unseen.
    """
    new, mismatch, log_evidence = np.empty(sites.shape), np.empty(sites.shape), 0.0
    for i in range(len(mean)):
        tau, variance = sites[0, i], cavity_variance[i]
        pull, growth = sites[1, i] - tau * mean[i], 1 + tau * variance
        share = min(max(1 + variance * tilt[2, i], LEAST_VARIANCE_SHARE), 1.0)
        new[0, i] = min(max(-tilt[2, i], 0.0) / share, 1 / (LEAST_VARIANCE_SHARE * variance))
        new[1, i] = tilt[1, i] + new[0, i] * (cavity_mean[i] + variance * tilt[1, i])
        mismatch[0, i] = (tilt[1, i] - pull) * np.sqrt(variance * growth + resolution)
        mismatch[1, i] = growth / (1 + new[0, i] * variance) - 1
        log_evidence += tilt[0, i] + (np.log(growth) + variance * pull * pull) / 2
    return new, mismatch, log_evidence
