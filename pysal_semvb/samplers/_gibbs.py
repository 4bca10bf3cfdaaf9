"""Gibbs sampling of the missing responses, where terms on single units make them non-Gaussian.

Given the sites' omega, the missing responses are Gaussian with precision Q / sigma², where
Q = M_uu + sigma² strength diag(omega). Many chains, each with its own theta, advance together.
Responses with bounds move one at a time, and so first do all under a sharp term. The free ones are
then drawn jointly: the chains' Q differ little, so one factor of a reference Q preconditions them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..linalg._precision import Factor
from ..linalg._rows import batches
from ..linalg._threads import map_batches
from ..model._links import to_lambda
from ..model._model import Model
from ._conditional import Conditional
from ._joint_draw import JointDraw, Typical
from ._single_units import SingleUnitSteps
from ._sites import sites_of
from ._truncated import TruncatedNormal

# Sweeps that a chain remembers once single-unit moves, with tuned reflections, carry it.
STEPS_MEMORY = 0.6
# The variance of a unit's log-odds. At this, skew moves an end of a 95% interval by under 0.02 sd.
BEND_THAT_SKEWS = 0.5
# Above this strength omega ties a response so tightly to its last value that a slice step, which
# treats the term as a bound, repays its cost.
SHARP_STRENGTH = 1.5
# Half of the fewest chains, so that two threads have work; or a chain for so many entries of theta.
CHAINS_IN_A_STACK, ENTRIES_PER_CHAIN = 16, 10
ALL = slice(None)


def chain_batches(thetas: Array, n: int) -> Iterator[slice]:
    """Split the chains into stacks. With many covariates, deeper ones share a pass over them."""
    return batches(
        len(thetas), n, most=max(CHAINS_IN_A_STACK, thetas.shape[1] // ENTRIES_PER_CHAIN)
    )


@dataclass(frozen=True)
class Reference:
    """A typical Q, ``M_uu(lambda(t)) + coupling * diag(omega)``, whose free block is factorised.

    `information_share` is the terms' own curvature as a share of the sites'.
    """

    t: float
    coupling: float
    omega: Array
    information_share: float
    free: slice
    sharp: bool

    @property
    def terms(self) -> tuple[float, Array]:
        """Lambda and the extra diagonal, for the free block."""
        return to_lambda(self.t), self.coupling * self.omega[self.free]


@dataclass(frozen=True)
class Sweep:
    """One step of some chains. The free responses' new state is ``mean + sigma * noise``.

    For the bounded ones, `mean` holds the state. `noise` has the covariance inverse(Q) of the free
    block, and `reference_noise`, made from the same random numbers, has the reference's.
    `expected` and `variance` are conditional moments of every missing response, without bias.
    `freedom` is the share of a bounded response's conditional variance that its bounds leave.
    """

    chains: slice
    given: Conditional
    mean: Array
    noise: Array
    reference_noise: Array
    omega: Array
    expected: Array
    variance: Array
    freedom: Array

    def state(self, side: int = 1) -> Array:
        """Return the new state or, for side -1, its mirror image, which is as likely."""
        state = self.mean.copy()
        state[:, : self.noise.shape[1]] += side * self.given.sigma * self.noise
        return state

    def alone(self) -> TruncatedNormal:
        """Return each missing response's distribution given all the others."""
        return self.given.given_the_rest(self.state(), ALL)


