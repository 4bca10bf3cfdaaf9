"""The Gaussian that the sites' factors make of the latent values, given the hyperparameters.

Together the sites give a gap's response the factor exp(y (pull - coupling x psi_x) - precision y²
/ 2). Its noise integrates out, which leaves the share `passed` = 1 / (1 + precision noise) of that
factor on its z. An observed response leaves z the precision 1 / noise. With totals, a group's
multiplier takes the place of x psi_x.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..likelihoods._sums import Totals, Update
from ..likelihoods.counts._totals import SharedCounts
from ..linalg._compiled import compiled
from ..linalg._logistic import weighted_gram
from ..linalg._precision import Factor, Inverse
from ._coefficients import Treatment
from ._latent import LatentModel

# Integrating z out cancels up to this share of a coefficient's precision. Adding it back keeps
# rounding from making that precision negative.
ROUNDING = 1e-14


class Factors(NamedTuple):
    """The sites' joint factor on each gap, as the module defines it."""

    precision: Array
    pull: Array
    coupling: Array
    passed: Array


class Moments(NamedTuple):
    """Marginal moments, each array with means in its first row and variances in its second.

    `y` is (5, gaps): its further rows are the covariance with the log-odds, that with z, and the
    evidence's slope in the log of the noise. `z` is (2, size), and `odds` is (2, n) or (2, 0).
    """

    y: Array
    z: Array
    odds: Array


@dataclass(frozen=True)
class LatentGaussian:
    """z and (c, 1) as columns. Given c, z's covariance is the factor's inverse times `variance`.

    With totals it is that less what the `update` fixes.
    """

    factors: Factors
    z: Array
    coefficients: Array
    corner: Array
    factor: Factor
    variance: float
    update: Update | None = None


@dataclass(frozen=True)
class Sweep:
    """A Gaussian with its marginals, after its factor was spent on them.

    With totals, `shared` has the cavities of the counts that share them.
    """

    gaussian: LatentGaussian
    inverse: Inverse
    moments: Moments
    shared: SharedCounts | None = None


