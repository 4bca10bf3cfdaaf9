"""The integrator on densities whose answers are known."""

import numpy as np
import oracles
import pytest
from scipy import stats
from scipy.special import logsumexp

from pysal_semvb.integrator._climb import climb
from pysal_semvb.integrator._integrate import default_tolerance, integrate
from pysal_semvb.integrator._nodes import Node, Nodes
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


def mixed(dimension, skewed, seed=0, **options):
    """Integrate sheared normals, or logarithms of gammas. Return the integral and exact draws."""
    rng, size = np.random.default_rng([seed, dimension]), (400_000, dimension)
    shapes = rng.uniform(2, 8, dimension)
    draws = np.log(rng.gamma(shapes, size=size)) if skewed else rng.normal(size=size)
    mixing = np.eye(dimension) + np.tril(rng.normal(size=(dimension, dimension)), -1) / 2
    mixing *= rng.uniform(0.02, 0.3, (dimension, 1))
    inverse, draws = np.linalg.inv(mixing), draws @ mixing.T

    def node(at):
        z = inverse @ at
        if skewed:
            return Node(at, shapes @ z - np.exp(z).sum(), (shapes - np.exp(z)) @ inverse)
        return Node(at, -z @ z / 2, -z @ inverse)

    start = 2 * draws[0] - draws[1], np.diag(rng.lognormal(size=dimension) / draws.var(axis=0))
    options = {"tol": default_tolerance(dimension), "max_iter": 200} | options
    return integrate(lambda batch: [node(each.point) for each in batch], [start], **options), draws


def quantile_errors(integral, draws):
    """Return each level's errors in sd, and those of the 68% widths, without drawing."""
    points, weights = integral.rule.points()[0], integral.rule.weights
    own = np.quantile(points, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    true = np.quantile(draws, LEVELS, axis=0)
    return np.abs(own - true) / draws.std(axis=0), (own[3] - own[1]) / (true[3] - true[1]) - 1


def slow(*values):
    return [pytest.param(each, marks=pytest.mark.slow) for each in values]


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("dimension", [2, 10, *slow(3, 4, 5, 6, 7, 8, 9)])
def test_the_default_tolerance_is_accurate_in_any_dimension(dimension, skewed):
    integral, draws = mixed(dimension, skewed)
    shifts, widths = quantile_errors(integral, draws)
    chart = integral.rule.patches[0].chart
    points, weights = chart.place(integral.rule.patches[0].scores), integral.rule.weights
    mean, sds = weights @ points, draws.std(axis=0)
    assert integral.converged and integral.error < default_tolerance(dimension)
    assert integral.evaluations < (25 if skewed else 10) * dimension
    assert shifts[2].max() < 0.05 and shifts.max() < 0.15 and np.abs(widths).max() < 0.03
    assert (np.abs(mean - draws.mean(axis=0)) < 0.05 * sds).all()
    np.testing.assert_allclose(np.sqrt(weights @ (points - mean) ** 2), sds, rtol=0.03)


def test_the_default_tolerance_grows_only_beyond_four_dimensions():
    tolerances = [default_tolerance(dimension) for dimension in range(1, 11)]
    assert tolerances[:4] == [0.01] * 4 and tolerances == sorted(tolerances)
    assert 0.01 < tolerances[6] <= tolerances[-1] < 0.05 / 2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"tol": 0.1}, {"max_iter": 16}])
def test_the_reported_error_is_of_the_size_of_the_true_one(options):
    ratios = []
    for dimension in range(5, 11):
        integral, draws = mixed(dimension, True, seed=1, **options)
        ratios.append(quantile_errors(integral, draws)[0][2].max() / integral.error)
    assert np.median(ratios) > 0.1 and np.sum(np.array(ratios) > 2) <= 1 and max(ratios) < 3


@pytest.mark.slow
def test_the_error_counts_the_points_though_the_spline_is_exact():
    usual, fine, hopeless = (mixed(6, False, tol=tol)[0] for tol in (0.01, 0.003, 5e-4))
    assert usual.converged and fine.converged and 0.001 < fine.error < 0.003 < usual.error
    assert len(fine.rule.weights) > 1.5 * len(usual.rule.weights)
    assert not hopeless.converged and hopeless.error > 5e-4


def test_a_chart_that_is_still_growing_counts_as_error():
    # Every batch is predicted exactly, while nearly all the mass lies beyond reach.
    integral = run(lambda at: -(at[0] ** 2) / 2 - (at[1] - 0.5) ** 2 / 2, [[0, 0]], 1e4, max_iter=5)
    assert not integral.converged
    assert integral.error > abs(integral.path[-1, 1] - 0.5) / 2


def test_a_step_into_a_wall_leaves_no_false_curvature():
    rng = np.random.default_rng(0)
    for _ in range(10):
        # Logarithms of gammas of shape 3, whose curvature at the peak is 3.
        mixing = 0.03 * stats.ortho_group.rvs(10, random_state=rng)
        inverse = np.linalg.inv(mixing)

        def density(requests, inverse=inverse):
            pairs = [(each.point, inverse @ each.point) for each in requests]
            return [
                Node(at, np.sum(3 * z - np.exp(z)), (3 - np.exp(z)) @ inverse) for at, z in pairs
            ]

        (found,) = climb(Nodes(density, 200), [(mixing @ rng.normal(size=10), 100 * np.eye(10))])
        assert np.linalg.eigvalsh(mixing.T @ found.curvature @ mixing).max() < 30 * 3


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
