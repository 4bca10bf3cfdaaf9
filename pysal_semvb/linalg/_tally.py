"""The sds and the central intervals of many columns of draws, without keeping the draws."""

import threading

import numpy as np

from .._types import Array

# Room for this many times the draws that lie beyond the intervals, so that sorting is rare.
ROOM = 2


class Tally:
    """Takes `size` draws of values with these (columns,) means, a few at a time from any thread."""

    def __init__(self, means: Array, size: int, level: float) -> None:
        self._means, self._size, self._lock = means, size, threading.Lock()
        # Each end of an interval is the draw of this rank, counted from its own side.
        self._rank = min(max(round((size + 1) * (1 - level) / 2), 1), size // 2)
        self._extremes, self._held = np.empty((len(means), 2 * ROOM * self._rank)), 0
        self._sums = np.zeros((2, len(means)))

    def add(self, draws: Array) -> None:
        """Count some (draws, columns)."""
        with self._lock:
            self._sums += [(away := draws - self._means).sum(axis=0), (away**2).sum(axis=0)]
            while len(draws):
                if self._held == self._extremes.shape[1]:
                    self._keep_extremes()
                new, draws = np.split(draws, [self._extremes.shape[1] - self._held])
                self._extremes[:, self._held : self._held + len(new)] = new.T
                self._held += len(new)

    def _keep_extremes(self) -> None:
        held, rank = self._extremes[:, : self._held], self._rank
        held.sort(axis=1)
        held[:, rank : 2 * rank], self._held = held[:, -rank:], 2 * rank

    def result(self) -> Array:
        """Return the (3, columns) sds, lower ends and upper ends, once all the draws are in."""
        self._keep_extremes()
        first, second = self._sums
        variance = np.maximum(second - first**2 / self._size, 0) / (self._size - 1)
        return np.array([np.sqrt(variance), *self._extremes[:, self._rank - 1 : self._rank + 1].T])
