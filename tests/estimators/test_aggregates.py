"""Totals, exceedance and joint predictions, beside dense algebra."""

import pickle
import tracemalloc
from dataclasses import replace

import cases
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pysal_semvb import InputWarning, ML_Error_MAR, VB_Error_MAR, datasets
from pysal_semvb.linalg._tally import Tally


def dense_draws(case, y, model, size=12_000):
    """Joint draws of the NaN in `y`, under draws of the model's parameters."""
    rng, filled = np.random.default_rng(1), []
    for values in model.sample(size // 8, seed=1).to_numpy():
        variances = (values[4], values[5]) if case.nugget is True else values[4]
        x = oracles.reduced(case.x, case.w, values[3], case.lag)
        mean, spread = oracles.conditional(y, x, case.w, values[:3], values[3], variances)
        filled.append(mean + rng.normal(size=(8, len(mean))) @ np.linalg.cholesky(spread).T)
    return np.vstack(filled)


def assert_describes(table, draws, tolerance=1.0):
    """The mean, sd and interval of each column of some draws."""
    sd = draws.std(axis=0)
    assert (np.abs(table["mean"] - draws.mean(axis=0)) <= 0.08 * tolerance * sd + 1e-9).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.05 * tolerance, atol=1e-9)
    ends = np.quantile(draws, [0.025, 0.975], axis=0)
    assert (np.abs(table[["lower", "upper"]].T - ends) <= 0.17 * tolerance * sd + 1e-9).all(
        axis=None
    )


@pytest.mark.parametrize(
    ("lag", "nugget", "transform"),
    [(False, False, None), (True, False, None), (False, True, None), (False, False, "log")],
)
def test_totals_of_a_hole_are_the_dense_ones(lag, nugget, transform):
    gaps = np.flatnonzero(np.hypot(*(np.indices((8, 8)) - 2)).ravel() < 3)
    case = cases.make_case(cases.rook(8), lam=0.7, gaps=gaps, lag=lag, sd=0.3)
    case, back = replace(case, nugget=nugget), np.exp if transform else np.asarray
    case = replace(case, y=case.y / 3)
    model = replace(case, y=back(case.y)).fit(transform=transform)
    whole = np.tile(back(case.y), (12_000, 1))
    whole[:, gaps] = back(dense_draws(case, case.y, model))
    by, weights = np.arange(64) // 24, np.random.default_rng(0).uniform(1, 3, 64)
    shares = (by == np.arange(3)[:, None]) * weights
    table = model.aggregate(by, weights)
    assert_describes(table, whole @ shares.T)
    np.testing.assert_allclose(table["mean"], shares @ model.imputed["mean"])
    np.testing.assert_allclose(model.aggregate(by, weights, "mean"), table / shares.sum(1)[:, None])
    # Independent gaps would give far less, and an observed group is known.
    assert transform or table["sd"][0] > 1.3 * np.sqrt(shares[0] ** 2 @ model.imputed["sd"] ** 2)
    assert table["sd"][2] == 0 and table["lower"][2] == table["mean"][2]
    limits = np.quantile(whole, 0.7, axis=0)
    np.testing.assert_allclose(model.exceedance(limits), (whole > limits).mean(axis=0), atol=0.03)


@pytest.mark.parametrize(("lag", "nugget"), [(False, False), (True, False), (False, True)])
def test_joint_predictions_are_the_dense_ones(lag, nugget):
    case = replace(cases.make_case(cases.rook(8), lam=0.7, missing=0.2, lag=lag), nugget=nugget)
    w = case.w[:48, :48] / case.w[:48, :48].sum(axis=1, keepdims=True)
    model = replace(case, y=case.y[:48], x=case.x[:48], w=w).fit()
    x = pd.DataFrame(case.x[48:, 1:], [f"new {row}" for row in range(16)], ["var_1", "var_2"])
    found = model.predict_draws(x, case.w, 6000, 0, align="position")
    expected = dense_draws(case, np.r_[case.y[:48], [np.nan] * 16], model)[:, -16:]
    assert found.shape == (16, 6000) and found.index.equals(x.index)
    assert max(cases.distances(found.T, expected)) < 0.1
    np.testing.assert_allclose(np.corrcoef(found), np.corrcoef(expected.T), atol=0.06)
    again = model.predict_draws(x, case.w, 5, 1, align="position")
    pd.testing.assert_frame_equal(again, model.predict_draws(x, case.w, 5, 1, align="position"))


