"""The single-unit sampler, against quadrature."""

from dataclasses import replace

import cases
import numpy as np
import oracles
import pytest
from scipy import sparse, stats
from scipy.special import expit

from pysal_semvb.likelihoods._bounds import truncated_normal
from pysal_semvb.likelihoods._steps import Neighbours, Walk
from pysal_semvb.linalg._filter import filter_weights
from pysal_semvb.linalg._precision import Precision

TAILS = [(start, np.inf) for start in (-np.inf, -40, -1, 0, 0.2, 3, 9, 40)]
BANDS = [(start, start + width) for start in (-0.5, 2, 40) for width in (1e-7, 0.02, 0.1, 1, 3)]
DRAWS = 4000


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("ends", [*TAILS, *BANDS, (-40, 40)], ids=str)
def test_truncated_normals_in_far_tails_and_narrow_bands(ends, side):
    (lower, upper), rng = sorted(side * np.array(ends, float)), np.random.default_rng(0)
    values, mass = oracles.truncated_normal(lower, upper)
    draws = np.array([truncated_normal(lower, upper, rng) for _ in range(1500)])
    assert ((lower <= draws) & (draws <= upper)).all()
    assert stats.kstest(np.interp(draws, values, mass.cumsum() - mass / 2), "uniform").pvalue > 1e-3


def test_neighbours_are_the_rows_of_the_signals_alone():
    dense = np.random.default_rng(0).normal(size=(7, 7)).round().clip(0)
    dense = dense + dense.T + 9 * np.eye(7)
    neighbours = Neighbours(Precision([sparse.csc_array(dense)]), 2, 3, 3)
    state = neighbours.state(np.ones((1, 1)), *np.zeros((4, 1, 7)))
    rows = sparse.csr_array((state.values[0, state.places], state.columns, state.starts), (3, 7))
    np.testing.assert_array_equal(rows.toarray(), dense[2:5])


def chains(model, theta, schedule):
    """Return the gaps after separate runs from zero, with any other z held at its response."""
    outcome, layout, (rounds, reflections) = model.outcome, model.layout, schedule
    entries, variance = layout.read(theta), layout.sigma(theta) ** 2
    start = np.clip(0, *model.family.limits)
    given = (
        filter_weights(layout.lam(theta).item()) / variance,
        -outcome.pull(theta) / variance,
        model.noise.variances(entries, model.n_gaps),
        start,
        start,
    )
    neighbours = Neighbours(outcome.gaps.precision, 0, model.n_gaps, model.n_gaps)
    state = neighbours.state(*(np.tile(each, (DRAWS, 1)) for each in given))
    walk = Walk(state, None, np.random.default_rng(0))
    moves = [
        move
        for each in model.likelihoods
        for move in each.prepare_steps(walk, [(each, entries)] * DRAWS)
    ]
    for reflects in ([True] * reflections + [False]) * rounds:
        for move in moves:
            move()
        model.family.step(walk, reflects)
    return model.scale.to_response(state.y)[:, np.argsort(model.missing_rows)]


@pytest.mark.parametrize("nugget", [False, True])
@pytest.mark.parametrize("reflections", [0, 3])
@pytest.mark.parametrize("psi_y", [None, 1.0])
def test_chains_follow_the_conditional_distribution_in_a_box(psi_y, reflections, nugget):
    case = replace(cases.three_kinds_of_gap(cases.rook(3, 8), psi_y), nugget=nugget)
    model = case.model()
    theta = np.r_[0.2, -0.1, 0.1, 1.1, -0.3, [0.2] * nugget, 0.3, 0.4, 1.3][: model.layout.size]
    found, values = chains(model, theta, (12, reflections)), model.parameters.natural(theta)
    variances = values[4], values[5] * np.isnan(case.y) if nugget else 0
    given = (case.y, case.x, case.w, values[:3], values[3], variances, case.bounds, case.x_miss)
    _, mean, spread = oracles.boxed_conditional(*given, values[-3:] if psi_y else None)
    sd = np.sqrt(np.diag(spread))
    assert (np.abs(found.mean(axis=0) - mean) < 4 * sd / np.sqrt(DRAWS)).all()
    # Four standard errors of the variance of an exponential, which a far tail approaches.
    assert (np.abs(np.cov(found.T) - spread) < 4 * np.sqrt(8 / DRAWS) * np.outer(sd, sd)).all()


@pytest.mark.parametrize("psi_y", [-15.0, 15.0])
def test_a_term_as_sharp_as_a_threshold_is_sampled_in_a_few_sweeps(psi_y):
    case = cases.make_case(cases.rook(5), gaps=[12], psi_y=1.0)
    model, theta = case.model(), np.array([0.2, -0.1, 0.1, 1.1, -0.3, 0.3, 0.4, psi_y])
    values = model.parameters.natural(theta)
    mean, variance = oracles.conditional(case.y, case.x, case.w, values[:3], *values[3:5])
    grid = mean + np.sqrt(variance[0]) * np.linspace(-9, 9, 20_000)
    density = np.exp(-((grid - mean) ** 2) / (2 * variance[0]))
    density *= expit(case.x_miss[12] @ values[5:7] + values[7] * grid)
    reached = np.interp(chains(model, theta, (12, 2))[:, 0], grid, density.cumsum())
    assert stats.kstest(reached / density.sum(), "uniform").pvalue > 1e-3
