"""Carries a fitted posterior to a model with more units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array
from ..engine._other_posteriors import with_nodes
from ..engine._posterior import NodePosterior
from ..model._model import Model
from ..parameters._layout import Layout
from ..parameters._links import EDGE, Probit, from_lambda, to_lambda
from ..parameters._maps import Parameters
from ..record._posterior import Mixture, Posterior

# With more of the posterior beyond the new weights' bound, cutting it off would show.
MOST_BEYOND_BOUND = 1e-3


@dataclass(frozen=True)
class Carried:
    """A posterior in another model's theta, in which the users' parameters are the same.

    `stretch` is the new weights' spectral radius over the old ones'.
    """

    posterior: Posterior
    old: Parameters
    new: Parameters
    stretch: float

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.new.linear.matrix[self.new.layout.estimated])

    @property
    def _slopes(self) -> Array:
        return self._inverse @ self.old.linear.matrix[self.new.layout.estimated]

    def _with_new_t(self, values: Array) -> Array:
        """Move each spatial parameter's entry, which is relative to the weights' radius."""
        layout = self.new.layout
        for old, new in zip(self.old.layout.hyperparameters, layout.hyperparameters, strict=True):
            if isinstance(new.link, Probit) and old.link != new.link:
                place = layout.rows(new)
                values[..., place] = new.link.inverse(old.link(values[..., place]))
        return values

    def place(self, thetas: Array) -> Array:
        """Return the new model's theta for each of the old one's."""
        new, values = self.new, self._with_new_t(self.old.unlinked(thetas))
        values -= new.linear.shift + new.layout.lam(values) * new.shear
        return values[..., new.layout.estimated] @ self._inverse.T

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.place(self.posterior.draw(size, rng))

    def mixture(self, layout: Layout) -> Mixture:
        own, matrix = self.posterior.mixture(layout), self._slopes

        def given_t(t: float) -> Array:
            return matrix @ own.within_at(from_lambda(to_lambda(t) / self.stretch)) @ matrix.T

        return Mixture(
            own.weights, self.place(own.centres), matrix @ own.within @ matrix.T, given_t
        )

    def quantiles(self, parameters: Parameters, levels: Array) -> Array:
        return self._with_new_t(self.posterior.quantiles(self.old, levels))

    def with_nodes(self) -> NodePosterior:
        """Return the same, from the old posterior's nodes."""
        old, places = with_nodes(self.posterior, self.old.layout), self.new.layout.coefficients
        return NodePosterior(
            old.rule,
            self.new.layout,
            lambda points: self.place(old.hyperparameters(points)),
            self.place(old.thetas),
            self._slopes[np.ix_(places, places)] @ old.roots,
        )


def carry(posterior: Posterior, old: Parameters, radius: float, model: Model) -> Carried:
    """Return the posterior, which was fitted under weights of this radius, in the model's theta."""
    new_radius = model.process.radius
    stretch = new_radius / radius
    if stretch > 1:
        tails = np.array([MOST_BEYOND_BOUND, 1 - MOST_BEYOND_BOUND])
        farthest = np.abs(to_lambda(posterior.quantiles(old, tails)[:, old.layout.t])).max()
        if farthest * stretch > EDGE:
            raise ValueError(
                f"These weights allow {model.kind.parameter} up to {1 / new_radius:.4g}, but "
                f"the fit has it as far out as {farthest / radius:.4g}. Row-standardise both "
                "weights, or refit on this w with the new units as rows whose response is NaN."
            )
    return Carried(posterior, old, model.parameters, stretch)
