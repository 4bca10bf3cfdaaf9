"""Residuals that allow for the gaps and the nugget, with others simulated from the fitted model.

A unit's residual is its distance from what the other known responses predict, in sd of that
prediction. Gaps that are not ignorable are first filled by one draw, and then count as known. So
is the y behind a count or an estimate.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..inputs.assembly._effects import EFFECT_SD
from ..linalg._precision import Factor
from ..linalg._rows import apply
from ..model._model import Model
from ..record._fit import DrawsWithTheta, Fit

# Below this mean square of psi_y, in residual sd, selection leaves no trace in the residuals.
IGNORABLE_STRENGTH = 0.1
# A unit's share of variance is shrunk to the mean share with the weight of this many draws.
PRIOR_DRAWS = 4


@dataclass(frozen=True)
class Residuals:
    """(1 + sets, n) residuals with unit sigma: the data's, and then simulated ones.

    `field` is the best guess of z less its trend, `errors` that of e, and `noise` that of the
    nugget's noise in its own sd. `pulls` is the inverse covariance times the known responses.
    `mean_score` is each unit's part in lambda's score through y's mean, if that has lambda in it.
    """

    known: Array
    field: Array
    errors: Array
    noise: Array
    pulls: Array
    standardised: Array
    mean_score: Array | None


class ResidualMaker:
    """Holds what every set of residuals of one fit shares."""

    def __init__(self, model: Model, fit: Fit, rng: np.random.Generator) -> None:
        layout, mixture = model.layout, fit.posterior.mixture(model.layout)
        weights, centres = mixture.weights, mixture.centres
        self._rng, fill = rng, None
        if model.indirect or layout.learns_curve:
            # A joint draw of theta and y has, under the model, the distribution of their truth.
            assert isinstance(fit.imputation.completer, DrawsWithTheta)
            centres, (fill,) = fit.imputation.completer.with_theta(model, 1, rng)
            weights, model = np.ones(1), model.at(centres[0])
        self._model, outcome, noise = model, model.outcome, model.noise
        self._lam, self.phi = (
            (weights @ each(centres)).item() for each in (layout.lam, layout.phi)
        )
        self._mean, self._slopes, self._drift = outcome.process.mean_and_slopes(
            weights @ centres[:, layout.beta], self._lam, outcome.log_determinant.solve
        )
        self._units = outcome.gaps.resized(outcome.n, effects=False)
        selects = model.selection is not None and (
            weights @ model.selection.slope(centres)[:, 0] ** 2 > IGNORABLE_STRENGTH
        )
        self.known = np.arange(outcome.n) >= (0 if selects else model.box.n_free)
        if fill is None and self.known[outcome.gaps.rows].any():
            fill = fit.imputation.completer.draw(model, 1, rng)[0]
        self._y, self._weights = outcome.complete(0.0 if fill is None else fill), None
        self._unknown = outcome.gaps.resized(0) if selects else model.free_gaps
        if noise is not None:
            self.known[outcome.gaps.rows] &= noise.recordable
            kappa = np.exp(noise.log_kappa(weights @ noise.level(centres[:, layout.log_kappa])))
            self._unknown, self._weights = noise.units, self.known / (kappa * noise.relative)

    def _project(self, y: Array, factor: Factor) -> list[Array]:
        """Return the field, the errors and the noise that each row's known entries imply."""
        unknown, field, lam, phi = self._unknown, y.copy(), self._lam, self.phi
        offsets = factor.solve(unknown.gather(lam, self._units.spread(lam, y, phi), phi))
        unknown.add_own(field, -offsets)
        noise = (
            field[:, :0]
            if self._weights is None
            else offsets[:, unknown.rows] * np.sqrt(self._weights)
        )
        return [field, self._units.spread(lam, field, phi), noise]

    def __call__(self, count: int) -> Residuals:
        """Return the data's residuals and `count` simulated sets."""
        model, lam, weights, known = self._model, self._lam, self._weights, self.known
        errors = self._rng.standard_normal((count, len(known)))
        phi, periods, effects = self.phi, model.periods, self._unknown.variances
        if model.indirect:  # The draw holds every effect, and the simulated sets hold none.
            effects = np.full(len(effects), EFFECT_SD**2)
        y = model.outcome.log_determinant.solve(
            lam, periods.unfiltered(phi, errors) if periods else errors
        )
        # Each pull is the mean of a variable of known variance, given the data.
        whole = self._units.gather(lam, errors, phi)
        total = 1 + lam**2 * np.bincount(self._units.w.indices, self._units.w.data**2, len(known))
        if periods is not None:
            total *= 1 + phi**2 * ~(periods.is_first | periods.is_last)
        if weights is not None:
            scaled = self._rng.standard_normal(y.shape) * np.sqrt(weights)
            y[:, known] += scaled[:, known] / weights[known]
            whole, total = np.where(weights < total, scaled, whole), np.minimum(weights, total)
        k = model.outcome.k
        extra = np.r_[np.zeros(self._unknown.size) if weights is None else weights, 1 / effects]
        with self._unknown.factorised(lam, phi, extra if extra.any() else None) as factor:
            rows = np.vstack([self._slopes, self._drift, self._y - self._mean, y])
            parts = self._project(rows, factor)
        gram = np.sum([part @ part[:k].T for part in parts[1:]], axis=0)
        slopes = np.linalg.solve(gram[:k], gram[k:].T).T
        drifts, (field, errors, noise) = zip(
            *(np.split(part[k:] - slopes @ part[:k], [len(self._drift)]) for part in parts),
            strict=True,
        )
        pulls = self._units.gather(lam, errors, phi) * known
        own, rest = pulls[1:, known] ** 2, (whole - pulls[1:])[:, known] ** 2
        sigma = np.sqrt(
            (np.vecdot(errors, errors) + np.vecdot(noise, noise))
            / (known.sum() - k - model.effects.count)
        )
        field, errors, noise, pulls = (
            part / sigma[:, None] for part in (field, errors, noise, pulls)
        )
        standardised = np.zeros(pulls.shape)
        standardised[:, known] = pulls[:, known] / np.sqrt(_variances(own, rest, total[known]))
        mean_score = None
        if len(self._drift):
            mean_score = (errors * drifts[1] + (noise * drifts[2] if noise.size else 0)) / sigma[0]
        return Residuals(known, field, errors, noise, pulls, standardised, mean_score)

    @property
    def fitted(self) -> Array:
        """Each unit's mean given x alone."""
        return self._model.to_response(self._mean)

    def in_time(self, errors: Array) -> Array:
        """Return each row through any filter in time."""
        return self._units.in_time(self.phi, errors)

    def lag(self, values: Array) -> Array:
        """Return W times each row."""
        return apply(self._units.w, values)


def _variances(own: Array, rest: Array, total: Array) -> Array:
    """Estimate each pull's variance as its share of `total`: for the data, then for each draw.

    A draw's own square is left out of its estimate, and the data's leaves out the first, so that
    the data and the draws are treated alike.
    """
    prior = PRIOR_DRAWS * total
    typical = np.mean(own.mean(axis=0) / total)
    part, both = (squares.sum(axis=0) - squares for squares in (own, own + rest))
    variances = total * (part + typical * prior) / (both + prior)
    return np.vstack([variances[0], variances])
