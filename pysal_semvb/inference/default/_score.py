"""What the optimiser and the scan ask of a gradient that rests on Markov chains."""

from typing import Protocol

from ..._types import Array

# Enough to leave little of the lag that a stride along the scan causes.
SETTLING_SWEEPS = 2


class Score(Protocol):
    """The gradient of theta's log posterior, with one chain behind each point."""

    @property
    def lags(self) -> bool:
        """Whether nothing cancels what the chains remember of the last points."""

    def __call__(self, thetas: Array, /) -> Array:
        """Advance the chains, and return the gradient at each theta."""

    def restart(self) -> None:
        """Note that theta is still moving, and forget what the rounds so far have shown."""

    def settle(self, thetas: Array, /) -> None:
        """Bring the chains from afar to `thetas`."""

    @property
    def reflections(self) -> int:
        """How many reflections the chains' single-unit moves take at present."""
