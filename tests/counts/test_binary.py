"""A binomial response without an exposure has one trial for each row."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from small_table import W, fit, table, words

from pysal_semvb import Random, VB_Error_MAR, VB_Lag_MAR, datasets

DATA = table().eval("y = 1.0 * (chance < 1 / (1 + exp(-y)))")
DATA["y"] = DATA["y"].mask(DATA.index % 5 == 0)
WEAK = "says little of a variance"


@pytest.mark.parametrize("kind", [VB_Error_MAR, VB_Lag_MAR])
@pytest.mark.slow
def test_every_kind_of_binary_column_is_one_trial(kind):
    expected = kind(DATA["y"], DATA[["x"]], W, family="binomial", exposure=1)
    flags = DATA["y"].astype("boolean")
    for y in (DATA["y"], flags, flags.astype(object).where(flags.notna(), None)):
        for found in (
            kind(y, DATA[["x"]], W, family="binomial"),
            kind.from_formula("y ~ x", DATA.assign(y=y), W, family="binomial"),
        ):
            pd.testing.assert_frame_equal(found.posterior, expected.posterior)
            pd.testing.assert_frame_equal(found.imputed, expected.imputed)
    assert "The response is binary" in words(found) and WEAK in words(found)


def test_plain_booleans_need_no_gaps():
    found, expected = (
        fit(DATA.assign(y=y), family="binomial") for y in (DATA.y > 0, DATA.y.fillna(0))
    )
    pd.testing.assert_frame_equal(found.posterior, expected.posterior)


@pytest.mark.parametrize(
    ("data", "bounds", "fault"),
    [
        (DATA.assign(y=DATA.y.mask(DATA.index == 7, 2)), None, r"is above one in rows 7 \(2 "),
        (DATA, (1, 9), r"has a bound above one in rows 0, 5, .* \(9 "),
        (DATA, (2, None), r"has a bound above one in rows 0, 5, .* \(2 "),
    ],
)
def test_a_count_or_a_bound_above_one_needs_an_exposure(data, bounds, fault):
    with pytest.raises(ValueError, match=f"'y' {fault}.*trials as exposure"):
        fit(data, family="binomial", bounds=bounds)


def test_people_in_places_are_fitted_imputed_and_predicted():
    rng = np.random.default_rng(0)
    terms = {"groups": 10, "random": Random("group", sd=0.5), "lam": 0.5, "sigma2": 0.3}
    people, w = datasets.simulate(100, strata=20, beta=[-0.5, 1], missing=0.2, seed=rng, **terms)
    truth = pd.Series(rng.random(len(people)) < expit(people["z_true"]), dtype="boolean")
    people["y"] = truth.mask(gaps := people["y"].isna())
    model = VB_Error_MAR.from_formula(
        "y ~ x1", people, w, unit="unit", random="group", family="binomial"
    )
    slope = model.posterior.loc["x1"]
    assert model.converged and abs(slope["mean"] - 1) < 3 * slope["sd"] < 0.3
    assert WEAK not in words(model) and "provider" not in words(model)

    chances = model.imputed["mean"][gaps]
    np.testing.assert_allclose(chances, model.smoothed["mean"][gaps], atol=1e-6)
    assert set(np.unique(model.impute(5, seed=0))) == {0, 1}
    sums = model.aggregate("group")
    np.testing.assert_allclose(sums["mean"], model.imputed["mean"].groupby(people["group"]).sum())
    assert ((sums["mean"] - truth.groupby(people["group"]).sum()).abs() < 4 * sums["sd"]).all()

    new = people[gaps][:5]
    predicted = model.predict(new.set_axis(range(5000, 5005)), w)
    np.testing.assert_allclose(predicted["mean"], chances[:5], atol=0.01)
