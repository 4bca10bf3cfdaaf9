"""What changes with the period alone has no spatial lag, and its impacts are not plotted."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import sparse

from pysal_semvb import ML_Error_MAR, ML_Lag_MAR, Panel, datasets

LONG, W = datasets.simulate(100, periods=3, beta=[1, 1], lam=0.3, missing=0.1, seed=0)
LONG = LONG.assign(second=1.0 * (LONG["period"] == 1), year=2000 + LONG["period"])


def fit(terms="C(period)", w=W, estimator=ML_Error_MAR, **options):
    options = {"slx_lags": 1, "panel": Panel("unit", "period", serial=False), **options}
    return estimator.from_formula(f"y ~ x1 + {terms}", LONG, w, **options)


def titles(axes):
    pyplot.close("all")
    return [panel.get_title() for panel in axes]


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("C(period)", {"estimator": ML_Lag_MAR}),
        ("C(period, contr.sum)", {"slx_lags": 2}),
        ("second + year", {}),
    ],
)
def test_by_default_they_are_not_lagged(terms, options):
    model, by_hand = fit(terms, **options), fit(terms, slx_vars="x1", **options)
    pd.testing.assert_frame_equal(model.output, by_hand.output)
    assert "These are not lagged, since they change with the period alone" in model.summary
    assert titles(model.plot_impacts()) == ["x1", *["year"] * ("year" in terms)]


@pytest.mark.parametrize("period", [0, 2])
def test_an_island_with_a_gap_does_not_stop_the_fit(period):
    island = LONG["unit"][LONG["y"].isna() & (LONG["period"] == period)].iloc[0]
    w = sparse.diags_array(1.0 * (np.arange(100) != island)) @ W.sparse
    assert [name for name in fit(w=w).name_x if "W_" in name] == ["W_x1"]


def test_lags_that_can_be_estimated_or_that_are_named_stay():
    binary = 1.0 * (W.sparse > 0)
    model, named = fit(w=binary), fit(w=binary, slx_vars=["x1", "C(period)"])
    pd.testing.assert_frame_equal(model.output, named.output)
    assert "slx_vars can leave them out" in " ".join(model.summary.split())
    with pytest.raises(ValueError, match="spatial lags make columns"):
        fit(slx_vars=["x1", "C(period)"])


def test_their_impacts_are_plotted_on_request_and_left_out_in_each_regime():
    model = fit()
    names = model.impacts.index.unique("variable").tolist()
    assert titles(model.plot_impacts(names[1:])) == names[1:]
    assert titles(model.plot_impacts(ax=pyplot.subplots(3)[1])) == names
    assert titles(model.plot_impacts(ax=pyplot.subplots()[1])) == ["x1"]
    assert titles(fit(regimes=LONG["unit"] // 50).plot_impacts()) == ["0_x1", "1_x1"]
