"""Dense products for models with hundreds of coefficients, a block of columns at a time.

Blocks skip what a triangle or a symmetry leaves out, and threads can share them.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ._threads import by_rows

# Narrower blocks would skip more, but BLAS slows down on them.
COLUMNS_AT_ONCE = 80


def by_columns(work: Callable[[slice], None], count: int) -> None:
    """Work on blocks of so many columns."""
    by_rows(work, count, COLUMNS_AT_ONCE)


def times_upper(left: Array, right: Array) -> Array:
    """Return their product, sooner where the `right` one's columns end in zeros."""
    found = np.empty((len(left), right.shape[1]))

    def work(block: slice) -> None:
        used = np.flatnonzero(right[:, block].any(axis=1)).max(initial=-1) + 1
        np.matmul(left[:, :used], right[:used, block], out=found[:, block])

    by_columns(work, right.shape[1])
    return found


def symmetric_product(left: Array, right: Array) -> Array:
    """Return left' right, which is known to be symmetric."""
    found = np.empty((right.shape[1],) * 2)

    def work(block: slice) -> None:
        found[: block.stop, block] = left[:, : block.stop].T @ right[:, block]
        found[block, : block.start] = found[: block.start, block].T

    by_columns(work, len(found))
    return found


def weighted_gram(x: Array, weights: Array) -> Array:
    """Return X' diag(weights) X."""
    scaled = x * np.sqrt(weights)[:, None]
    return symmetric_product(scaled, scaled)
