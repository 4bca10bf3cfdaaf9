from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

from pysal_semvb import ApproximationWarning, VB_Error_MAR, compare, cross_predict, cross_validate
from pysal_semvb.analysis._forecasts import LEVELS, _quantile_crps


def test_predictions_are_those_of_a_refit_and_give_the_scores(houses, base):
    df, w = houses
    table, scores = cross_predict(base, 3), cross_validate(base, 3).loc["spatial"]
    assert list(table) == [
        "observed",
        "mean",
        "sd",
        "lower",
        "upper",
        "fold",
        "log_score",
        "tail_prob",
    ]
    pd.testing.assert_series_equal(table["observed"], df["price"].dropna(), check_names=False)
    assert np.sqrt(((table["observed"] - table["mean"]) ** 2).mean()) == scores["rmse"]
    rows = table.index[table["fold"] == 2]
    refit = cases.fit_houses(df.assign(price=df["price"].mask(df.index.isin(rows))), w)
    np.testing.assert_allclose(table.loc[rows, "mean"], refit.imputed.loc[rows, "mean"], atol=0.01)
    labels = np.where(np.arange(144) % 3, "b", "a")
    assert cross_predict(base, labels)["fold"].tolist() == labels[~base.missing].tolist()


def test_the_crps_of_a_skewed_forecast():
    quantiles, grid = stats.expon.ppf(LEVELS)[:, None], np.linspace(0, 30, 30_001)
    expected = np.trapezoid((stats.expon.cdf(grid) - (grid > 0.3)) ** 2, grid)
    assert _quantile_crps(np.array([0.3]), quantiles)[0] == pytest.approx(expected, rel=0.002)


def test_a_censored_models_score_uses_its_skewed_forecast():
    case = cases.make_case(cases.rook(12), gaps=[])
    model = cases.censored(case, np.flatnonzero(case.y > 3), lower=3.0).fit()
    with pytest.warns(ApproximationWarning, match="observed range only"):
        table, scores = cross_predict(model, 2), cross_validate(model, 2)
    z = (table["observed"] - table["mean"]) / table["sd"]
    normal = table["sd"] * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert (
        table["upper"].max() <= 3 and 1e-4 < abs(scores["crps"].iloc[0] / normal.mean() - 1) < 0.1
    )


@pytest.fixture(scope="module")
def noisy():
    return cases.noisy(cases.make_case(cases.rook(20), lam=0.9, missing=0.2), 3.0, 1.5)


@pytest.mark.slow
def test_compare_prefers_the_true_model_on_shared_folds(noisy):
    models = {"plain": noisy.fit(nugget=False), "weighted": noisy.fit()}
    table = compare(models, 3, seed=1)
    assert list(table) == [
        "rmse",
        "crps",
        "coverage",
        "n",
        "crps_diff",
        "crps_diff_se",
        "log_score",
        "log_score_diff",
        "log_score_diff_se",
    ]
    assert table.loc["plain", "crps_diff"] > 3 * table.loc["plain", "crps_diff_se"] > 0
    assert table.loc["plain", "crps_diff"] == pytest.approx(np.ptp(table["crps"]))
    assert table.iloc[1, -2:].tolist() == [0, 0]
    alone = cross_validate(models["weighted"], 3, seed=1).iloc[0]
    np.testing.assert_allclose(table.iloc[1, :2], alone[:2], rtol=0.005)
    pd.testing.assert_frame_equal(compare(models, 3, seed=1, n_jobs=2), table)


def test_compare_matches_rows_by_index_and_refuses_other_responses(houses, base):
    df, w = houses
    shuffled = df.sample(frac=1, random_state=0)
    table = compare({"a": base, "b": cases.fit_houses(shuffled, w, align="index")}, 3)
    assert table["crps_diff"].max() < 0.005
    for price in (np.log(df["price"]), df["price"].mask(df.index < 9)):
        with pytest.raises(ValueError, match=r"different responses.* 'b' differs"):
            compare({"a": base, "b": cases.fit_houses(df.assign(price=price), w)})
    with pytest.raises(TypeError, match="dict of fitted models"):
        compare([base, base])


def test_folds_like_the_gaps_report_the_error_in_holes():
    case = cases.make_case(cases.rook(45), lam=0.97, gaps=[])
    row, column = np.divmod(np.arange(2025), 45)
    holes = np.hypot(row % 15 - 7, column % 15 - 7) < 4.5
    model = replace(case, y=np.where(holes, np.nan, case.y)).fit()
    expected = np.sqrt((model.imputed["sd"][holes] ** 2).mean())
    table = cross_predict(model, "gaps")
    assert len(table) == (~holes).sum() and set(table["fold"]) == {1, 2, 3, 4, 5}
    assert np.sqrt((table["sd"] ** 2).mean()) == pytest.approx(expected, rel=0.25)
    with pytest.warns(ApproximationWarning, match='folds="gaps"'):
        assert cross_validate(model)["rmse"].iloc[0] < 0.6 * expected


def test_scattered_gaps_get_scattered_folds(base):
    first = np.zeros(144)
    first[cross_predict(base, "gaps").query("fold == 1").index] = 1
    assert ndimage.label(first.reshape(12, 12))[1] > first.sum() / 3


def test_folds_like_the_gaps_need_gaps_and_the_right_word(base):
    with pytest.raises(ValueError, match="gaps"):
        cross_validate(base, "holes")
    case = cases.make_case(cases.rook(8), gaps=[])
    with pytest.raises(ValueError, match="there are none"):
        cross_validate(VB_Error_MAR(case.y, case.x[:, 1:], case.w), "gaps")
