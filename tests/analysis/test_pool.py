import numpy as np
import pandas as pd
import pytest
import spreg
from scipy import stats

from pysal_semvb import VB_Lag_MAR, pool


def test_a_worked_example():
    # Within 3, between 2.5, so the total is 3 + 1.2 * 2.5 = 6, half of it from the gaps.
    estimates, variances = [8, 9, 10, 11, 12], [1, 2, 3, 4, 5]
    row = pool(estimates, variances).iloc[0]
    reach = 2.119905 * 6**0.5  # Student's t at (5 - 1) / 0.5² = 16 degrees of freedom.
    prob = 2 * stats.t.sf(10 / 6**0.5, 16)
    assert row.tolist() == pytest.approx([10, 6**0.5, 10 - reach, 10 + reach, 16, 21 / 38, prob])
    # With 29 complete-data degrees: 30/32 * 29 * 0.5 = 13.59375 observed, combined harmonically.
    small = pool(estimates, variances, df_complete=29, level=0.9).iloc[0]
    assert small["df"] == pytest.approx(7.349525)
    assert small["upper"] == pytest.approx(10 + stats.t.ppf(0.95, 7.349525) * 6**0.5)


def test_limits_without_either_kind_of_variance():
    same = pool([2, 2, 2], [4, 4, 4]).iloc[0]
    assert (same["df"], same["fmi"], same["upper"]) == (np.inf, 0, pytest.approx(2 + 1.959964 * 2))
    total = pool([1, 2, 3], 0).iloc[0]
    assert (total["df"], total["fmi"], total["std_err"]) == (2, 1, pytest.approx((4 / 3) ** 0.5))


def test_tables_are_matched_by_name_and_covariances_are_accepted():
    estimates = pd.DataFrame({"a": [1.0, 2, 3], "b": [5.0, 5, 5]})
    named = pool(estimates, pd.DataFrame({"b": [9.0] * 3, "a": [1.0] * 3}))
    assert named.loc["b", "std_err"] == 3
    assert pool(estimates, [[[1, 0.5], [0.5, 9]]] * 3).equals(named)


@pytest.mark.filterwarnings("ignore")  # spreg's own
def test_spreg_models(houses, base):
    x, completed = houses[0][["rooms", "age"]], base.impute(8, seed=0)
    models = [spreg.OLS(completed[[draw]].to_numpy(), x) for draw in completed]
    by_hand = pool(
        [each.betas for each in models], [each.std_err**2 for each in models], df_complete=141
    )
    assert list(pool(models).index) == ["CONSTANT", "rooms", "age"]
    np.testing.assert_allclose(pool(models), by_hand)
    moments = pool(
        [spreg.GM_Error(completed[[draw]].to_numpy(), x, houses[1]) for draw in completed]
    )
    assert moments.loc["lambda"].isna().tolist() == [False] + [True] * 6
    lagged = pool(
        [
            spreg.GM_Lag(completed[[draw]].to_numpy(), x, w=houses[1], spat_impacts=None)
            for draw in completed
        ]
    )
    assert lagged.index[-1] == "W_dep_var"
    with pytest.raises(ValueError, match="different variables"):
        pool([models[0], spreg.OLS(completed[[0]].to_numpy(), x[["age"]])])


@pytest.mark.parametrize(
    ("estimates", "variances", "message"),
    [
        ([1], [1], "at least 2"),
        ([1, 2], None, "variances too"),
        ([1, 2], [1, 1, 1], "shape"),
        ([1, 2], [1, -1], "not negative"),
        ([1, np.nan], [1, 1], "finite"),
    ],
)
def test_refusals(estimates, variances, message):
    with pytest.raises(ValueError, match=message):
        pool(estimates, variances)


def labelled(m=4):
    rng = np.random.default_rng(0)
    estimates = [pd.Series(rng.normal(size=3), list("abc")) for _ in range(m)]
    return estimates, pd.DataFrame(np.diag([1.0, 100, 1e4]) + 0.5, list("abc"), list("abc"))


@pytest.mark.parametrize("columns", ["cab", "bca"])
def test_covariance_frames_are_matched_by_label(columns):
    estimates, covariance = labelled()
    expected = pool(np.array(estimates), [np.diag(covariance)] * 4).set_axis(list("abc"))
    shuffled = [covariance.loc[list(rows), list(columns)] for rows in ("cab", "abc", "cba", "bac")]
    for given in (estimates, pd.DataFrame(estimates), [each.to_frame() for each in estimates]):
        pd.testing.assert_frame_equal(pool(given, shuffled), expected)
    with pytest.raises(ValueError, match="variances has no 'b'"):
        pool(estimates, [covariance.rename(index={"b": "z"}, columns={"b": "z"})] * 4)


