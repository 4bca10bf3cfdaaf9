"""Each sampler against the exact conditional of four gaps; broken samplers must fail."""

import cases
import numpy as np
import oracles
import pytest

from pysal_semvb.closed_form._direct import Direct
from pysal_semvb.methods.paper import _samplers
from pysal_semvb.methods.paper._blocks import BlockGroup, Partition
from pysal_semvb.methods.paper._samplers import BlockGibbs, BlockMetropolis
from pysal_semvb.model._outcome import Outcome

DRAWS = 4000
THETA = np.array([0.2, -0.1, 0.1, 1.1, -0.3, 0.3, 0.4, 1.3])


def chain(name, model):
    outcome, selection, start = model.outcome, next(iter(model.absences), None), np.zeros(4)
    return {
        "direct": lambda: Direct(outcome),
        "gibbs": lambda: BlockGibbs(outcome, Partition.regular(outcome, 1), start, 3),
        "one block": lambda: BlockMetropolis(
            outcome, selection, Partition.regular(outcome, 4), start, 6
        ),
        "all blocks": lambda: BlockMetropolis(
            outcome, selection, Partition.regular(outcome, 1), start, 4
        ),
        "random blocks": lambda: BlockMetropolis(
            outcome, selection, Partition.regular(outcome, 2), start, 8, 1
        ),
    }[name]()


def error(name, draws=DRAWS):
    """The largest error of a mean or covariance, in sd."""
    mnar = name not in ("direct", "gibbs")
    # Three gaps touch and one lies apart, so blocks are drawn both in turn and together.
    case = cases.make_case(cases.rook(3, 8), gaps=[0, 1, 9, 23], psi_y=1.0 if mnar else None)
    model, rng = case.model(), np.random.default_rng(0)
    theta = THETA[: model.layout.size]
    sampler = chain(name, model)
    working = np.array([sampler.draw(theta, rng) for _ in range(draws)])
    found = model.scale.to_response(working)[:, np.argsort(model.missing_rows)]

    values = model.parameters.natural(theta)
    given = (case.y, case.x, case.w, values[:3], *values[3:5])
    mean, spread = (
        oracles.tilted_conditional(*given, case.x_miss, values[5:])[1:]
        if mnar
        else oracles.conditional(*given)
    )
    sd = np.sqrt(np.diag(spread))
    shift = np.abs(found.mean(axis=0) - mean) / sd
    return max(shift.max(), np.abs((np.cov(found.T) - spread) / np.outer(sd, sd)).max())


METROPOLIS = ["one block", "all blocks", "random blocks"]
LIMIT = 4 * np.sqrt(2 / DRAWS)  # Four standard errors of a variance.


@pytest.mark.slow
@pytest.mark.parametrize("name", ["direct", "gibbs", *METROPOLIS])
def test_draws_follow_the_conditional_distribution(name):
    assert error(name) < LIMIT


@pytest.mark.parametrize("name", METROPOLIS)
def test_the_check_catches_a_broken_acceptance_ratio(name, monkeypatch):
    right = _samplers.odds_against
    monkeypatch.setattr(_samplers, "odds_against", lambda logit, sign: right(logit, -sign))
    assert error(name, 1000) > 4 * LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("name", ["direct", "gibbs", *METROPOLIS])
def test_the_check_catches_a_broken_conditional_mean(name, monkeypatch):
    pull, change = Outcome.pull, BlockGroup.change
    monkeypatch.setattr(Outcome, "pull", lambda self, theta: -pull(self, theta))
    monkeypatch.setattr(BlockGroup, "change", lambda self, lam, *rest: change(self, -lam, *rest))
    assert error(name, 1000) > 4 * LIMIT


def test_groups_hold_each_unit_once_and_their_blocks_do_not_touch():
    outcome = cases.make_case(cases.nearest(200), missing=0.7).model().outcome
    partition = Partition.regular(outcome, 7).halved(np.arange(-(-outcome.n_missing // 7)) % 2 == 0)
    columns = (np.eye(200) + outcome.w.toarray())[:, : outcome.n_missing]
    touching = columns.T @ columns != 0
    units = np.concatenate([group.units for group in partition.groups])
    assert sorted(units) == list(range(outcome.n_missing))
    assert len(partition.groups) < len(partition.sizes) / 2
    for group in partition.groups:
        apart = group.block_of_unit[:, None] != group.block_of_unit
        assert not (touching[np.ix_(group.units, group.units)] & apart).any()
