"""Chooses block sizes and numbers of sweeps for the paper's samplers, by trial runs."""

import numpy as np

from ..._types import Array
from ...model._joint import JointDensity
from ...model._model import Model
from ...record._fit import Run
from ...record._posterior import Gaussian
from ._blocks import Partition
from ._samplers import BlockGibbs, BlockMetropolis

LARGEST_BLOCK, ENOUGH_ACCEPTANCE = 1000, 0.6
# A chain that lags behind theta adds about this share to the posterior's precision.
TOLERABLE_LAG = 0.02
PAPER_SWEEPS, MOST_SWEEPS = 10, 150
# Below this, a block sticks for long stretches that no affordable number of sweeps mends.
TRIAL_ACCEPTANCE = 0.25


def hard_case(model: Model, pilot: Gaussian) -> Gaussian:
    """Move the pilot to where selection is plausibly strongest, since chains stick most there."""
    for place in model.layout.loose:
        direction = pilot.root[place] / np.linalg.norm(pilot.root[place])
        pilot = Gaussian(pilot.place(np.copysign(1.5, pilot.mean[place]) * direction), pilot.root)
    return pilot


def choose_partition(model: Model, theta: Array, state: Array, run: Run) -> Partition:
    """Halve each block until enough of its proposals are accepted."""
    (absence,) = model.absences
    partition = Partition.regular(model.outcome, LARGEST_BLOCK)
    while True:
        run.tick()
        trial = BlockMetropolis(model.outcome, absence, partition, state, n_sweeps=100)
        state = trial.draw(theta, run.rng)
        poor = (trial.accepted < ENOUGH_ACCEPTANCE * trial.proposed) & (partition.sizes > 1)
        if not poor.any():
            return partition
        partition = partition.halved(poor)


def sweeps_needed(
    sampler: BlockGibbs | BlockMetropolis, density: JointDensity, pilot: Gaussian, run: Run
) -> float:
    """Return how many sweeps make the chain forget the last theta.

    The precision that a lagging chain adds equals the autocovariance of the whitened gradient at
    fixed theta, which is measured here and extended geometrically.
    """
    sampler.n_sweeps = 1
    while True:
        run.tick()
        states = (sampler.draw(pilot.mean, run.rng) for _ in range(400))
        scores = np.array([density.evaluate(pilot.mean, state)[1] for state in states]) @ pilot.root
        scores -= scores.mean(axis=0)
        variances = np.maximum((scores**2).mean(axis=0), 1e-12)
        worst = ((scores[1:] * scores[:-1]).mean(axis=0)).argmax()
        memory = (scores[1:, worst] @ scores[:-1, worst]) / len(scores) / variances[worst]
        if memory < 0.5 or sampler.n_sweeps > MOST_SWEEPS / 3:
            break
        sampler.n_sweeps *= 2
    decay = -np.log(np.clip(memory, 0.1, 0.999)) / sampler.n_sweeps
    return max(1.0, np.log(variances.max() / TOLERABLE_LAG) / decay)
