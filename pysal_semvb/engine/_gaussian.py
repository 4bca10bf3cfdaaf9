"""The Gaussian that the sites make of the latent values, given the hyperparameters.

Together the sites give an unknown response the factor exp(y (pull - coupling x psi_x) - precision
y² / 2). Its noise integrates out, which leaves the share `passed` = 1 / (1 + precision noise) of
that factor on its signal. An exact response leaves its signal the precision 1 / noise. Any term in
the log-odds is added to x psi_x. With sums, a group's multiplier takes that place.

A Gaussian vector is held as columns: one for each direction in which the coefficients c = (beta,
psi_x) vary, and then the mean.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from ..likelihoods._sites import Moments
from ..likelihoods._sums import Sums
from ..linalg._compiled import compiled
from ..linalg._precision import Factor
from ..linalg._products import symmetric_product, times_upper, weighted_gram
from ._coefficients import Treatment
from ._latent import LatentModel
from ._prior import NodePrior
from ._sums import CoupledRows, LocalSums, LocalUpdate, Update, WideUpdate


class JointFactors(NamedTuple):
    """The sites' joint factor on each unknown response, as the module defines it."""

    precision: Array
    pull: Array
    coupling: Array
    passed: Array


@dataclass(frozen=True)
class LatentGaussian:
    """z, the signals and (c, 1) as columns.

    Given c, z's covariance is the factor's inverse, less what any `update` fixes.
    """

    factors: JointFactors
    z: Array
    signal: Array
    coefficients: Array
    corner: Array
    factor: Factor
    update: Update | None = None


@dataclass(frozen=True)
class Sweep:
    """A Gaussian with its marginals, after its factor was spent on the entries of its `inverse`."""

    gaussian: LatentGaussian
    inverse: Array
    moments: Moments


