"""Truncated normals, alone and as the conditional distribution of bounded gaps."""

import cases
import numpy as np
import oracles
import pytest
from scipy import stats

from pysal_semvb.samplers._gibbs import GibbsChains
from pysal_semvb.samplers._truncated import TruncatedNormal

TAILS = [(start, np.inf) for start in (-np.inf, -40, -1, 0, 3, 9, 40)]
BANDS = [(start, start + width) for start in (-0.5, 2, 40) for width in (1e-7, 1e-3, 0.02, 0.1, 3)]
RANGES = [*TAILS, *BANDS, (-40, 40)]
DRAWS = 4000


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("ends", RANGES, ids=str)
def test_far_tails_and_narrow_bands_match_quadrature(ends, side):
    lower, upper = sorted(side * np.array(ends, float))
    scores, mass = oracles.truncated_normal(lower, upper)
    values, below = 5 + 2 * scores, np.cumsum(mass) - mass / 2
    mean = mass @ values
    sd = np.sqrt(mass @ (values - mean) ** 2)
    found = TruncatedNormal(*np.outer([5, 2, 5 + 2 * lower, 5 + 2 * upper], np.ones(DRAWS)))

    means, variances = found.moments()
    assert abs(means[0] - mean) < 1e-3 * sd
    assert np.sqrt(variances[0]) == pytest.approx(sd, rel=1e-3)
    levels = np.linspace(0.001, 0.999, DRAWS)
    quantiles = np.interp(levels, below, values)
    np.testing.assert_allclose(found.quantile(levels), quantiles, rtol=0, atol=1e-3 * sd)
    np.testing.assert_allclose(found.cdf(quantiles), levels, atol=1e-4)
    draws = found.draw(np.random.default_rng(0))
    assert ((found.lower <= draws) & (draws <= found.upper)).all()
    assert stats.kstest(np.interp(draws, values, below), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("reflections", [0, 3])
@pytest.mark.parametrize("psi_y", [None, 1.0])
def test_chains_follow_the_conditional_distribution_in_a_box(psi_y, reflections):
    case = cases.three_kinds_of_gap(cases.rook(3, 8), psi_y)
    model, rng = case.model(), np.random.default_rng(0)
    theta = np.array([0.2, -0.1, 0.1, 1.1, -0.3, 0.3, 0.4, 1.3])[: model.layout.size]
    chains = GibbsChains(model, np.zeros(3), DRAWS, reflections)
    for _ in range(12):
        list(chains.sweep_at(np.tile(theta, (DRAWS, 1)), rng))
    found = model.to_response(chains.states)[:, np.argsort(model.missing_rows)]

    values = model.parameters.natural(theta)
    given = (case.y, case.x, case.w, values[:3], *values[3:5], case.bounds, case.x_miss)
    _, mean, spread = oracles.boxed_conditional(*given, values[5:] if psi_y else None)
    sd = np.sqrt(np.diag(spread))
    assert (np.abs(found.mean(axis=0) - mean) < 4 * sd / np.sqrt(DRAWS)).all()
    # Four standard errors of the variance of an exponential, which a far tail approaches.
    assert (np.abs(np.cov(found.T) - spread) < 4 * np.sqrt(8 / DRAWS) * np.outer(sd, sd)).all()
