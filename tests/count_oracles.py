"""Counts on a tiny map, by weighing draws from the prior and enumerating the hidden counts."""

from itertools import product

import numpy as np
from scipy import stats
from scipy.special import expit


def prior_draws(x, w, beta, *, lag, nugget, size, seed=0):
    """Return theta and every unit's link, under normal coefficients and the default variances."""
    rng, (values, vectors) = np.random.default_rng(seed), np.linalg.eig(w)
    slopes = rng.normal(*beta, (size, x.shape[1]))
    lam, sds = rng.uniform(-1, 1, size), rng.exponential(size=(2, size))
    errors = sds[0, :, None] * rng.standard_normal((size, len(w))) + lag * slopes @ x.T
    spread = (errors @ np.linalg.inv(vectors).T / (1 - lam[:, None] * values)) @ vectors.T
    link = spread.real + (not lag) * slopes @ x.T
    link += nugget * sds[1, :, None] * rng.standard_normal(link.shape)
    return np.column_stack([slopes, lam, sds[: 1 + nugget].T ** 2]), link


def posterior(link, family, exposure, low, high, groups=(), totals=()):
    """Return the draws' weights, their rates, and each unit's probabilities of 0, 1, 2..."""
    link = np.clip(link, -30, 30)
    rates = np.exp(link) if family == "poisson" else expit(link)

    def chance(unit, count):
        if family == "poisson":
            return stats.poisson.pmf(count, exposure[unit] * rates[:, unit])
        return stats.binom.pmf(count, exposure[unit], rates[:, unit])

    grouped = {unit for group in groups for unit in group}
    blocks = [([unit], None) for unit in range(len(low)) if unit not in grouped]
    tables = []
    for units, total in [*blocks, *zip(groups, totals, strict=True)]:
        ranges = [range(low[unit], high[unit] + 1) for unit in units]
        each = [{k: chance(unit, k) for k in own} for unit, own in zip(units, ranges, strict=True)]
        splits = [split for split in product(*ranges) if total in (None, sum(split))]
        joint = [np.prod([own[k] for own, k in zip(each, s, strict=True)], axis=0) for s in splits]
        tables.append((units, np.array(splits), np.array(joint)))
    weights = np.prod([joint.sum(axis=0) for *_, joint in tables], axis=0)
    weights /= weights.sum()
    counts = np.zeros((len(low), max(high) + 1))
    for units, splits, joint in tables:
        masses = joint @ (weights / np.maximum(joint.sum(axis=0), 1e-300))
        for unit, own in zip(units, splits.T, strict=True):
            np.add.at(counts[unit], own, masses)
    return weights, rates, counts


def weighted_quantiles(values, weights, levels):
    order = values.argsort(axis=0)
    columns = zip(
        np.take_along_axis(values, order, 0).T, weights[order].cumsum(axis=0).T, strict=True
    )
    return np.array([np.interp(levels, below, own) for own, below in columns]).T
