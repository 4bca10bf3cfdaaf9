"""Predictions at new places are the dense conditional distribution, however they are asked for."""

import pickle
from dataclasses import replace

import libpysal
import numpy as np
import oracles
import pandas as pd
import pytest
from cases import make_case, noisy, rook

from pysal_semvb import (
    InputWarning,
    ML_Error_MAR,
    ML_Lag_MAR,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MNAR,
)

N, NEW = 90, slice(90, None)


def cut(w, standardise=True):
    own = w[:N, :N]
    return own / own.sum(axis=1, keepdims=True) if standardise else own


def fitted_part(case, standardise=True):
    """The case without its last row of the grid, and all the responses that its fit knows."""
    nugget = case.nugget[:N] if np.ndim(case.nugget) else case.nugget
    part = replace(case, y=case.y[:N], x=case.x[:N], w=cut(case.w, standardise), nugget=nugget)
    return part, np.r_[part.y, [np.nan] * 10]


@pytest.mark.parametrize("lag", [False, True])
@pytest.mark.parametrize("standardise", [True, False])
@pytest.mark.slow
def test_the_posterior_prediction_is_the_dense_one(lag, standardise):
    w = rook(10).full()[0]
    case = make_case(w if standardise else (w > 0) / 4, lam=0.5, lag=lag)
    part, y = fitted_part(case, standardise)
    model = part.fit(method="exact")
    found = model.predict(case.x[NEW, 1:], case.w)
    mean, sd = oracles.mixed_conditional(y, case.x, case.w, model.sample(3000, 0).to_numpy(), lag)
    np.testing.assert_allclose(found["mean"], mean[-10:], atol=0.04 * sd.min())
    np.testing.assert_allclose(found["sd"], sd[-10:], rtol=0.02)
    np.testing.assert_allclose(found["upper"] - found["lower"], 2 * 1.96 * sd[-10:], rtol=0.02)


