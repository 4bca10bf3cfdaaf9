"""What the rows' log-odds see of the latent values z, where a term stands in them."""

from functools import cached_property

import numpy as np

from .._types import Array
from ..likelihoods._steps import Neighbours
from ..linalg._precision import Precision
from ..terms._field import Field
from ._signal import SignalDesign


class OddsDesign:
    """Row i's log-odds have entry `seen[i]` of z. So many leading rows' have their signal too."""

    def __init__(
        self, field: Field, signal: SignalDesign, precision: Precision, n_unknown: int
    ) -> None:
        self.seen = seen = field.in_odds
        self._precision, self._n_unknown = precision, n_unknown
        (self._values,) = (place for term, place in field.shared if not term.is_in_signal)
        self._diagonal, self._signal = (
            precision.on_diagonal[seen],
            signal.design[:n_unknown].tocoo(),
        )
        self._across = precision.places(seen[self._signal.row], self._signal.col)

    @cached_property
    def neighbours(self) -> Neighbours:
        """Those of the term's values, for their exact steps."""
        first, stop = self._values.start, self._values.stop
        return Neighbours(self._precision, first, stop - first, stop - first)

    def add_precisions(self, own: Array, with_signal: Array, values: Array) -> None:
        """Add to the `values` of z's precision each row's on its value, and between the two."""
        np.add.at(values, self._diagonal, own)
        np.add.at(values, self._across, self._signal.data * with_signal[self._signal.row])

    def summed(self, rows: Array) -> Array:
        """Return (size, c) sums of some leading rows' (r, c) values, by their entries."""
        seen = self.seen[: len(rows)]
        return np.transpose([np.bincount(seen, each, self._precision.size) for each in rows.T])

    def moments(self, inverse: Array) -> tuple[Array, Array]:
        """Return the values' covariances with the unknown signals, and all their variances."""
        parts = self._signal.data * inverse[self._across]
        return np.bincount(self._signal.row, parts, self._n_unknown), inverse[self._diagonal]
