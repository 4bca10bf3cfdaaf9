"""A model as EP sees it: the pieces of the unknown values' prior, and one array of sites."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np

from .._types import Array
from ..likelihoods._likelihood import Likelihood
from ..likelihoods._sites import RowFactors
from ..linalg._threads import in_threads, tasks_at_once
from ..model._model import Model
from ._odds import OddsDesign
from ._signal import SignalDesign
from ._sums import SumDesign

Result = TypeVar("Result")
# A sweep holds about this many bytes for each row and coefficient, beside its factor.
BYTES_PER_VALUE = 32


class LatentModel:
    """The unknown values are z, as the model's field defines it, and the leading responses y.

    `blocks` and the `precision` hold the prior's pieces, and `signal` says what the rows see of z.
    `sums` says so of any sums that the factor holds, and `odds` of any term in the log-odds.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.layout, field = model, model.layout, model.field
        self.precision = field.precision(model.n_latent)
        self.signal = SignalDesign(field, self.precision, model.n_latent)
        self.blocks, self.sums = model.blocks, None
        if field.sums is not None:
            self.sums = SumDesign(field.sums, self.signal.design, self.precision)
        self.odds = None
        if len(field.in_odds):
            self.odds = OddsDesign(field, self.signal, self.precision, model.n_unknown)
        self._first_sites = [each.start() for each in model.likelihoods]
        ends = np.cumsum([0, *(each.shape[1] for each in self._first_sites)])
        self._columns = [slice(*each) for each in pairwise(ends)]

    def at(self, theta: Array) -> Self:
        """Return the same for `Model.at`."""
        if (model := self.model.at(theta)) is self.model:
            return self
        latent = copy(self)
        latent.model, latent.blocks = model, model.blocks
        return latent

    def split(self, sites: Array) -> Iterator[tuple[Likelihood, Array]]:
        """Yield each likelihood with its own sites."""
        for likelihood, columns in zip(self.model.likelihoods, self._columns, strict=True):
            yield likelihood, np.ascontiguousarray(sites[:, columns])

    def first_sites(self, theta: Array) -> Array:
        """Return a guess of the sites where no nearby theta has any."""
        given = self.layout.read(theta), self.model.origin, self.model.n_unknown
        return np.hstack([each.start_at(*given) for each in self.model.likelihoods])

    def starting_from(self, guess: Array | None) -> Array:
        """Return sites from which EP can start, given any of a nearby theta."""
        guess = np.hstack(self._first_sites) if guess is None else guess
        return np.hstack([likelihood.resume(own) for likelihood, own in self.split(guess)])

    def factors(self, sites: Array) -> RowFactors:
        """Return what the sites make of the rows."""
        factors = RowFactors(np.zeros((2, self.model.n_unknown)), np.empty((2, 0)))
        for likelihood, own in self.split(sites):
            likelihood.add_factors(own, factors)
        return factors

    def prior_pulls(self, weights: Array, z: Array, coefficients: Array) -> Array:
        """Return the prior's slope in each row's origin, at one z and (beta, 1)."""
        field, u = self.model.field, self.model.field.with_signals(self.model.origin)
        u[: len(z)] += z
        pulls = field.quadratics.slopes_at(weights, u, coefficients)[field.n_shared :]
        return np.pad(pulls, (0, self.model.n - len(pulls)))

    def map(self, work: Callable[[int], Result], nodes: Iterable[int]) -> list[Result]:
        """Work on each node, in as many threads as repay and have room for a factor each."""
        n, count = self.model.n, len(self.layout.coefficients)
        count += 2 * sum(each.n_sums for each in self.model.likelihoods) * (self.sums is None)
        return in_threads(
            work, nodes, tasks_at_once(n, self.precision.bytes + BYTES_PER_VALUE * n * count)
        )