class Approximation:
    """All that stays fixed while the sites change."""

    def __init__(self, latent: LatentModel, theta: Array, treat: Treatment) -> None:
        self.latent = latent = latent.at(theta)
        self.model = model = latent.model
        self.theta, self._treat, entries = theta, treat, latent.layout.read(theta)
        self.prior, self.noise = (
            NodePrior(latent, theta),
            model.noise.variances(entries, model.n_latent),
        )
        self._x_miss, self._psi_y = model.odds.x, model.odds.slope(entries).item()
        # What psi_y multiplies in the log-odds, but for an unknown response.
        self._known = model.odds.offset + model.origin[: len(model.odds.offset)]
        # The places of (beta, 1) in (c, 1).
        self.in_signal = np.append(np.arange(model.k), -1)
        self._dense, size = latent.signal.dense(model.origin), len(latent.layout.coefficients) + 1
        self._corner = np.zeros((size, size))
        self._corner[self.in_signal[:, None], self.in_signal] = self.prior.corner

    def signal_of(self, z: Array, coefficients: Array | None = None) -> Array:
        """Return the signals for columns of z and of (c, 1), which by default are zero."""
        shape = len(self._corner), z.shape[1]
        columns = np.zeros(shape) if coefficients is None else coefficients
        return self.latent.signal.of(z, self._dense, columns[self.in_signal])

    @contextmanager
    def gaussian(self, sites: Array) -> Iterator[LatentGaussian]:
        """Lend the Gaussian of these sites: one factorisation and one solve."""
        latent, k, on_rows = self.latent, self.model.k, self.latent.factors(sites)
        joint, on_signal, weights, pulls = _combine(
            on_rows.on_responses, on_rows.on_odds, self.noise, self._psi_y, self._known
        )
        factors, corner, design = JointFactors(*joint), self._corner.copy(), latent.signal.design
        corner[k:-1, k:-1] = weighted_gram(self._x_miss, weights)
        corner[k:-1, -1] = corner[-1, k:-1] = -pulls @ self._x_miss
        border = _border(
            self.prior.border, design.indptr, design.indices, design.data, joint, self._x_miss
        )
        if self._dense.size:
            self._add_dense_part(on_signal, factors, border, corner)
        values = self.prior.values.copy()
        latent.signal.add_precisions(on_signal, values)
        if (term := latent.odds) is not None:
            across = factors.passed * factors.coupling
            term.add_precisions(weights, across, values)
            border[:, k:] += term.summed(np.c_[weights[:, None] * self._x_miss, -pulls])
            if self._dense.size:
                dense = across[:, None] * self._dense[: len(across)]
                border[:, self.in_signal] += term.summed(dense)
        if (sums := on_rows.sums) is not None and latent.sums is not None:
            local = LocalSums(latent.sums, sums, factors.passed, self.noise)
            with self._with_local_sums(local, factors, values, border, corner) as gaussian:
                yield gaussian
            return
        with latent.precision.factorised_from(values) as factor:
            loadings = factor.solve_columns(border)
            corner -= symmetric_product(border, loadings)
            del border, values  # On a large map these would add a fifth to the peak memory.
            if sums is not None:
                yield self._with_wide_sums(sums, factors, loadings, corner, factor)
                return
            coefficients = self._treat(corner)
            z = times_upper(loadings, -coefficients)
            del loadings
            yield LatentGaussian(
                factors, z, self.signal_of(z, coefficients), coefficients, corner, factor
            )

    def _add_dense_part(
        self, precisions: Array, factors: JointFactors, border: Array, corner: Array
    ) -> None:
        """Add what the factors on the signals give the coefficients in those."""
        places, unknown = self.in_signal, slice(self.model.n_unknown)
        weighted = precisions[:, None] * self._dense
        border[:, places] += self.latent.signal.design.T @ weighted
        corner[places[:, None], places] += self._dense.T @ weighted
        passed, cross = factors.passed * self._dense[unknown].T, np.zeros(corner.shape)
        cross[places, -1] = passed @ -factors.pull
        if len(self._x_miss):
            cross[places, self.model.k : -1] = passed * factors.coupling @ self._x_miss[unknown]
        corner += cross + cross.T

    @contextmanager
    def _with_local_sums(
        self, local: LocalSums, factors: JointFactors, values: Array, border: Array, corner: Array
    ) -> Iterator[LatentGaussian]:
        """Add the sums to the precision of (z, c, 1), and only then factorise."""
        sums, y = local.sums, np.zeros((len(factors.passed), len(corner)))
        if self._dense.size:
            y[:, self.in_signal] = self._dense
        y[:, -1] += self.noise * factors.pull
        dense = sums.excess(factors.passed[:, None] * y)
        weighted = dense / local.variances[:, None]
        local.add_precisions(values)
        border += local.loadings.T @ weighted
        with self.latent.precision.factorised_from(values) as factor:
            loadings = factor.solve_columns(border)
            corner += dense.T @ weighted - border.T @ loadings
            coefficients = self._treat(corner)
            z = loadings @ -coefficients
            multipliers = local.loadings @ z / local.variances[:, None] + weighted @ coefficients
            constant = -np.log(2 * np.pi * local.variances).sum() / 2
            update = LocalUpdate(sums, multipliers, z[:, :0], constant, local)
            factors, signal = factors._replace(coupling=sums.slope), self.signal_of(z, coefficients)
            yield LatentGaussian(factors, z, signal, coefficients, corner, factor, update)

    def _with_wide_sums(
        self, sums: Sums, factors: JointFactors, loadings: Array, corner: Array, factor: Factor
    ) -> LatentGaussian:
        """Impose the sums given the coefficients, and only then treat those."""
        passed, noise = factors.passed[:, None], self.noise[:, None]
        direct = sums.loadings.T.toarray() * passed
        on_z = factor.solve_columns(self.latent.signal.design.T @ direct)
        on_y = passed * self.signal_of(on_z) + noise * direct
        whitening = np.linalg.inv(np.linalg.cholesky(sums.loadings @ on_y + np.diag(sums.noise)))
        y = self.signal_of(-loadings, np.eye(len(corner)))
        y[:, -1] += self.noise * factors.pull
        excess = whitening @ sums.excess(passed * y)
        corner += excess.T @ excess
        coefficients, fixed = self._treat(corner), on_z @ whitening.T
        excess = excess @ coefficients
        z = loadings @ -coefficients - fixed @ excess
        constant = np.log(whitening.diagonal() / np.sqrt(2 * np.pi)).sum()
        directions = self.signal_of(fixed), on_y @ whitening.T
        update = WideUpdate(sums, whitening.T @ excess, fixed, constant, whitening, *directions)
        factors, signal = factors._replace(coupling=sums.slope), self.signal_of(z, coefficients)
        return LatentGaussian(factors, z, signal, coefficients, corner, factor, update)

    def sweep(self, sites: Array) -> Sweep:
        """Return the Gaussian of these sites with its marginals, by the selected inverse."""
        with self.gaussian(sites) as gaussian:
            inverse = gaussian.factor.selected_inverse()
        found = _moments(
            gaussian.signal,
            self.latent.signal.variances(inverse),
            self._coupled(gaussian),
            *gaussian.factors,
            self.noise,
            self._psi_y,
            self._known,
        )
        moments = Moments(*found, self.model.origin, self.noise, gaussian.factors.passed)
        if gaussian.update is not None:
            moments = self._less_sums(gaussian, gaussian.update.of_rows(inverse), moments)
        if self.latent.odds is not None:
            self._add_term_in_odds(gaussian.factors, *self.latent.odds.moments(inverse), moments)
        return Sweep(gaussian, inverse, moments)

    def _add_coupled(
        self, factors: JointFactors, rows: CoupledRows, moments: Moments
    ) -> tuple[Array, Array]:
        """Add to y's moments what the coupled value leaves open, given the coefficients.

        Then y is `passed` times its signal, less noise times coupling times that value, plus a
        constant. Return what y's variance has gained, and y's covariance with the value.
        """
        (precision, _, slope, passed), (own, covariance, variance) = factors, rows
        leak = (noise := self.noise[: len(slope)]) * slope
        with_signal = passed * (own - leak * covariance)
        with_y = passed * (covariance - leak * variance)
        forces = slope * (slope * variance + 2 * precision * covariance) + precision**2 * own
        moments.y[1] += (gain := passed * (with_signal - leak * with_y))
        moments.y[3] += with_signal
        moments.y[4] += noise * passed**2 * forces / 2
        return gain, with_y

    def _less_sums(self, gaussian: LatentGaussian, sums: CoupledRows, moments: Moments) -> Moments:
        """Take what the sums fix off the moments, and add those of their multipliers."""
        with_y, spread = (
            self._add_coupled(gaussian.factors, sums, moments)[1],
            self._coupled(gaussian),
        )
        moments.signal[1] += sums.signal
        mean, spread = spread[:, -1], spread[:, :-1]
        with_y += np.vecdot(self.responses(gaussian)[:, :-1], spread)
        multipliers = np.array([mean, with_y, sums.variance + np.vecdot(spread, spread)])
        return moments._replace(multipliers=multipliers)

    def _add_term_in_odds(
        self, factors: JointFactors, covariance: Array, variance: Array, moments: Moments
    ) -> None:
        unknown, psi_y = slice(len(covariance)), self._psi_y
        rows = CoupledRows(0.0, covariance, variance[unknown])
        gain, with_y = self._add_coupled(factors, rows, moments)
        moments.y[2] += psi_y * gain + with_y
        moments.odds[1] += variance
        moments.odds[1, unknown] += psi_y * (psi_y * gain + 2 * with_y)

    def _coupled(self, gaussian: LatentGaussian) -> Array:
        """Return x psi_x and any term as columns, without leading ones in which neither varies."""
        if gaussian.update is not None:
            return gaussian.update.multipliers[gaussian.update.sums.group]
        psi_x = gaussian.coefficients[self.model.k : -1]
        if self.latent.odds is not None:
            return np.asarray(times_upper(self._x_miss, psi_x) + gaussian.z[self.latent.odds.seen])
        first = np.append(psi_x[:, :-1].any(axis=0), True).argmax()
        return times_upper(self._x_miss, psi_x[:, first:])

    def response_design(self, factors: JointFactors) -> sparse.csr_array:
        """Return what takes z to the unknown responses, given the coefficients."""
        count, seen = len(factors.passed), self.model.field.in_odds[: len(factors.passed)]
        design = self.latent.signal.design[:count]
        if len(seen):
            leak = self.noise[:count] * factors.coupling
            design = design - sparse.csr_array((leak, seen, np.arange(count + 1)), design.shape)
        return sparse.csr_array(design * factors.passed[:, None])

    def responses(self, gaussian: LatentGaussian) -> Array:
        """Return the unknown responses as columns, without their own noise."""
        factors, rows = gaussian.factors, slice(self.model.n_unknown)
        pulled = np.zeros(gaussian.signal[rows].shape)
        pulled[:, -1] = factors.pull
        if len(coupled := self._coupled(gaussian)):
            pulled[:, -coupled.shape[1] :] -= factors.coupling[:, None] * coupled[rows]
        return factors.passed[:, None] * (gaussian.signal[rows] + self.noise[rows, None] * pulled)

    def score(self, sweep: Sweep) -> tuple[float, Array]:
        """Return the Gaussian's own part of the evidence, at the coefficients' mean.

        At EP's fixed point the gradient in theta is the expected one of the Gaussian model.
        """
        gaussian, update = sweep.gaussian, sweep.gaussian.update
        columns, fixed = gaussian.coefficients, gaussian.z[:, :0] if update is None else update.z
        height, gradient = self.prior.score(
            gaussian.z, columns[self.in_signal], sweep.inverse, fixed
        )
        if update is not None:
            height += update.log_constant - update.sums.noise @ update.multipliers[:, -1] ** 2 / 2
        gradient[self.latent.layout.coefficients] = gaussian.corner[:-1] @ -columns[:, -1]
        height += (len(gaussian.z) * np.log(2 * np.pi) - gaussian.factor.log_determinant) / 2
        return height, gradient

    def pulls(self, gaussian: LatentGaussian) -> Array:
        """Return the slope of the Gaussian's part in each of the n origins."""
        mean = gaussian.coefficients[self.in_signal, -1]
        pulls = self.latent.prior_pulls(self.prior.weights, gaussian.z[:, -1], mean)
        if self._dense.size:  # The origin is then in the signal's distance from it.
            exact = slice(self.model.n_unknown, None)
            pulls[exact] += gaussian.signal[exact, -1] / self.noise[exact]
        return pulls


