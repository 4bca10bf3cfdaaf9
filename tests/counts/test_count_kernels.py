"""A band's probability, its tilt and its draws, beside SciPy's distributions."""

import numba
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit, logsumexp

from pysal_semvb.likelihoods.counts._probability import band, log_band
from pysal_semvb.likelihoods.counts._steps import draw_counts, exchange, start_sums
from pysal_semvb.likelihoods.counts._tilts import count_tilt, tilted_moments

INF = np.inf
callable_band = numba.njit(lambda *given: band(*given))
callable_log_band = numba.njit(lambda *given: log_band(*given))


def distribution(eta, size):
    return stats.poisson(np.exp(eta)) if size == INF else stats.binom(size, expit(eta))


def at_mean(mean, size):
    return np.log(mean) if size == INF else logit(mean / size)


@pytest.mark.parametrize("trials", [INF, 1.3, 40])
@pytest.mark.parametrize("mean", [0.03, 4, 70, 900, 2e4])
def test_a_bands_probability_and_moments(mean, trials):
    size, sd = np.ceil(mean * trials) + 1, np.sqrt(mean)
    eta, near = at_mean(mean, size), np.floor(mean)
    ends = [0, 1, 9, np.floor(mean / 2), near, np.ceil(mean + 2 * sd), 3 * near + 20, INF]
    ends = np.unique(np.minimum(ends, size))
    for low, high in ((a, b) for a in ends[ends <= 3 * near + 20] for b in ends[ends >= a]):
        counts = np.arange(low, min(high, 4 * near + 200) + 1)
        logs = distribution(eta, size).logpmf(counts)
        chances = np.exp(logs - logsumexp(logs))
        first = chances @ counts
        variance = chances @ (counts - first) ** 2
        found = callable_band(eta, size, low, high, 0.0, INF)[:3]
        assert found[0] == pytest.approx(logsumexp(logs), abs=2e-4), (low, high)
        alone = callable_log_band(eta, size, low, high, 0.0, INF)
        assert alone == pytest.approx(logsumexp(logs), abs=2e-4), (low, high)
        assert found[1] == pytest.approx(first, abs=2e-3 * np.sqrt(variance) + 1e-7)
        assert found[2] == pytest.approx(variance, rel=0.01, abs=1e-9)


@pytest.mark.parametrize("variance", [1e-4, 0.2, 30])
@pytest.mark.parametrize(
    ("size", "low", "high"),
    [
        (INF, 0, 0),
        (INF, 1, 9),
        (INF, 100, INF),
        (INF, 0, 2e6),
        (INF, 3e5, 3e5),
        (1, 1, 1),
        (900, 80, 400),
    ],
)
def test_the_tilt_is_that_of_a_fine_grid(size, low, high, variance):
    edge = high if low == 0 else low
    mean = at_mean(min(edge + 0.5, size - 0.5), size) + 0.7 * np.sqrt(variance)
    wide = mean + np.sqrt(variance) * np.linspace(-8, 8, 20_001)
    grid = np.unique(np.r_[wide, mean - 0.7 * np.sqrt(variance) + np.linspace(-0.03, 0.03, 4001)])
    own = distribution(grid, size)
    chance = own.pmf(low) if low == high else own.sf(low - 1) - own.sf(high)
    masses = chance * stats.norm.pdf(grid, mean, np.sqrt(variance)) * np.gradient(grid)
    first = masses @ grid / masses.sum()
    second = masses @ (grid - first) ** 2 / masses.sum()
    given = (np.array([each], float) for each in (mean, variance, size, low, high))
    log_mass, slope, bend = count_tilt(*given)[:, 0]
    assert log_mass == pytest.approx(np.log(masses.sum()), abs=3e-4)
    assert mean + variance * slope == pytest.approx(first, abs=1e-3 * np.sqrt(second))
    assert variance * (1 + variance * bend) == pytest.approx(second, rel=2e-3)


def test_a_site_that_says_next_to_nothing_keeps_its_digits():
    tilt = count_tilt(*(np.array([each]) for each in (np.log(0.01), 1e-10, INF, 0.0, 0.0)))
    np.testing.assert_allclose(tilt[1:, 0], -0.01, rtol=1e-4)


@pytest.mark.parametrize(
    "unit",
    [
        (1.0, 0.3, INF, 1, 9, 6.0, 0.5, 2.0),
        (-1.0, 1.0, 12, 0, 12, 1.0, 0.0, 0.7),
        # Newton's steps for the right end cycle across this band's edge.
        (2.466, 2.817, INF, 0, 289, 35.284, -14.925, 14750.026),
    ],
)
def test_the_tilt_under_a_totals_weight(unit):
    mean, variance, size, low, high, centre, fall, spread = unit
    eta, counts = np.linspace(-12, 12, 2401)[:, None], np.arange(low, high + 1)
    joint = distribution(eta, size).pmf(counts) * stats.norm.pdf(eta, mean, np.sqrt(variance)) / 100
    joint *= np.exp(-((counts - centre + fall * eta) ** 2) / (2 * spread))
    both = [each.ravel() for each in np.broadcast_arrays(eta, counts)]
    (own, shared), (_, total) = np.cov(both, aweights=joint.ravel(), ddof=0)
    found = tilted_moments(np.array(unit, float)[:, None].copy())[:, 0]
    expected = [np.log(joint.sum()), 1 / own - 1 / variance, shared / own, total - shared**2 / own]
    np.testing.assert_allclose(found[[0, 1, 4, 5]], expected, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("mean", "size", "low", "high"),
    [(3, INF, 1, 9), (0.2, INF, 0, INF), (500, INF, 520, INF), (6, 10, 0, 10)],
)
def test_draws_follow_the_bands_distribution(mean, size, low, high):
    eta = at_mean(mean, size)
    given = (np.full(20_000, each, float) for each in (eta, size, low, high))
    draws, own = draw_counts(*given, np.random.default_rng(0)), distribution(eta, size)
    counts = np.unique(draws)
    expected = (own.cdf(counts) - own.cdf(low - 1)) / (own.cdf(high) - own.cdf(low - 1))
    assert np.abs((draws[:, None] <= counts).mean(axis=0) - expected).max() < 0.012


@pytest.mark.parametrize("size", [INF, 100])
@pytest.mark.parametrize(("eta", "count"), [(-900, 1), (-40, 1), (40, 60), (900, 60)])
def test_a_mean_far_outside_a_band_draws_its_near_end(eta, size, count):
    given = np.full(100, float(eta)), *(np.full(100, each, float) for each in (size, 1, 60))
    assert (draw_counts(*given, np.random.default_rng(0)) == count).all()


@pytest.mark.parametrize("total", [4, 3_000_000])
def test_shares_of_a_total_are_multinomial(total):
    rng, shares, groups = np.random.default_rng(0), np.array([0.1, 0.3, 0.6]), 6000
    eta, starts = np.tile(np.log(shares), groups), 3 * np.arange(groups + 1)
    limits = np.full(len(eta), INF), np.zeros(len(eta)), np.full(len(eta), float(total))
    counts = start_sums(eta, *limits, starts, np.full(groups, float(total)), rng)
    for _ in range(3):
        exchange(counts, eta, *limits, starts, rng)
    counts, variances = counts.reshape(-1, 3), total * shares * (1 - shares)
    assert (counts.sum(axis=1) == total).all() and (counts == np.round(counts)).all()
    assert (np.abs(counts.mean(axis=0) - total * shares) < 4 * np.sqrt(variances / groups)).all()
    np.testing.assert_allclose(counts.var(axis=0), variances, rtol=0.07)
