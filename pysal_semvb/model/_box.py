"""What is known of the missing responses."""

from dataclasses import dataclass

from .._types import Array


@dataclass(frozen=True)
class Box:
    """The (gaps,) bounds of the unknown responses, on the working scale.

    The first `n_free` have none, and only the next `n_bounded` have any.
    """

    lower: Array
    upper: Array
    n_free: int
    n_bounded: int

    @property
    def rows(self) -> slice:
        """The bounded units."""
        return slice(self.n_free, self.n_free + self.n_bounded)