@compiled
def _combine(
    on_responses: Array, on_odds: Array, noise: Array, psi_y: float, known: Array
) -> tuple[Array, Array, Array, Array]:
    """Return `JointFactors`, the signals' precisions, and each row's weight and pull on x psi_x."""
    n_unknown = on_responses.shape[1]
    factors, precisions = np.zeros((4, n_unknown)), np.empty(len(noise))
    weights, pulls = np.empty(len(known)), np.empty(len(known))
    for i in range(len(known)):
        weights[i] = on_odds[0, i]
        pulls[i] = on_odds[1, i] - weights[i] * psi_y * known[i]
    for i in range(n_unknown):
        factors[0, i], factors[1, i] = on_responses[0, i], on_responses[1, i]
        if len(known):
            factors[2, i] = psi_y * weights[i]
            factors[0, i] += psi_y * factors[2, i]
            factors[1, i] += psi_y * pulls[i]
        factors[3, i] = 1 / (1 + factors[0, i] * noise[i])
        precisions[i] = factors[0, i] * factors[3, i]
        if len(known):
            leak = noise[i] * factors[3, i] * factors[2, i]
            weights[i] = max(weights[i] - leak * factors[2, i], 0.0)
            pulls[i] -= leak * factors[1, i]
    for i in range(n_unknown, len(noise)):
        precisions[i] = 1 / noise[i]
    return factors, precisions, weights, pulls


