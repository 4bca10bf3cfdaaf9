"""Imputed sds are exact where that is cheap, and elsewhere as precise as was asked for."""

import numpy as np
import pytest
from cases import make_case, rook

from pysal_semvb.inference import _variances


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


@pytest.mark.parametrize("nugget", [False, True])
def test_drawn_sds_have_the_error_that_was_asked_for(holed, monkeypatch, nugget):
    (case, gaps), options = holed, {"method": "exact", "nugget": nugget}
    monkeypatch.setattr(_variances, "WORTH_OF_EXACT", np.inf)
    exact = case.fit(**options).imputed["sd"][gaps]
    monkeypatch.setattr(_variances, "WORTH_OF_EXACT", 0)
    for sd_error in (0.03, 0.01):
        errors = case.fit(sd_error=sd_error, **options).imputed["sd"][gaps] / exact - 1
        assert sd_error / 3 < np.sqrt(np.mean(errors**2)) < 1.2 * sd_error
