"""What follows a fit of counts."""

import pickle

import cases
import geopandas
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

from pysal_semvb import (
    ApproximationWarning,
    Priors,
    VB_Lag_MAR,
    compare,
    cross_predict,
    cross_validate,
    pool,
)

DATA, W = cases.counted(14, 8)
HIDDEN = DATA["count"].between(1, 9)


@pytest.fixture(scope="module")
def model():
    return cases.fit_counts(DATA, W, HIDDEN, bounds=(1, 9), totals=cases.totals(DATA, 49))


def test_the_summary_and_spregs_attributes(model):
    text = " ".join(model.summary.split())
    assert "VB POISSON SPATIAL ERROR" in text and "Known totals : 4" in text
    assert "for the log rate" in text and "may forbid publishing" in text
    np.testing.assert_allclose(model.predy, DATA[["size"]] * np.exp(model.x @ model.betas[:-1]))
    np.testing.assert_array_equal(model.u, model.y - model.predy)
    assert model.mean_y == DATA["count"][~HIDDEN].mean() and 0.1 < model.pr2 < 0.6
    assert np.nanstd(model.e_filtered) == pytest.approx(np.sqrt(model.sig2.item()), rel=0.3)
    copy = pickle.loads(pickle.dumps(model))
    assert copy.smooth(3, seed=0).equals(model.smooth(3, seed=0))
    assert set(model.to_arviz(16).posterior) == {"beta", "lambda", "sigma2"}


def test_a_table_of_bands_alone_has_a_summary_but_nothing_to_score():
    model = cases.fit_counts(DATA, W, DATA.u < 2, bounds=("count // 5 * 5", "count // 5 * 5 + 4"))
    assert "Degrees of Freedom : 194" in " ".join(model.summary.split())
    assert np.isfinite(model.schwarz) and len(model.plot_residuals()) == 2
    pyplot.close("all")
    with pytest.raises(ValueError, match="none to hide"):
        cross_validate(model)


def test_impacts_are_on_the_links_scale_and_say_so():
    model = cases.fit_counts(DATA, W, HIDDEN, VB_Lag_MAR, family="binomial", bounds=(1, 9))
    draws = model.sample(40_000, seed=0)
    total = (draws["x"] / (1 - draws["rho"])).median()
    assert model.impacts.loc[("x", "total"), "median"] == pytest.approx(total, rel=0.01)
    assert "IMPACTS ON THE LOG-ODDS" in model.summary
    assert "log-odds of y" in model.plot_impacts()[0].get_xlabel()
    pyplot.close("all")
    assert (model.predy_e[:, 0] > 0).all() and (model.predy[:, 0] < DATA["size"]).all()


def test_pool_and_draws_that_go_together(model):
    counts, rates = model.impute(300, seed=1), model.smooth(300, seed=1)
    total = pool(counts.sum(), variances=0).iloc[0]
    assert total["estimate"] == DATA["count"].sum() and total["fmi"] == 0
    assert counts[HIDDEN].corrwith(rates[HIDDEN], axis=1).mean() > 0.3
    np.testing.assert_allclose(pool([model, model])["estimate"], model.betas[:, 0])


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("totals", [False, True])
def test_a_prediction_is_what_a_fit_with_the_new_units_imputes(family, totals):
    data, w = cases.counted(12, 8, family)
    links, old = cases.rook(12).full()[0] > 0, data.index < 132
    hidden, group = data["count"].between(1, 9) & old, np.where(old, data.index // 33, np.nan)
    data = data.assign(group=group, low=np.where(old, 1, np.nan), high=np.where(old, 9, np.nan))
    options = {"family": family, "bounds": ("low", "high")}
    options["totals"] = ("group", data.groupby("group")["count"].sum()) if totals else None
    model = cases.fit_counts(data[old], cases.rook(11, 12), hidden[old], **options)
    expected = cases.fit_counts(data, w, hidden | ~old, **options).imputed[~old]
    found = model.predict(data[~old], links / links.sum(axis=1, keepdims=True))
    assert ((found["mean"] - expected["mean"]) / expected["sd"]).abs().max() < 0.06
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.06)
    doubled = model.predict(data[~old], w, exposure=2 * data["size"][~old])
    np.testing.assert_allclose(doubled["mean"], 2 * found["mean"], rtol=1e-3)
    with pytest.raises(ValueError, match="pass the new units' too"):
        model.predict(data.loc[~old, ["x"]], w)


def test_maps_show_rates(model):
    points = geopandas.GeoSeries(geopandas.points_from_xy(*np.divmod(np.arange(196), 14)))
    crude = model.imputed["mean"] / DATA["size"]
    for plot, rates in ((model.plot_smoothed, model.smoothed["mean"]), (model.plot_imputed, crude)):
        left = plot(points)[0]
        assert left.collections[0].norm.vmax == pytest.approx(rates.max())
        assert "y per unit of exposure" in [each.get_xlabel() for each in left.figure.axes]
    assert len(model.plot_residuals(points)) == 3
    pyplot.close("all")


@pytest.mark.slow
def test_the_residual_checks_pass_a_sound_model_and_find_a_nugget():
    tables = []
    for seed in range(12):
        data, w = cases.counted(12, 3, seed=seed)
        tables.append(
            cases.fit_counts(data, w, data["count"].between(1, 2), bounds=(1, 2)).residual_checks
        )
    assert stats.kstest(pd.concat(tables)["prob"], "uniform").pvalue > 0.01
    data, w = cases.counted(30, 100, lam=0.95, sigma=0.2, nugget=0.4)
    assert "nugget=True" in cases.fit_counts(data, w, data.u < 0.1).summary


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (1, 9), (0, 9)])
def test_cross_validation_uses_the_counts_own_distribution(bounds):
    data, w = cases.counted(12, 7, sigma=0)
    hidden = data["count"].between(*bounds) if bounds else data.u < 0.2
    priors = Priors(beta=([-3, 0.3], 1e-3), log_sigma2=(-14, 0.1))
    model = cases.fit_counts(data, w, hidden, bounds=bounds, priors=priors)
    if bounds:
        with pytest.warns(ApproximationWarning, match="observed range only"):
            table, scores = cross_predict(model, 3), cross_validate(model, 3)
    else:
        table, scores = cross_predict(model, 3), cross_validate(model, 3)
    counts, seen = np.arange(400)[:, None], data[~hidden]
    chances = stats.poisson.pmf(counts, seen["size"] * seen.rate)
    chances *= ~((bounds[0] <= counts) & (counts <= bounds[1])) if bounds else 1
    below = chances.cumsum(axis=0) / chances.sum(axis=0)
    np.testing.assert_allclose(table["mean"], (1 - below).sum(axis=0), rtol=2e-3)
    assert (table["upper"] == (below < 0.975).sum(axis=0)).mean() > 0.97
    crps = ((below - (counts >= seen["count"].to_numpy())) ** 2).sum(axis=0).mean()
    np.testing.assert_allclose(scores["crps"], crps, rtol=0.01)


def test_the_spatial_model_beats_the_same_without_dependence():
    data, w = cases.counted(14, 50, lam=0.9)
    model = cases.fit_counts(data, w, data.u < 0.1)
    scores = cross_validate(model, 3)
    assert scores.loc["spatial", "crps"] < 0.8 * scores.loc["non-spatial", "crps"]
    assert compare({"own": model}, 3).loc["own", "crps"] == pytest.approx(
        scores.loc["spatial", "crps"]
    )
