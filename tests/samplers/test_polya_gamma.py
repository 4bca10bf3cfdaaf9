import numpy as np
import pytest

from pysal_semvb.samplers._polya_gamma import polya_gamma, polya_gamma_mean

SIZE = 300_000


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize("z", [0, 0.01, 1, -2.5, 3.05, 3.15, 6, 20, -200, 1e4])
def test_moments_and_laplace_transform_match_their_closed_forms(z):
    draws = polya_gamma(np.full(SIZE, z, dtype=float), np.random.default_rng(0))
    z = abs(z)
    mean = np.tanh(z / 2) / (2 * z) if z else 1 / 4
    variance = (2 * np.tanh(z / 2) - z * (1 - np.tanh(z / 2) ** 2)) / (4 * z**3) if z else 1 / 24
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance)
    assert polya_gamma_mean(np.array(z)) == pytest.approx(mean)
    rate = 3 / mean
    root = np.sqrt(z**2 / 4 + rate / 2)
    assert_mean(
        np.exp(-rate * draws), np.exp(np.logaddexp(z / 2, -z / 2) - np.logaddexp(root, -root))
    )


def test_each_entry_gets_its_own_tilt():
    z = np.tile([0.5, 50.0], (40_000, 1))
    draws = polya_gamma(z, np.random.default_rng(0))
    assert_mean(draws[:, 0], np.tanh(0.25))
    assert_mean(draws[:, 1], 0.01)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_diverged_fit_raises_and_does_not_hang(bad):
    with pytest.raises(FloatingPointError):
        polya_gamma(np.array([1.0, bad]), np.random.default_rng(0))
