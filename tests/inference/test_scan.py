"""The scan along one parameter, on a funnel whose posterior is known."""

import numpy as np
import pytest
from scipy.special import ndtri

from pysal_semvb.inference._posterior import Gaussian, balanced_scores
from pysal_semvb.inference.default._scan import STRIDE, Axis, Ending, Scan

LEVELS = np.array([0.025, 0.5, 0.975])


class NoisyFunnel:
    """The first entry is standard normal, and the second's log sd is a third of it."""

    lags, reflections = False, 0

    def __init__(self, rng):
        self.rng = rng

    def __call__(self, thetas):
        first, second = thetas.T
        precision = np.exp(-2 * first / 3)
        in_first = -first + (second**2 * precision - 1) / 3 + self.rng.normal(0, 1, len(first))
        return np.column_stack([in_first, -second * precision])

    def restart(self):
        pass

    def settle(self, thetas):
        pass


@pytest.mark.parametrize("seed", range(6))
def test_a_tight_tolerance_spreads_its_nodes_and_is_met(seed):
    rng, tol = np.random.default_rng(seed), 0.012
    axis = Axis("first", 0, 0.0, 1 / STRIDE, (-20, 20), 6.5, np.empty(0))
    scan = Scan(axis, NoisyFunnel(rng), balanced_scores(64, 1, rng), tol=tol, max_iter=1200)
    assert scan.run(Gaussian(np.zeros(1), np.eye(1))) is Ending.FINISHED
    assert scan.curve.ridge(0).along(LEVELS) == pytest.approx(ndtri(LEVELS), abs=8 * tol)
    widths = np.diff(scan.curve.knots)
    assert np.abs(np.diff(np.log2(widths))).max() < 3
