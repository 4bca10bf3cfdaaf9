"""Cancels most of the noise and the lag that bounded responses bring to the gradient.

A response's mean given all the others, less its value, has expectation zero. So any multiple of
that surprise may be added to the gradient, and docs/mathematics.md derives the best.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...model._links import to_lambda
from ...model._model import Model
from ...samplers._gibbs import GibbsChains, Sweep
from ...samplers._single_units import reflections_needed

# For one-sided differences in theta of a gradient that is nearly linear in it.
STEP = 1e-5
# A band so narrow that it leaves less of the variance than this is as good as an observation.
LEAST_FREEDOM = 1e-8
# Before any sweep: about what a bound near the centre leaves.
FIRST_FREEDOM = 0.4
# A control must not depend on the chain that it corrects, or its small bias would add up over the
# units. So each half of the chains gets the control that the other half's states give.
HALVES = (slice(0, None, 2), slice(1, None, 2))


@dataclass(frozen=True)
class StandIn:
    """A Gaussian in place of the bounded responses, with mean `centre` at `theta`.

    `loadings` says how that mean moves with theta, and `freedom` how much the bounds stiffen it.
    """

    theta: Array
    centre: Array
    loadings: Array
    freedom: Array


class GapControl:
    """A control variate for the gradient. It also sets the chains' number of reflections."""

    def __init__(self, model: Model, chains: GibbsChains) -> None:
        self._model, self._chains, self._rows = model, chains, model.box.rows
        self._freedom = np.full((len(chains.states), model.box.n_bounded), FIRST_FREEDOM)
        self._stand_ins: list[StandIn] = []

    def restart(self) -> None:
        """Note that theta is still moving, so that the next round needs new stand-ins."""
        self._stand_ins = []

    def prepare(self, thetas: Array, rng: np.random.Generator) -> None:
        """Get ready for a round at `thetas`."""
        if not self._stand_ins:
            self._stand_ins = [self._stand_in(thetas, half, rng) for half in HALVES[::-1]]

    def _stand_in(self, thetas: Array, half: slice, rng: np.random.Generator) -> StandIn:
        precision, rows = self._model.outcome.gaps.precision, self._rows
        theta, centre = thetas[half].mean(axis=0), self._chains.centre(half)
        reference = self._chains.reference(thetas, half)
        lam, extra = to_lambda(reference.t), reference.coupling * reference.omega
        freedom = np.maximum(self._freedom[half].mean(axis=0), LEAST_FREEDOM)
        diagonal, stiffened = (precision.diagonal(lam) + extra)[rows], np.zeros(len(extra))
        stiffened[rows] = diagonal / freedom
        extra[rows] += stiffened[rows] - diagonal
        with precision.factorised(lam, extra) as factor:
            loadings = factor.solve(self._cross_derivatives(theta, centre))[:, rows]
            self._chains.reflections = reflections_needed(factor, stiffened, rng)
        return StandIn(
            theta, centre[rows], loadings * self._model.layout.sigma(theta) ** 2, freedom
        )

    def _cross_derivatives(self, theta: Array, y: Array) -> Array:
        """Return the log density's derivative in each entry of theta and the missing responses."""
        model, points = self._model, theta + STEP * np.eye(len(theta) + 1, len(theta))
        slopes = model.outcome.evaluate(points, y)[2]
        for term in model.terms:
            slopes += term.evaluate(points, y, model.outcome.gaps.rows)[2]
        return (slopes[:-1] - slopes[-1]) / STEP

    def __call__(self, thetas: Array, sweep: Sweep) -> Array:
        """Return what to add to these chains' gradients."""
        rows, control = self._rows, np.zeros(thetas.shape)
        self._freedom[sweep.chains] = sweep.freedom
        y = sweep.mean[:, rows]
        surprise = (sweep.expected[:, rows] - y) / sweep.given.scale[:, rows] ** 2
        for parity, stand_in in enumerate(self._stand_ins):
            own = HALVES[(parity + sweep.chains.start) % 2]
            control[own] = (surprise[own] / stand_in.freedom) @ stand_in.loadings.T
            # Sigma's gradient is a sum of squares, whose noise the same surprises cancel.
            offset = y[own] - stand_in.centre - (thetas[own] - stand_in.theta) @ stand_in.loadings
            squares = np.vecdot(offset, surprise[own]) + sweep.freedom[own].sum(axis=1)
            control[own, self._model.layout.log_sigma2] += squares / 2
        return control