def other_models():
    case = cases.noisy(cases.make_case(cases.rook(10), psi_y=0.8, lam=0.8), 1.0)
    bounded = cases.censored(case, np.flatnonzero(case.y > 4.5), lower=4.5)
    data, w = cases.counted(10, 8)
    small = data["count"].between(1, 5)
    yield "selection", lambda: bounded.fit(psi_y=0.8)
    yield "ML", lambda: ML_Error_MAR(case.y, case.x[:, 1:], case.w, se=np.linspace(0, 0.8, 100))
    yield "se", lambda: replace(case, psi_y=None).fit(nugget=False, se=np.linspace(0, 1, 100))
    yield "poisson", lambda: cases.fit_counts(data, w, small, bounds=(1, 5))
    yield "binomial", lambda: cases.fit_counts(data, w, data["u"] < 0.3, family="binomial")


@pytest.mark.filterwarnings("ignore:This takes the observed estimates as exact")
@pytest.mark.parametrize("fit", [pytest.param(fit, id=name) for name, fit in other_models()])
@pytest.mark.slow
def test_every_model_agrees_with_its_own_draws(fit):
    model, by = fit(), np.arange(100) % 2
    for smooth, draws in [(False, model.impute(3000, 0)), (True, model.smooth(3000, 0))]:
        sums = draws.groupby(by).sum().T.to_numpy()
        table, values = (
            model.aggregate(by, smooth=smooth),
            model.smoothed if smooth else model.imputed,
        )
        np.testing.assert_allclose(table["mean"], values["mean"].groupby(by).sum())
        assert_describes(table, sums, tolerance=1.5)
        limits = draws.quantile(0.8, axis=1, interpolation="lower")
        chances = model.exceedance(limits, smooth=smooth)
        np.testing.assert_allclose(chances, draws.gt(limits, axis=0).mean(axis=1), atol=0.035)
        for limit, chance in [(-np.inf, 1), (np.inf, 0)]:
            np.testing.assert_allclose(model.exceedance(limit, smooth), chance, atol=1e-9)


@pytest.mark.slow
def test_a_published_total_is_known_and_new_counts_are_whole():
    data, w = cases.counted(6, 6)
    groups, sums = cases.totals(data, 12)
    model = cases.fit_counts(
        data, w, data["count"].between(1, 5), bounds=(1, 5), totals=(groups, sums)
    )
    table = model.aggregate(groups)
    np.testing.assert_allclose(table[["mean", "lower", "upper"]].T, [sums] * 3)
    np.testing.assert_allclose(table["sd"], 0, atol=1e-6)
    new, wider = pd.DataFrame({"x": np.zeros(6), "size": 200}), cases.rook(7, 6)
    draws, predicted = model.predict_draws(new, wider, 1000, 0), model.predict(new, wider)
    assert (draws % 1 == 0).all(axis=None)
    assert (abs(draws.mean(axis=1) - predicted["mean"]) < 0.15 * predicted["sd"]).all()


def test_joint_vb_gives_totals_of_its_own_imputations():
    with pytest.warns(UserWarning):
        model = cases.make_case(cases.rook(6)).fit(method="jvb", max_iter=200)
    assert_describes(model.aggregate(), model.impute(4000, 0).sum().to_numpy()[:, None])


@pytest.fixture(scope="module")
def by_formula():
    data, w = cases.survey()
    data = data.assign(y=data["y"].mask(np.arange(144) % 4 == 0))
    return data, w, VB_Error_MAR.from_formula("y ~ x", data, w)


