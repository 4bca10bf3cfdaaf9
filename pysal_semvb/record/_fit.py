"""What every algorithm is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from .._types import Array
from .._warnings import ConvergenceWarning, SemvbWarning
from ..likelihoods._marginals import NormalMarginals, RowMarginals, RowSummary
from ..model._model import Model
from ._posterior import Posterior


@dataclass(frozen=True)
class Tuning:
    """The user's tuning keywords; None leaves the choice to the algorithm."""

    tol: float | None = None
    max_iter: int | None = None
    n_factors: int | None = None
    block_size: int | None = None
    n_sweeps: int | None = None
    n_blocks: int | None = None


@dataclass(frozen=True)
class Run:
    """One run of an algorithm. `tick` is called at each step, to show progress."""

    tuning: Tuning
    epsilon: float
    level: float
    rng: np.random.Generator
    tick: Callable[[], None]

    def untuned(self) -> "Run":
        """Return the run for a pilot fit, to which the user's tuning does not apply."""
        return replace(self, tuning=Tuning())

    def interpolation_tolerance(self, model: Model) -> float:
        """Return the error allowed in the log density, at the far ends of lambda's range.

        The bound is cautious, and more so for large n, where nodes are also dear.
        """
        return self.epsilon * float(np.clip(30 * model.n, 1e4, 1e6))


class Draws(NamedTuple):
    """A row for each joint draw: of theta, of the unknown working `y`, and of the gaps' `data`.

    The data are in the users' units. Any `smoothed` values are on the working scale. The engine
    also gives `z`: the values that rows share, and then the signals that are unknown.
    """

    thetas: Array
    y: Array
    data: Array
    smoothed: Array
    z: Array = np.empty((0, 0))


# Is given the numbers of some draws, and those draws.
TakeDraws = Callable[[Array | slice, Draws], None]


class Completer(Protocol):
    """Draws the unknown responses after the fit: as the model has them, if it `follows_model`."""

    follows_model: ClassVar[bool]

    def stream(self, model: Model, size: int, rng: np.random.Generator, take: TakeDraws) -> None:
        """Hand joint draws to `take` a few at a time, perhaps from several threads."""


def draw_responses(
    completer: Completer, model: Model, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return `size` rows of theta, and of every unknown y on the working scale."""
    thetas, y = np.empty((size, model.layout.size)), np.empty((size, model.n_unknown))

    def take(rows: Array | slice, draws: Draws) -> None:
        thetas[rows], y[rows] = draws.thetas, draws.y

    completer.stream(model, size, rng, take)
    return thetas, y


class TermValues(NamedTuple):
    """A term's values on the scale of the model, with (2, size) `ends`, and `working` means."""

    mean: Array
    sd: Array
    ends: Array
    working: Array


@dataclass(frozen=True)
class Imputation:
    """The unknown responses, whose gaps are `imputed`, any `smoothed` values, and their draws.

    `terms` has the values of those that rows share, by name. `marginals` gives the rows'
    distributions again, unless they are normal. They are not `settled` if EP did not reach its
    fixed point. `misses_of_sums` is (2, sums): how far each known sum is above what all else
    predicts, and the sd of that.
    """

    imputed: RowSummary
    completer: Completer
    smoothed: RowSummary | None = None
    terms: Mapping[str, TermValues] = field(default_factory=dict)
    marginals: Callable[[Model], RowMarginals] | None = None
    settled: bool = True
    misses_of_sums: Array = field(default_factory=lambda: np.empty((2, 0)))

    def marginals_in(self, model: Model) -> RowMarginals:
        """Return the rows' distributions."""
        if self.marginals is None:
            return NormalMarginals(model.scale, self.imputed, self.smoothed)
        return self.marginals(model)


@dataclass
class Fit:
    """A posterior and how it was reached. `path` has the (iterations, parameters) thetas.

    `maximum` holds an estimate and its covariance, where they are not the posterior's moments.
    `frail_selection` is any of the `warnings` that advises a more robust selection model, and
    `gaps_cluster` says that they do so more than that model explains.
    """

    posterior: Posterior
    imputation: Imputation
    path: Array
    converged: bool = True
    elbo: Array | None = None
    acceptance: float | None = None
    log_likelihood: float = np.nan
    maximum: tuple[Array, Array] | None = None
    diagnostics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[SemvbWarning] = field(default_factory=list)
    frail_selection: SemvbWarning | None = None
    gaps_cluster: bool = False

    def fail(self, reason: str) -> None:
        """Record that the fit did not converge."""
        self.converged = False
        self.warnings.append(ConvergenceWarning(f"The fit did not converge: {reason}"))

    def judge(self, converged: bool, error: float) -> None:
        """Record the outcome of a stopping rule whose Monte Carlo error was `error`."""
        if np.isfinite(error):
            self.diagnostics["monte_carlo_error"] = error
        if not converged:
            self.fail(
                f"the estimates had not settled to within tol after {len(self.path)} iterations. "
                'Raise max_iter, or use method="hvb".'
            )

    def inherit(self, pilot: "Fit") -> None:
        """Take over the doubts about a pilot fit that this one was checked against."""
        if not pilot.converged:
            self.fail("the default method, which checks it, did not settle. Run it to see why.")
        self.warnings += [
            warning for warning in pilot.warnings if not isinstance(warning, ConvergenceWarning)
        ]
