"""What the engine knows of a likelihood: what the data say of some rows, given their signal.

A row's response y is its signal plus any noise. The rows whose y is unknown come first. A
likelihood gives three things, which must agree:

- its *tilt*, by which EP replaces it with Gaussian factors (`_sites.py`);
- its *marginal*: its part in each row's distribution at a node (`_tilted.py`);
- its *draws*: its part in the exact steps that follow a draw from EP's Gaussian (`_steps.py`).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from .._types import Array
from ..parameters._parameter import Entries, Parameter
from ._marginals import NodeMarginals
from ._scale import Scale
from ._sites import Match, Moments, RowFactors, cavity_distribution, match_moments
from ._steps import Walk
from ._tilted import Tilted

# Something to do before each pass of exact steps.
Move = Callable[[], None]


class DataErrors(NamedTuple):
    """Some `rows` have data whose errors, as normal `scores`, are independent of their responses.

    `sds` says roughly how large those errors are on the working scale.
    """

    rows: slice
    scores: Array
    sds: Array


class Likelihood:
    """The base, which says nothing of any row. Its sites are a (2, sites) array of its own.

    EP is exact for one that `is_gaussian`. `log_jacobian` is its part in turning a density of the
    working responses into one of the users'. It observes `n_sums` sums of responses.
    """

    parameters: tuple[Parameter, ...] = ()
    is_gaussian, log_jacobian, n_sums = True, 0.0, 0

    def on(self, scale: Scale) -> Self:
        """Return the same data on another scale."""
        return self

    def record(self, responses: Array) -> None:
        """Write any values that were recorded for its rows among the (n,) working responses."""

    def start(self) -> Array:
        """Return sites from which EP can start."""
        return np.empty((2, 0))

    def start_at(self, theta: Entries, origin: Array, n_unknown: int) -> Array:
        """Return better ones for a theta, where it knows any, given the model's `origin`."""
        return self.start()

    def resume(self, sites: Array) -> Array:
        """Return them, given those of a nearby theta."""
        return sites

    def add_factors(self, sites: Array, factors: RowFactors) -> None:
        """Add the sites to the factors on the rows."""

    def match(self, sites: Array, moments: Moments) -> Match:
        """Return the sites that would give the Gaussian its tilted moments."""
        return Match(sites, np.empty(0), 0.0)

    def score(self, theta: Entries, moments: Moments, match: Match, gradient: Entries) -> float:
        """Add the evidence's slopes in its hyperparameters. Return any further part of it."""
        return 0.0

    def log_mass(self, match: Match) -> float:
        """Return the part of the evidence that moves with the scale, under the same cavities."""
        return 0.0

    def add_pulls(self, theta: Entries, match: Match, pulls: Array) -> None:
        """Add the evidence's (n,) slopes in the responses that are known."""

    def shape(self, sites: Array, moments: Moments, tilted: Tilted) -> None:
        """Put the likelihood itself in the place of its sites. The last in a model goes first."""

    def leave_out(self, theta: Entries, sites: Array, moments: Moments, table: Array) -> None:
        """Change a (6, n) `Tilted.table` to what each recorded row would have if it were a gap."""

    def prepare_steps(self, walk: Walk, draws: Sequence[tuple[Self, Entries]]) -> list[Move]:
        """Restrict a walk, given the likelihood and theta of each of its draws."""
        return []

    def errors(self, y: Array, data: Array, rng: np.random.Generator) -> DataErrors | None:
        """Return those of any data that only tell of y, given a draw of all y and of the gaps."""
        return None


class ResponseSites(Likelihood):
    """One log-concave factor on the response of each of some `rows`."""

    rows: slice | Array
    is_gaussian = False

    def tilt(self, mean: Array, variance: Array) -> Array:
        """Return log Z, its expectation under normal cavities, and two derivatives in the mean."""
        raise NotImplementedError

    def add_factors(self, sites: Array, factors: RowFactors) -> None:
        factors.on_responses[:, self.rows] += sites

    def match(self, sites: Array, moments: Moments) -> Match:
        return match_sites(self.tilt, moments.y[0, self.rows], moments.y[1, self.rows], sites)

    def log_mass(self, match: Match) -> float:
        return float(self.tilt(*match.cavity)[0].sum())

    def shape(self, sites: Array, moments: Moments, tilted: Tilted) -> None:
        mean, variance = (tilted.table[place, self.rows] for place in (2, 3))
        tilted.table[2:4, self.rows] = cavity_distribution(mean, variance, sites)


class Family(ResponseSites):
    """The likelihood that says what a gap's datum is. A model has one, over `n_unknown` rows.

    The first `n_gaps` are gaps, and nothing is known of the first `n_free`. `limits` are the
    (2, unknown) bounds on the responses. A round of exact steps has so many `reflections`, and
    drawing a datum takes this many times as long as drawing a normal value: its `cost`.
    """

    n_free: int
    n_gaps: int
    n_unknown: int
    limits: Array
    reflections, cost = 0, 1

    def marginals(self, scale: Scale, nodes: list[Tilted], weights: Array) -> NodeMarginals:
        """Return the rows' distributions, mixed over some nodes."""
        raise NotImplementedError

    def step(self, walk: Walk, reflects: bool) -> None:
        """Move each unknown response of each draw once."""
        raise NotImplementedError

    def data(self, walk: Walk, scales: Sequence[Scale]) -> Array:
        """Return the (draws, gaps) data at the end of a walk, in the users' units."""
        raise NotImplementedError


def match_sites(
    tilt: Callable[[Array, Array], Array],
    mean: Array,
    variance: Array,
    sites: Array,
    resolution: float = 0.0,
) -> Match:
    """Update sites that are each on one value, whose marginal has this mean and variance."""
    cavity = cavity_distribution(mean, variance, sites)
    found = tilt(*cavity)
    new, mismatch, log_evidence = match_moments(mean, sites, *cavity, found, resolution)
    return Match(new, mismatch.ravel(), log_evidence, cavity, found, sites)
