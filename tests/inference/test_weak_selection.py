"""The default where psi_y is weakly identified, and what a fit then says."""

import pickle
import warnings

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.special import expit

from pysal_semvb import (
    ConvergenceWarning,
    IdentificationWarning,
    Priors,
    VB_Error_MNAR,
    sensitivity,
)
from pysal_semvb.methods.reference._nuts import _advice
from pysal_semvb.record._posterior import Chains
from pysal_semvb.results._recipe import Recipe

PRIOR_SD = 3.0
PRIORS = Priors(beta=(0, PRIOR_SD), log_sigma2=(0, PRIOR_SD), psi=(0, PRIOR_SD))


def fit(y, x, w, **options):
    """Return the model, and the text of its warnings about identification."""
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("ignore", IdentificationWarning)
        model = VB_Error_MNAR(y, x, w, **{"seed": 0, **options})
    return model, " ".join(model.summary.split()).partition("Warning:")[2]


def with_errors(side, draw, lam=0.2, seed=0):
    rng, w = np.random.default_rng(seed), cases.rook(side).full()[0]
    x = rng.normal(size=(side**2, 1))
    return x[:, 0] + np.linalg.solve(np.eye(side**2) - lam * w, draw(rng, side**2)), x, w


@pytest.fixture(scope="module")
def two_peaks():
    """Errors with both tails short, as if either had been cut off. No two gaps interact."""
    y, x, w = with_errors(15, lambda rng, n: rng.permutation(np.linspace(-1.7, 1.7, n)), lam=0.0)
    row, column = np.divmod(np.arange(225), 15)
    return np.where((row % 3 == 1) & (column % 3 == 1), np.nan, y), x, w


@pytest.fixture(scope="module")
def reference(two_peaks):
    y, x, w = two_peaks
    return oracles.lone_gaps_mnar(y, np.c_[np.ones(len(y)), x], w, PRIOR_SD)


@pytest.fixture(scope="module")
def fitted(two_peaks):
    return fit(*two_peaks, priors=PRIORS)


def test_both_peaks_reach_every_parameter(fitted, reference):
    (model, _), (draws, _) = fitted, reference
    share = np.mean(draws[:, -1] < 0)
    assert 0.1 < share < 0.9 and np.mean(np.abs(draws[:, -1]) < 0.5) < 0.15
    found = model.sample(100_000, seed=0).to_numpy()
    assert model.converged and np.mean(found[:, -1] < 0) == pytest.approx(share, abs=0.05)
    sd, table = draws.std(axis=0), model.posterior
    assert (np.abs(table["mean"] - draws.mean(axis=0)) < 0.12 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.07)
    ends = table[["lower", "upper"]].to_numpy().T
    assert (np.abs(ends - np.quantile(draws, [0.025, 0.975], axis=0)) < 0.3 * sd).all()
    assert (np.abs(ends - np.quantile(found, [0.025, 0.975], axis=0)) < 0.04 * sd).all()


def test_both_peaks_reach_the_imputations(fitted, reference):
    (model, _), (_, filled) = fitted, reference
    assert (cases.imputation_errors(model, filled) < [0.1, 0.05, 0.15]).all()
    means = pickle.loads(pickle.dumps(model)).impute(1000, seed=0)[model.missing].mean()
    levels = [0.05, 0.95]
    np.testing.assert_allclose(
        means.quantile(levels), np.quantile(filled.mean(axis=1), levels), atol=0.15
    )


def test_the_summary_gives_the_odds_of_each_sign_and_a_probability_to_match(fitted):
    model, warned = fitted
    negative = (model.to_arviz(20_000, seed=0).posterior["psi"][..., -1] < 0).mean().item()
    shown = float(warned.partition("either sign (")[2].partition("%")[0])
    assert shown / 100 == pytest.approx(max(negative, 1 - negative), abs=0.02)
    line = next(line for line in model.summary.splitlines() if "psi_dep_var" in line)
    assert float(line.split()[-1]) == pytest.approx(2 * min(negative, 1 - negative), abs=0.04)
    assert "is far from normal" in " ".join(model.summary.split())


@pytest.mark.slow
def test_sensitivity_covers_the_fits_interval_and_says_what_it_searched(fitted):
    model, _ = fitted
    result, (low, high) = sensitivity(model), model.posterior.iloc[-1][["lower", "upper"]]
    assert result.shifts.index[[0, -1]].tolist() == pytest.approx([low, high])
    assert result.shifts["units"].is_monotonic_increasing and result.shifts.loc[0.0, "sd"] == 0
    means = result.table.query("parameter == 'mean_y'")["mean"].to_numpy()
    assert np.ptp(result.shifts["units"]) == pytest.approx(np.ptp(means) / model.missing.mean())
    assert f"{result.shifts['sd'].iloc[0]:+.2f} to" in repr(result)
    labels = [text.get_text() for text in result.plot(["lambda"])[0].get_legend().get_texts()]
    assert "Posterior of psi_y" in labels
    narrow = sensitivity(model, [0.1, 0.2])
    inside = model.sample(20_000, seed=0).iloc[:, -1].between(0.1, 0.2).mean()
    assert f"holds {inside:.0%} of psi_y's posterior" in repr(narrow)
    assert narrow.shifts.index.tolist() == [0.1, 0.2] and (narrow.shifts["units"] > 0).all()


@pytest.mark.parametrize(("side", "missing"), [(36, 0.3), (50, 0.6)])
@pytest.mark.slow
def test_a_far_peak_is_found_beyond_a_sharp_one_at_zero(side, missing):
    y, x, w = with_errors(side, lambda rng, n: rng.exponential(size=n), lam=0.7)
    y[np.random.default_rng(1).random(len(y)) < missing] = np.nan
    model, warned = fit(y, x, w)
    assert model.converged and model.posterior.iloc[-1]["upper"] < -1 and "skewed" in warned.lower()
    assert model.logll > fit(y, x, w, psi_y=0)[0].logll + 3


