"""Tells whether Gibbs chains are still spreading, or on the move, while their sweeps are averaged.

The chains differ in theta, so they cannot be set against each other. Each one's later sweeps are
set against its own earlier ones instead.
"""

import numpy as np

from .._types import Array

# Ratios of the later half's mean square to the earlier half's, or the reverse. At the first the
# halves' sds differ by a tenth. At the second the chains are nowhere near their end.
MATTERS, HOPELESS = 1.2, 1.5
# The test is repeated at every sweep of every fit, so it asks for this many standard errors.
STANDARD_ERRORS = 4.0


class Drift:
    """Each chain's mean square distance from a fixed centre, sweep by sweep."""

    def __init__(self, n_chains: int) -> None:
        self._n_chains = n_chains
        self._sweeps: list[Array] = []

    def add(self, chains: slice, squares: Array) -> None:
        """Count some chains' squared distances, a row for each. Batches must come in order."""
        if chains.start == 0:
            self._sweeps.append(np.empty(self._n_chains))
        self._sweeps[-1][chains] = squares.mean(axis=1)

    def exceeds(self, ratio: float) -> bool:
        """Tell whether the halves differ by more than `ratio`, and by more than chance."""
        half = len(self._sweeps) // 2
        if not half:
            return False
        early, late = np.mean(self._sweeps[:half], axis=0), np.mean(self._sweeps[-half:], axis=0)
        less, more = sorted([early.mean(), late.mean()])
        error = np.std(late - early, ddof=1) / np.sqrt(self._n_chains)
        return bool(more > ratio * less and more - less > STANDARD_ERRORS * error)
