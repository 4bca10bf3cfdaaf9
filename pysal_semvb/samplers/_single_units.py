"""Moves of one missing response at a time, which can keep to any bounds.

Units that share no entry of M move at once, in all chains. Fresh draws alone would take a random
walk through the smooth shapes of a large cluster. So each sweep first reflects every unit about its
conditional centre several times, which travels through them in a straight line (Adler 1981).
"""

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._colouring import independent_sets
from ..linalg._precision import Factor, precision_terms
from ..model._gaps import Gaps
from ._conditional import Conditional
from ._truncated import TruncatedNormal

# Enough for lambda = 0.998 in a boundless hole. Beyond, the chains' memory shows in the error.
MOST_REFLECTIONS = 300
# Each one shrinks the quicker shapes by their ratio to the slowest, which is large when it matters.
INVERSE_ITERATIONS = 3


class SingleUnitSteps:
    """The gaps sorted into colours, with the rows of M_uu's two terms for each."""

    def __init__(self, gaps: Gaps) -> None:
        linear, quadratic = precision_terms(gaps.w, gaps.size)
        quadratic = quadratic - sparse.diags_array(quadratic.diagonal())
        colours = independent_sets(abs(linear) + abs(quadratic))
        self._order = np.concatenate(colours)
        edges = np.cumsum([0, *map(len, colours)])
        self._colours = [
            (slice(start, stop), linear[units][:, self._order], quadratic[units][:, self._order])
            for units, start, stop in zip(colours, edges, edges[1:], strict=False)
        ]

    def sweep(
        self, y: Array, given: Conditional, reflections: int, rng: np.random.Generator
    ) -> Array:
        """Return the chains' states after the reflections and one fresh draw of each unit."""
        # Sparse products are quickest with a row for each unit and a column for each chain.
        state, linear, diagonal, scale, floor, ceiling = (
            np.atleast_2d(values).T[self._order]
            for values in (y, given.linear, given.diagonal, given.scale, *given.ranges)
        )
        lam = given.lam[:, 0]
        for step in range(reflections + 1):
            for rows, first, second in self._colours:
                centre = (first @ state - lam * (second @ state)) * lam
                centre += linear[rows]
                centre /= diagonal[rows]
                lower, upper = floor[rows], ceiling[rows]
                if step < reflections:
                    # A reflection keeps the density, so only the bounds can refuse it.
                    image = 2 * centre - state[rows]
                    np.copyto(state[rows], image, where=(lower <= image) & (image <= upper))
                else:
                    state[rows] = TruncatedNormal(centre, scale[rows], lower, upper).draw(rng)
        moved = np.empty(y.shape)
        moved[:, self._order] = state.T
        return moved


def reflections_needed(factor: Factor, diagonal: Array, rng: np.random.Generator) -> int:
    """Return how many reflections turn the slowest shape through a quarter of its cycle.

    `factor` is that of a Gaussian which stands in for the bounded responses, and `diagonal` is its
    diagonal, with zeros for units that are drawn jointly. If g is the least eigenvalue of the one
    relative to the other, a sweep of reflections turns that shape by about sqrt(8 g).
    """
    shape = rng.standard_normal(len(diagonal))
    for _ in range(INVERSE_ITERATIONS):
        pushed = diagonal * shape
        shape = factor.solve(pushed)
    least = (shape @ pushed) / (shape @ (diagonal * shape))
    return min(int(np.pi / 2 / np.sqrt(8 * least)), MOST_REFLECTIONS)
