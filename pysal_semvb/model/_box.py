"""What is known of the missing responses."""

from dataclasses import dataclass

from .._types import Array


@dataclass(frozen=True)
class Box:
    """The bounds of every missing response, on the working scale.

    The first `n_free` have none.
    """

    lower: Array
    upper: Array
    n_free: int

    @property
    def rows(self) -> slice:
        """The bounded units."""
        return slice(self.n_free, len(self.lower))

    @property
    def n_bounded(self) -> int:
        """How many they are."""
        return len(self.lower) - self.n_free
