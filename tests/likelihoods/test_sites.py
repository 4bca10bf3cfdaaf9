"""Each site against numerical integration, far into its tails."""

import numpy as np
import oracles
import pytest
from scipy.special import log_expit, log_ndtr, logsumexp

from pysal_semvb.likelihoods._absence import NO_ODDS, Absence
from pysal_semvb.likelihoods._bounds import BoundedGaps
from pysal_semvb.likelihoods._scale import Scale
from pysal_semvb.likelihoods._sites import cavity_distribution, match_moments

TAILS = [(start, np.inf) for start in (-np.inf, -40, -1, 0, 3, 9, 14.9, 15.1, 40, 1000)]
WIDTHS = (1e-3, 0.02, 0.099, 0.101, 3)
BANDS = [(start, start + width) for start in (-0.5, -0.05, 2, 14, 40) for width in WIDTHS]


def between(lower, upper):
    sites = BoundedGaps(np.array([[lower], [upper]], float), Scale(np.zeros(1)))
    sites.rows = slice(1)  # Even without bounds.
    return sites


def absence(sign):
    return Absence(NO_ODDS, np.array([sign], float), (None,))


def tilted(sites, mean, variance):
    """Return log Z and the tilted mean and variance."""
    log_z, first, second = sites.tilt(np.array([mean], float), np.array([variance], float))[:, 0]
    return log_z, mean + variance * first, variance * (1 + variance * second)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("ends", [*TAILS, *BANDS, (-40, 40)], ids=str)
def test_an_interval_site(ends, side):
    lower, upper = sorted(side * np.array(ends, float))
    scores, mass = oracles.truncated_normal(lower, upper)
    sd = np.sqrt(mass @ (scores - mass @ scores) ** 2)
    sites = between(5 + 2 * lower, 5 + 2 * upper)
    log_z, mean, variance = tilted(sites, 5, 4)
    near, far = log_ndtr(-np.array(ends, float))
    assert log_z == pytest.approx(near + np.log(-np.expm1(far - near)), abs=1e-8, rel=1e-12)
    assert abs(mean - 5 - 2 * mass @ scores) < 1e-5 * sd
    assert np.sqrt(variance) == pytest.approx(2 * sd, rel=1e-5)


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("variance", [1e-8, 0.1, 4, 100, 1e4])
@pytest.mark.parametrize("mean", [-5000, -700, -51, -30, -2, 0, 0.3, 8, 40, 700])
def test_a_logistic_site(mean, variance, sign):
    sd = np.sqrt(variance)
    # The tilted mode lies between the cavity's mean and a variance further on.
    centre = np.clip(0, mean, mean + variance)
    offsets = sd * np.linspace(-12, 12, 60_001)
    values = centre + offsets
    logs = log_expit(values) - (values - mean) ** 2 / (2 * variance)
    mass = np.exp(logs - logsumexp(logs))
    expected_mean = centre + mass @ offsets
    expected_sd = np.sqrt(mass @ (values - expected_mean) ** 2)
    log_z, own, spread = tilted(absence(sign), sign * mean, variance)
    # Where the cavity lies half a variance below zero, the probits' tails show.
    limit = 1e-3 if abs(mean + variance / 2) < variance / 4 else 1e-5
    assert log_z == pytest.approx(logsumexp(logs) + np.log(4e-4 / np.sqrt(2 * np.pi)), abs=limit)
    assert abs(sign * own - expected_mean) < limit * expected_sd
    assert np.sqrt(spread) == pytest.approx(expected_sd, rel=5 * limit)


def test_a_unit_that_takes_no_part_has_no_site():
    sites = absence(0)
    assert tilted(sites, 3, 2) == (0, 3, 2) and not sites.start().any()


@pytest.mark.parametrize("width", [np.inf, 1.0, 1e-12])
def test_one_update_gives_a_lone_site_the_tilted_moments(width):
    sites, prior = between(1, 1 + width), np.array([[0.2], [3.0]])
    new, mismatch, _ = match_moments(prior[0], sites.start(), *prior, sites.tilt(*prior), 0.0)
    variance = 1 / (1 / prior[1] + new[0])
    mean = variance * (prior[0] / prior[1] + new[1])
    _, wanted_mean, wanted_variance = tilted(sites, 0.2, 3.0)
    assert mean == pytest.approx(wanted_mean) and np.abs(mismatch).max() > 0.1
    assert variance == pytest.approx(wanted_variance, abs=1e-6)
    cavity = cavity_distribution(mean, variance, new)
    np.testing.assert_allclose(cavity, prior, rtol=1e-6)
    again = match_moments(mean, new, *cavity, sites.tilt(*cavity), 0.0)[1]
    assert np.abs(again).max() < 1e-5
