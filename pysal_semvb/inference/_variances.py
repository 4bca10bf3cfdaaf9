"""How many draws the variances of sampled gaps need."""

import numpy as np

from .._types import Array
from ._fit import SD_ERROR

FIRST_DRAWS = 16
# Small problems can afford more draws than they need: this many values in all, up to a limit.
AFFORDABLE_VALUES, MOST_DRAWS = 3e5, 2000


def draws_to_take(usual: float, worth: float, n_missing: int, sd_error: float) -> float:
    """Return how many draws to take, where `usual` independent ones meet the default `SD_ERROR`."""
    wanted = min(usual, MOST_DRAWS) * (SD_ERROR / sd_error) ** 2
    return max(wanted / worth, min(MOST_DRAWS, AFFORDABLE_VALUES / n_missing))


class Tally:
    """Averages unbiased estimates of each unit's variance, and knows when it has enough.

    The first `n_gaps` entries must be precise enough by themselves, whatever follows them.
    """

    def __init__(self, size: int, n_gaps: int) -> None:
        self._gaps = slice(n_gaps or size)
        self.count, self._sum, self._squares = 0, np.zeros(size), np.zeros(size)

    def add(self, estimates: Array) -> None:
        """Count a stack of estimates."""
        self.count += len(estimates)
        self._sum += estimates.sum(axis=0)
        self._squares += np.einsum("ij,ij->j", estimates, estimates)

    @property
    def mean(self) -> Array:
        """The average so far."""
        return self._sum / self.count

    def needed(self, sd_error: float, worth: float = 1.0) -> float:
        """Return how many estimates meet `sd_error`, if each is `worth` independent ones."""
        if self.count < FIRST_DRAWS:
            return FIRST_DRAWS
        # A band can be so narrow that its variance rounds to zero.
        ratios = self._squares * self.count / np.maximum(self._sum**2, 1e-300)
        relative = max(ratios.mean(), ratios[self._gaps].mean()) - 1
        return draws_to_take(relative / (2 * SD_ERROR) ** 2, worth, len(self._sum), sd_error)
