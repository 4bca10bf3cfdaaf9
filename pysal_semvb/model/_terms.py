"""The seam for everything in the likelihood that concerns one unit at a time."""

from typing import Protocol

from .._types import Array


class UnitTerm(Protocol):
    """A factor of the likelihood that is a product over units, each with its own response."""

    def evaluate(self, theta: Array, y: Array, rows: slice) -> tuple[Array, Array, Array]:
        """Return the log of some rows' factors, and its gradients in theta and in their `y`."""

    def bend(self, thetas: Array, y: Array, rows: slice) -> tuple[Array, Array]:
        """Return two second derivatives of the log factors, averaged over a stack.

        The first is minus that in each y. The second, in theta and y, has a row for each entry.
        """
