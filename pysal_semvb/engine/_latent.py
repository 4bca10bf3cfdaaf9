"""A model as EP sees it: a Gaussian field, noise on each unit, and sites."""

from collections.abc import Callable, Iterable
from copy import copy
from typing import TypeVar

import numpy as np

from .._types import Array
from ..likelihoods._sites import CountSites, IntervalSites, LogisticSites, NormalSites, Sites
from ..likelihoods.counts._totals import first_totals
from ..linalg._threads import in_threads, tasks_at_once
from ..model._model import Model
from ._field import Field

Result = TypeVar("Result")
# A sweep holds about this many bytes for each unit and coefficient, beside its factor.
BYTES_PER_VALUE = 32
# The step of the differences in a curve's shape. On a million units they err by 0.001 sd.
SHAPE_STEP = 1e-6


class LatentModel:
    """The latent values are z for the first `size` units, and the responses y of the gaps.

    Each response is its z plus noise. Without a nugget that noise is zero, and only gaps have a z.
    The sites on the responses come first, and then those on the log-odds of being absent. Any
    totals of counts have columns of their own after those. Any unit effects follow z, as if they
    were further units, observed at zero with their priors' variances for noise.
    """

    def __init__(self, model: Model) -> None:
        outcome, box, selection = model.outcome, model.box, model.selection
        self.model, self.layout, self.n_gaps = model, model.layout, outcome.n_missing
        self.field = Field(outcome, outcome.gaps if model.noise is None else model.noise.units)
        self.size, self.effect_variances = self.field.units.size, self.field.units.variances
        # The counts, if some of them share a total.
        self.shared = model.counts if model.counts and len(model.counts.sums) else None
        self.site_rows = slice(box.n_free, self.n_gaps)
        self.n_response_sites = self.n_gaps - box.n_free
        self.x_miss = np.empty((0, 0)) if selection is None else np.ascontiguousarray(selection.x)
        self._list_sites()
        # The sites that are Gaussian as they stand.
        self.normal_sites = slice(self.shaping.rows.stop - box.n_free, self.n_response_sites)
        sizes = [each.rows.stop - each.rows.start for each in self._sites]
        self._cuts = np.cumsum(sizes)[:-1]
        self.resolutions = np.repeat([each.resolution for each in self._sites], sizes)

    def _list_sites(self) -> None:
        model, box = self.model, self.model.box
        # The sites on the responses that are not Gaussian, and so shape their marginals.
        self.shaping: Sites = IntervalSites(box.rows, box.lower[box.rows], box.upper[box.rows])
        if model.counts is not None:
            self.shaping = CountSites(self.site_rows, model.counts, model.recorded)
        self._on_responses: list[Sites] = [self.shaping]
        if model.sampling_variance is not None:
            rows = slice(box.rows.stop, self.n_gaps)
            self._on_responses.append(NormalSites(rows, model.recorded, model.sampling_variance))
        self._sites, self.known_part = [*self._on_responses], np.empty(0)
        if (selection := model.selection) is not None:
            self._sites.append(LogisticSites(slice(0, model.outcome.n), selection.sign))
            # What psi_y multiplies in the log-odds, but for a gap's own response.
            self.known_part = selection.offset + model.outcome.complete(0.0)

    def at(self, theta: Array) -> "LatentModel":
        """Return the same for `Model.at`."""
        if not self.layout.learns_curve:
            return self
        latent = self._with_sites_at(theta)
        latent.field = self.field.observing(latent.model.outcome)
        return latent

    def _with_sites_at(self, theta: Array) -> "LatentModel":
        latent = copy(self)
        latent.model = self.model.at(theta)
        latent._list_sites()
        return latent

    def slopes_in_shape(self, theta: Array, pulls: Array, cavities: Array) -> Array:
        """Return the evidence's gradient in a learned curve's shape, Jacobian included.

        The shape moves the observed responses, in which the evidence has the slopes `pulls`, and
        the sites on the others, whose (2, sites) cavities stay as they are.
        """

        def height(latent: LatentModel) -> float:
            parts = zip(latent._on_responses, np.split(cavities, self._cuts, axis=1), strict=False)
            of_sites = sum(sites.tilt(*np.ascontiguousarray(own))[0].sum() for sites, own in parts)
            return float(
                of_sites + pulls @ latent.model.outcome.y_observed + latent.model.log_jacobian
            )

        steps = SHAPE_STEP * np.eye(len(theta))[self.layout.shape]
        moved = np.array([height(self._with_sites_at(theta + step)) for step in steps])
        return (moved - height(self)) / SHAPE_STEP

    def starting_from(self, guess: Array | None) -> Array:
        """Return sites from which EP can start: a guess, but for those that need none."""
        if guess is None:
            return self.first_sites()
        sites = guess.copy()
        for own in self._on_responses[1:]:
            sites[:, self.normal_sites] = own.start()
        return sites

    def first_sites(self) -> Array:
        """Return (2, sites) parameters from which EP can start."""
        columns = [each.start() for each in self._sites]
        if self.shared is not None:
            near = np.r_[np.zeros(self.site_rows.start), self.model.recorded]
            columns.append(first_totals(self.shared, near))
        return np.hstack(columns)

    def tilt(self, mean: Array, variance: Array) -> Array:
        """Return what `Sites.tilt` does, for all the sites."""
        parts = zip(
            self._sites, np.split(mean, self._cuts), np.split(variance, self._cuts), strict=True
        )
        return np.hstack([sites.tilt(*cavity) for sites, *cavity in parts])

    def noise(self, theta: Array) -> Array:
        """Return the (size,) variances of the noise."""
        return np.zeros(self.size) if self.model.noise is None else self.model.noise.variance(theta)

    def psi_y(self, theta: Array) -> float:
        """Return the response's coefficient in the log-odds, which is zero under MAR."""
        return 0.0 if self.model.selection is None else self.model.selection.slope(theta).item()

    def map(self, work: Callable[[int], Result], nodes: Iterable[int]) -> list[Result]:
        """Work on each node, in as many threads as repay and have room for a factor each."""
        n, count = self.model.outcome.n, len(self.layout.coefficients)
        count += 0 if self.shared is None else 2 * len(self.shared.sums)
        size = self.field.precision.bytes + BYTES_PER_VALUE * n * count
        return in_threads(work, nodes, tasks_at_once(n, size))
