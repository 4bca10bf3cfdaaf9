"""A part of theta: some coefficients, or one hyperparameter. Terms and likelihoods list theirs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from .._types import Array
from ._densities import PriorDensity
from ._links import IDENTITY, Link

# Roughly what a row tells of a hyperparameter's score, if nothing is latent.
INFORMATION_PER_ROW = 1 / 16


class Stage(IntEnum):
    """Theta lists the parameters stage by stage, and within each in the order of the model's lists.

    The stages give the order in which users have always had them.
    """

    COEFFICIENTS, PROCESS, NOISE, TIME, CURVE, NOISE_SLOPES, TERMS = range(7)
    SELECTION, SELECTION_TERM = range(7, 9)


@dataclass(frozen=True)
class Affine:
    """The map ``entries -> matrix @ entries + shift``."""

    matrix: Array
    shift: Array

    def __call__(self, entries: Array) -> Array:
        """Map one vector, or each row of a stack."""
        return entries @ self.matrix.T + self.shift


@dataclass(frozen=True, eq=False)
class Parameter:
    """A run of `size` entries of theta, under a `key`, which users see as `names`.

    `natural` and `scores` each have a row for each name, and act on those entries followed by the
    ones of the hyperparameters that it `reads`. The first gives the users' values, before the
    `link`. The second is standard normal under the prior, or is zero. To each is added its row of
    the `shears`, times lambda. ArviZ gathers the parameters of one `group`: a label, and the name
    of its dimension.
    """

    key: str
    names: tuple[str, ...]
    natural: Affine
    scores: Affine
    stage: Stage
    group: tuple[str, str | None]
    reads: tuple["Hyperparameter", ...] = ()
    shears: Array | float = 0.0
    link: Link = IDENTITY

    @property
    def size(self) -> int:
        """The number of its entries. A parameter that the user fixed has none."""
        return self.natural.matrix.shape[1] - len(self.reads)


class Hyperparameter(Parameter):
    """One unbounded entry of theta, with its prior and its value at a normal score.

    The integrator works on the scores, in which the posterior has short tails and few bends. Users
    get the link of `slope` times the entry, plus `shift` and the entries of those that it `reads`.
    A normal `prior` is for the sum of those entries.

    Climbs begin at each of the `first_scores`, at which it leaves the process this `first_share` of
    the plain model's variance. It `is_signed` if a test of zero makes sense, and `is_loose` if the
    data may say so little that its gradient is a small difference.
    """

    first_scores: Sequence[float] = (0.0,)
    first_share, is_signed, is_loose = 1.0, True, False

    def __init__(
        self,
        name: str,
        prior: PriorDensity,
        *,
        key: str | None = None,
        stage: Stage = Stage.TERMS,
        link: Link = IDENTITY,
        slope: float = 1.0,
        shift: float = 0.0,
        reads: tuple["Hyperparameter", ...] = (),
        group: tuple[str, str | None] | None = None,
    ) -> None:
        ones, self.prior = np.ones((1, 1 + len(reads))), prior
        natural = Affine(slope * ones, np.array([shift]))
        scores = Affine(ones / prior.sd, np.array([-prior.mean / prior.sd]))
        group = group or (name, None)
        super().__init__(key or name, (name,), natural, scores, stage, group, reads, link=link)

    def value(self, entry: Array) -> Array:
        """Return the value with which terms and likelihoods work."""
        return self.link(entry)

    def at_score(self, score: Array) -> tuple[Array, Array | float]:
        """Return the entry, and the logarithm of its slope in the score."""
        return score, 0.0

    def adjust(self, theta: "Entries") -> Array | float:
        """Move other entries, once each has the value at its own score. Return the log Jacobian."""
        return 0.0

    def add_log_prior(self, theta: "Entries", gradient: "Entries") -> Array | float:
        """Return the log density of a prior that is not normal, and add its slopes."""
        value, slope = self.prior.rest(theta[self])
        gradient[self] += slope
        return value

    def first_curvature(self, n_rows: int) -> Mapping[str, float]:
        """Return a guess of its row of minus the Hessian in the scores, by key."""
        return {self.key: 1 + INFORMATION_PER_ROW * n_rows}


class Entries:
    """One theta or a stack, by parameter. A hyperparameter's entries lack the last axis."""

    def __init__(self, array: Array, places: Mapping[str, slice | int]) -> None:
        self.array, self._places = array, places

    def __getitem__(self, parameter: Parameter) -> Array:
        return self.array[..., self._places[parameter.key]]

    def __setitem__(self, parameter: Parameter, entries: Array | float) -> None:
        self.array[..., self._places[parameter.key]] = entries

    def values(self, hyperparameters: Sequence[Hyperparameter]) -> list[Array]:
        """Return the working values of some hyperparameters."""
        return [each.value(self[each]) for each in hyperparameters]
