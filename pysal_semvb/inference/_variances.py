"""The gaps' variances given theta: exact where that is cheap, and otherwise from enough draws."""

import numpy as np

from .._types import Array
from ..linalg._precision import Factor
from ..linalg._rows import batches
from ..linalg._threads import map_batches
from ..model._gaps import Gaps
from ..samplers._joint_draw import conditional_variance
from ._fit import SD_ERROR, Run

FIRST_DRAWS = 16
# Small problems can afford more draws than they need: this many values in all, up to a limit.
AFFORDABLE_VALUES, MOST_DRAWS = 3e5, 2000
# Roughly what a draw costs in nanoseconds, for each unit and for each gap.
COST_PER_UNIT, COST_PER_GAP = 15, 60
# Exact variances are worth this many times the cost of drawn ones, and this many bytes.
WORTH_OF_EXACT, MOST_BYTES = 2.0, 5e8
# The solve dominates a draw, so even very long vectors share it several at a time.
LONGEST_BATCHED = 500_000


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


class InverseDiagonals:
    """The diagonals of inverse(M_uu + diag(extra)), at the `count` nodes of a rule for theta.

    They are all exact or all drawn, since one that is drawn would leave its grain on the map.
    """

    def __init__(self, gaps: Gaps, n_missing: int, count: int, run: Run) -> None:
        self._n_missing = n_missing
        self._gaps, self._count, self._run = gaps, count, run
        least = draws_to_take(FIRST_DRAWS * count, 1.0, gaps.size, SD_ERROR)
        # A small map takes many draws in any case, so it need not try a few to choose.
        self._exact = least > FIRST_DRAWS * count and self._exact_beats(least)
        self._decided = self._exact

    def _exact_beats(self, draws: float) -> bool:
        gaps, band = self._gaps, self._gaps.precision.band
        drawn = draws * (COST_PER_UNIT * gaps.w.shape[0] + COST_PER_GAP * gaps.size)
        return self._count * band.nanoseconds < WORTH_OF_EXACT * drawn and band.bytes < MOST_BYTES

    def __call__(self, lam: float, extra: Array | None, factor: Factor, share: float) -> Array:
        """Return one node's diagonal. If it is drawn, it gets this share of the effort."""
        tally = Tally(self._gaps.size, self._n_missing)
        if not self._exact:
            self._draw(tally, FIRST_DRAWS, lam, extra, factor)
            needed = tally.needed(self._run.sd_error)
            if not self._decided and needed > FIRST_DRAWS:
                self._exact = self._exact_beats(needed)
            self._decided = True
        if self._exact:
            return self._gaps.precision.inverse_diagonal(lam, extra)
        if (more := int(share * needed) - tally.count) > 0:
            self._draw(tally, more, lam, extra, factor)
        return tally.mean

    def _draw(
        self, tally: Tally, count: int, lam: float, extra: Array | None, factor: Factor
    ) -> None:
        gaps, n = self._gaps, self._gaps.w.shape[0]
        diagonal = gaps.precision.diagonal(lam) + (0 if extra is None else extra)

        def estimate(rows: slice, rng: np.random.Generator) -> Array:
            # Random signs have the covariance of normal errors, with less noise in their squares.
            def halves(size: int) -> Array:
                return rng.integers(0, 2, (rows.stop - rows.start, size), dtype=bool) - 0.5

            shock = gaps.gather(lam, halves(n))
            if extra is not None:
                shock += np.sqrt(extra) * halves(gaps.size)
            shock *= 2
            return conditional_variance(factor.solve(shock), shock, diagonal)

        for estimates in map_batches(
            estimate, batches(count, min(n, LONGEST_BATCHED)), self._run.rng
        ):
            self._run.tick()
            tally.add(estimates)
