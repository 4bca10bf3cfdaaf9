"""Counts that leave a unit's free effect open, as when 0 to 9 are suppressed in every period."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pysal_semvb import (
    ApproximationWarning,
    IdentificationWarning,
    InputWarning,
    Panel,
    VB_Error_MAR,
    cross_predict,
    datasets,
)
from pysal_semvb.inputs._problem import Counts, PublishedTotals


@pytest.fixture(scope="module")
def counties():
    rng = np.random.default_rng(0)
    design = {"periods": 4, "phi": 0.5, "beta": [0, 0.2], "sigma2": 0.03, "effects": 0.3}
    long, w = datasets.simulate(64, missing=0, seed=0, **design)
    long["size"] = rng.lognormal(2, 1, 64)[long["unit"]]
    long["true"] = rng.poisson(long["size"] * np.exp(long["y"]))
    long["y"] = long["true"].mask(long["true"] < 10)
    return long, w, long["y"].isna().groupby(long["unit"]).transform("all")


def fit(long, w, effects=True, **options):
    options |= {"family": "poisson", "exposure": "size", "bounds": (0, 9)}
    panel = Panel("unit", "period", effects)
    return VB_Error_MAR.from_formula("y ~ x1", long, w, panel=panel, **options)


def covers_the_total(model, long, rows):
    total = model.aggregate(weights=rows).iloc[0]
    return abs(total["mean"] - long["true"][rows].sum()) < 2.5 * total["sd"]


@pytest.mark.slow
def test_such_units_get_no_number_and_the_others_a_sound_one(counties):
    long, w, always = counties
    with pytest.warns(IdentificationWarning, match="one side only.*effects=False"):
        model = fit(long, w)
    assert 0.3 < always.mean() < 0.7
    for table in (model.imputed["mean"], model.smoothed["mean"], model.smooth(1)[0]):
        assert table.isna().equals(always)
    assert covers_the_total(model, long, model.missing & ~always)
    with pytest.warns(ApproximationWarning):
        assert cross_predict(model, 2).notna().all(axis=None)


def test_the_advice_imputes_them(counties):
    long, w, always = counties
    assert covers_the_total(fit(long, w, effects=False), long, always)


def test_a_units_own_total_holds_its_effect_and_a_shared_one_does_not(counties):
    long, w, always = counties
    with pytest.raises(ValueError, match=r"shares of a total are unknown.*effects=False"):
        fit(long, w, totals=("period", long.groupby("period")["true"].sum()))
    sums = long.groupby("unit")["true"].sum()
    sums[long["unit"][always].iloc[0]] = 0
    with pytest.warns(IdentificationWarning, match="one side only"):
        model = fit(long, w, totals=("unit", sums))
    found = model.imputed["mean"].groupby(long["unit"]).sum(min_count=4)
    np.testing.assert_allclose(found, sums.where(sums > 0), atol=0.1)


def test_a_unit_without_exposure_has_counts_of_zero_all_the_same(counties):
    long, w, _ = counties
    long = long.assign(size=(long["size"] + 9).mask(long["unit"] == 0, 0))
    long["y"] = (long["true"] + 10).mask(long["unit"] == 0)
    assert (fit(long, w).imputed["mean"][long["unit"] == 0] == 0).all()


@pytest.mark.slow
def test_the_residual_checks_keep_their_size_on_two_periods_of_counts():
    design = {"periods": 2, "beta": [3, 0.2], "sigma2": 0.04, "effects": 0.3, "missing": 0}
    options, probs = {"family": "poisson", "panel": Panel("unit", "period", serial=False)}, []
    for seed in range(20):
        long, w = datasets.simulate(100, seed=seed, **design)
        long["y"] = np.random.default_rng([seed, 1]).poisson(np.exp(long["y"]))
        model = VB_Error_MAR.from_formula("y ~ x1", long, w, **options)
        probs.append(model.residual_checks["prob"])
    assert (np.mean(np.less(probs, 0.05), axis=0) < 0.2).all()


def test_totals_beside_absent_rows_say_whom_they_are_shared_among(counties):
    long, w, _ = counties
    with pytest.warns(InputWarning, match="no row for 0 in 0, so totals are shared"):
        fit(long.iloc[1:], w, effects=False, totals=long["true"].sum())


@given(st.integers(0, 10_000))
def test_the_rates_that_are_held_are_those_of_an_enumeration(seed):
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(3), 2)
    true, group = rng.integers(0, 3, 6), np.r_[0, 1, rng.integers(-1, 2, 4)]
    low, high = true * (rng.random(6) < 0.3), np.where(rng.random(6) < 0.3, true, 2)
    sums = np.array([true[group == each].sum() for each in (0, 1)])
    tables = np.array([*product(*map(range, low, high + 1))])
    tables = tables[(tables @ (group[:, None] == [0, 1]) == sums).all(axis=1)].reshape(-1, 3, 2)
    counts = Counts("binomial", np.full(6, 2.0), True, PublishedTotals(group, sums, pd.Index([])))
    for rows, end in zip(counts.holding_rates((low, high), unit), (0, 2), strict=True):
        assert (rows.reshape(3, 2).any(axis=1) != (tables == end).all(axis=2).any(axis=0)).all()