@pytest.mark.parametrize("estimator", [ML_Error_MAR, ML_Lag_MAR])
@pytest.mark.parametrize("nugget", [False, True])
def test_maximum_likelihood_with_lags_regimes_and_a_nugget(estimator, nugget):
    lag, regimes = estimator is ML_Lag_MAR, np.arange(100) % 3 == 0
    case = make_case(rook(10), lam=0.8, lag=lag, missing=0.1)
    case = noisy(case, 2.0, 0.7) if nugget else case
    part, y = fitted_part(case)
    model = estimator(part.y, part.x[:, 1:], part.w, 1, regimes=regimes[:N], nugget=part.nugget)
    options = {"nugget": case.nugget[NEW]} if nugget else {}
    found = model.predict(case.x[NEW, 1:], case.w, regimes=regimes[NEW], **options)

    x = np.c_[case.x, case.w @ case.x[:, 1:]]
    x, lam = np.c_[x * ~regimes[:, None], x * regimes[:, None]], model.betas[-1, 0]
    variances = np.ravel(model.sig2)[0]
    if nugget:
        scale = np.exp(np.log(part.nugget[~model.missing]).mean())
        variances = (variances, model._estimates.mean[-1] * case.nugget / scale)
    design = oracles.reduced(x, case.w, lam, lag)
    mean, spread = oracles.conditional(y, design, case.w, model.betas[:-1, 0], lam, variances)
    np.testing.assert_allclose(found["mean"], mean[-10:], atol=1e-6)
    # The estimates' error widens the intervals.
    assert (found["sd"] / np.sqrt(spread.diagonal()[-10:])).between(0.99, 1.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("lag", [False, True])
def test_new_units_feel_selection_and_bounds_only_through_their_neighbours(lag):
    case = make_case(rook(10), lam=0.7, gaps=[82, 86], psi_y=0.0, lag=lag)
    part, y = fitted_part(case)
    lower = np.where(np.arange(N) == 86, case.truth[86] + 2, -np.inf)
    model = (VB_Lag_MNAR if lag else VB_Error_MNAR)(
        part.y, part.x[:, 1:], part.w, x_miss=[], psi_y=1.5, bounds=(lower, None), seed=0
    )
    found, rng, means, squares = (
        model.predict(case.x[NEW, 1:], case.w),
        np.random.default_rng(0),
        [],
        [],
    )
    for draw in model.sample(300, 0).to_numpy():
        design, psi = oracles.reduced(case.x, case.w, draw[3], lag), draw[5:]
        values = rng.multivariate_normal(
            *oracles.conditional(y, design, case.w, draw[:3], *draw[3:5]), 20_000
        )
        logit = psi[0] + psi[1] * values[:, :2]
        mass = (values[:, 1] > lower[86]) / (1 + np.exp([-1, 1] * logit)).prod(axis=1)
        means.append(mass @ values[:, 2:] / mass.sum())
        squares.append(mass @ values[:, 2:] ** 2 / mass.sum())
    mean = np.mean(means, axis=0)
    sd = np.sqrt(np.mean(squares, axis=0) - mean**2)
    np.testing.assert_allclose(found["mean"], mean, atol=0.08 * sd.min())
    np.testing.assert_allclose(found["sd"], sd, rtol=0.04)


@pytest.fixture
def town(houses):
    """A frame with real ids, and a function from any of its rows to their weights."""
    df, links = houses[0], houses[1].full()[0] > 0
    df = df.assign(zone=list("abc") * 48, beds=[1, 2, 2, 3] * 36, size=1.0 + df.index % 7)
    df.index = [f"t{row}" for row in df.index]

    def weights(rows):
        own = pd.DataFrame(links, df.index, df.index).loc[rows, rows]
        return own.div(own.sum(axis=1), axis=0)

    return df, weights


def test_units_are_matched_by_id_or_else_the_fitted_ones_come_first(town):
    df, weights = town
    old, new, shuffled = df[12:], df[:12], df.sample(frac=1, random_state=0).index
    model = ML_Error_MAR(old["price"], old[["rooms", "age"]], weights(old.index))
    in_turn = weights([*old.index, *new.index])
    expected = model.predict(new[["rooms", "age"]].to_numpy(), in_turn.to_numpy())
    assert list(expected) == ["mean", "sd", "lower", "upper"] and list(expected.index) == [
        *range(12)
    ]
    for x, w in [(new[::-1], weights(shuffled)), (new, in_turn.to_numpy())]:
        found = model.predict(x, w)
        assert found.index.equals(x.index)
        np.testing.assert_allclose(found.loc[new.index, "mean"], expected["mean"])

    # Row numbers as ids, where only the links can show where the fitted units are.
    numbered = df.reset_index(drop=True)
    model = ML_Error_MAR(
        numbered["price"][12:], numbered[["rooms", "age"]][12:], weights(old.index).to_numpy()
    )
    with pytest.raises(ValueError, match="found in w in two ways"):
        model.predict(numbered[:12], rook(12))
    for w, align in [(rook(12), "index"), (in_turn.to_numpy(), "position")]:
        np.testing.assert_allclose(
            model.predict(numbered[:12], w, align=align)["mean"], expected["mean"]
        )
    old, new = numbered[5:], numbered[:5]
    model = ML_Error_MAR(old["price"], old[["rooms"]], weights(df.index[5:]).to_numpy())
    expected = model.predict(new, weights(np.roll(df.index, -5)).to_numpy())
    found = model.predict(new, libpysal.graph.Graph.from_W(rook(12)))
    np.testing.assert_allclose(found["mean"], expected["mean"])


def test_a_formulas_transformations_levels_and_options_carry_over(town):
    def halved(values):
        return values / 2

    df, weights = town
    old, new = df[:141], df[141:].drop(columns="price").astype({"beds": float})
    formula = "price ~ scale(rooms) + poly(halved(age), 2) + C(beds)"
    model = ML_Error_MAR.from_formula(
        formula, old, weights(old.index), regimes="zone", nugget="1 / size"
    )
    x = pd.get_dummies(df[["rooms", "age", "beds"]], columns=["beds"], drop_first=True).assign(
        square=df["age"] ** 2
    )
    by_hand = ML_Error_MAR(
        old["price"], x[:141], weights(old.index), regimes=old["zone"], nugget=1 / old["size"]
    )
    w = weights(df.index)
    expected = by_hand.predict(x[141:], w, regimes=new["zone"], nugget=1 / new["size"], seed=0)
    pd.testing.assert_frame_equal(model.predict(new, w, seed=0), expected, rtol=0.01)
    with pytest.warns(InputWarning, match="typical fitted unit"):
        model.predict(new.drop(columns="size"), w)
    with pytest.raises(ValueError, match="'halved', which did not survive pickling"):
        pickle.loads(pickle.dumps(model)).predict(new, w)
    model = VB_Error_MAR.from_formula("price ~ np.log(rooms)", old, weights(old.index))
    assert pickle.loads(pickle.dumps(model)).predict(new, w).equals(model.predict(new, w))


@pytest.mark.parametrize("formula", [None, "price ~ rooms + zone"])
def test_gaps_levels_and_columns_of_the_new_units(town, formula):
    df, weights = town
    old, new, w = df[:140].astype({"zone": "category"}), df[140:], weights(df.index)

    def fit(**options):
        if formula:
            return ML_Error_MAR.from_formula(formula, old, weights(old.index), **options)
        return ML_Error_MAR(old["price"], old[["rooms", "zone"]], weights(old.index), **options)

    model, gappy = fit(missing_values=[-1]), new.assign(rooms=[-1, *new["rooms"][1:]])
    found = fit(missing_values=[-1], missing_x="omit").predict(gappy, w)
    assert found[:1].isna().all(axis=None)
    np.testing.assert_allclose(found["mean"][1:], model.predict(new, w)["mean"][1:])
    for x, message in [
        (gappy, "'rooms' is missing in rows 't140' of the new units"),
        (
            new.assign(zone=list("abcz")),
            "'zone' is 'z' in rows 't143', but the fit saw only 'a', 'b', 'c'",
        ),
        (new.drop(columns="zone"), "x has no column 'zone'"),
        (new[:0], "no new units"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(x, w)


def test_weights_and_terms_that_do_not_carry_over(town):
    df, weights = town
    old, new, w = df[:132], df[132:], weights(df.index)
    model = ML_Error_MAR.from_formula("price ~ rooms", old, weights(old.index))
    renamed = w.rename(index={"t5": "x"}, columns={"t5": "x"})
    for other, message in [
        (weights(df.index.drop(["t3", "t70"])), "lacks the fitted units 't3', 't70'"),
        (renamed, "lacks the fitted units 't5'"),
        (weights(old.index), "132 fitted units and the 12 new ones"),
        (w > 0, "were row-standardised"),
        (weights(df.sample(frac=1, random_state=0).index).to_numpy(), "in another order"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(new, other)
    with pytest.raises(ValueError, match="index of x"):
        model.predict(old[:12], w)
    with pytest.raises(ValueError, match="without regimes"):
        model.predict(new, w, regimes="zone")
    with pytest.raises(TypeError, match="frame with the raw columns 'rooms'"):
        model.predict(new[["rooms"]].to_numpy(), w)
    queen = libpysal.weights.lat2W(12, 12, rook=False)
    queen.transform = "r"
    with pytest.warns(InputWarning, match="not in the fit's weights"):
        model.predict(new, queen)
    for term in ("I(rooms - rooms.mean())", "pd.qcut(rooms, 3)"):
        model = ML_Error_MAR.from_formula(f"price ~ {term}", old, weights(old.index))
        with pytest.raises(ValueError, match=r"changes in the fitted rows.*center\(\)"):
            model.predict(new, w)


def test_a_named_series_is_not_taken_for_another(town):
    df, weights = town
    model = ML_Error_MAR(df["price"][:140], df["rooms"][:140], weights(df.index[:140]))
    with pytest.raises(ValueError, match="x has no column 'rooms'"):
        model.predict(df["age"][140:], weights(df.index))


def test_a_model_without_covariates_takes_its_new_units_from_w(town):
    df, weights = town
    model = VB_Error_MAR(df["price"][:140], None, weights(df.index[:140]))
    assert model.predict(None, weights(df.index)).dropna().index.equals(df.index[140:])


def test_a_lambda_beyond_the_new_weights_bound_is_refused():
    w = (rook(10).full()[0] > 0) / 4
    model = fitted_part(make_case(w, lam=0.9), False)[0].fit()
    w[NEW, NEW] *= 4
    with pytest.raises(ValueError, match="These weights allow lambda up to"):
        model.predict(np.zeros((10, 2)), w)


def transformed(rows, kind):
    w = libpysal.weights.lat2W(rows, 12)
    w.transform = kind
    return w


@pytest.mark.parametrize("fitted", "RBDV")
def test_weights_under_another_transform_are_refused(survey, fitted):
    old, new = survey[0].iloc[:108], survey[0].iloc[108:]
    model = ML_Error_MAR(old.y, old[["x", "rooms"]], transformed(9, fitted))
    for other in set("RBDV") - {fitted}:
        with pytest.raises(ValueError, match=f'"{fitted}".*"{other}".*Transform w in the same'):
            model.predict(new, transformed(12, other))
    assert model.predict(new, transformed(12, fitted)).notna().all(axis=None)


def test_weights_that_were_divided_by_their_total_keep_the_fits_scale(survey):
    old, new = survey[0].iloc[:108], survey[0].iloc[108:]
    binary, divided = (
        ML_Error_MAR(old.y, old[["x", "rooms"]], transformed(9, kind)).predict(
            new, transformed(12, kind)
        )
        for kind in "BD"
    )
    pd.testing.assert_frame_equal(divided, binary, atol=1e-5)
    model = ML_Error_MAR(old.y, old[["x", "rooms"]], 3 * transformed(9, "B").sparse)
    with pytest.raises(ValueError, match=r"weigh 0\.1 times as much"):
        model.predict(new, 0.3 * transformed(12, "B").sparse)
