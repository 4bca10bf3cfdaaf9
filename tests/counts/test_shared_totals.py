"""Counts that share a total have one distribution, in the table, the draws and the exceedances."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import fftconvolve
from scipy.special import expit
from small_table import fit_counts, table

from pysal_semvb import IdentificationWarning, compare, cross_predict
from pysal_semvb.likelihoods.counts._bands import CountBands
from pysal_semvb.likelihoods.counts._shares import StandIns, shared_counts

INF, LEVELS = np.inf, np.array([0.025, 0.5, 0.975])
# Each kind of member has a link's mean and sd, its trials, its band, and its number of copies.
GROUPS = {
    "a pair": ([(5, 0.5, INF, 0, INF, 1), (5.5, 0.7, INF, 0, INF, 1)], 300),
    "a wide pair": ([(8, 1.0, INF, 0, INF, 1), (7, 1.2, INF, 0, INF, 1)], 9000),
    "two villages and a town": ([(0.7, 0.4, INF, 0, INF, 2), (7.8, 0.4, INF, 0, INF, 1)], 2404),
    "a long tail beside a city": ([(1, 1.5, INF, 0, INF, 1), (10, 0.3, INF, 0, INF, 1)], 20_000),
    "two towns and a village": ([(7, 0.3, INF, 0, INF, 2), (1, 0.5, INF, 0, INF, 1)], 2500),
    "bands": ([(1, 0.5, INF, 1, 9, 3), (2, 0.5, INF, 1, 9, 2)], 31),
    "trials": ([(0, 1, 400, 0, 400, 2), (2, 0.5, 3000, 2000, 3000, 1)], 3300),
    "two thousand": ([(1, 0.5, INF, 0, 9, 1999), (5, 0.5, INF, 0, INF, 1)], 6000),
}


def enumerated(kinds, total):
    """Return each kind's probabilities of the counts up to the total, given that total."""
    counts, scores, alone = np.arange(total + 1), np.linspace(-7, 7, 701), []
    for mean, sd, size, low, high, _ in kinds:
        # The normal is integrated on a grid around each count's own link, which resolves both.
        link = np.log(counts + 0.5) - (0 if size == INF else np.log(np.abs(size - counts) + 0.5))
        width = 1 / np.sqrt(np.minimum(counts, np.abs(size - counts)) + 0.3)
        eta = link + width * scores[::7, None]
        own = stats.poisson(np.exp(eta)) if size == INF else stats.binom(size, expit(eta))
        chances = (own.pmf(counts) * stats.norm.pdf(eta, mean, sd)).sum(axis=0) * width
        alone.append(chances * (low <= counts) * (counts <= high))
    found = []
    for place, own in enumerate(alone):
        others = [
            each / each.sum()
            for j, (each, kind) in enumerate(zip(alone, kinds, strict=True))
            for _ in range(kind[-1] - (j == place))
        ]
        rest = reduce(lambda one, other: fftconvolve(one, other)[: total + 1], others)
        found.append(own * rest[::-1].clip(0) / (own @ rest[::-1].clip(0)))
    return np.array(found)


@pytest.mark.parametrize("name", GROUPS)
def test_independent_counts_given_their_sum_agree_with_enumeration(name):
    kinds, total = GROUPS[name]
    chances, counts = enumerated(kinds, total), np.arange(total + 1)
    mean = chances @ counts
    sd = np.sqrt(chances @ counts**2 - mean**2)
    copies, below = [each[-1] for each in kinds], chances.cumsum(axis=1)
    link, link_sd, size, low, high, _ = np.repeat(kinds, copies, axis=0).T
    bands = CountBands(size, 0 * link, low, high, np.zeros(len(link), int), np.array([1.0 * total]))
    # The rough moments only place the lattices, so they are made a little wrong.
    rough = np.repeat(mean, copies), 1.3 * np.repeat(sd, copies) ** 2
    node = StandIns(link, link_sd**2, 0 * link, link, *rough, 0 * link)
    thresholds, firsts = np.floor(mean), np.cumsum([0, *copies[:-1]])
    found, above = shared_counts(
        bands, np.array([node]), np.ones(1), LEVELS, np.repeat(thresholds, copies)
    )
    assert found.mean.sum() == pytest.approx(total, rel=1e-12)
    np.testing.assert_allclose((found.mean[firsts] - mean) / sd, 0, atol=0.01)
    np.testing.assert_allclose(np.sqrt(found.variance[firsts]), sd, rtol=0.03)
    ends = (below >= LEVELS[:, None, None]).argmax(axis=2)
    assert (np.abs(found.quantiles[:, firsts] - ends) <= np.floor(0.04 * sd + 0.5)).all()
    expected = 1 - below[range(len(kinds)), thresholds.astype(int)]
    np.testing.assert_allclose(above[firsts], expected, atol=0.015)


