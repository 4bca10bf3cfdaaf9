"""Finds the few responses that lie far from what all the others predict."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from .._types import Array

# A residual is far if this is the chance that any normal one is. Real errors have heavy tails, so
# where the others are not normal either, only those beyond this many robust sd stand out. Nor
# are nearer ones enough to explain a skew.
CHANCE, GROSS = 1e-3, 12.0
# More than this share of the rows, or than the second number if that is more, are a tail.
LARGEST_SHARE, FEW = 0.03, 5
# A wild response moves its neighbours' residuals by less than this share of its own.
ECHO = 0.6
# Jarque and Bera's (1980) statistic, at p = 0.001.
NOT_NORMAL = 13.8


class Outliers(NamedTuple):
    """Their `rows` from the farthest on, their `sizes` in sd, and if they alone break normality."""

    rows: Array
    sizes: Array
    explain_shape: bool = False


def find_outliers(residuals: Array, known: Array, links: list[sparse.sparray]) -> Outliers:
    """Find them among leave-one-out residuals. The product of the `links` joins related rows."""
    # Outliers inflate the fit's own sd.
    own, scores = residuals[known], np.zeros(len(known))
    own = own - np.median(own)
    scores[known] = own * ndtri(0.75) / (np.median(np.abs(own)) or np.inf)
    rows = np.flatnonzero(np.abs(scores) > -ndtri(CHANCE / 2 / len(own)))
    if not 0 < len(rows) <= 10 * max(LARGEST_SHARE * len(own), FEW):
        return Outliers(rows[:0], np.empty(0))
    sizes, reached = (
        np.abs(scores[rows]),
        sparse.eye_array(len(known), dtype=bool, format="csr")[rows],
    )
    for matrix in links:
        reached = reached @ matrix.astype(bool)
    largest = (sparse.diags_array(sizes) @ reached).max(axis=0).toarray().ravel()
    # The rest are the residuals that no outlier has moved.
    rest, rows = scores[known & (largest == 0)], rows[sizes > ECHO * largest[rows]]
    rows = rows[np.argsort(-np.abs(scores[rows]))]
    if not (explain := len(rest) > FEW and _is_normal(rest)):
        rows = rows[np.abs(scores[rows]) > GROSS]
    rows = rows[: len(rows) * (len(rows) <= max(LARGEST_SHARE * len(own), FEW))]
    return Outliers(
        rows, np.abs(scores[rows]), explain and bool((np.abs(scores[rows]) > GROSS).any())
    )


def _is_normal(values: Array) -> bool:
    scores = (values - values.mean()) / values.std()
    skewness, excess = np.mean(scores**3), np.mean(scores**4) - 3
    return bool(len(values) * (skewness**2 + excess**2 / 4) / 6 < NOT_NORMAL)
