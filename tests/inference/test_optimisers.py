import pickle

import cases
import numpy as np
import oracles
import pytest
from scipy import stats

from pysal_semvb import Priors
from pysal_semvb.inference._fit import Imputation, Run, Tuning
from pysal_semvb.inference._posterior import Gaussian, balanced_scores
from pysal_semvb.inference.default import _control
from pysal_semvb.inference.default._gibbs_score import GibbsScore
from pysal_semvb.inference.default._natural_gradient import ascend
from pysal_semvb.inference.default._sampled import fit_sampled
from pysal_semvb.inference.paper._adadelta import optimise
from pysal_semvb.inference.paper._factor_gaussian import FactorGaussian
from pysal_semvb.inference.reference._targets import RidgeTarget, Target
from pysal_semvb.model._joint import JointDensity
from pysal_semvb.samplers._gibbs import GibbsChains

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


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_natural_gradients_find_a_gaussian_to_the_error_that_they_claim(noise):
    rng, precision = np.random.default_rng(0), np.linalg.inv(COVARIANCE / 100)

    def gradients(points):
        return (MEAN - points) @ precision + 10 * noise * rng.normal(size=points.shape)

    start = Gaussian(np.zeros(3), np.eye(3) / 100)
    ascent = ascend(gradients, start, balanced_scores(32, 3, rng), tol=0.02, max_iter=500)
    assert ascent.converged
    assert ascent.curvedness < 0.3
    limit = 4 * ascent.error + 0.005
    np.testing.assert_allclose(10 * ascent.best.mean, 10 * MEAN, atol=limit)
    np.testing.assert_allclose(
        100 * ascent.best.root @ ascent.best.root.T, COVARIANCE, atol=1.5 * limit
    )


@pytest.mark.parametrize("fixed", [None, 0.8])
def test_augmented_score_is_the_gradient_of_the_marginal_posterior(fixed):
    case = cases.make_case(cases.nearest(24), gaps=[0, 1, 9, 23], psi_y=1.0)
    model, seen = case.model(fixed=fixed), ~np.isnan(case.y)
    theta = np.array([0.2, -0.1, 0.1, 1.1, -0.3, 0.3, 0.4, 1.3])[: model.layout.size]

    def dense(point):
        values = model.parameters.natural(point)
        given = (case.y, case.x, case.w, values[:3], *values[3:5])
        return (
            oracles.log_likelihood(*given)
            + np.log(oracles.tilted_conditional(*given, case.x_miss, values[5:], nodes=10)[0])
            + oracles.selection_log_likelihood(False, case.y[seen], case.x_miss[seen], values[5:])
            + model.prior.evaluate(point)[0]
        )

    thetas = np.vstack([np.tile(theta, (3000, 1)), np.tile(theta / 2, (1000, 1))])
    chains = GibbsChains(model, np.zeros(4), len(thetas))
    score = GibbsScore(JointDensity(model, 1e-6), chains, run())
    gradients = [score(thetas) for _ in range(8)][-1][:3000]
    error = np.abs(gradients.mean(axis=0) - oracles.finite_gradient(dense, theta))
    assert (error < 4 * gradients.std(axis=0) / np.sqrt(3000)).all()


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
        model, pilot, Imputation(rng.normal(size=count), 1 + rng.random(count), None), run()
    )
    density, point = JointDensity(model, 1e-8), rng.normal(size=8 + count)
    density.log_determinant.cover(-2, 2)

    expected = oracles.finite_gradient(changed_variables(target, density, 1e-3), point, 1e-4)
    np.testing.assert_allclose(target.evaluate(density, point)[1], expected, atol=1e-4)


def test_the_control_variate_halves_the_noise_of_strong_selection(monkeypatch):
    model = cases.make_case(cases.rook(14), lam=0.8, psi_y=1.0).model()
    thetas = np.tile([0.4, 0.1, -0.1, 1.2, -0.3, -1.0, 0.3, 1.2], (400, 1))

    def variances():
        chains = GibbsChains(model, np.zeros(model.outcome.n_missing), len(thetas))
        score = GibbsScore(JointDensity(model, 1e-6), chains, run())
        for _ in range(8):
            score.restart()
            gradients = score(thetas)
        return gradients.var(axis=0)

    controlled = variances()
    monkeypatch.setattr(_control, "STRENGTH_THAT_MATTERS", np.inf)
    assert (controlled / variances())[model.layout.beta].max() < 0.25


def test_a_selection_terms_second_derivatives():
    model = cases.make_case(cases.rook(5), psi_y=1.0).model()
    rng, rows = np.random.default_rng(0), model.outcome.gaps.rows
    theta, y = rng.normal(size=8), rng.normal(size=model.outcome.n_missing)
    curvature, mixed = model.selection.bend(theta[None], y[None], rows)
    in_y = oracles.finite_gradient(lambda y: model.selection.evaluate(theta, y, rows)[2], y)
    np.testing.assert_allclose(np.diag(curvature), -in_y, atol=1e-8)
    in_theta = oracles.finite_gradient(lambda at: model.selection.evaluate(at, y, rows)[2], theta)
    np.testing.assert_allclose(mixed, in_theta, atol=1e-8)


def test_the_gradient_that_nuts_follows_along_a_ridge():
    model = cases.make_case(cases.rook(6), psi_y=1.0).model(Priors())
    pilot = fit_sampled(model, run())
    # It must survive the trip to a worker.
    target = pickle.loads(
        pickle.dumps(RidgeTarget(model, pilot.posterior, pilot.imputation, run()))
    )
    density = JointDensity(model, 1e-8)
    density.log_determinant.cover(-2, 2)
    point = np.random.default_rng(0).normal(size=8 + model.outcome.n_missing)
    height = changed_variables(target, density, 1e-4)
    expected = oracles.finite_gradient(height, point, 1e-4)
    np.testing.assert_allclose(target.evaluate(density, point)[1], expected, atol=1e-3)
    rise = target.evaluate(density, point)[0] - target.evaluate(density, point / 2)[0]
    assert rise == pytest.approx(height(point) - height(point / 2), abs=1e-4)
    starts = [target.split(start)[0][-1] for start in target.starts(2, np.random.default_rng(0))]
    np.testing.assert_allclose(starts, pilot.posterior.along([0.01, 0.99]))
