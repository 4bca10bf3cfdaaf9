"""What every algorithm is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from .._types import Array
from .._warnings import ConvergenceWarning, SemvbWarning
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
        return self.epsilon * float(np.clip(30 * model.outcome.n, 1e4, 1e6))


# Is given the numbers of r draws, their (r, parameters) thetas, and their (r, units) values.
TakeGaps = Callable[[Array | slice, Array, Array], None]


class Completer(Protocol):
    """Draws the missing responses from their posterior, after the fit."""

    def draw(self, model: Model, size: int, rng: np.random.Generator) -> Array:
        """Return (size, gaps) joint draws, as counts or on the working scale."""


@runtime_checkable
class DrawsWithTheta(Protocol):
    """A completer that can also give theta with the responses."""

    def with_theta(self, model: Model, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return `size` rows of theta, and of every unknown y on the working scale."""


class Normals(NamedTuple):
    """Each unit's mixture of m normals: the weights, and (m, 2, units) means and variances."""

    weights: Array
    moments: Array


class Effects(NamedTuple):
    """A panel's (units,) effects and their (2, units) `ends`, and their `working` means."""

    mean: Array
    sd: Array
    ends: Array
    working: Array


@dataclass(frozen=True)
class Summary:
    """(units,) posterior moments, and the (2, units) ends of intervals, unless normal ones will do.

    With a transform, `natural` then has the (2, units) means and variances in the users' units.
    Without ends, the distributions are the `normals`, or else one normal with those moments.
    """

    mean: Array
    variance: Array
    ends: Array | None = None
    natural: Array | None = None
    normals: Normals | None = None


@dataclass(frozen=True)
class Imputation:
    """As `Summary` for the missing responses, on the working scale, with a way to draw them.

    `smoothed` is for every unit's z, if there is a nugget. If the responses are indirect, every
    unit's y is missing. Then `counts` is for the gaps' counts and `smoothed` for every unit's rate,
    both in the users' units. They are not `settled` if EP did not reach its fixed point.
    """

    mean: Array
    variance: Array
    completer: Completer
    ends: Array | None = None
    smoothed: Summary | None = None
    settled: bool = True
    counts: Summary | None = None
    natural: Array | None = None
    effects: Effects | None = None
    normals: Normals | None = None


@dataclass
class Fit:
    """A posterior and how it was reached. `path` has the (iterations, parameters) thetas.

    `maximum` holds an estimate and its covariance, where they are not the posterior's moments.
    `frail_selection` is any of the `warnings` that advises a more robust selection model.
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
