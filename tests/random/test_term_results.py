"""What follows a fit with strata or random terms: draws, checks, summaries and analyses."""

import pickle

import cases
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from term_cases import make
from term_oracles import on_map

from pysal_semvb import (
    ApproximationWarning,
    IdentificationWarning,
    Panel,
    Random,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MAR,
    compare,
    cross_predict,
    cross_validate,
    datasets,
    sensitivity,
    summary_table,
)

DESIGN = {"beta": [1, 2], "lam": 0.5, "missing": 0.2, "seed": 0}
COUNTS = {
    "family": "poisson",
    "beta": [-5, 0.3],
    "sigma2": 0.1,
    "missing": 0,
    "lam": 0.5,
    "seed": 0,
}


def words(model):
    return " ".join(model.summary.split())


@pytest.fixture(scope="module")
def sales():
    table, w, options, dense = make("nested groups")
    return table, w, VB_Error_MAR.from_formula("y ~ x1", table, w, **options), dense


def test_the_summary_lists_each_term_with_its_levels_and_its_sd(sales):
    model = sales[2]
    sd = model.posterior.loc["sigma2[group:half]", "median"] ** 0.5
    assert f"Intercept, by group and half [group:half] 24 {sd:.5f}" in words(model)
    assert "Intercept, by period [period] 8" in words(model) and "Units without rows : 1" in words(
        model
    )
    assert r"Intercept, by period {[}period{]}" in model.format_summary(latex=True)
    table = summary_table({"Terms": model})["Terms"]
    assert table["Units", "value"] == "25" and table["Parameters", "value"] == "7"
    assert ("sigma2[period]", "estimate") in table.index


def test_arviz_and_pickles_keep_the_terms(sales):
    model = sales[2]
    draws = model.to_arviz(400, seed=0).posterior["sigma2[period]"]
    assert float(draws.median()) == pytest.approx(
        model.posterior.loc["sigma2[period]", "median"], rel=0.2
    )
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(model)).impute(2, seed=0), model.impute(2, seed=0)
    )


def test_draws_of_new_rows_share_a_new_levels_value(sales):
    _, w, model, _ = sales
    new = pd.DataFrame({"unit": 0, "x1": 1.0, "period": 2001, "half": 0, "group": [*"yyz"]})
    found = model.predict_draws(new, w, 6000, seed=0).T.cov().to_numpy()
    means = model.posterior["mean"]
    assert found[0, 1] - found[0, 2] == pytest.approx(means["sigma2[group:half]"], rel=0.12)
    assert found[0, 0] - found[0, 1] == pytest.approx(means["nugget"], rel=0.25)
    np.testing.assert_allclose(found.diagonal() ** 0.5, model.predict(new, w)["sd"], rtol=0.04)


def test_totals_carry_the_dependence_between_rows_of_a_group(sales):
    table, _, model, dense = sales
    draws, gaps = model.sample(40, seed=0), table["y"].isna().to_numpy()
    means, variances = np.transpose(
        [
            (mean[gaps].sum(), covariance[np.ix_(gaps, gaps)].sum())
            for mean, covariance in (dense.conditional(row, table) for _, row in draws.iterrows())
        ]
    )
    total = model.aggregate(weights=gaps).iloc[0]
    assert total["sd"] == pytest.approx(np.sqrt(variances.mean() + means.var()), rel=0.06)


def test_a_map_of_strata_is_refused_but_the_residuals_are_plotted():
    table, w = datasets.simulate(36, strata=3, **DESIGN)
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit")
    with pytest.raises(ValueError, match="one value for each unit"):
        model.plot_imputed(table)
    residuals = model.plot_residuals()[0].collections[0].get_offsets()[:, 1]
    assert len(residuals) == table["y"].count() and residuals.std() == pytest.approx(1, abs=0.2)


def test_a_shared_shock_widens_the_forecast_of_a_total():
    shock = Random(serial="period", sd=0.5)
    table, w = datasets.simulate(49, periods=12, random=shock, **DESIGN)
    past, future, panel = (
        table[table["period"] < 11],
        table[table["period"] == 11],
        Panel("unit", "period", serial=False),
    )
    plain, shared = (
        VB_Error_MAR.from_formula("y ~ x1", past, w, panel=panel, random=each)
        .predict_draws(future, w, 1000, seed=0)
        .mean()
        .std()
        for each in (None, shock)
    )
    assert shared > 0.4 and shared > 1.3 * plain