class Approximation:
    """All that stays fixed while the sites change."""

    def __init__(self, latent: LatentModel, theta: Array, treat: Treatment) -> None:
        self.latent = latent = latent.at(theta)
        self.theta, self._treat = theta, treat
        self._filter, self.noise = latent.field.at(theta), latent.noise(theta)
        self.psi_y, self._k = latent.psi_y(theta), latent.model.outcome.k
        # The places of (beta, 1) in (c, 1).
        self._in_field = np.append(np.arange(self._k), -1)
        size = self._k + latent.x_miss.shape[1] + 1
        self._corner = np.zeros((size, size))
        self._corner[self._in_field[:, None], self._in_field] = (
            self._filter.corner * (1 + ROUNDING * np.eye(self._k + 1)) / self._filter.variance
        )

    @contextmanager
    def gaussian(self, sites: Array) -> Iterator[LatentGaussian]:
        """Lend the Gaussian of these sites: one factorisation and one solve."""
        latent, variance, k = self.latent, self._filter.variance, self._k
        rows, cut = latent.site_rows, latent.n_response_sites
        on_gaps, diagonal, weights, pulls = _combine(
            sites,
            rows.start,
            cut,
            np.r_[self.noise, latent.effect_variances],
            self.psi_y,
            latent.known_part,
            latent.n_gaps,
        )
        factors, corner = Factors(*on_gaps), self._corner.copy()
        corner[k:-1, k:-1] = weighted_gram(latent.x_miss, weights)
        corner[k:-1, -1] = corner[-1, k:-1] = -pulls @ latent.x_miss
        border = _border(self._filter.border, on_gaps, latent.x_miss, variance)
        with self._filter.factorised(diagonal) as factor:
            loadings = factor.solve_columns(border)
            corner -= border.T @ loadings / variance
            if latent.shared is not None:
                yield self._with_totals(
                    Totals.of(latent.shared, sites), factors, loadings, corner, factor
                )
                return
            coefficients = self._treat(corner)
            z = loadings @ -coefficients
            del border, loadings  # On a large map they would add a fifth to the peak memory.
            yield LatentGaussian(factors, z, coefficients, corner, factor, variance)

    def _with_totals(
        self, totals: Totals, factors: Factors, loadings: Array, corner: Array, factor: Factor
    ) -> LatentGaussian:
        """Impose the totals given the coefficients, and only then treat those."""
        update = totals.impose(factor, self._filter.variance, factors.passed, self.noise)
        y = -loadings[: self.latent.size]
        y[:, -1] += self.noise * factors.pull
        excess = update.whitening @ totals.excess(factors.passed[:, None] * y)
        corner += excess.T @ excess
        coefficients = self._treat(corner)
        excess = excess @ coefficients
        z = loadings @ -coefficients - update.z @ excess
        factors = factors._replace(coupling=totals.slope)
        update = update._replace(multipliers=update.whitening.T @ excess)
        return LatentGaussian(
            factors, z, coefficients, corner, factor, self._filter.variance, update
        )

    def sweep(self, sites: Array) -> Sweep:
        """Return the Gaussian of these sites with its marginals, by the selected inverse."""
        with self.gaussian(sites) as gaussian:
            inverse = gaussian.factor.invert()
        found = _moments(
            gaussian.z,
            inverse.diagonal * gaussian.variance,
            self._coupled(gaussian),
            *gaussian.factors,
            self.noise,
            self.psi_y,
            self.latent.known_part,
        )
        moments = Moments(*found)
        return Sweep(gaussian, inverse, moments, self._take_off_totals(gaussian, moments, sites))

    def _take_off_totals(
        self, gaussian: LatentGaussian, moments: Moments, sites: Array
    ) -> SharedCounts | None:
        """Take what any totals fix off the moments."""
        update, bands, factors = gaussian.update, self.latent.shared, gaussian.factors
        if update is None or bands is None:
            return None
        totals = update.totals
        fixed, spread = update.whitening.T[totals.group], self._coupled(gaussian)
        forces = factors.passed[:, None] * (
            totals.slope[:, None] * fixed - factors.precision[:, None] * update.z[: len(fixed)]
        )
        moments.y[1] -= np.vecdot(update.y, update.y)
        moments.y[3] -= np.vecdot(update.y, update.z[: len(fixed)])
        moments.y[4] -= self.noise * np.vecdot(forces, forces) / 2
        moments.z[1] -= np.vecdot(update.z, update.z)
        mean, spread = spread[:, -1], spread[:, :-1]
        covariance = np.vecdot(self.responses(gaussian)[:, :-1], spread) + np.vecdot(
            update.y, fixed
        )
        multipliers = np.array(
            [mean, covariance, np.vecdot(spread, spread) - np.vecdot(fixed, fixed)]
        )
        on_y = np.array([factors.precision, factors.pull])
        return SharedCounts(bands, totals, moments.y[:2], multipliers, on_y)

    def _coupled(self, gaussian: LatentGaussian) -> Array:
        """Return x psi_x as columns, without any leading ones in which psi_x does not vary."""
        if gaussian.update is not None:
            return gaussian.update.multipliers[gaussian.update.totals.group]
        psi_x = gaussian.coefficients[self._k : -1]
        first = np.append(psi_x[:, :-1].any(axis=0), True).argmax()
        return self.latent.x_miss @ psi_x[:, first:]

    def responses(self, gaussian: LatentGaussian) -> Array:
        """Return the gaps' responses as (gaps, columns), without their own noise."""
        factors, gaps = gaussian.factors, slice(self.latent.n_gaps)
        pulled = np.zeros(gaussian.z[gaps].shape)
        pulled[:, -1] = factors.pull
        if len(coupled := self._coupled(gaussian)):
            pulled[:, -coupled.shape[1] :] -= factors.coupling[:, None] * coupled[gaps]
        return factors.passed[:, None] * (gaussian.z[gaps] + self.noise[gaps, None] * pulled)

    def score(self, sweep: Sweep, sites: Array, tilt: Array) -> tuple[float, Array]:
        """Return the evidence without log|A| and the sites' part, at the coefficients' mean.

        At EP's fixed point the gradient in theta is the expected one of the Gaussian model.
        """
        latent, gaussian, (y, z, _) = self.latent, sweep.gaussian, sweep.moments
        layout, gaps, columns = latent.layout, slice(latent.n_gaps), gaussian.coefficients
        fixed = gaussian.update and gaussian.update.z
        height, gradient = self._filter.score(
            gaussian.z, columns[self._in_field], sweep.inverse, fixed
        )
        if (update := gaussian.update) is not None:
            height += np.log(update.whitening.diagonal() / np.sqrt(2 * np.pi)).sum()
            height -= update.totals.noise @ update.multipliers[:, -1] ** 2 / 2
        gradient[layout.coefficients] = gaussian.corner[:-1] @ -columns[:, -1]
        height += (len(gaussian.z) * np.log(2 * np.pi * gaussian.variance)) / 2
        (z, effects), variances = np.hsplit(z, [latent.size]), latent.effect_variances
        height -= (effects[0] ** 2 / variances + np.log(2 * np.pi * variances)).sum() / 2
        height -= gaussian.factor.log_determinant / 2
        tau, surprise = sites[0, latent.n_response_sites :], tilt[1, latent.n_response_sites :]
        if layout.psi_y is not None:
            gradient[layout.psi_y] = surprise @ latent.known_part + surprise[gaps] @ y[0]
            gradient[layout.psi_y] -= tau[gaps] @ y[2]
        if layout.log_kappa is not None:
            (mean, variance), noise = z[:, latent.n_gaps :], self.noise[latent.n_gaps :]
            squares = mean @ (mean / noise)
            height -= (squares + np.log(2 * np.pi * noise).sum()) / 2
            height -= (((y[0] - z[0, gaps]) ** 2) / self.noise[gaps]).sum() / 2
            height += np.log(gaussian.factors.passed).sum() / 2
            gradient[layout.log_kappa] = y[4].sum() + (squares + (variance / noise - 1).sum()) / 2
            gradient[layout.log_sigma2] += gradient[layout.log_kappa]
        return height, gradient

    def pulls(self, gaussian: LatentGaussian, tilt: Array) -> Array:
        """Return the evidence's slope in each observed response."""
        latent = self.latent
        pulls = self._filter.pulls(gaussian.z[:, -1], gaussian.coefficients[self._in_field, -1])
        surprise = tilt[1, latent.n_response_sites + latent.n_gaps :]
        return pulls + self.psi_y * surprise if len(surprise) else pulls


