from concurrent.futures import ThreadPoolExecutor

import cases
import joblib
import pandas as pd
import pytest

from pysal_semvb import VB_Error_MAR, cross_validate, datasets
from pysal_semvb.methods.reference import _nuts

# Short chains show a race as well as long ones, and their warning is beside the point.
pytestmark = [
    pytest.mark.filterwarnings("ignore::pysal_semvb.ConvergenceWarning"),
    pytest.mark.slow,
]


@pytest.mark.parametrize("psi_y", [None, 0.3])
def test_chains_are_the_same_under_every_back_end_and_beside_other_fits(psi_y, monkeypatch):
    monkeypatch.setattr(_nuts, "PARALLEL_UNITS", 0)
    case = cases.make_case(cases.rook(20), psi_y=psi_y)

    fixed = {} if psi_y is None else {"psi_y": psi_y}

    def fit(backend):
        with joblib.parallel_config(backend=backend):
            model = case.fit(method="hmc", max_iter=20, n_threads=2, **fixed)
        return model.trace.to_numpy().tobytes(), model.imputed.to_numpy(float).tobytes()

    alone = fit("sequential")
    assert fit("loky") == alone
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(fit, ["threading"] * 2)) == [alone] * 2


def test_refits_that_nest_their_chains_in_threads_give_the_same_scores():
    gdf, w = datasets.simulate(2025, missing=0.2, n_covariates=1, seed=0)
    assert len(gdf) >= _nuts.PARALLEL_UNITS
    model = VB_Error_MAR(gdf["y"], gdf[["x1"]], w, method="hmc", max_iter=40, n_threads=2, seed=0)
    nested = cross_validate(model, 2, n_jobs=2)
    pd.testing.assert_frame_equal(nested, cross_validate(model, 2, n_jobs=1), check_exact=True)
    assert nested.loc["spatial", "coverage"] == pytest.approx(0.95, abs=0.025)
