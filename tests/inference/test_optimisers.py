import pickle

import cases
import numpy as np
import oracles
import pytest
from scipy import stats

from pysal_semvb import Priors
from pysal_semvb.engine._fit import fit_default
from pysal_semvb.likelihoods._marginals import RowSummary
from pysal_semvb.methods.paper._adadelta import optimise
from pysal_semvb.methods.paper._factor_gaussian import FactorGaussian
from pysal_semvb.methods.paper._pilot import best_gaussian
from pysal_semvb.methods.reference._targets import RidgeTarget, Target
from pysal_semvb.model._joint import JointDensity
from pysal_semvb.record._fit import Imputation, Run, Tuning
from pysal_semvb.record._posterior import Gaussian

MEAN = np.array([2.0, -1.0, 0.5])
COVARIANCE = np.array([[1.0, 0.6, 0.0], [0.6, 0.8, -0.2], [0.0, -0.2, 1.5]])


def run(**tuning):
    return Run(Tuning(**tuning), 1e-12, 0.95, np.random.default_rng(0), lambda: None)


def test_factor_gaussian_matches_the_dense_density_and_chain_rule():
    rng = np.random.default_rng(0)
    rows = np.vstack([rng.normal(size=(2, 6)), np.triu(rng.normal(size=(3, 6)))])
    family, slope = FactorGaussian(rows), rng.normal(size=6)
    noise = family.noise(rng)
    dense = stats.multivariate_normal(cov=rows[2:].T @ rows[2:] + np.diag(rows[1] ** 2))
    deviation = family.deviation(noise)
    value, gradient = family.log_density(deviation)
    assert value == pytest.approx(dense.logpdf(deviation))
    np.testing.assert_allclose(
        gradient, oracles.finite_gradient(dense.logpdf, deviation), atol=1e-6
    )

    def along(flat):
        mean, diagonal, *factors = flat.reshape(5, 6)
        return slope @ (mean + diagonal * noise[1] + noise[0] @ np.triu(factors))

    expected = oracles.finite_gradient(along, rows.ravel())
    np.testing.assert_allclose(family.pull_back(noise, slope).ravel(), expected, atol=1e-8)


def test_adadelta_finds_a_gaussian_and_its_evidence_from_a_poor_start():
    one_factor = np.outer([0.8, 0.6, -0.4], [0.8, 0.6, -0.4]) + np.diag([0.4, 0.5, 1.3])
    precision = np.linalg.inv(one_factor)
    constant = 7 - np.linalg.slogdet(2 * np.pi * one_factor)[1] / 2

    def log_density(point):
        gradient = precision @ (MEAN - point)
        return constant - (MEAN - point) @ gradient / 2, gradient

    optimum = optimise(log_density, 3, 3, run(), default_tol=0.005, burn_in=0.5)
    assert optimum.converged
    np.testing.assert_allclose(optimum.family.mean, MEAN, atol=0.05)
    np.testing.assert_allclose(optimum.covariance, one_factor, atol=0.06)
    assert optimum.elbo[-200:].mean() == pytest.approx(7, abs=0.02)
    assert not optimise(
        log_density, 3, 3, run(max_iter=300), default_tol=0.005, burn_in=0.5
    ).converged


def test_the_pilot_is_the_gaussian_with_the_highest_elbo():
    start, precision = Gaussian(MEAN + 1, 2 * np.eye(3)), np.linalg.inv(COVARIANCE)
    found = best_gaussian(lambda points: (MEAN - points) @ precision, start, 32)
    np.testing.assert_allclose(found.mean, MEAN, atol=0.02)
    np.testing.assert_allclose(found.root @ found.root.T, COVARIANCE, atol=0.04)
    # For exp(-x⁴ / 4) the best variance is the root of a third, and the true one is 0.68.
    found = best_gaussian(lambda points: -(points**3), Gaussian(np.zeros(1), np.eye(1)), 20_000)
    assert found.root.item() ** 2 == pytest.approx(3**-0.5, abs=0.02)


def changed_variables(target, density, step):
    """The log density of a target's points, with the change of volume by finite differences."""

    def forward(point):
        return np.concatenate(target.split(point)[:2])

    def height(point):
        volume = np.linalg.slogdet(oracles.finite_gradient(forward, point, step))[1]
        return density.evaluate(*target.split(point)[:2])[0] + volume

    return height


def test_the_gradient_that_nuts_follows():
    model = cases.make_case(cases.rook(5), psi_y=1.0).model()
    rng, count = np.random.default_rng(0), model.outcome.n_missing
    pilot = Gaussian(rng.normal(size=8) / 5, np.tril(rng.normal(size=(8, 8))) / 10)
    target = Target(
        model,
        pilot,
        Imputation(RowSummary(rng.normal(size=count), 1 + rng.random(count)), None),
        run(),
    )
    density, point = JointDensity(model, 1e-8), rng.normal(size=8 + count)
    density.log_determinant.cover(-2, 2)

    expected = oracles.finite_gradient(changed_variables(target, density, 1e-3), point, 1e-4)
    np.testing.assert_allclose(target.evaluate(density, point)[1], expected, atol=1e-4)


def test_the_gradient_that_nuts_follows_along_a_ridge():
    model = cases.make_case(cases.rook(6), psi_y=1.0).model(Priors())
    pilot = fit_default(model, run())
    # It must survive the trip to a worker.
    target = pickle.loads(pickle.dumps(RidgeTarget(model, pilot.imputation, run())))
    density = JointDensity(model, 1e-8)
    density.log_determinant.cover(-2, 2)
    point = np.random.default_rng(0).normal(size=8 + model.outcome.n_missing)
    height = changed_variables(target, density, 1e-4)
    expected = oracles.finite_gradient(height, point, 1e-4)
    np.testing.assert_allclose(target.evaluate(density, point)[1], expected, atol=1e-3)
    rise = target.evaluate(density, point)[0] - target.evaluate(density, point / 2)[0]
    assert rise == pytest.approx(height(point) - height(point / 2), abs=1e-4)
    starts = [target.split(start)[0][-1] for start in target.starts(2, np.random.default_rng(0))]
    draws = pilot.posterior.draw(100_000, np.random.default_rng(1))[:, -1]
    np.testing.assert_allclose([np.mean(draws < each) for each in starts], [0.01, 0.99], atol=0.003)
