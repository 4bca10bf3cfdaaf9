"""Exact Gibbs steps for one unknown response at a time, in several draws at once.

A step moves what is a row's own: its noise, and its signal if that is tied to it. The likelihoods
say how. Values that rows share stay as they were drawn, but for those of a term in the log-odds.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._compiled import subroutine
from ..linalg._precision import Precision


class State(NamedTuple):
    """The draws as kernels take them. Every array from `values` on has a row for each draw.

    Row i's signal is entry `first` + i of `z`. Its row of the precision has the `columns` from
    `starts[i]` on, at those `places` among the `values`. Given the rest of z, the signal has the
    variance `own`. `pull` is minus the log density's slope at z = 0.
    """

    first: int
    starts: Array
    columns: Array
    places: Array
    values: Array
    own: Array
    pull: Array
    noise: Array
    z: Array
    y: Array


class TermInOdds(NamedTuple):
    """A `state` in which the term's values stand for the signals.

    Value u is seen by the `rows` from `starts[u]` on, and row i sees entry `seen[i]` of z.
    """

    state: State
    starts: Array
    rows: Array
    seen: Array

    @classmethod
    def of(cls, state: State, seen: Array) -> "TermInOdds":
        """Return it, given what each row sees."""
        rows, values = seen.argsort(kind="stable"), state.first + np.arange(len(state.starts))
        return cls(state, seen[rows].searchsorted(values), rows, seen)


class Walk:
    """A `state`, and what the likelihoods say of each row in each draw, as (2, draws, rows).

    A datum lies within `limits`, and in the next pass its response lies within `slices` too.
    `estimates` has the precision and the value of a normal factor on it. `information` is roughly
    what the likelihoods tell of each row. `in_odds` has any term of the log-odds, and `origins`
    then has each draw's exact responses.
    """

    def __init__(self, state: State, information: Array, rng: np.random.Generator) -> None:
        self.state, self.information, self.rng = state, information, rng
        self.in_odds: TermInOdds | None = None
        self.origins: Array = np.empty((0, 0))
        self.limits, self.slices, self.estimates = np.zeros((3, 2, *state.y.shape))
        for each in (self.limits, self.slices):
            each[0], each[1] = -np.inf, np.inf


class Neighbours:
    """The rows of a precision for `count` signals, which lie in z from `first` on.

    Only so many of them are `free` to move, and none that lies beyond the precision.
    """

    def __init__(self, precision: Precision, first: int, count: int, free: int) -> None:
        upper, self._first = precision.pattern, first
        numbered = sparse.csc_array(
            (np.arange(1, upper.nnz + 1), upper.indices, upper.indptr), upper.shape
        )
        rows = sparse.csr_array(numbered.maximum(numbered.T))[first : first + free]
        self._starts = np.pad(rows.indptr, (0, count - rows.shape[0]), "edge").astype(np.int64)
        is_used = np.zeros(upper.nnz, bool)
        is_used[rows.data - 1] = True
        places = is_used.cumsum(dtype=np.uint32) - np.uint32(1)
        self._columns, self._places = rows.indices.astype(np.uint32), places[rows.data - 1]
        self._pieces = precision.pieces.compress(is_used, axis=1)
        self._diagonal = places[precision.on_diagonal[first : first + free]]

    @property
    def n_entries(self) -> int:
        """The length of each draw's `values`."""
        return int(self._pieces.shape[1])

    def state(self, weights: Array, pulls: Array, noise: Array, z: Array, y: Array) -> State:
        """Return that of some draws, given the weights of the pieces and the pulls on all of z."""
        values, free = weights @ self._pieces, len(self._diagonal)
        own, pull = np.zeros((2, len(z), len(self._starts) - 1))
        own[:, :free] = 1 / values.take(self._diagonal, axis=1)
        pull[:, :free] = pulls[:, self._first :][:, :free]
        pattern = self._first, self._starts, self._columns, self._places
        return State(*pattern, values, own, pull, *map(np.ascontiguousarray, (noise, z, y)))


@subroutine
def centre_of(state: State, draw: int, row: int) -> float:
    """Return the mean of a row's signal, given the rest of z."""
    push = state.pull[draw, row]
    for entry in range(state.starts[row], state.starts[row + 1]):
        push += state.values[draw, state.places[entry]] * state.z[draw, state.columns[entry]]
    return float(state.z[draw, state.first + row] - state.own[draw, row] * push)


@subroutine
def follow(state: State, draw: int, row: int, centre: float, score: float) -> None:
    """Draw a row's signal given its response, from a standard normal `score`."""
    own, y = state.own[draw, row], state.y[draw, row]
    share = state.noise[draw, row] / (own + state.noise[draw, row])
    state.z[draw, state.first + row] = y + share * (centre - y) + math.sqrt(share * own) * score
