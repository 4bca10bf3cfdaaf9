"""Cancels most of the noise and the lag that the chains bring to the gradient.

Each missing response has a surprise whose expectation is zero: the slope of the log density or,
under bounds, its mean given all the others less its value. So any multiple of the surprises may be
added to the gradient, and docs/mathematics.md derives the best.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...model._model import Model
from ...samplers._gibbs import GibbsChains, Sweep, chain_batches
from ...samplers._single_units import reflections_needed

# For one-sided differences in theta of a gradient that is nearly linear in it.
STEP = 1e-5
# A band so narrow that it leaves less of the variance than this is as good as an observation.
LEAST_FREEDOM = 1e-8
# Before any sweep: about what a bound near the centre leaves.
FIRST_FREEDOM = 0.4
# Below this squared coefficient of y, in residual sd, the terms add too little noise to repay the
# control's solves.
STRENGTH_THAT_MATTERS = 0.1
# Without bounds the joint draw moves the smoothest shapes, so reflections need not.
MOST_SLICE_REFLECTIONS = 10
# A control must not depend on the chain that it corrects, or its small bias would add up over the
# units. So each half of the chains gets the control that the other half's states give.
HALVES = (slice(0, None, 2), slice(1, None, 2))


@dataclass(frozen=True)
class StandIn:
    """A Gaussian in place of the missing responses, with mean `centre` at `theta`.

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
        strong = self._chains.sites.strength(thetas)[0].mean() > STRENGTH_THAT_MATTERS
        if not self._stand_ins and (strong or self._model.box.n_bounded):
            self._stand_ins = [self._stand_in(thetas, half, rng) for half in HALVES[::-1]]

    def _stand_in(self, thetas: Array, half: slice, rng: np.random.Generator) -> StandIn:
        model, gaps, rows = self._model, self._model.outcome.gaps, self._rows
        theta, centre = thetas[half].mean(axis=0), self._chains.centre(half)
        lam, variance = model.layout.lam(theta).item(), model.layout.sigma(theta) ** 2
        # The gaps' density is the same whatever the selection coefficients are.
        own, mixed = model.layout.outcome, np.zeros((len(theta), gaps.size))
        moves = STEP * np.vstack([np.eye(len(theta))[own], np.zeros(len(theta))])
        slopes = np.vstack(
            [
                model.outcome.evaluate(theta + moves[some], centre)[2]
                for some in chain_batches(moves, model.outcome.n)
            ]
        )
        mixed[own], extra = (slopes[:-1] - slopes[-1]) / STEP, np.zeros(gaps.size)
        for term in model.terms:
            bends = term.bend(thetas[half], self._chains.states[half], gaps.rows)
            extra += variance * bends[0]
            mixed += bends[1]
        freedom, stiffened = np.ones(gaps.size), np.zeros(gaps.size)
        freedom[rows] = np.maximum(self._freedom[half].mean(axis=0), LEAST_FREEDOM)
        diagonal = gaps.precision.diagonal(lam) + extra
        stiffened[rows] = (diagonal / freedom)[rows]
        extra[rows] += (stiffened - diagonal)[rows]
        with gaps.precision.factorised(lam, extra) as factor:
            loadings = factor.solve(mixed) * variance
            if self._chains.is_sharp(thetas):
                needed = reflections_needed(factor, diagonal / freedom, rng)
                most = needed if model.box.n_bounded else MOST_SLICE_REFLECTIONS
                self._chains.reflections = min(needed, most)
            elif model.box.n_bounded:
                self._chains.reflections = reflections_needed(factor, stiffened, rng)
        return StandIn(theta, centre, loadings, freedom)

    def __call__(self, thetas: Array, sweep: Sweep, slopes: Array) -> Array:
        """Return what to add to these chains' gradients. `slopes` are the log density's in y."""
        rows, control, surprise = self._rows, np.zeros(thetas.shape), slopes
        self._freedom[sweep.chains] = sweep.freedom
        y = sweep.mean[:, rows]
        if self._model.box.n_bounded:
            surprise[:, rows] = (sweep.expected[:, rows] - y) / sweep.given.scale[:, rows] ** 2
        for parity, stand_in in enumerate(self._stand_ins):
            own = HALVES[(parity + sweep.chains.start) % 2]
            control[own] = (surprise[own] / stand_in.freedom) @ stand_in.loadings.T
            # Sigma's gradient is a sum of squares, whose noise the same surprises cancel.
            offset = y[own] - stand_in.centre[rows]
            offset -= (thetas[own] - stand_in.theta) @ stand_in.loadings[:, rows]
            squares = np.vecdot(offset, surprise[own, rows]) + sweep.freedom[own].sum(axis=1)
            control[own, self._model.layout.log_sigma2] += squares / 2
        return control