@pytest.mark.slow
def test_cross_validation_prefers_the_true_term_and_imitates_missing_units():
    term = Random("unit", "stratum", sd=2)
    table, w = datasets.simulate(64, strata=2, periods=3, random=term, **DESIGN)
    fits = {
        name: VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit", random=each)
        for name, each in {"plain": None, "term": term}.items()
    }
    scores = compare(fits, folds=3)
    assert scores.loc["plain", "crps_diff"] > 2 * scores.loc["plain", "crps_diff_se"] > 0
    table["y"] = table["y_true"].mask(table["unit"] % 8 < 3)
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit")
    with pytest.warns(ApproximationWarning, match="flatter"):
        cross_validate(model, 2)
    folds = cross_predict(model, "gaps")["fold"].groupby(table["unit"])
    assert (folds.size() == 6).all() and (folds.nunique() == 1).all()


@pytest.mark.slow
def test_folds_spare_period_effects_and_least_squares_has_them_too():
    table, w = datasets.simulate(36, periods=4, **DESIGN)
    table["y"] += 50 * table["period"] ** 2
    panel = Panel("unit", "period", serial=False, period_effects=True)
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, panel=panel)
    assert cross_validate(model, 5)["rmse"].max() < 2
    with pytest.raises(ValueError, match="whole units or periods"):
        cross_validate(model, table["period"])


@pytest.mark.slow
def test_selection_is_found_among_strata_and_sensitivity_agrees():
    design = DESIGN | {"mechanism": "MNAR", "psi_y": 1.0, "psi_x": 0.0, "missing": 0.3}
    table, w = datasets.simulate(100, strata=8, groups=10, random="group", **design)
    options = {"unit": "unit", "random": "group"}
    model = VB_Error_MNAR.from_formula("y ~ x1", table, w, x_miss=[], **options)
    assert list(model.posterior.index[-3:]) == ["sigma2[group]", "psi_CONSTANT", "psi_y"]
    psi_y, gaps = model.posterior.loc["psi_y"], table["y"].isna()
    assert abs(psi_y["mean"] - 1) < 3 * psi_y["sd"]
    assert abs((model.imputed["mean"] - table["y_true"])[gaps].mean()) < 0.2
    at_random = VB_Error_MAR.from_formula("y ~ x1", table, w, **options)
    assert (at_random.imputed["mean"] - table["y_true"])[gaps].mean() < -0.5
    assert "psi_y from 0 to 1" in str(sensitivity(at_random, [0.0, 1.0]))


def test_counts_have_the_draws_of_their_table():
    term = Random("unit", "stratum", sd=0.3)
    table, w = datasets.simulate(49, strata=3, periods=2, random=term, bounds=(6, None), **COUNTS)
    options = {"family": "poisson", "exposure": "exposure", "bounds": ("lower", "upper")}
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit", random=term, **options)
    gaps, rates = model.missing, model.smoothed
    assert "nugget" not in model.posterior.index
    assert table["rate_true"].between(rates["lower"], rates["upper"]).mean() > 0.88
    for draws, own in [
        (model.impute(3000, seed=0)[gaps], model.imputed[gaps]),
        (model.smooth(3000, seed=0), rates),
    ]:
        assert ((draws.mean(axis=1) - own["mean"]).abs() < 0.1 * own["sd"]).all()
        np.testing.assert_allclose(draws.std(axis=1), own["sd"], rtol=0.08)


def heavy_tails(table, rng):
    return table.assign(y=table["y"] + rng.standard_t(2, len(table)))


def wild_groups(table, rng):
    return table.assign(y=table["y"] + rng.lognormal(0, 1.3, 100)[table["group"]])


def a_wide_pattern(table, rng):
    return table.assign(
        y=table["y"] + 2 * np.cos(table["unit"] % 20 / 2) + 2 * rng.normal(size=400)[table["unit"]]
    )


def growing_noise(table, rng):
    return table.assign(y=table["y"] + np.exp(table["x1"] / 2) * rng.normal(size=len(table)))