@compiled
def _combine(
    sites: Array, first: int, count: int, noise: Array, psi_y: float, known: Array, n_gaps: int
) -> tuple[Array, Array, Array, Array]:
    """Return the gaps' `Factors`, z's diagonal, and each unit's weight and pull on x psi_x.

    The first `count` sites are on the responses from row `first` on.
    """
    factors, diagonal = np.zeros((4, n_gaps)), np.empty(len(noise))
    weights, pulls = np.empty(len(known)), np.empty(len(known))
    for j in range(count):
        factors[0, first + j], factors[1, first + j] = sites[0, j], sites[1, j]
    for i in range(len(known)):
        weights[i] = sites[0, count + i]
        pulls[i] = sites[1, count + i] - weights[i] * psi_y * known[i]
    for i in range(n_gaps):
        if len(known):
            factors[2, i] = psi_y * weights[i]
            factors[0, i] += psi_y * factors[2, i]
            factors[1, i] += psi_y * pulls[i]
        factors[3, i] = 1 / (1 + factors[0, i] * noise[i])
        diagonal[i] = factors[0, i] * factors[3, i]
        if len(known):
            leak = noise[i] * factors[3, i] * factors[2, i]
            weights[i] = max(weights[i] - leak * factors[2, i], 0.0)
            pulls[i] -= leak * factors[1, i]
    for i in range(n_gaps, len(noise)):
        diagonal[i] = 1 / noise[i]
    return factors, diagonal, weights, pulls


@compiled
def _border(of_field: Array, factors: Array, x_miss: Array, variance: float) -> Array:
    """Return the precision between z and (c, 1), on the field's scale."""
    k, p = of_field.shape[1] - 1, x_miss.shape[1]
    border = np.zeros((len(of_field), k + p + 1))
    for i in range(len(border)):
        for j in range(k):
            border[i, j] = of_field[i, j]
        border[i, -1] = of_field[i, k]
        if i < factors.shape[1]:
            scale = variance * factors[3, i]
            border[i, -1] -= scale * factors[1, i]
            for j in range(p):
                border[i, k + j] = scale * factors[2, i] * x_miss[i, j]
    return border


@compiled(fastmath={"reassoc", "contract"})
def _moments(
    z: Array,
    own: Array,
    x_psi: Array,
    precision: Array,
    pull: Array,
    coupling: Array,
    passed: Array,
    noise: Array,
    psi_y: float,
    known: Array,
) -> tuple[Array, Array, Array]:
    """Return `Moments`. `own` is z's variance given c, and `x_psi` has z's last columns."""
    last, skipped = z.shape[1] - 1, z.shape[1] - x_psi.shape[1]
    of_y, of_z = np.empty((5, len(pull))), np.empty((2, len(z)))
    of_odds, covariates = np.empty((2, len(known))), np.zeros(last + 1)
    for i in range(len(z)):
        variance = own[i]
        for j in range(last):
            variance += z[i, j] ** 2
        of_z[0, i], of_z[1, i] = z[i, last], variance
    for i in range(len(pull), len(known)):
        variance = 0.0
        for j in range(last - skipped):
            variance += x_psi[i, j] ** 2
        of_odds[0, i], of_odds[1, i] = x_psi[i, -1] + psi_y * known[i], variance
    for i in range(len(pull)):
        if len(x_psi):
            for j in range(skipped, last + 1):
                covariates[j] = x_psi[i, j - skipped]
        # The force is y's distance from z over the noise, which stays finite as that vanishes.
        share, added = passed[i], noise[i]
        y_y, y_z = share * (share * own[i] + added), share * own[i]
        y_s, s_s, forces = psi_y * y_y, psi_y**2 * y_y, (share * precision[i]) ** 2 * own[i]
        for j in range(last):
            force = -share * (coupling[i] * covariates[j] + precision[i] * z[i, j])
            y = share * (z[i, j] - added * coupling[i] * covariates[j])
            s = covariates[j] + psi_y * y
            y_y += y * y
            y_z += y * z[i, j]
            y_s += y * s
            s_s += s * s
            forces += force * force
        push = pull[i] - coupling[i] * covariates[last]
        force, y = share * (push - precision[i] * z[i, last]), share * (z[i, last] + added * push)
        of_y[0, i], of_y[1, i], of_y[2, i], of_y[3, i] = y, y_y, y_s, y_z
        of_y[4, i] = added * (forces + force * force - share * precision[i]) / 2
        if len(known):
            of_odds[0, i], of_odds[1, i] = covariates[last] + psi_y * (y + known[i]), s_s
    return of_y, of_z, of_odds
