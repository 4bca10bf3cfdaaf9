import geopandas
import joblib
import numpy as np
import oracles
import pandas as pd
import polars
import pytest
from cases import make_case, nearest, rook
from scipy import sparse

from pysal_semvb import ConvergenceWarning, InputWarning, ML_Error_MAR, impute_frame, pool
from pysal_semvb.linalg import _precision
from pysal_semvb.methods.chained._column import ColumnSampler, determinant_curve
from pysal_semvb.methods.chained._equations import split_r_hat
from pysal_semvb.parameters._links import to_lambda


def steps(case, bounds, count):
    """Draws of rho and of the gaps, in their rows' order, from one column's sampler."""
    w, rng, scale = sparse.csr_array(case.w), np.random.default_rng(0), np.nanstd(case.y)
    curve = determinant_curve(w, np.inf, lambda: None)
    sampler = ColumnSampler(
        case.y / scale, tuple(side / scale for side in bounds), w, curve, np.inf
    )
    state, t, draws = np.clip(0.0, *sampler.ranges), None, []
    for _ in range(count):
        state, t = sampler.step(case.x.T, state, t, rng)
        draws.append([to_lambda(t), *state[sampler.rows.argsort()] * scale])
    return np.array(draws[20:])


@pytest.mark.slow
@pytest.mark.parametrize("w", [rook(7), nearest(49)], ids=["rook", "nearest"])
def test_a_step_draws_from_the_dense_posterior(w):
    case = make_case(w, lag=True, missing=0.5)
    case.y -= np.nanmean(case.y)
    found = steps(case, (np.full(49, -np.inf), np.full(49, np.inf)), 3000)
    draws = oracles.flat_prior_draws(case.y, case.x, case.w, lag=True)
    mean, sd = oracles.mixed_conditional(case.y, case.x, case.w, draws[:3000], lag=True)
    mean, sd = np.r_[draws[:, 3].mean(), mean], np.r_[draws[:, 3].std(), sd]
    assert np.abs((found.mean(axis=0) - mean) / sd).max() < 0.1
    np.testing.assert_allclose(found.std(axis=0), sd, rtol=0.07)


@pytest.mark.slow
def test_a_step_with_free_and_bounded_gaps_matches_the_dense_chain():
    case = make_case(rook(7), lag=True, missing=0.15)
    centre, limit = np.quantile(case.truth, [0.5, 0.75])
    case.y = np.where(case.truth > limit, np.nan, case.y - centre)
    bounds = np.where(case.truth > limit, limit - centre, -np.inf), np.full(49, np.inf)
    found = steps(case, bounds, 1500)
    draws, filled = oracles.gibbs_mnar(
        case.y, case.x, case.w, case.x[:, :1], 4000, bounds, 0.0, True
    )
    expected = np.c_[draws[:, 3], filled]
    assert np.abs((found.mean(axis=0) - expected.mean(axis=0)) / expected.std(axis=0)).max() < 0.15
    np.testing.assert_allclose(found.std(axis=0), expected.std(axis=0), rtol=0.12)


@pytest.mark.slow
def test_pooled_fits_recover_what_omitting_rows_loses():
    case, rng = make_case(rook(30), missing=0), np.random.default_rng(1)
    whole = pd.DataFrame(np.c_[case.y, case.x[:, 1:]], columns=["y", "a", "b"])
    data = whole.assign(a=whole["a"].mask((whole["y"] > 4) & (rng.random(900) < 0.7)))
    data["b"] = whole["b"].mask(rng.random(900) < 0.2)

    def fit(table, **options):
        return ML_Error_MAR(table["y"], table[["a", "b"]], case.w, **options)

    pooled, full = pool([fit(each) for each in impute_frame(data, case.w, 8, seed=0)]), fit(whole)
    assert (np.abs(pooled["estimate"] - full.betas[:, 0]) < 2 * pooled["std_err"]).all()
    assert pooled.loc["a", "std_err"] > full.std_err[1]
    assert full.betas[2, 0] - fit(data, missing_x="omit").betas[2, 0] < -3 * full.std_err[2]


@pytest.fixture
def table(houses):
    df = houses[0].assign(zone=list("abc") * 48, name=[f"tract {row}" for row in range(144)])
    df = df.assign(built=pd.Timestamp("2020-01-01"), beds=pd.array([1, 2, None, 4] * 36, "Int64"))
    df.index = df["name"].rename("id")
    gdf = geopandas.GeoDataFrame(df, geometry=geopandas.points_from_xy(df.age, df.rooms), crs=3857)
    return gdf, pd.DataFrame(houses[1].full()[0], df.index, df.index)


