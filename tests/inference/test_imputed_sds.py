"""Imputed sds have no Monte Carlo error."""

import numpy as np
import oracles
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


def test_a_hole_on_a_small_map_is_not_charged_for_the_constant_at_lambdas_bound():
    gaps = np.flatnonzero(np.hypot(*(np.indices((8, 8)) - 2)).ravel() < 3)
    case = make_case(rook(8), lam=0.7, gaps=gaps, sd=0.3)
    model = case.fit()
    sd = oracles.mixed_conditional(case.y, case.x, case.w, model.sample(3000, 0).to_numpy())[1]
    np.testing.assert_allclose(model.imputed["sd"][gaps], sd, rtol=0.03)
