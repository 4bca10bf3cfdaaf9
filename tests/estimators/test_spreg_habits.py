"""What users of spreg do out of habit."""

import re
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pytest
import spreg
from spreg import diagnostics

from pysal_semvb import ML_Error_MAR, VB_Error_MAR


@pytest.fixture
def data(houses):
    return houses[0]["price"], houses[0][["rooms", "age"]], houses[1]


@pytest.mark.parametrize("method", ["full", "LU", "ord", "lu", "FULL", "ml"])
def test_spregs_methods_give_the_same_fit(data, method):
    model, plain = ML_Error_MAR(*data, method=method, seed=0), ML_Error_MAR(*data, seed=0)
    assert model.summary == plain.summary and model.imputed.equals(plain.imputed)


def test_a_method_in_the_wrong_place_or_class_is_explained(data):
    with pytest.raises(ValueError, match=r"seventh argument is epsilon.*method='LU'"):
        ML_Error_MAR(*data, 0, "All", None, "LU", 1e-7)
    with pytest.raises(ValueError, match=r"one of 'full', 'LU', 'ord', not 'hvb'"):
        ML_Error_MAR(*data, method="hvb")
    with pytest.raises(ValueError, match=r"spreg's way.*Leave it out"):
        VB_Error_MAR(*data, method="LU")
    assert ML_Error_MAR(*data, 0, "All", None, 1e-6).epsilon == 1e-6


@pytest.mark.parametrize("estimator", [VB_Error_MAR, ML_Error_MAR])
def test_editing_attributes_leaves_the_summary_as_it_was(data, estimator):
    model = estimator(*data, vm=True, seed=0)
    for name, value in list(vars(model).items()):
        if isinstance(value, np.ndarray):
            value[:] = 0
        elif hasattr(value, "iloc"):
            value.iloc[:, 1] = 0.0
        elif not name.startswith("_"):
            setattr(model, name, None)
    assert model.summary == estimator(*data, vm=True, seed=0).summary


def manual_row(verdict):
    page = (Path(__file__).parents[2] / "docs" / "coming-from.md").read_text("utf-8")
    rows = [line.split("|") for line in page.splitlines() if f"| {verdict}" in line]
    return {name for row in rows for name in re.findall(r"`(\w+)", row[1])}


def test_the_manual_sorts_spregs_diagnostics_as_they_behave(data):
    model, smaller = ML_Error_MAR(*data), ML_Error_MAR(data[0], data[1][["rooms"]], data[2])
    assert manual_row("Valid") == {"se_betas", "akaike", "likratiotest", "vif", "t_stat"}
    np.testing.assert_allclose(diagnostics.se_betas(model), model.std_err)
    np.testing.assert_allclose(diagnostics.t_stat(model, z_stat=True), model.z_stat, atol=1e-12)
    assert diagnostics.akaike(model) == pytest.approx(model.aic)
    ratio = diagnostics.likratiotest(smaller, model)
    assert (ratio["likr"], ratio["df"]) == pytest.approx((2 * (model.logll - smaller.logll), 1))
    assert diagnostics.vif(model)[1][1] == pytest.approx(1 - data[1].corr().iloc[0, 1] ** 2)

    assert manual_row("**Wrong") == {"f_stat", "schwarz", "log_likelihood", "t_stat"}
    assert diagnostics.schwarz(model) > model.schwarz + 1
    assert abs(diagnostics.log_likelihood(model) - model.logll) > 10
    slopes = model.betas[1:3, 0]
    wald = slopes @ np.linalg.solve(model.vm[1:3, 1:3], slopes)
    assert diagnostics.f_stat(model)[0] > 1.3 * wald / 2

    assert manual_row("NaN") >= {"r2", "ar2", "jarque_bera", "breusch_pagan", "koenker_bassett"}
    assert np.isnan([diagnostics.r2(model), diagnostics.jarque_bera(model)["jb"]]).all()


@pytest.mark.filterwarnings("ignore:Method 'bounded'", "ignore::DeprecationWarning")  # spreg's own
@pytest.mark.filterwarnings("ignore::ResourceWarning")  # libpysal's
def test_spreg_gives_our_regimes_when_handed_the_split_design():
    houses = geopandas.read_file(libpysal.examples.get_path("baltim.shp"))
    w = libpysal.weights.W.from_file(libpysal.examples.get_path("baltim_q.gal"))
    w.transform = "r"
    y, x = houses[["PRICE"]].to_numpy(), houses[["NROOM", "AGE", "SQFT"]].to_numpy()
    regimes = houses["CITCOU"].tolist()
    ours = ML_Error_MAR(y, x, w, regimes=regimes)
    theirs = spreg.ML_Error(y, x, w, regimes=regimes)
    gap = np.abs(ours.betas - theirs.betas)[:, 0] / ours.std_err
    assert 0.7 < gap.max() < 1.5
    # spreg's own constant stands for the first regime's, so the second's becomes a difference.
    split = spreg.ML_Error(y, ours.x[:, 1:], w)
    split.betas[4] += split.betas[0]
    np.testing.assert_allclose(split.betas, ours.betas, rtol=1e-5)
    assert split.logll == pytest.approx(ours.logll)
