"""How counts, exposures and totals are given, and what is refused."""

import cases
import numpy as np
import pandas as pd
import polars
import pytest

from pysal_semvb import (
    IdentificationWarning,
    InputWarning,
    ML_Error_MAR,
    ML_Lag_MAR,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MAR,
    VB_Lag_MNAR,
    sensitivity,
)

DATA, W = cases.counted(10, 8)
HIDDEN = DATA["count"].between(1, 9)
DATA = DATA.assign(y=DATA["count"].mask(HIDDEN), state=[f"{row // 25:02}" for row in range(100)])
SUMS, SEEN, GAP = DATA.groupby("state")["count"].sum(), DATA.y.idxmax(), HIDDEN.idxmax()


def fit(data=DATA, formula="y ~ x", kind=VB_Error_MAR, w=W, **options):
    options = {"family": "poisson", "exposure": "size", "bounds": (1, 9), **options}
    return kind.from_formula(formula, data, w, **options)


def changed(name, row, value):
    return DATA.assign(**{name: DATA[name].astype(float).mask(DATA.index == row, value)})


@pytest.fixture(scope="module")
def expected():
    return fit(totals=("state", SUMS))


def test_every_way_in_gives_the_same_fit(expected):
    text = DATA.assign(y=DATA["count"].astype(str).mask(HIDDEN, " Suppressed"))
    foreign = polars.DataFrame({name: text[name].tolist() for name in text})
    turned, options = DATA[::-1], {"family": "poisson", "bounds": (0.5, 9.5), "align": "index"}
    for found in (
        fit(text, missing_values=["Suppressed"], totals=("state", SUMS[::-1])),
        fit(foreign, missing_values=["Suppressed"], totals=["state", SUMS.to_dict()]),
        fit(exposure="2 * size / 2", totals=("state", SUMS.rename(int).to_frame())),
        VB_Error_MAR(
            DATA.y, DATA.x, W, exposure=turned["size"], totals=(turned.state, SUMS), **options
        ),
    ):
        np.testing.assert_allclose(
            found.imputed.astype(float), expected.imputed.astype(float), atol=1e-9
        )


