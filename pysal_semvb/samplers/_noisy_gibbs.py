"""Gibbs sampling of z and of the missing responses, for a model with a nugget.

Given the sites' omega, a free gap integrates out and leaves a Gaussian site on its z. An observed
or bounded response is such a site too. So z has precision (M + diag(weights)) / sigma², and is
drawn jointly. Under a small nugget that would tie a bounded gap to its z, so the two also move
together, one unit at a time, with the noise between them held fixed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..linalg._threads import map_batches
from ..model._links import to_lambda
from ..model._model import Model
from ._conditional import Conditional
from ._gibbs import SHARP_STRENGTH, chain_batches
from ._joint_draw import Drawn, JointDraw, Typical
from ._single_units import SingleUnitSteps
from ._sites import sites_of
from ._truncated import TruncatedNormal

# The joint draw moves the smooth shapes unless the nugget is small, so a few are enough.
REFLECTIONS = 4
# Sweeps that a chain remembers, at the upper end of what bounds and selection were seen to give.
MEMORY = 1.0
# The gradient magnifies an error in z's mean by the root of kappa. Up to here, noise hides that.
HARMLESS_KAPPA = 20.0


@dataclass(frozen=True)
class NoisySweep:
    """One step of some chains. `z` has the mean of z itself.

    `shares` is the part of each site's variance that is the nugget's. `sides` are the gaps' values
    and their mirror image. `expected`, `variance` and `alone` cover the gaps, and then z.
    """

    chains: slice
    z: Drawn
    weights: Array
    shares: Array
    sides: tuple[Array, Array]
    expected: Array
    variance: Array
    alone: Callable[[], TruncatedNormal]


class NoisyChains:
    """Parallel Markov chains, all started with the gaps at `start`."""

    reflections = REFLECTIONS

    def __init__(self, model: Model, start: Array, count: int) -> None:
        assert model.noise is not None
        self._outcome, self._layout, self._noise = model.outcome, model.layout, model.noise
        self.sites, self.box, self._draw = sites_of(model), model.box, JointDraw(model.noise.units)
        self._steps: SingleUnitSteps | None = None
        self.states = np.tile(np.clip(start, self.box.lower, self.box.upper), (count, 1))
        self._z = self._outcome.complete(self.states, (count,))
        self._offsets = np.zeros(self._z.shape)

    def centre(self) -> Array:
        """Return the chains' mean of the gaps, and then of z."""
        return np.r_[self.states.mean(axis=0), self._z.mean(axis=0)]

    def memory(self, thetas: Array, variance: Array) -> float:
        """Return about how many sweeps a chain remembers."""
        return MEMORY

    def skews(self, thetas: Array, variance: Array) -> bool:
        """Tell whether normal intervals may not do, as they never will near a nugget of zero."""
        return True

    def _site_weights(self, kappa: Array, extra: Array) -> tuple[Array, Array]:
        """Return the precision of each unit's site on z, and the nugget's share of its variance."""
        spread, free = kappa * self._noise.relative, slice(self.box.n_free)
        shares = np.ones(spread.shape)
        odds = spread[..., free] * extra[..., free]
        shares[..., free] = odds / (1 + odds)
        return shares / spread, shares

    def reference(self, thetas: Array) -> tuple[float, Array, Array]:
        """Return a lambda, and weights and shares, that are typical of the chains' next step."""
        layout, centre = self._layout, thetas.mean(axis=0)
        coupling = np.mean(layout.sigma(thetas) ** 2 * self.sites.strength(thetas)[0])
        extra = coupling * self.sites.typical(centre, self.states.mean(axis=0))[0]
        weights, shares = self._site_weights(np.exp(centre[layout.log_kappa]), extra)
        return to_lambda(centre[layout.t]), weights, shares

    def sweep_at(self, thetas: Array, rng: np.random.Generator) -> Iterator[NoisySweep]:
        """Factorise a reference, and advance every chain once."""
        lam, weights, _ = self.reference(thetas)
        with self._noise.units.precision.factorised(lam, weights) as factor:
            yield from self.sweep(thetas, Typical(lam, weights, factor, True), rng, lambda _: None)

    def sweep(
        self,
        thetas: Array,
        typical: Typical,
        rng: np.random.Generator,
        use: Callable[[NoisySweep], None],
    ) -> Iterator[NoisySweep]:
        """Advance every chain once, passing each batch to `use` in the thread that made it."""
        slides = self.box.n_bounded or self.sites.strength(thetas)[0].max() > SHARP_STRENGTH
        if slides and self._steps is None:
            self._steps = SingleUnitSteps(self._outcome.gaps)

        def work(chains: slice, own_rng: np.random.Generator) -> NoisySweep:
            if slides:
                self._slide(chains, thetas[chains], own_rng)
            sweep = self._advance(chains, thetas[chains], typical, own_rng)
            use(sweep)
            return sweep

        return map_batches(work, chain_batches(thetas, self._outcome.n), rng)

    def _slide(self, chains: slice, thetas: Array, rng: np.random.Generator) -> None:
        """Within a slice of each gap's term, redraw its noise, and then move it with its z."""
        assert self._steps is not None
        layout, gaps, z = self._layout, self._outcome.gaps, self._z[chains]
        lam, sigma = layout.lam(thetas), layout.sigma(thetas)
        lower, upper = self.sites.ranges(thetas, self.states[chains], rng)
        lower, upper = np.maximum(lower, self.box.lower), np.minimum(upper, self.box.upper)
        scale = sigma * np.sqrt(layout.kappa(thetas) * self._noise.relative[gaps.rows])
        own = z[:, gaps.rows].copy()
        noise = TruncatedNormal(own, scale, lower, upper).draw(rng) - own
        z[:, gaps.rows] = 0
        pull = -gaps.gather(
            lam, self._outcome.process.errors(thetas[:, layout.beta], lam, z.copy())[0]
        )
        given = Conditional(gaps, (lower - noise, upper - noise), lam, sigma, np.zeros(1), pull)
        z[:, gaps.rows] = self._steps.sweep(own, given, self.reflections, rng)
        self.states[chains] = np.clip(z[:, gaps.rows] + noise, lower, upper)

    def _imbalance(self, thetas: Array, z: Array) -> Array:
        """Return M times z's distance from its mean under the process."""
        lam = self._layout.lam(thetas)
        errors = self._outcome.process.errors(thetas[:, self._layout.beta], lam, z.copy())[0]
        return self._noise.units.gather(lam, errors)

    def _advance(
        self, chains: slice, thetas: Array, typical: Typical, rng: np.random.Generator
    ) -> NoisySweep:
        layout, gaps, box = self._layout, self._outcome.gaps.rows, self.box
        lam, sigma, kappa = layout.lam(thetas), layout.sigma(thetas), layout.kappa(thetas)
        omega, linear = self.sites.draw(thetas, self.states[chains], rng)
        extra, linear = sigma**2 * self.sites.strength(thetas)[0] * omega, sigma**2 * linear
        (weights, shares), free = self._site_weights(kappa, extra), slice(box.n_free)
        # z is found as an offset from the responses, which keeps a tiny nugget's digits.
        base, push = self._outcome.complete(self.states[chains], (len(thetas),)), 0 * weights
        base[:, free], push[:, free] = 0, linear[:, free] * (1 - shares[:, free])
        rhs, guess = push - self._imbalance(thetas, base), self._offsets[chains]
        finer = np.sqrt(np.maximum(1, kappa / HARMLESS_KAPPA))
        drawn = self._draw((lam, sigma, weights), rhs, guess, typical, rng, finer)
        self._offsets[chains], drawn = drawn.mean, drawn._replace(mean=base + drawn.mean)
        self._z[chains] = z = drawn.mean + sigma * drawn.noise

        def gaps_about(centre: Array, spread: Array) -> TruncatedNormal:
            """Return N(centre, sigma² spread), times the site, within the bounds."""
            shrink = 1 / (1 + spread * extra)
            location, scale = (centre + spread * linear) * shrink, sigma * np.sqrt(spread * shrink)
            return TruncatedNormal(location, scale, box.lower, box.upper)

        spread = kappa * self._noise.relative[gaps]
        given_z, mean = (
            gaps_about(z[:, gaps], spread),
            gaps_about(drawn.mean[:, gaps], spread).location,
        )
        state = given_z.location + given_z.scale * rng.standard_normal(mean.shape)
        variance = drawn.variance[:, gaps] * (1 - shares[:, gaps]) ** 2 + given_z.scale**2
        sides = state.copy(), 2 * mean - state
        own = self._noise.units.precision.diagonal(lam)
        centre = z - self._imbalance(thetas, z) / own
        lone = gaps_about(centre[:, gaps], spread + 1 / own[:, gaps])
        if box.n_bounded:
            rows = box.rows
            sides[0][:, rows] = sides[1][:, rows] = base[:, rows]
            state[:, rows] = given_z.columns(rows).draw(rng)
            mean[:, rows], variance[:, rows] = lone.columns(rows).moments()
        self.states[chains] = state

        def alone() -> TruncatedNormal:
            location = (own * centre + weights * base + push) / (own + weights)
            scale, endless = sigma / np.sqrt(own + weights), np.full(z.shape[1], np.inf)
            return TruncatedNormal(
                np.hstack([lone.location, location]),
                np.hstack([lone.scale, scale]),
                np.r_[box.lower, -endless],
                np.r_[box.upper, endless],
            )

        expected, variance = np.hstack([mean, drawn.mean]), np.hstack([variance, drawn.variance])
        return NoisySweep(chains, drawn, weights, shares, sides, expected, variance, alone)