def assert_drawn_as_tabulated(model, size):
    rows, draws = model.imputed[model.missing], model.impute(size, seed=0)[model.missing]
    # Four standard errors of a mean, and of a share.
    error = 4 / np.sqrt(size)
    np.testing.assert_allclose((draws.mean(axis=1) - rows["mean"]) / rows["sd"], 0, atol=error)
    np.testing.assert_allclose(draws.std(axis=1), rows["sd"], rtol=1.3 * error)
    for level, end in zip(LEVELS[::2], ("lower", "upper"), strict=True):
        assert (draws.lt(rows[end], axis=0).mean(axis=1) < level + error / 6).all()
        assert (draws.le(rows[end], axis=0).mean(axis=1) > level - error / 6).all()
    above = model.exceedance(model.imputed["mean"])[model.missing]
    np.testing.assert_allclose(draws.gt(rows["mean"], axis=0).mean(axis=1), above, atol=error / 2)


@pytest.fixture(scope="module")
def pairs():
    data = table().eval("n = 20 * n")
    return data, fit_counts(
        data, data.index % 12 < 2, totals=("zone", data.groupby("zone").n.sum())
    )


def test_a_pairs_intervals_mirror(pairs):
    data, model = pairs
    one, other = (model.imputed[place::12].reset_index() for place in (0, 1))
    left = data.n[::12].to_numpy() + data.n[1::12].to_numpy()
    for own, partner in (("lower", "upper"), ("upper", "lower"), ("mean", "mean")):
        np.testing.assert_allclose(one[own] + other[partner], left, rtol=1e-12)
    np.testing.assert_allclose(one["sd"], other["sd"], rtol=1e-9)


@pytest.mark.slow
def test_pairs_are_drawn_and_aggregated_as_their_table_says(pairs):
    model = pairs[1]
    assert_drawn_as_tabulated(model, 4000)
    rows, alone = model.imputed[model.missing], model.aggregate(range(144))[model.missing]
    np.testing.assert_allclose((alone - rows[list(alone)]).T / rows["sd"], 0, atol=0.2)


@pytest.mark.parametrize(
    ("counts", "people"),
    [
        ((200_000, 3), (50_000_000, 700)),
        pytest.param((2400, 2, 2), (600_000, 500, 500), marks=pytest.mark.slow),
        pytest.param((30_000_000, 300, 0), (7.5e9, 70_000, 10), marks=pytest.mark.slow),
    ],
)
def test_a_city_that_shares_a_total_tells_nothing_of_its_villages(counts, people):
    data, rows = table().astype({"pop": float}), [1, 50, 100][: len(counts)]
    data.loc[rows, "n"], data.loc[rows, "pop"] = counts, people
    model = fit_counts(data, data.index.isin(rows), totals=data.n.sum())
    found, alone = model.imputed.loc[rows[1:]], fit_counts(data, data.index.isin(rows[1:])).imputed
    assert model.converged and model.imputed["mean"].sum() == pytest.approx(data.n.sum(), abs=1e-6)
    for column in ("mean", "sd", "lower", "upper"):
        np.testing.assert_allclose((found - alone)[column][rows[1:]] / found["sd"], 0, atol=0.05)
    assert_drawn_as_tabulated(model, 1500)


@pytest.mark.parametrize("level", [0, 1])
def test_a_total_does_not_hold_a_level_that_could_be_all_zeros(level):
    data = table().eval("g = 1 * (zone > 0)" if level == 0 else "g = 1 * (zone == 0)")
    data.loc[data.zone == 0, "n"] = 0
    with pytest.warns(IdentificationWarning, match="'g' on one side only"):
        model = fit_counts(data, data.n < 10, "n ~ x + g", bounds=(0, 9), totals=data.n.sum())
    assert 1 < abs(model.posterior.loc["g", "mean"]) < 5


def test_a_levels_own_total_holds_it():
    data = table().eval("g = 1 * (zone == 0)")
    data.loc[data.g == 1, "n"] = 4
    sums = data.groupby("g").n.sum()
    model = fit_counts(data, data.n < 10, "n ~ x + g", bounds=(0, 9), totals=("g", sums))
    assert model.posterior.loc["g", "sd"] < 0.5


@pytest.mark.slow
def test_held_out_counts_do_not_leak_through_totals():
    data = table().assign(pair=np.arange(144) // 2)
    totals, hidden = ("pair", data.groupby("pair").n.sum()), data.chance < 0.2
    models = {"plain": fit_counts(data, hidden), "totals": fit_counts(data, hidden, totals=totals)}
    scores = compare(models, seed=0)["rmse"]
    assert scores["totals"] == pytest.approx(scores["plain"], rel=0.1)
    # A fold's forecasts are the same whatever its own counts are.
    folds, moved = pd.Series(np.arange(144) % 3), data.n + 7 * (~hidden & (data.index % 3 == 0))
    other = fit_counts(
        data.assign(n=moved), hidden, totals=("pair", moved.groupby(data.pair).sum())
    )
    first, second = (
        cross_predict(each, folds).query("fold == 0") for each in (models["totals"], other)
    )
    np.testing.assert_allclose(first["mean"], second["mean"], rtol=1e-6)
