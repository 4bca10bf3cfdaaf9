"""Residuals that allow for the gaps and the nugget, with others simulated from the fitted model.

A row's residual is its distance from what the other known responses predict, in sd of that
prediction. Gaps that are not ignorable are first filled by one draw, and then count as known. So
is the y behind a count or an estimate. Any terms beside the process are taken as free.
"""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy import sparse

from .._types import Array
from ..linalg._precision import Factor
from ..linalg._rows import apply
from ..model._model import Model
from ..parameters._links import from_lambda
from ..record._fit import Fit, draw_responses

# Below this mean square of psi_y, in residual sd, selection leaves no trace in the residuals.
IGNORABLE_STRENGTH = 0.1
# A row's share of variance is shrunk to the mean share with the weight of this many draws.
PRIOR_DRAWS = 4
# Those terms keep this share of their prior precision, lest a value that no row sees have none.
FREE = 1e-6


@dataclass(frozen=True)
class Residuals:
    """(1 + sets, n) residuals with unit sigma: the data's, and then simulated ones.

    `field` is the best guess of the process, `errors` that of e, and `noise` that of the nugget's
    noise in its own sd. `pulls` is the inverse covariance times the known responses.
    `mean_score` is each row's part in lambda's score through y's mean, if that has lambda in it.
    """

    known: Array
    field: Array
    errors: Array
    noise: Array
    pulls: Array
    standardised: Array
    mean_score: Array | None