def test_labels_are_matched_by_index_or_found_in_the_formulas_data(by_formula):
    data, _, model = by_formula
    table, mixed = model.aggregate("zone", "pop / 1000"), data.sample(frac=1, random_state=0)
    assert table.index.name == "zone" and [*table.index] == ["Coast", "North"]
    pd.testing.assert_frame_equal(table, model.aggregate(mixed["zone"], mixed["pop"] / 1000))
    ordered = pd.Categorical(data["zone"], ["North", "Unused", "Coast"])
    np.testing.assert_allclose(model.aggregate(ordered, data["pop"] / 1000), table[::-1])
    coast = model.aggregate(weights="(zone == 'Coast') * pop / 1000")
    np.testing.assert_allclose(coast, table[:1])
    assert model.exceedance("np.log(pop) - 7").equals(model.exceedance(np.log(mixed["pop"]) - 7))
    chances = model.exceedance(data["x"].where(data["zone"] == "North"))
    assert chances.isna().equals(data["zone"] == "Coast")
    with pytest.raises(ValueError, match=r"no longer has its data.*'zone'"):
        pickle.loads(pickle.dumps(model)).aggregate("zone")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": [None] + ["a"] * 143}, "by has no label in rows 0.*fillna"),
        ({"by": ["a"] * 5}, "by has 5 rows but there are 144"),
        ({"by": "zones"}, "zone"),
        ({"by": 3}, "must be a label for each unit"),
        ({"weights": [np.nan] + [1] * 143}, "weights is missing or infinite in rows 0"),
        ({"weights": "zone"}, "holds text"),
        ({"weights": "x", "how": "mean"}, "weights is negative"),
        ({"how": "median"}, "how must be"),
        ({"smooth": True}, "no noise to remove"),
        ({"smooth": "yes"}, "smooth must be True or False"),
    ],
)
def test_bad_arguments_are_named(by_formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        by_formula[2].aggregate(**options)


@pytest.mark.parametrize("threshold", [None, np.nan, True, [1, 2]])
def test_bad_thresholds_are_named(by_formula, threshold):
    with pytest.raises((ValueError, TypeError), match="threshold"):
        by_formula[2].exceedance(threshold)


def test_estimates_are_not_totalled_as_exact_in_silence():
    data, w = cases.survey()
    model = VB_Error_MAR.from_formula("y ~ x + rooms", data, w, se="moe")
    for ask in (model.aggregate, lambda: model.exceedance(3)):
        with pytest.warns(InputWarning, match="pass smooth=True"):
            ask()
    assert model.aggregate(smooth=True)["sd"].item() == pytest.approx(
        np.hypot.reduce(data["moe"]), 0.1
    )


def test_a_unit_without_a_value_is_never_dropped_in_silence(by_formula):
    data, w, _ = by_formula
    data = data.assign(x=data["x"].mask(data.index == 0), zone=data.index < 72)
    model = VB_Error_MAR.from_formula("y ~ x", data, w, missing_x="omit")
    with pytest.warns(InputWarning, match="Rows 0 have no value.*weight of zero"):
        table = model.aggregate("zone")
    assert table.loc[True].isna().all() and table.loc[False].notna().all()
    assert model.aggregate("zone", data["x"] ** 2).notna().all(axis=None)
    assert model.exceedance(0).isna().equals(data["x"].isna())


@pytest.mark.slow
def test_a_total_for_every_unit_holds_a_fraction_of_the_draws_whatever_the_threads():
    data, w = datasets.simulate(2500, n_covariates=1, seed=0)
    models = [VB_Error_MAR(data["y"], data[["x1"]], w, n_threads=count) for count in (1, 2)]
    expected = models[1].aggregate(data.index)
    tracemalloc.start()
    table, peak = models[0].aggregate(data.index), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * 8 * 2500 * 4800
    np.testing.assert_allclose(table, expected, rtol=1e-9)
    np.testing.assert_allclose(table["sd"], models[0].imputed["sd"], rtol=0.06)


@given(st.integers(2, 400), st.floats(0.01, 0.999), st.integers(1, 50))
def test_a_tally_has_the_sd_and_the_order_statistics_of_all_its_draws(size, level, at_once):
    draws = 1e6 + np.random.default_rng(size).normal(size=(size, 3))
    tally = Tally(np.full(3, 1e6), size, level)
    for start in range(0, size, at_once):
        tally.add(draws[start : start + at_once])
    sd, lower, upper = tally.result()
    np.testing.assert_allclose(sd, draws.std(axis=0, ddof=1), rtol=1e-6)
    for end, tail in [(lower, (1 - level) / 2), (upper, (1 + level) / 2)]:
        ranks = stats.rankdata(draws, axis=0)[draws == end]
        assert len(ranks) == 3 and (np.abs(ranks - tail * (size + 1)) <= 1).all()


def test_a_group_without_weight_has_no_mean(base):
    groups = np.where(base.missing, "gaps", "seen")
    table = base.aggregate(groups, base.missing, how="mean")
    assert table.loc["seen"].isna().all()
    assert table.loc["gaps", "mean"] == pytest.approx(base.imputed["mean"][base.missing].mean())
