"""Imputed sds have no Monte Carlo error."""

import numpy as np
import pytest
from cases import make_case, rook


@pytest.fixture(scope="module")
def holed():
    row, column = np.divmod(np.arange(1600), 40)
    gaps = np.flatnonzero(np.hypot(row - 19.5, column - 19.5) < 14)
    return make_case(rook(40), lam=0.9, gaps=gaps), gaps


def test_a_round_hole_has_a_symmetric_map_whatever_the_seed(holed):
    case, _ = holed
    first, second = (case.fit(method="exact", seed=seed).imputed["sd"] for seed in (0, 1))
    np.testing.assert_array_equal(first, second)
    # Only the coefficients' uncertainty, times each unit's x, breaks the symmetry.
    image = first.to_numpy().reshape(40, 40)
    np.testing.assert_allclose(image, image[::-1].T, rtol=0.01)
