"""A model: a design, a list of terms and a list of likelihoods.

    signal = x beta + the terms' values,    response = signal + any noise.

The likelihoods say what is known of the responses. All is on the working scale, with the rows whose
response is unknown first.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np

from .._types import Array
from ..likelihoods._absence import NO_ODDS, Absence
from ..likelihoods._bounds import BoundedGaps
from ..likelihoods._exact import ExactResponses
from ..likelihoods._likelihood import Family, Likelihood
from ..likelihoods._noise import FaintNoise, Noise, NoNoise
from ..likelihoods._scale import Scale
from ..parameters._densities import Normal
from ..parameters._layout import Layout
from ..parameters._maps import Parameters, Prior
from ..parameters._parameter import Parameter
from ..terms._field import Blocks, Field
from ..terms._process import Process
from ..terms._process_kind import ProcessKind
from ..terms._term import Term
from ._outcome import Outcome

OneLikelihood = TypeVar("OneLikelihood", bound=Likelihood)
# The closed form needs a normal prior of log sigma². For a start, this one stands for any other.
WIDE = Normal(0.0, 100.0)


class Rows(NamedTuple):
    """Each row's place in the caller's `order`, and its `position` along the map.

    `n_known` rows tell of theta. The last rows have the `rough` working responses, from which a fit
    starts as if they were exact.
    """

    order: Array
    position: Array
    n_known: int
    rough: Array


class Model:
    """The `field` has the terms and the design, whose coefficients are `beta`.

    The likelihoods hold one `Family`, and the exact responses of any rows after its own. Theta's
    `layout`, its `prior` and its map to the users' `parameters` follow from those lists.
    """

    _blocks: Blocks | None

    def __init__(
        self,
        beta: Parameter,
        field: Field,
        likelihoods: Sequence[Likelihood],
        scale: Scale,
        rows: Rows | None = None,
    ) -> None:
        self.beta, self.field, self.terms, self.x = beta, field, field.terms, field.x
        self.n, self.k = self.x.shape
        self._put_on(scale, likelihoods)
        parts: list[Term | Likelihood] = [*self.terms, *likelihoods]
        self.layout = Layout([beta, *(own for each in parts for own in each.parameters)])
        self.parameters, self.prior = Parameters.of(self.layout), Prior(self.layout)

        self.absences = self.every(Absence)
        self.odds = next((each.odds for each in self.absences), NO_ODDS)
        self.noise = next(iter(self.every(Noise)), NoNoise())
        self.n_gaps, self.n_unknown = self.family.n_gaps, self.family.n_unknown
        # The rows whose signal is unknown. The others' are conditioned away.
        self.n_latent = self.n if self.noise.parameters else self.n_unknown
        if self.n_latent < self.n and not field.is_tied:
            raise ValueError("Exact responses need noise, or a first term with a value for each.")
        in_order = np.arange(self.n)
        self.rows = rows or Rows(in_order, in_order, self.n - self.n_gaps, np.empty(0))

    def _put_on(self, scale: Scale, likelihoods: Sequence[Likelihood]) -> None:
        self.scale, self.likelihoods = scale, likelihoods
        (self.family,), self._blocks = self.every(Family), None
        # What a signal is measured from: its exact response, or else zero.
        self.origin = np.zeros(self.n)
        for each in self.every(ExactResponses):
            each.record(self.origin)

    def every(self, kind: type[OneLikelihood]) -> list[OneLikelihood]:
        """Return the likelihoods of one class."""
        return [each for each in self.likelihoods if isinstance(each, kind)]

    def at(self, theta: Array) -> Self:
        """Return the model whose data are on theta's scale."""
        if (scale := self.scale.at(self.layout.read(theta))) is self.scale:
            return self
        model = copy(self)
        model._put_on(scale, [each.on(scale) for each in self.likelihoods])
        return model

    def with_every_signal(self) -> Self:
        """Return the model in which no response is conditioned away."""
        if self.n_latent == self.n:
            return self
        model = copy(self)
        model.noise, model.n_latent, model._blocks = FaintNoise(self.process.variance), self.n, None
        return model

    @property
    def blocks(self) -> Blocks:
        """What the terms' pieces give the coefficients and the mean, given the exact responses."""
        if (blocks := self._blocks) is None:
            field = self.field
            blocks = field.quadratics.about(
                field.with_signals(self.origin), field.size(self.n_latent)
            )
            if not self.scale.shape:  # Then the origin never moves.
                field.release()
            self._blocks = blocks
        return blocks

    def complete(self, unknown: Array) -> Array:
        """Return all the working responses, given the unknown ones."""
        return np.r_[unknown, self.origin[self.n_unknown :]]

    @property
    def missing_rows(self) -> Array:
        """The gaps' places in the caller's order."""
        return self.rows.order[: self.n_gaps]

    @property
    def n_fixed(self) -> int:
        """The number of the terms' values that are free constants."""
        return sum(term.n_fixed for term in self.terms)

    @property
    def log_jacobian(self) -> float:
        """What turns a log density of the working responses into one of the users'."""
        return sum(each.log_jacobian for each in self.likelihoods)

    @property
    def is_gaussian(self) -> bool:
        """Whether the unknown responses are Gaussian given theta, so that EP is exact."""
        return all(each.is_gaussian for each in self.likelihoods)

    @property
    def has_fixed_responses(self) -> bool:
        """Whether some working responses are known, whatever theta is."""
        return self.n_unknown < self.n and not self.scale.shape

    @property
    def has_closed_form(self) -> bool:
        """Whether beta and sigma² integrate out too, as they do in the plain model under MAR."""
        is_plain = self._is_one_map and self.n_latent == self.n_gaps
        return is_plain and self.is_gaussian and self.has_fixed_responses

    @property
    def _is_one_map(self) -> bool:
        first, *others = self.terms
        return self.is_filtered and len(first.structures) == 1 and not others

    @property
    def in_signal(self) -> list[Term]:
        """The terms of the response's own model."""
        return [term for term in self.terms if term.is_in_signal]

    @property
    def is_filtered(self) -> bool:
        """Whether sparse filters turn the rows into independent shocks, but for free constants."""
        first, *others = self.in_signal
        has_roots = isinstance(first, Process) and len(first.filters) == len(first.structures)
        return has_roots and self.field.is_tied and not any(each.variances for each in others)

    @property
    def process(self) -> Process:
        """The first term, for what needs it to be a spatial process, as every user's model has."""
        assert isinstance(self.terms[0], Process)
        return self.terms[0]

    @property
    def kind(self) -> ProcessKind:
        """What messages call that process."""
        return self.process.kind

    @cached_property
    def outcome(self) -> Outcome:
        """The process with the exact responses, which is all of a plain model."""
        precision = self.field.precision(self.n_unknown)
        self.field.release()
        return Outcome(self.layout, self.process, self.origin[self.n_unknown :], precision)

    def as_if_plain(self) -> "Model | None":
        """Return the process alone, under MAR, with any rough responses taken as exact."""
        if not len(rough := self.rows.rough):
            return None
        variance, field, scale = self.process.variance, self.field, Scale(np.zeros(self.n))
        variance = variance if isinstance(variance.prior, Normal) else variance.under(WIDE)
        own = Field([self.process.without_time(variance)], self.x, field.max_gb, field.message)
        if self._is_one_map:
            own.share_precisions(field)
        unbounded = np.broadcast_to([[-np.inf], [np.inf]], (2, self.n - len(rough)))
        likelihoods = [BoundedGaps(unbounded, scale), ExactResponses(rough, scale)]
        return Model(self.beta, own, likelihoods, scale)