class GibbsChains:
    """Parallel Markov chains on the missing responses, all started at `start`.

    `reflections` sets how far the single-unit moves carry the responses. Any number is valid.
    """

    def __init__(self, model: Model, start: Array, count: int, reflections: int = 0) -> None:
        self._outcome, self._layout, self.sites = model.outcome, model.layout, sites_of(model)
        self.box, self._free, self.reflections = model.box, model.free_gaps, reflections
        self._steps: SingleUnitSteps | None = None
        self.states = np.tile(np.clip(start, self.box.lower, self.box.upper), (count, 1))
        self._means = self.states.copy()
        self._draw = JointDraw(self._free)

    def centre(self, among: slice = ALL) -> Array:
        """Return the missing responses' mean over some chains' last step."""
        return self._means[among].mean(axis=0)

    def reference(self, thetas: Array) -> Reference:
        """Return a Q that is typical of the chains' next step."""
        centre, free = thetas.mean(axis=0), self._free.rows
        coupling = np.mean(self._layout.sigma(thetas) ** 2 * self.sites.strength(thetas)[0])
        omega, curvature = self.sites.typical(centre, self.centre())
        share = curvature[free].sum() / (omega[free].sum() or 1.0)
        t = float(centre[self._layout.t])
        return Reference(t, float(coupling), omega, float(share), free, self.is_sharp(thetas))

    def memory(self, thetas: Array, variance: Array) -> float:
        """Return about how many sweeps a chain remembers, given the responses' variances."""
        if self.is_sharp(thetas):
            return STEPS_MEMORY
        # The more uncertain a unit's log-odds, the longer omega holds it back.
        memory = float(self.sites.strength(thetas)[0].mean() * variance.mean())
        return memory + STEPS_MEMORY * bool(self.box.n_bounded)

    def is_sharp(self, thetas: Array) -> bool:
        """Tell whether the terms act so much like bounds that every unit takes a slice step."""
        return bool(self.sites.strength(thetas)[0].max() > SHARP_STRENGTH)

    def skews(self, thetas: Array, variance: Array) -> bool:
        """Tell whether responses with these variances may be too skewed for normal intervals."""
        bend = self.sites.strength(thetas)[0].mean() * variance.mean()
        return bool(self.box.n_bounded or bend > BEND_THAT_SKEWS)

    def sweep_at(self, thetas: Array, rng: np.random.Generator) -> Iterator[Sweep]:
        """Factorise a reference, and advance every chain once."""
        reference = self.reference(thetas)
        with self._free.precision.factorised(*reference.terms) as factor:
            yield from self.sweep(thetas, reference, factor, rng, lambda sweep: None)

    def sweep(
        self,
        thetas: Array,
        reference: Reference,
        factor: Factor,
        rng: np.random.Generator,
        use: Callable[[Sweep], None],
    ) -> Iterator[Sweep]:
        """Advance every chain once, passing each batch to `use` in the thread that made it."""
        if self._steps is None and (self.box.n_bounded or reference.sharp):
            self._steps = SingleUnitSteps(self._outcome.gaps)

        def work(chains: slice, own_rng: np.random.Generator) -> Sweep:
            sweep = self._advance(chains, thetas[chains], reference, factor, own_rng)
            use(sweep)
            return sweep

        return map_batches(work, chain_batches(thetas, self._outcome.n), rng)

    def _advance(
        self,
        chains: slice,
        thetas: Array,
        reference: Reference,
        factor: Factor,
        rng: np.random.Generator,
    ) -> Sweep:
        lam, sigma = self._layout.lam(thetas), self._layout.sigma(thetas)
        pull, ranges = self._outcome.pull(thetas), (self.box.lower, self.box.upper)
        if reference.sharp:
            self.states[chains] = self._slide(thetas, self.states[chains], pull, rng)
        omega, linear = self.sites.draw(thetas, self.states[chains], rng)
        extra = sigma**2 * self.sites.strength(thetas)[0] * omega
        linear *= sigma**2
        linear += pull
        given = Conditional(self._outcome.gaps, ranges, lam, sigma, extra, linear)

        free, mean = self._free.rows, np.zeros(omega.shape)
        if self.box.n_bounded:
            assert self._steps is not None
            mean = self._steps.sweep(self.states[chains], given, self.reflections, rng)
            mean[:, free] = 0
            linear = given.imbalance(mean)[:, free] if self._free.size else linear[:, free]
        variance = np.empty(omega.shape)
        mean[:, free], noise, reference_noise, variance[:, free] = self._draw(
            (lam, sigma, extra[:, free]),
            linear,
            self._means[chains, free],
            Typical(*reference.terms, factor, reference.sharp),
            rng,
        )
        expected = mean.copy() if self.box.n_bounded else mean
        freedom = np.empty((len(thetas), self.box.n_bounded))
        sweep = Sweep(
            chains, given, mean, noise, reference_noise, omega[:, free], expected, variance, freedom
        )
        self._means[chains], self.states[chains] = mean, sweep.state()
        if self.box.n_bounded:
            bounded = self.box.rows
            # The mirror image cancels what the free neighbours' noise does to these moments.
            sides = [
                given.given_the_rest(sweep.state(side), bounded).moments()
                for side in ((1, -1) if self._free.size else (1,))
            ]
            means, variances = np.swapaxes(sides, 0, 1)
            expected[:, bounded] = means.mean(axis=0)
            variance[:, bounded] = variances.mean(axis=0) + means.var(axis=0)
            freedom[:] = variances.mean(axis=0) / given.scale[:, bounded] ** 2
        return sweep

    def _slide(self, thetas: Array, y: Array, pull: Array, rng: np.random.Generator) -> Array:
        """Return the states after a slice step for each unit (Neal 2003)."""
        assert self._steps is not None
        lower, upper = self.sites.ranges(thetas, y, rng)
        ranges = np.maximum(lower, self.box.lower), np.minimum(upper, self.box.upper)
        lam, sigma = self._layout.lam(thetas), self._layout.sigma(thetas)
        given = Conditional(self._outcome.gaps, ranges, lam, sigma, np.zeros(1), pull)
        return self._steps.sweep(y, given, self.reflections, rng)
