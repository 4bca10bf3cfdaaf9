import numpy as np

from pysal_semvb.linalg._interpolation import Interpolant


def curve(t):
    return np.array([1000 * np.log(1 - 0.9 * np.tanh(t)), np.sin(t)])


def test_values_and_slopes_meet_the_tolerance_as_the_range_widens():
    table = Interpolant(curve, np.ones(2), 1e-4, limit=5)
    for grid in (np.linspace(1, 1.01, 9), np.linspace(0.5, 1.5, 50), np.linspace(-4, 5, 99)):
        values, slopes = table(grid)
        np.testing.assert_allclose(values, curve(grid).T, atol=1e-4)
        np.testing.assert_allclose(
            slopes, (curve(grid + 1e-6) - curve(grid - 1e-6)).T / 2e-6, atol=0.02
        )
        assert min(table.nodes) <= grid[0] and grid[-1] <= max(table.nodes)
    assert table.accurate


def test_known_nodes_are_reused():
    calls = []
    table = Interpolant(lambda t: calls.append(t) or curve(t), np.ones(2), 0.1, limit=5)
    for t in (0.3, 0.8, 1.3, 1.1):
        table.exact(t)
    table.cover(1.05, 1.15)
    assert len(calls) == len(set(calls)) <= 6


def test_a_function_that_cannot_be_interpolated_is_reported():
    table = Interpolant(lambda t: np.array([np.sign(t)]), np.ones(1), 1e-6, limit=5)
    table.cover(-1, 1.3)
    assert not table.accurate


def test_batches_give_the_same_nodes_and_evaluate_each_once():
    calls = []
    plain = Interpolant(curve, np.ones(2), 1e-4, limit=5)
    batched = Interpolant(
        curve, np.ones(2), 1e-4, 5, batch=lambda points: calls.append(points) or map(curve, points)
    )
    for table in (plain, batched):
        table.cover(-1, 1)
    assert [t for points in calls for t in points] == list(plain.nodes) and len(calls[0]) > 1
    np.testing.assert_array_equal(batched(0.3), plain(0.3))
