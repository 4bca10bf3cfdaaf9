"""Under a long tail the quantiles are right, and a moment that is not settled is NaN."""

import cases
import numpy as np
import pytest
from small_table import fit, table, words

from pysal_semvb import IdentificationWarning, VB_Error_MAR, cross_validate

NOTE = "have a long upper tail"


def rare(seed):
    data = table(seed)
    counts = np.random.default_rng(seed).poisson(0.05, 144)
    return fit(data.assign(y=np.where(data.chance < 0.3, np.nan, counts)), family="poisson")


def logged(seed, side=4, sd=1.5, **options):
    rng, w = np.random.default_rng(seed), cases.rook(side)
    x = rng.normal(size=w.n)
    y = np.exp(0.5 * x + sd * rng.normal(size=w.n))
    return VB_Error_MAR(np.where(np.arange(w.n) % 3, y, np.nan), x, w, transform="log", **options)


def assert_intervals_hold_their_level(model, size):
    rows, draws = model.imputed[model.missing], model.impute(size, seed=0)[model.missing]
    error = 4 * np.sqrt(0.025 * 0.975 / size)
    for level, end in ((0.025, "lower"), (0.975, "upper")):
        assert (draws.lt(rows[end], axis=0).mean(axis=1) < level + error).all()
        assert (draws.le(rows[end], axis=0).mean(axis=1) > level - error).all()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(each, marks=pytest.mark.slow) for each in (1, 2, 3))]
)
def test_rare_counts_have_the_draws_intervals_and_no_wild_moment(seed):
    model = rare(seed)
    assert_intervals_hold_their_level(model, 3000)
    gaps = model.imputed[model.missing]
    assert gaps["upper"].max() <= 4 and not (gaps[["mean", "sd"]] > 2).any(axis=None)
    assert gaps["sd"].hasnans and NOTE in words(model)
    assert model.exceedance(0)[model.missing].between(0.005, 0.3).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_logged_response_on_few_units_has_its_intervals_but_no_sd(seed):
    model = logged(seed)
    assert_intervals_hold_their_level(model, 20_000)
    assert model.imputed["sd"][model.missing].isna().all() and NOTE in words(model)
    by_kind, totals = (
        model.aggregate(model.missing),
        model.impute(20_000, seed=1)[model.missing].sum(),
    )
    assert by_kind.loc[False, "sd"] == 0 and np.isnan(by_kind.loc[True, "sd"])
    shares = [(totals < by_kind.loc[True, end]).mean() for end in ("lower", "upper")]
    np.testing.assert_allclose(shares, [0.025, 0.975], atol=0.008)


@pytest.mark.parametrize("options", [{}, {"nugget": True}], ids=str)
@pytest.mark.slow
def test_moments_that_are_settled_are_those_of_the_draws(options):
    model = logged(0, side=10, sd=0.5, **options)
    rows, draws = model.imputed[model.missing], model.impute(20_000, seed=0)[model.missing]
    assert NOTE not in words(model)
    np.testing.assert_allclose(draws.mean(axis=1), rows["mean"], rtol=0.02)
    np.testing.assert_allclose(draws.std(axis=1), rows["sd"], rtol=0.08)
    assert (model.aggregate(range(100))["sd"].to_numpy() <= model.imputed["sd"]).all()


def test_scores_and_predictions_say_why_a_moment_is_nan():
    model = logged(1, sd=2.5)
    with pytest.warns(IdentificationWarning, match="so is the rmse"):
        scores = cross_validate(model, 3, seed=0)
    assert np.isnan(scores.loc["spatial", "rmse"]) and np.isfinite(scores["crps"]).all()
    wider = np.pad(cases.rook(4).full()[0], (0, 1))
    wider[16, 15] = 1
    with pytest.warns(IdentificationWarning, match="sd of the prediction is NaN"):
        assert model.predict(np.zeros((1, 1)), wider).notna()["upper"].all()


@pytest.mark.parametrize("seed", range(3))
def test_a_variance_that_may_be_zero_is_no_long_tail(seed):
    data = table(seed)
    counts = np.random.default_rng(seed).poisson(13, 144)
    model = fit(data.assign(y=np.where(data.chance < 0.3, np.nan, counts)), family="poisson")
    assert model.posterior.loc["sigma2", "lower"] < 1e-3
    assert model.smoothed.notna().all(axis=None) and model.imputed.notna().all(axis=None)
