"""Tests whether the size of the residuals follows the fitted value, or a covariate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array

# No variable or size counts as farther than this many sd from its mean, lest a few units decide.
FARTHEST = 2.0
# Residuals this large lie outside their 95% intervals. Their share is told for the end of a
# variable's range that holds this share of the units.
OUTSIDE, END_SHARE = 1.96, 0.2


class Spread(NamedTuple):
    """How the residuals' spread follows one variable: its z, and p as one of many such tests.

    `covered` is the share of the residuals within their 95% intervals, at the wider end.
    """

    z: float
    prob: float
    covered: float


def find_spreads(
    residuals: Array,
    known: Array,
    fitted: Array,
    covariates: Array,
    test: Callable[[Array, Array], tuple[float, float]],
) -> dict[int, Spread]:
    """Return them by column of the (n, c) `covariates`, and at -1 for the fitted value.

    The first of the (sets, n) `residuals` are the data's. `test` gives z and p for the sums of
    their sizes times a variable's (n,) scores.
    """
    variables = {-1: fitted} | dict(enumerate(covariates.T))
    varied = {key: each[known] for key, each in variables.items() if _varies(each[known])}
    sizes, spreads = _sizes(residuals, known), {}
    for key, values in varied.items():
        scores = np.zeros(len(known))
        scores[known] = np.clip((values - values.mean()) / values.std(), -FARTHEST, FARTHEST)
        z, prob = test(sizes, scores)
        if np.isfinite(z):
            covered = _covered(residuals[0, known], values * np.sign(z))
            spreads[key] = Spread(z, as_least_of(len(varied), prob), covered)
    return spreads


def as_least_of(count: int, prob: float) -> float:
    """Return a p-value with Sidak's (1967) allowance for the number of tests."""
    return float(-np.expm1(count * np.log1p(-min(prob, 1 - 1e-12))))


def _varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def _sizes(residuals: Array, known: Array) -> Array:
    """Return each set's residuals as standard scores of their size, which are zero at a gap.

    The cube root of a square is nearly normal, and scaling each set by itself, as Koenker (1981)
    does, keeps heavy tails from passing for unequal variances.
    """
    sizes = np.zeros(residuals.shape)
    own = np.cbrt(residuals.compress(known, axis=1) ** 2)
    own = np.minimum(
        own, own.mean(axis=1, keepdims=True) + FARTHEST * own.std(axis=1, keepdims=True)
    )
    own -= own.mean(axis=1, keepdims=True)
    sizes[:, known] = own / own.std(axis=1, keepdims=True)
    return sizes


def _covered(residuals: Array, values: Array) -> float:
    """Return the share of the residuals within their intervals, where `values` are high."""
    end = (values >= np.quantile(values, 1 - END_SHARE)) & (values > values.min())
    return float(np.mean(np.abs(residuals[end]) < OUTSIDE))
