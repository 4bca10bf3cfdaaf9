"""Quantiles of mixtures of normal distributions."""

import numpy as np
from scipy.special import ndtr, ndtri

from .._types import Array


def mixture_quantiles(weights: Array, means: Array, sds: Array, levels: Array) -> Array:
    """Return quantiles of each column's normal mixture, by Newton steps on the probit scale.

    `means` and `sds` are (components, columns), and `weights` that or (components,).
    """
    wanted, weights = ndtri(levels)[:, None], np.broadcast_to(weights.T, means.T.shape).T

    def mean(values: Array) -> Array:
        return np.einsum("jc,ljc->lc", weights, values)

    each = means + wanted[:, None] * sds
    low, high, guess = each.min(axis=1), each.max(axis=1), mean(each)
    for _ in range(100):
        scores = (guess[:, None] - means) / sds
        reached = ndtri(np.clip(mean(ndtr(scores)), 1e-15, 1 - 1e-15))
        if np.abs(reached - wanted).max() < 1e-5:
            break
        low, high = np.where(reached < wanted, guess, low), np.where(reached > wanted, guess, high)
        slope = mean(np.exp(-(scores**2) / 2) / sds) * np.exp(reached**2 / 2)
        guess = guess + (wanted - reached) / np.maximum(slope, 1e-200)
        guess = np.where((low <= guess) & (guess <= high), guess, (low + high) / 2)
    return guess