def test_all_else_is_kept_and_rows_are_matched_by_id(table):
    gdf, w = table
    gdf = gdf.sample(frac=1, random_state=0)
    before, (first, second) = gdf.copy(), impute_frame(gdf, w, 2, seed=0)
    pd.testing.assert_frame_equal(gdf, before)
    gappy = ["price", "beds"]
    pd.testing.assert_frame_equal(first.drop(columns=gappy), gdf.drop(columns=gappy))
    assert list(first) == list(gdf) and first.crs == gdf.crs and first.notna().all(axis=None)
    np.testing.assert_array_equal(first[gappy] != second[gappy], gdf[gappy].isna())
    pd.testing.assert_frame_equal(first[gappy].mask(gdf[gappy].isna()), gdf[gappy].astype(float))
    again = impute_frame(gdf, w.loc[gdf.index, gdf.index].to_numpy(), 2, seed=0)[0]
    pd.testing.assert_frame_equal(first, again)
    (same,) = impute_frame(first, w, 1)
    assert same.equals(first) and same is not first


def test_bounds_codes_and_chosen_columns(table):
    gdf, w = table
    hidden = gdf["price"].isna()
    coded = gdf.assign(price=gdf["price"].astype(str).mask(hidden, "Suppressed"))
    options = {"columns": ["price", "rooms"], "missing_values": ["Suppressed"], "seed": 0}
    upper = 13 + gdf["rooms"]
    for each in impute_frame(coded, w, 3, bounds={"price": (11, upper[::-1])}, **options):
        assert each["price"].between(11, upper)[hidden].all() and each["beds"].equals(gdf["beds"])
    foreign = polars.DataFrame({name: gdf[name].to_numpy() for name in ("price", "rooms")})
    assert impute_frame(foreign, w.to_numpy(), 1)[0].notna().all(axis=None)


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers_and_analyses_are_reused(table, monkeypatch, capsys):
    (gdf, w), analysed, analyse = table, [], _precision.analyse
    monkeypatch.setattr(_precision, "analyse", lambda *given: analysed.append(1) or analyse(*given))
    expected = impute_frame(gdf, w, 3, seed=0, progress=True)
    assert len(analysed) == 3 and "Imputing" in capsys.readouterr().err
    for backend in ("threading", "loky"):
        with joblib.parallel_config(backend=backend):
            pd.testing.assert_frame_equal(impute_frame(gdf, w, 3, seed=0, n_jobs=2)[2], expected[2])


@pytest.mark.slow
def test_a_level_with_no_observed_value_gets_wide_but_plausible_ones(table):
    gdf, w = table
    row = gdf.index[gdf["price"].isna()][0]
    gdf.loc[row, ["zone", "rooms"]] = "park", np.nan
    drawn = [each.loc[row, "price"] for each in impute_frame(gdf, w, 20, seed=0)]
    assert 1 < np.std(drawn) / gdf["price"].std() < 3


def test_chains_that_have_not_mixed_warn(table):
    gdf, w = table
    twin = gdf["price"] + np.random.default_rng(5).normal(0, 0.01, 144)
    with pytest.warns(ConvergenceWarning, match="'price', 'twin'.* had not mixed after 30 sweeps"):
        impute_frame(gdf[["price", "rooms"]].assign(twin=twin), w, 4, seed=0, max_iter=30)
    noise = np.random.default_rng(0).normal(size=(20, 12, 1, 1))
    assert split_r_hat(noise) < 1.1 < 1.3 < split_r_hat(noise + np.arange(12)[:, None, None])


def test_columns_that_are_not_like_a_normal_one_warn(table):
    gdf, w = table
    skewed = np.exp(2 * gdf["rooms"]).mask(gdf["price"].isna()).to_frame()
    with pytest.warns(InputWarning, match="'rooms' is never negative"):
        impute_frame(skewed, w, 4, seed=0)
    with pytest.warns(InputWarning, match="'beds' takes only two values"):
        impute_frame(gdf[["beds"]] % 2 - 1, w, 1, seed=0)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"zone": lambda df: df.zone.mask(df.age > 80)}, {}, "'zone' has gaps in rows"),
        ({"zone": pd.Categorical([1, None] * 72)}, {}, "'zone' has gaps.*category"),
        ({"old": pd.array([True, None, False] * 48)}, {}, "'old' has gaps.*boolean"),
        ({"total": lambda df: df.price + df.age}, {}, "'price' is a linear combination"),
        ({"empty": np.nan}, {}, "'empty' has no values"),
        ({"age": np.inf}, {}, "'age' is infinite"),
        ({"rare": [1.0, 2, 4, 3] + [np.nan] * 140}, {}, "'rare' has 4 observed values"),
        ({}, {"bounds": {"prize": (0, None)}}, "bounds names 'prize'"),
        ({}, {"bounds": {"price": (12, 11)}}, "bounds of 'price': The lower bound is above"),
        ({}, {"bounds": (0, None)}, "bounds must be a dict"),
        ({}, {"columns": ["prize"]}, "columns names 'prize'"),
        ({}, {"size": 0}, "size must be"),
    ],
)
def test_refusals(table, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        impute_frame(table[0].assign(**change), table[1], **options)