@compiled
def _border(
    of_prior: Array, starts: Array, columns: Array, design: Array, factors: Array, x_miss: Array
) -> Array:
    """Return the precision between z and (c, 1), given the signals' design in compressed rows."""
    k, p = of_prior.shape[1] - 1, x_miss.shape[1]
    border = np.zeros((len(of_prior), k + p + 1))
    for place in range(len(border)):
        for j in range(k):
            border[place, j] = of_prior[place, j]
        border[place, -1] = of_prior[place, k]
    for i in range(factors.shape[1]):
        for entry in range(starts[i], starts[i + 1]):
            place, share = columns[entry], design[entry] * factors[3, i]
            border[place, -1] -= share * factors[1, i]
            for j in range(p):
                border[place, k + j] += share * factors[2, i] * x_miss[i, j]
    return border


@compiled(any_order=True)
def _moments(
    signal: Array,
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
    """Return `Moments`. `own` is the signal's variance given c. `x_psi` has the last columns."""
    last, skipped = signal.shape[1] - 1, signal.shape[1] - x_psi.shape[1]
    of_y, of_signal = np.empty((5, len(pull))), np.empty((2, len(signal)))
    of_odds, covariates = np.empty((2, len(known))), np.zeros(last + 1)
    for i in range(len(signal)):
        variance = own[i]
        for j in range(last):
            variance += signal[i, j] ** 2
        of_signal[0, i], of_signal[1, i] = signal[i, last], variance
    for i in range(len(pull), len(known)):
        variance = 0.0
        for j in range(last - skipped):
            variance += x_psi[i, j] ** 2
        of_odds[0, i], of_odds[1, i] = x_psi[i, -1] + psi_y * known[i], variance
    for i in range(len(pull)):
        if len(x_psi):
            for j in range(skipped, last + 1):
                covariates[j] = x_psi[i, j - skipped]
        # The force is y's distance from the signal over the noise, which stays finite at zero.
        share, added = passed[i], noise[i]
        y_y, y_signal = share * (share * own[i] + added), share * own[i]
        y_odds, odds_odds, forces = (
            psi_y * y_y,
            psi_y**2 * y_y,
            (share * precision[i]) ** 2 * own[i],
        )
        for j in range(last):
            force = -share * (coupling[i] * covariates[j] + precision[i] * signal[i, j])
            y = share * (signal[i, j] - added * coupling[i] * covariates[j])
            odds = covariates[j] + psi_y * y
            y_y += y * y
            y_signal += y * signal[i, j]
            y_odds += y * odds
            odds_odds += odds * odds
            forces += force * force
        push = pull[i] - coupling[i] * covariates[last]
        force, y = (
            share * (push - precision[i] * signal[i, last]),
            share * (signal[i, last] + added * push),
        )
        of_y[0, i], of_y[1, i], of_y[2, i], of_y[3, i] = y, y_y, y_odds, y_signal
        of_y[4, i] = added * (forces + force * force - share * precision[i]) / 2
        if len(known):
            of_odds[0, i], of_odds[1, i] = covariates[last] + psi_y * (y + known[i]), odds_odds
    return of_y, of_signal, of_odds