def test_a_group_that_is_absent_or_has_no_number_has_no_total():
    absent = fit(totals=("state", SUMS.drop("02")))
    coded = SUMS.astype(object).mask(SUMS.index == "02", "Suppressed")
    for found in (
        fit(totals=("state", coded), missing_values=["Suppressed"]),
        fit(totals=(DATA.state.mask(DATA.state == "02"), SUMS)),
    ):
        pd.testing.assert_frame_equal(found.imputed, absent.imputed)
    sums = absent.impute(20, seed=0).groupby(DATA.state).sum()
    assert (sums.nunique(axis=1) > 1).tolist() == [False, False, True, False]
    with pytest.warns(InputWarning, match="Groups '02' have no total.*'2nd'"):
        fit(totals=("state", SUMS.rename({"02": "2nd"})))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed("y", SEEN, -3), {}, f"'y' is negative in rows {SEEN} "),
        (changed("y", SEEN, 12.5), {}, f"not a whole number in rows {SEEN} .*exposure"),
        (
            changed("size", SEEN, 5),
            {"family": "binomial"},
            f"more successes than trials in rows {SEEN} ",
        ),
        (
            changed("size", SEEN, 900.5),
            {"family": "binomial"},
            f"whole number in rows {SEEN} .*trials",
        ),
        (changed("size", SEEN, 0), {}, f"no exposure in rows {SEEN}\\."),
        (changed("size", SEEN, np.nan), {}, f"no exposure in rows {SEEN}\\."),
        (changed("size", GAP, 0), {}, f"bounded above zero, but has no exposure in rows {GAP}\\."),
        (changed("size", GAP, -1), {}, f"exposure is negative or infinite in rows {GAP} "),
        (changed("size", GAP, np.nan), {"totals": 2000}, f"gaps in rows {GAP} have no exposure"),
        (DATA, {"bounds": (2.2, 2.8)}, f"no whole number from zero up in rows {GAP},"),
        (DATA, {"bounds": (None, -1)}, "no whole number"),
        (DATA, {"bounds": (9, 1)}, "no whole number"),
        (DATA, {"totals": 50}, f"total of 'all units' is 50, .* rows {GAP},.*out of reach"),
        (DATA, {"totals": ("state", SUMS + [0, 900, 0, 900])}, "total of '01' .* those of '03'"),  # noqa: RUF005
        (DATA, {"totals": ("state", SUMS + 0.5)}, "totals is not a whole number in rows '00'"),
        (DATA, {"totals": ("state", SUMS.rename("a{}".format))}, "Index the sums by"),
        (DATA, {"totals": ("state", pd.concat([SUMS, SUMS]))}, "several sums for '00'"),
        (DATA, {"totals": SUMS}, r"a pair \(groups, sums\)"),
        (DATA, {"totals": ("state", SUMS.to_numpy())}, "its sums are a ndarray"),
        (DATA, {"totals": ("state", SUMS), "max_factor_gb": 1e-5}, "GB"),
        (DATA.assign(y=DATA.y * 0), {"bounds": None}, "Every count of 'y' could be zero"),
        (DATA.assign(y=np.nan), {"bounds": (10, None)}, "could be as large as any"),
        (DATA, {"family": "negbin"}, "family must be one of"),
        (DATA, {"family": "normal"}, "exposure is for counts"),
        (DATA, {"family": "normal", "exposure": None, "totals": 9}, "totals is for counts"),
        (DATA, {"family": "binomial", "exposure": None}, "above one .* trials as exposure"),
        (DATA, {"se": "u"}, "leave se out"),
        (DATA, {"method": "hmc"}, 'cannot fit counts.*method="hvb"'),
        (DATA, {"kind": ML_Error_MAR}, "cannot fit counts. Use VB_Error_MAR"),
        (DATA, {"kind": ML_Lag_MAR}, "cannot fit counts. Use VB_Lag_MAR"),
        (DATA, {"kind": VB_Error_MNAR}, "VB_Error_MAR with family and bounds"),
        (DATA, {"kind": VB_Lag_MNAR}, "VB_Lag_MAR with family and bounds"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(data, **options)


def test_sensitivity_points_to_bounds(expected):
    with pytest.raises(ValueError, match=r"no psi_y.*bounds"):
        sensitivity(expected)


def test_too_many_totals_are_refused_at_once():
    data, w = cases.counted(46, 50)
    with pytest.raises(ValueError, match=r"1,058 groups.*fewer and larger"):
        cases.fit_counts(data, w, data.u < 2, totals=cases.totals(data, 2))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_unit_without_exposure_has_a_rate_and_says_nothing(family):
    plain = changed("y", SEEN, np.nan)
    bounds = tuple(np.where(HIDDEN, side, np.nan) for side in (1, 9))
    expected = fit(plain, family=family, bounds=bounds)
    for count, size, mean in ((0, 0, 0), (np.nan, 0, 0), (0, np.nan, 0), (np.nan, np.nan, np.nan)):
        data = changed("y", SEEN, count).assign(size=changed("size", SEEN, size)["size"])
        found = fit(data, family=family, bounds=bounds)
        np.testing.assert_allclose(found.smoothed, expected.smoothed, rtol=0.01)
        np.testing.assert_array_equal(found.imputed.loc[SEEN, ["mean", "sd"]].tolist(), mean)
        np.testing.assert_array_equal(found.impute(3, seed=0).loc[SEEN], mean)


def test_an_omitted_rows_count_still_adds_to_its_total():
    model = fit(changed("x", SEEN, np.nan), missing_x="omit", totals=("state", SUMS))
    assert model.impute(5, seed=0).groupby(DATA.state).sum().eq(SUMS, axis=0).all(axis=None)
    assert model.smoothed.loc[SEEN].isna().all() and model.smoothed.drop(SEEN).notna().all(
        axis=None
    )


def test_a_level_whose_counts_could_all_be_zero_is_held_by_its_prior():
    data = DATA.assign(y=DATA.y.mask(DATA.y == 0), low=(DATA["count"] < 10) & (DATA.u < 0.2))
    with pytest.warns(IdentificationWarning, match="'low' on one side only"):
        model = fit(data, "y ~ x + low", bounds=(0, 9))
    assert model.converged and -8 < model.posterior.loc["low", "lower"] < -1


def test_bounds_that_allow_zero_beside_published_zeros_warn():
    with pytest.warns(InputWarning, match=r"published zeros.*bounds=\(1, 9\)"):
        fit(changed("y", SEEN, 0), bounds=(0, 9))


def test_islands_in_a_lag_model_warn():
    w = W.full()[0]
    w[7] = w[:, 7] = 0
    with pytest.warns(InputWarning, match="Units 7 have no neighbours"):
        fit(kind=VB_Lag_MAR, w=w)


def test_a_normal_fit_of_small_counts_points_to_family():
    text = DATA.assign(y=DATA["count"].astype(str).mask(DATA["count"] < 10, "Suppressed"))
    with pytest.warns(InputWarning, match="'count' looks like small counts.*family="):
        VB_Error_MAR(DATA["count"], DATA.x, W)
    with pytest.warns(InputWarning, match="'y' looks like small counts"):
        options = {"missing_values": ["Suppressed"], "bounds": (None, "np.log(9.5 / size)")}
        VB_Error_MAR.from_formula("np.log(y / size) ~ x", text, W, **options)
    assert VB_Error_MAR.from_formula("np.log(count) ~ x", cases.counted(10, 300)[0], W).converged