def test_a_well_identified_psi_y_takes_few_nodes_and_raises_nothing():
    model = cases.make_case(cases.rook(30), psi_y=0.5).fit()
    assert model.diagnostics["nodes"] < 40 and model.n_iter < 15
    assert "Note: The data exclude MAR, if errors are normal: high" in model.summary
    assert "far from normal" not in model.summary


@pytest.mark.parametrize(("sign", "word", "end"), [(1, "above", "upper"), (-1, "below", "lower")])
def test_a_hard_threshold_points_to_bounds_in_few_rounds(sign, word, end):
    y, x, w = with_errors(16, lambda rng, n: rng.normal(size=n))
    model, warned = fit(np.where(sign * y > 0.7, np.nan, y), x, w)
    assert model.converged and model.n_iter < 150
    assert f"values {word} a threshold" in warned and "bounds=" in warned
    assert f"The prior sets the {end} end" in warned and "holes" not in warned


def test_regions_that_are_missing_wholesale_are_named_even_where_x_supports_selection():
    y, x, w = with_errors(20, lambda rng, n: rng.normal(size=n), lam=0.7)
    region = np.hypot(*(np.indices((20, 20)) - 8)).ravel() < 6
    x[region] += 1.5
    y[region] += 1.5
    model, warned = fit(np.where(region, np.nan, y), x, w, x_miss=[])
    assert "exclude MAR" in warned and "form holes" in warned and "shape alone" not in warned
    # The warning is earned: the region is imputed far too high.
    assert (model.imputed["mean"] - y)[region].mean() > 1


def test_a_prior_of_the_users_own_is_noted_and_not_warned_of():
    y, x, w = with_errors(10, lambda rng, n: rng.normal(size=n))
    y[::4] = np.nan
    model, warned = fit(y, x, w, priors=Priors(psi={"psi_dep_var": (0, 0.1)}))
    assert not warned and "Note: The prior sets the two ends" in model.summary


@pytest.mark.parametrize("max_iter", [1, 2, 6])
def test_too_few_rounds_still_give_a_fit(two_peaks, max_iter):
    with pytest.warns(UserWarning) as caught:
        model = VB_Error_MNAR(*two_peaks, seed=0, max_iter=max_iter)
    assert any(each.category is ConvergenceWarning for each in caught) and not model.converged
    assert model.n_iter <= max_iter and np.isfinite(model.posterior).all(axis=None)


def test_a_threshold_under_a_flat_prior_is_followed_out_to_that_prior():
    y, x, w = with_errors(8, lambda rng, n: rng.normal(size=n))
    with pytest.warns(IdentificationWarning, match="above a threshold"):
        model = VB_Error_MNAR(np.where(y > 0.5, np.nan, y), x, w, priors=cases.FLAT, seed=0)
    assert model.converged and 1000 < model.posterior.iloc[-1]["upper"] < 4000


@pytest.fixture(scope="module")
def varieties():
    y, x, w = with_errors(12, lambda rng, n: rng.normal(size=n))
    rng, names = np.random.default_rng(1), np.resize(["arapahoe", "brule", "cody"], 144)
    y[(rng.random(144) < expit(y)) & (names != "cody")] = np.nan
    return y, pd.DataFrame({"x": x[:, 0], "variety": pd.Categorical(names)}), w


def test_separation_is_named_before_the_fit(varieties, monkeypatch):
    monkeypatch.delattr(Recipe, "solve")
    # The test suite makes any warning an error.
    with pytest.raises(IdentificationWarning, match=r"48 of 144 units.* from 'variety_cody'\."):
        VB_Error_MNAR(*varieties)


@pytest.mark.slow
def test_a_separated_model_converges_under_the_prior_that_its_warning_states(varieties):
    model, warned = fit(*varieties)
    assert model.converged and "sd is now 2.5" in warned
    stated = fit(*varieties, priors=Priors(psi={"psi_variety_cody": (0, 2.5)}))[0]
    cases.assert_same_fit(model, stated, 1e-3)


@pytest.mark.slow
def test_the_papers_methods_warn_when_their_gaussian_misses_a_peak(two_peaks):
    with pytest.warns(UserWarning) as caught:
        VB_Error_MNAR(*two_peaks, priors=PRIORS, method="hvb-nob", tol=0.3, seed=0)
    assert any('method="hvb"' in str(each.message) for each in caught)


def test_nuts_tells_chains_on_separate_peaks_from_slow_ones():
    model, rng = cases.make_case(cases.rook(5), psi_y=1.0).model(), np.random.default_rng(0)
    draws = rng.normal(size=(2, 1000, 8))
    assert "Raise max_iter to about 6000" in _advice(model, Chains(draws), 3.0, 1.005)
    draws[0, :, -1] += 20
    assert "different peaks" in _advice(model, Chains(draws), 3.0, 1.8)


def test_a_hole_that_the_covariates_show_to_be_ordinary_is_no_rival():
    rng, w = np.random.default_rng(0), cases.rook(50)
    x = rng.normal(size=(2500, 2))
    y = x @ [1, 6] + np.linalg.solve(np.eye(2500) - 0.7 * w.full()[0], rng.normal(size=2500))
    y[np.hypot(*(np.indices((50, 50)) - 25)).ravel() < 15] = np.nan
    model, warned = fit(y, x, w, x_miss=[])
    assert model.converged and "gaps cluster" in warned
    assert "extreme values" not in warned and "exclude MAR" not in warned