class ResidualMaker:
    """Holds what every set of residuals of one fit shares.

    The process's shocks are its values through one filter after another, of which the map's is the
    last. Each filter has its typical coefficient, and sigma is one. Any noise has the `relative`
    variances.
    """

    def __init__(self, model: Model, fit: Fit, rng: np.random.Generator) -> None:
        layout, mixture = model.layout, fit.posterior.mixture(model.layout)
        weights, centres = mixture.weights, mixture.centres
        draw = partial(draw_responses, fit.imputation.completer, model, 1, rng)
        self._rng, fill = rng, None
        # The noise's slopes can move a gap's variance so far that a fill needs its own theta.
        needs_theta = len(model.noise.slopes) * (not model.is_gaussian)
        if needs_theta or not model.has_fixed_responses:
            # A joint draw of theta and y has, under the model, the distribution of their truth.
            centres, (fill,) = draw()
            weights, model = np.ones(1), model.at(centres[0])
        self._model, thetas = model, layout.read(centres)
        self._set_filters(weights, centres)
        self._mean, self._slopes, self._drift = model.process.mean_and_slopes(
            weights @ centres[:, layout.beta], self._coefficients[-1]
        )
        selects = weights @ model.odds.slope(thetas)[:, 0] ** 2 > IGNORABLE_STRENGTH
        n_unknown = 0 if selects else model.family.n_free
        if fill is None and n_unknown < model.n_unknown:
            (fill,) = draw()[1]
        self._y = model.complete(np.zeros(model.n_unknown) if fill is None else fill)
        self.known = (np.arange(model.n) >= n_unknown) & model.noise.recordable
        # The precision of the noise, in each row that has any.
        ratios = model.noise.typical_ratios(weights, thetas)
        self.relative = model.noise.typical_relative(weights, thetas)
        self._weights, n_latent = self.known[: len(ratios)] / ratios, max(n_unknown, len(ratios))
        self._precision, self._values = (
            model.field.precision(n_latent),
            model.field.tied_values(n_latent),
        )

    def _set_filters(self, weights: Array, centres: Array) -> None:
        layout, process = self._model.layout, self._model.process
        self._theta, thetas = layout.read(np.zeros(layout.size)), layout.read(centres)
        self._coefficients, self._roots = [], []
        for axis, own in enumerate(process.filters):
            for each in own.hyperparameters:
                self._theta[each] = from_lambda(weights @ each.value(thetas[each]))
            self._coefficients.append(float(sum(self._theta.values(own.hyperparameters))))
            self._roots.append(process.on_rows(axis, own.root(self._coefficients[-1])))

    def _shocks(self, rows: Array) -> Array:
        return _through(self._roots, rows)

    def _back(self, shocks: Array) -> Array:
        return _through([each.T for each in self._roots], shocks)

    def _project(self, y: Array, factor: Factor) -> list[Array]:
        """Return the field, the errors and the noise that each row's known entries imply."""
        offsets = factor.solve(apply(self._values.T, self._back(self._shocks(y))))
        field = y - apply(self._values, offsets)
        noise = offsets[:, offsets.shape[1] - len(self._weights) :] * np.sqrt(self._weights)
        return [field, self._shocks(field), noise]

    def _simulate(self, count: int) -> tuple[Array, Array, Array]:
        """Return sets of responses, and variables whose means given those are the pulls.

        Return those variables' known variances too.
        """
        process, weights, known = self._model.process, self._weights, self.known
        y = errors = self._rng.standard_normal((count, len(known)))
        for axis, (own, at) in enumerate(zip(process.filters, self._coefficients, strict=True)):
            y = process.along(axis, partial(own.solve, at), y)
        squares = [np.bincount(each.indices, each.data**2, len(known)) for each in self._roots]
        whole, total, noisy = self._back(errors), np.prod(squares, axis=0), slice(len(weights))
        scaled = self._rng.standard_normal((count, len(weights))) * np.sqrt(weights)
        y[:, noisy] += scaled / np.where(weights > 0, weights, 1)
        whole[:, noisy] = np.where(weights < total[noisy], scaled, whole[:, noisy])
        total[noisy] = np.minimum(weights, total[noisy])
        return y, whole, total

    def __call__(self, count: int) -> Residuals:
        """Return the data's residuals and `count` simulated sets."""
        model, known, k, (y, whole, total) = (
            self._model,
            self.known,
            self._model.k,
            self._simulate(count),
        )
        first, *others = model.field.weights(self._theta)
        weights = np.concatenate([first, *(FREE * each for each in others)])
        extra = np.pad(self._weights, (self._precision.size - len(self._weights), 0))
        with self._precision.factorised(weights, extra) as factor:
            rows = np.vstack([self._slopes, self._drift, self._y - self._mean, y])
            parts = self._project(rows, factor)
        gram = np.sum([part @ part[:k].T for part in parts[1:]], axis=0)
        slopes = np.linalg.solve(gram[:k], gram[k:].T).T
        for part in parts:
            part[k:] -= slopes @ part[:k]
        drifts, (field, errors, noise) = zip(
            *(np.split(part[k:], [len(self._drift)]) for part in parts), strict=True
        )
        pulls = self._back(errors)
        pulls *= known
        standardised = _standardised(pulls, whole, np.where(known, total, 0))
        sigma = np.sqrt(
            (np.vecdot(errors, errors) + np.vecdot(noise, noise))
            / (known.sum() - k - model.n_fixed)
        )
        for part in (field, errors, noise, pulls, standardised):
            part /= sigma[:, None]
        noise, of_noise = (_in_every_row(each, model.n) for each in (noise, drifts[2]))
        mean_score = None
        if len(self._drift):
            mean_score = (errors * drifts[1] + noise * of_noise) / sigma[0]
        return Residuals(known, field, errors, noise, pulls, standardised, mean_score)

    @property
    def fitted(self) -> Array:
        """Each row's mean given x alone."""
        return self._model.scale.to_response(self._mean)

    @property
    def links(self) -> list[sparse.sparray]:
        """Matrices whose product has an entry for any two rows that bear on each other."""
        shared = [
            each for term, _ in self._model.field.shared for each in (term.design, term.design.T)
        ]
        return [*(each.T for each in self._roots), *self._roots, *shared]

    def shock_slopes(self, axis: int, field: Array) -> Array:
        """Return minus the derivative of each row's shocks in one filter's coefficient."""
        process, matrices = self._model.process, [*self._roots]
        slope = process.filters[axis].root_slope(self._coefficients[axis])
        matrices[axis] = process.on_rows(axis, slope)
        return _through(matrices, field)

    def lag(self, values: Array) -> Array:
        """Return W times each row."""
        return apply(self._model.process.w, values)


def _in_every_row(noise: Array, n: int) -> Array:
    """Return the noise as it is, or as zeros that take no memory if no row has any."""
    return np.broadcast_to(noise if noise.shape[1] else 0.0, (len(noise), n))


def _through(matrices: list[sparse.sparray], rows: Array) -> Array:
    return reduce(lambda found, matrix: apply(matrix, found), matrices, rows)


def _standardised(pulls: Array, whole: Array, total: Array) -> Array:
    """Divide each pull by its sd. The variance is a share of `total`, which is zero at a gap.

    The share is estimated from the draws, without the one at hand. The data's leaves out the first
    draw, so that the data and the draws are treated alike.
    """
    known, squares, both = total > 0, pulls[1:] ** 2, (whole - pulls[1:]) ** 2
    both += squares
    own, prior = squares.sum(axis=0), PRIOR_DRAWS * np.where(known, total, 1)
    typical = np.mean(own[known] / total[known]) / len(whole)
    # In place, since on a large map every pass counts.
    scales = np.subtract(both.sum(axis=0) + prior, both, out=both)
    scales /= np.subtract(own + typical * prior, squares, out=squares)
    scales *= known * PRIOR_DRAWS / prior
    return pulls * np.sqrt(scales, out=scales)[np.arange(-1, len(whole)).clip(0)]