@pytest.mark.parametrize("df_complete", [None, 50])
def test_identical_estimates_lack_no_information(df_complete):
    found = pool([0.1] * 6 + [np.nextafter(0.1, 1)], variances=0, df_complete=df_complete).iloc[0]
    assert found["fmi"] == found["std_err"] == 0 and found["lower"] == pytest.approx(0.1)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # From spreg.
@pytest.mark.filterwarnings("ignore:Casting complex values")  # From spreg's condition index.
def test_regimes_that_were_fitted_apart():
    rng = np.random.default_rng(0)
    x, regimes = rng.normal(size=(60, 1)), [0, 1] * 30
    fits = [spreg.OLS_Regimes(x + rng.normal(size=(60, 1)), x, regimes) for _ in range(3)]
    expected = pool([fit.betas for fit in fits], [fit.vm for fit in fits], df_complete=56)
    pd.testing.assert_frame_equal(pool(fits), expected.set_axis(fits[0].name_x))


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # From spreg.
@pytest.mark.filterwarnings("ignore:Casting complex values")  # From spreg's condition index.
def test_a_term_that_one_copy_lacks_is_named_and_another_order_is_followed():
    estimates, covariance = labelled()
    with pytest.raises(ValueError, match="'b' is absent from those at positions 3"):
        pool([*estimates[:3], estimates[3].drop("b")], [covariance] * 4)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("yab"))
    both, turned, one = (spreg.OLS(table[["y"]], table[list(x)]) for x in ("ab", "ba", "a"))
    pd.testing.assert_frame_equal(pool([both, turned]), pool([both, both]))
    with pytest.raises(ValueError, match="'b' is absent from those at positions 1"):
        pool([both, one])


def test_an_array_of_variances_follows_its_own_estimates():
    estimates, covariance = labelled(3)
    turned = [estimates[0], estimates[1][::-1], estimates[2]]
    for form in (np.diag, np.asarray):
        arrays = [form(covariance.loc[each.index, each.index]) for each in turned]
        pd.testing.assert_frame_equal(pool(turned, arrays), pool(estimates, [covariance] * 3))


def test_tables_of_impacts_predictions_and_totals(houses, base):
    df, w = houses
    x, completed = df[["rooms", "age"]], base.impute(3, seed=0)
    fits = [VB_Lag_MAR(y.mask(df.index % 9 == 0), x, w) for _, y in completed.items()]
    zones = (df.index // 50).rename("zone").to_series(df.index)
    for tables in ([fit.impacts for fit in fits], [fit.aggregate(zones) for fit in fits]):
        means, sds = (np.array([table[key] for table in tables]) for key in ("mean", "sd"))
        found = pool([tables[0], tables[1][::-1], tables[2]])
        pd.testing.assert_index_equal(found.index, tables[0].index)
        np.testing.assert_allclose(found["estimate"], means.mean(axis=0))
        total = (sds**2).mean(axis=0) + 4 / 3 * means.var(axis=0, ddof=1)
        np.testing.assert_allclose(found["std_err"], total**0.5)


def test_a_row_that_no_table_has_a_value_for_stays_empty_and_others_are_refused():
    tables = [pd.DataFrame({"mean": [m, np.nan], "sd": [1, np.nan]}, ["a", "b"]) for m in (1, 2)]
    found = pool(tables)
    assert found.loc["a", "estimate"] == 1.5 and found.loc["b"].isna().all()
    for others, options, message in [
        ([tables[1].fillna(1)], {}, "Rows 'b' lack"),
        ([tables[1].drop("b")], {}, "'b' is absent"),
        ([tables[1].rename(columns={"sd": "se"})], {}, "position 1 has no columns"),
        ([tables[1]], {"variances": 0}, "Leave variances out"),
    ]:
        with pytest.raises(ValueError, match=message):
            pool([tables[0], *others], **options)


def test_prob_is_the_level_at_which_the_interval_reaches_zero():
    estimates, variances = [0.8, 1.1, 1.9, 1.2], [0.3, 0.2, 0.4, 0.3]
    prob = pool(estimates, variances, df_complete=40)["prob"].iloc[0]
    lower = pool(estimates, variances, df_complete=40, level=1 - prob)["lower"].iloc[0]
    assert lower == pytest.approx(0, abs=1e-7)
