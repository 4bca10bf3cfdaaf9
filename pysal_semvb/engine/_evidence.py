"""The log density of the hyperparameters, as the integrator asks for it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._types import Array
from ..integrator._nodes import Need, Node, Request
from ..parameters._parameter import INFORMATION_PER_ROW
from ..record._fit import Run
from ..terms._term import LogConstants
from ._coefficients import Treatment, given, integrated
from ._coordinates import Coordinates
from ._gaussian import Approximation
from ._latent import LatentModel
from ._propagation import FixedPoint, mixed, propagate


class Evidence:
    """The likelihood, with the latent values integrated out by EP.

    The errors of EP and of the terms' determinants are the usual ones times `precision`.
    """

    def __init__(self, latent: LatentModel, run: Run, precision: float = 1.0) -> None:
        self.latent, self.coordinates = latent, Coordinates(latent.layout)
        self._tick, self._slack, self.sweeps = run.tick, precision**2, 0
        tolerance = run.interpolation_tolerance(latent.model) * precision
        self._constants = [LogConstants(term, tolerance) for term in latent.model.terms]

    @property
    def accurate(self) -> bool:
        """Whether every determinant so far was within its tolerance."""
        return all(each.accurate for each in self._constants)

    def fixed_points(
        self,
        thetas: Array,
        treat: Callable[[Array], Treatment],
        guesses: Sequence[Array | None] = (),
        needs: Sequence[Need] = (),
    ) -> list[FixedPoint]:
        """Run EP at each theta, from any guesses of the sites, and add the terms' constants.

        The results hold the latent values if the integrator's `needs` say that they may be used.
        """
        read, slopes, constants = (
            self.latent.layout.read,
            np.zeros(thetas.shape),
            np.zeros(len(thetas)),
        )
        for each in self._constants:
            constants += each(read(thetas), read(slopes))

        def work(place: int) -> FixedPoint:
            approximation = Approximation(self.latent, thetas[place], treat(thetas[place]))
            slack = self._slack * (self._slack_for(needs[place]) if needs else 1.0)
            is_used = bool(needs) and not self._is_rough(needs[place])
            found = propagate(approximation, guesses[place] if guesses else None, slack, is_used)
            self._tick()
            # The scale's Jacobian may change with theta.
            jacobian = approximation.model.log_jacobian - self.latent.model.log_jacobian
            height = found.height + constants[place] + jacobian
            return replace(found, height=height, gradient=found.gradient + slopes[place])

        found = self.latent.map(work, range(len(thetas)))
        self.sweeps += sum(each.sweeps for each in found)
        return found

    def likelihoods(self, thetas: Array, guesses: Sequence[Array | None] = ()) -> list[FixedPoint]:
        """Return the log-likelihood of each whole theta, with its gradient."""
        places = self.latent.layout.coefficients
        return self.fixed_points(thetas, lambda theta: given(theta[places]), guesses)

    def log_posterior(self, requests: list[Request]) -> list[Node]:
        """Evaluate the hyperparameters' posterior, in `coordinates`."""
        model, nodes = self.latent.model, []
        found = self.fixed_points(
            self.coordinates(np.array([each.point for each in requests])),
            lambda theta: integrated(model, theta),
            [_guess(each) for each in requests],
            [each.need for each in requests],
        )
        priors, slopes = model.prior.evaluate(np.array([each.theta for each in found]))
        for request, state, prior, slope in zip(requests, found, priors, slopes, strict=True):
            volume = np.log(np.sqrt(2 * np.pi) * state.root.diagonal()).sum()
            height, gradient = self.coordinates.pull_back(
                request.point, state.height + prior + volume, state.gradient + slope
            )
            nodes.append(Node(request.point, height, gradient, state, self._is_rough(request.need)))
        return nodes

    def polished(self, node: Node) -> Node:
        """Return a node as it is or, if it is rough, evaluated again in full."""
        request = Request(node.point, Need(0 * node.point), [(1.0, node.state)])
        return self.log_posterior([request])[0] if node.rough else node

    def _is_rough(self, need: Need) -> bool:
        # Without sites, every evaluation is exact.
        return need.slack > 1 and not self.latent.model.is_gaussian

    def _slack_for(self, need: Need) -> float:
        """Ask more of EP where a loose hyperparameter's gradient is a small difference."""
        sds = need.sds[[each.is_loose for each in self.latent.layout.hyperparameters]]
        return need.slack / (1 + INFORMATION_PER_ROW * self.latent.model.n * sds @ sds)


def _guess(request: Request) -> Array | None:
    parts = [(weight, state.sites) for weight, state in request.guess]
    return mixed(parts) if parts else None


def log_likelihood_at(latent: LatentModel, theta: Array, guess: Array | None = None) -> float:
    """Return the log-likelihood of the users' responses at one theta, with exact determinants."""
    approximation = Approximation(latent, theta, given(theta[latent.layout.coefficients]))
    constant = sum(term.log_constant(latent.layout.read(theta)) for term in latent.model.terms)
    return float(
        propagate(approximation, guess).height + constant + approximation.model.log_jacobian
    )
