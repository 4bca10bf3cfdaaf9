"""The test for clusters keeps its level where the model holds, however skewed its statistic."""

from types import SimpleNamespace

import cases
import numpy as np
import pytest
from scipy import sparse

from pysal_semvb.checks._clustering import LEVEL, ClusterTest


@pytest.mark.parametrize(
    ("units", "rows", "chance"), [(400, 1, 0.3), (49, 1, 0.5), (900, 1, 0.01), (25, 12, 0.3)]
)
def test_independent_gaps_are_seldom_taken_for_clusters(units, rows, chance):
    rng, w = np.random.default_rng(0), sparse.csr_array(cases.nearest(units, 5))
    unit = np.arange(units * rows) % units
    test = ClusterTest(SimpleNamespace(space=SimpleNamespace(w=w), levels=[unit]))
    chances = chance * rng.uniform(0.5, 1.5, len(unit))
    z = np.array([test.z(rng.random(len(unit)) < chances, chances) for _ in range(3000)])
    assert z.std() == pytest.approx(1, abs=0.1)
    assert LEVEL / 10 < np.mean(z > test.critical_value(chances)) < 2 * LEVEL
