"""The integrator on densities whose answers are known."""

import numpy as np
import oracles
import pytest
from scipy import stats
from scipy.special import logsumexp

from pysal_semvb.integrator._integrate import integrate
from pysal_semvb.integrator._nodes import Node
from pysal_semvb.integrator._splines import Cardinal, Hermite

LEVELS = np.array([0.025, 0.16, 0.5, 0.84, 0.975])


def run(log_density, starts, curvature=10.0, tol=0.01, max_iter=200):
    def density(requests):
        return [
            Node(at, log_density(at), oracles.finite_gradient(log_density, at, 1e-7))
            for at in (each.point for each in requests)
        ]

    guess = curvature * np.eye(len(starts[0]))
    return integrate(density, [(np.array(start, float), guess) for start in starts], tol, max_iter)


def errors_in_sd(integral, draws):
    found = integral.rule.draw(200_000, np.random.default_rng(0))[0]
    own, true = (np.quantile(each, LEVELS, axis=0) for each in (found, draws))
    return np.abs((own - true) / draws.std(axis=0)).max(axis=1)


@pytest.mark.parametrize("scale", [1e-3, 0.1])
@pytest.mark.parametrize("dimension", [2, 3, 4])
def test_a_gaussian_takes_few_nodes_and_its_mass_is_right(dimension, scale):
    rng = np.random.default_rng(dimension)
    root = scale * (np.eye(dimension) + np.tril(rng.normal(size=(dimension, dimension)), -1))
    normal = stats.multivariate_normal(rng.normal(size=dimension) / 2, root @ root.T)
    integral = run(lambda at: 7 + normal.logpdf(at), [np.zeros(dimension)], scale**-2)
    assert integral.converged and integral.evaluations < 10 * dimension
    assert integral.log_total == pytest.approx(7, abs=0.01) and integral.non_normality < 0.005
    assert errors_in_sd(integral, normal.rvs(400_000, rng)).max() < 0.03
    np.testing.assert_allclose(integral.path[-1], normal.mean, atol=0.1 * scale)


def banana(at, width=0.6):
    return -(at[0] ** 2 + (at[1] - at[0] ** 2 / 3) ** 2 / width**2 + (at[2] - at[1]) ** 2) / 2


def banana_draws(width=0.6):
    first, second, third = np.random.default_rng(0).normal(size=(3, 400_000))
    second = first**2 / 3 + width * second
    return np.c_[first, second, second + third]


@pytest.mark.slow
def test_a_curved_ridge_is_followed_and_a_smaller_tol_adds_nodes():
    loose, tight = (run(banana, [[1, -1, 0]], tol=tol) for tol in (0.01, 0.001))
    for integral, limit in [(loose, 0.1), (tight, 0.04)]:
        assert integral.converged and integral.non_normality > 0.1
        assert errors_in_sd(integral, banana_draws()).max() < limit
    assert tight.evaluations > loose.evaluations and tight.error < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("start", [[1, -1, 0], [-2, 1, 1], [0.5, 0.5, 0.5]])
def test_the_cliffs_beside_a_thin_ridge_raise_no_false_mass(start):
    integral = run(lambda at: banana(at, 0.2), [start])
    assert integral.converged
    assert (errors_in_sd(integral, banana_draws(0.2)) < [0.4, 0.1, 0.1, 0.1, 0.4]).all()


@pytest.mark.parametrize("sd", [0.003, 0.3])
def test_two_peaks_of_unequal_widths_get_their_weights(sd):
    def log_density(at):
        peaks = [((-1.5, 0.2), sd**2, 0.3), ((1.5, 0), 4 * sd**2, 0.7)]
        return logsumexp(
            [np.log(p) + stats.multivariate_normal.logpdf(at, m, v) for m, v, p in peaks]
        )

    integral = run(log_density, [[2.5, 0], [-2.5, 0]], sd**-2)
    points, weights = integral.rule.points()[0], integral.rule.weights
    assert integral.converged and weights @ (points[:, 0] < -0.5) == pytest.approx(0.3, abs=0.01)
    nodes = np.array([node.point for node in integral.nodes])
    assert integral.rule.node_weights @ nodes[:, 0] == pytest.approx(0.6, abs=0.02)


def test_the_nodes_weights_are_never_negative_and_match_two_moments():
    integral = run(banana, [[1, -1, 0]])
    rule, nodes = integral.rule, np.array([node.point for node in integral.nodes])
    points, shares = rule.points()
    assert rule.node_weights.min() >= 0 and rule.node_weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(rule.node_weights @ nodes, rule.weights @ points, atol=0.005)
    own, wanted = (
        np.cov(each.T, aweights=weights, ddof=0)
        for each, weights in [(nodes, rule.node_weights), (points, rule.weights)]
    )
    np.testing.assert_allclose(own, wanted, atol=0.02)
    np.testing.assert_allclose(shares @ nodes, points, atol=1e-6)


@pytest.mark.parametrize("max_iter", [1, 2, 3, 6, 9])
def test_an_integral_that_is_cut_short_says_so_and_is_still_a_distribution(max_iter):
    integral = run(banana, [[1, -1, 0]], max_iter=max_iter)
    assert not integral.converged and len(integral.path) == len(integral.best) == max_iter
    points, shares = integral.rule.draw(10, np.random.default_rng(0))
    assert np.isfinite(points).all() and np.allclose(shares.sum(axis=1), 1)


def test_a_density_without_an_end_is_never_called_converged():
    assert not run(lambda at: -(at[0] ** 2) / 2 + at[1] / 20, [[1, 0]], max_iter=25).converged


def test_the_splines_reproduce_a_quadratic_and_follow_a_smooth_function():
    nodes, points = np.random.default_rng(0).uniform(-2, 2, (2, 60, 2))

    def quadratic(at):
        return at[..., 0] * at[..., 1] - at[..., 1] ** 2 + 3 * at[..., 0]

    for function, limit in [(quadratic, 1e-7), (lambda at: np.sin(at[..., 0]) * at[..., 1], 0.03)]:
        gradients = np.array([oracles.finite_gradient(function, node) for node in nodes])
        heights = Hermite(nodes, function(nodes), gradients)(points)
        np.testing.assert_allclose(heights, function(points), atol=limit)
        shares = Cardinal(nodes, np.arange(60), 60)(points)
        np.testing.assert_allclose(shares @ function(nodes), function(points), atol=10 * limit)