@pytest.mark.parametrize(
    ("spoil", "check"),
    [
        (lambda table, _: table, None),
        (heavy_tails, "Normality"),
        (wild_groups, "Normality of terms"),
        (a_wide_pattern, "Spatial correlation"),
        (growing_noise, "Unequal variances"),
    ],
)
def test_each_residual_check_finds_its_fault(spoil, check):
    table, w = datasets.simulate(400, strata=4, **DESIGN)
    rng = np.random.default_rng(0)
    table = spoil(table.assign(group=rng.integers(100, size=len(table))), rng)
    chances = VB_Error_MAR.from_formula(
        "y ~ x1", table, w, unit="unit", random="group"
    ).residual_checks["prob"]
    assert chances[check] < 0.01 if check else chances.min() > 0.01


def test_estimates_that_scatter_far_more_than_their_errors_warn():
    table, w = datasets.simulate(49, strata=4, **DESIGN)
    with pytest.warns(IdentificationWarning, match=r"scatter \d\.\d times as widely.*nugget=True"):
        VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit", se=0.3)


@pytest.mark.parametrize("nugget", [0.0, 0.03])
def test_overdispersed_counts_are_told_to_take_a_nugget(nugget):
    table, w = datasets.simulate(100, strata=6, nugget=nugget, **COUNTS)
    model = VB_Error_MAR.from_formula(
        "y ~ x1", table, w, unit="unit", family="poisson", exposure="exposure"
    )
    assert ("Try nugget=True" in words(model)) == bool(nugget)


def test_random_effects_are_checked_for_correlation_in_time_and_in_a_lag_models_errors():
    table, w = datasets.simulate(100, periods=8, phi=0.6, **(DESIGN | {"lam": 0.7}))
    model = VB_Lag_MAR.from_formula(
        "y ~ x1", table, w, panel=Panel("unit", "period", "random", serial=False)
    )
    assert model.residual_checks["prob"][["Serial correlation", "Spatial error"]].max() < 0.01


def test_an_outlier_among_strata_is_named():
    table, w = datasets.simulate(100, strata=6, **(DESIGN | {"missing": 0}))
    table.loc[123, "y"] += 25
    assert "predict in rows 123, by up to" in words(
        VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit")
    )


@pytest.mark.parametrize(("lam", "is_noted"), [(0.995, True), (0.3, False)])
def test_islands_that_fix_the_constant_are_noted(lam, is_noted):
    w = block_diag(cases.rook(10).full()[0], np.zeros((4, 4)))
    table = datasets.simulate(w, structure="car", **(DESIGN | {"lam": lam}))[0]
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, structure="car")
    assert ("comes from the 4 without neighbours" in words(model)) == is_noted


@pytest.mark.parametrize(("phi", "is_noted"), [(0.97, True), (0.5, False)])
def test_a_phi_near_one_is_noted(phi, is_noted):
    table, w = datasets.simulate(36, periods=15, phi=phi, **DESIGN)
    model = VB_Error_MAR.from_formula("y ~ x1", table, w, panel=Panel("unit", "period"))
    assert ("rest on changes from one period to the next" in words(model)) == is_noted


@pytest.mark.parametrize(("structure", "lam"), [("sar", 0.6), ("car", 0.8), ("car", -0.8)])
def test_simulated_terms_have_their_covariance(structure, lam):
    w, term = (
        block_diag(cases.rook(2).full()[0], 0),
        Random("stratum", spatial=True, serial="period", sd=2),
    )
    design = {"beta": [0], "missing": 0, "sigma2": 1e-9, "lam": lam, "phi": 0.5, "seed": 0}
    table = datasets.simulate(
        w, strata=1500, periods=2, random=term, structure=structure, **design
    )[0]
    values = table.pivot_table("y", "stratum", ["period", "unit"])
    expected = 4 * np.kron([[1, 0.5], [0.5, 1]], on_map(w, lam, structure))
    sds = np.sqrt(expected.diagonal())
    np.testing.assert_allclose((values.cov() - expected) / np.outer(sds, sds), 0, atol=0.12)
    assert table.attrs["truth"]["sigma2[stratum:spatial:ar1(period)]"] == 4
