"""Fits of counts beside enumeration on a tiny map, and from zero to millions on larger ones."""

import cases
import count_oracles
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

from pysal_semvb import Priors, VB_Error_MAR, VB_Lag_MAR
from pysal_semvb.engine._coefficients import integrated
from pysal_semvb.engine._gaussian import Approximation
from pysal_semvb.engine._latent import LatentModel
from pysal_semvb.engine._propagation import propagate

W = cases.rook(3).full()[0]
X = np.column_stack([np.ones(9), np.linspace(-1, 1, 9)[[3, 8, 1, 5, 0, 6, 2, 7, 4]]])
EXPOSURE, BETA = np.array([8, 5, 12, 9, 6, 10, 7, 11, 8]), ([-1, 0.3], [0.4, 0.4])
Y = np.array([np.nan, np.nan, 2, np.nan, np.nan, np.nan, 3, 7, 0])
GAPS, LEVELS = np.isnan(Y), np.array([0.025, ndtr(-1), 0.5, ndtr(1), 0.975])


@pytest.mark.parametrize(
    ("family", "lag", "nugget", "bounds", "groups", "totals"),
    [
        ("poisson", False, False, (1, 6), [], []),
        ("binomial", True, True, (0, 4), [], []),
        ("poisson", False, False, (1, 6), [[0, 1], [3, 4, 5]], [5, 12]),
        ("binomial", True, False, (0, 5), [[0, 1, 3, 4]], [6]),
        ("binomial", False, True, (0, 5), [[0, 1], [3, 4, 5]], [6, 4]),
    ],
)
@pytest.mark.slow
def test_a_tiny_map_agrees_with_enumeration(family, lag, nugget, bounds, groups, totals):
    thetas, link = count_oracles.prior_draws(X, W, BETA, lag=lag, nugget=nugget, size=500_000)
    low, high = (np.where(GAPS, side, Y).astype(int) for side in bounds)
    weights, rates, chances = count_oracles.posterior(
        link, family, EXPOSURE, low, high, groups, totals
    )
    labels = [next((j for j, group in enumerate(groups) if i in group), -1) for i in range(9)]
    model = (VB_Lag_MAR if lag else VB_Error_MAR)(
        *(Y, X[:, 1], W),
        **{"family": family, "exposure": EXPOSURE, "bounds": bounds, "nugget": nugget},
        totals=(labels, pd.Series(totals)) if groups else None,
        priors=Priors(beta=BETA),
    )
    true = count_oracles.weighted_quantiles(thetas, weights, LEVELS)
    found = np.quantile(model.sample(50_000, seed=0), LEVELS, axis=0)
    np.testing.assert_allclose((found[2] - true[2]) / (true[3] - true[1]) * 2, 0, atol=0.1)
    np.testing.assert_allclose(found[3] - found[1], true[3] - true[1], rtol=0.12)

    counts = np.arange(chances.shape[1])
    mean = chances[GAPS] @ counts
    sd = np.sqrt(chances[GAPS] @ counts**2 - mean**2)
    imputed, draws = model.imputed[GAPS], model.impute(3000, seed=0).to_numpy()[GAPS]
    for own, spread in ((imputed["mean"], imputed["sd"]), (draws.mean(axis=1), draws.std(axis=1))):
        np.testing.assert_allclose((own - mean) / sd, 0, atol=0.1)
        np.testing.assert_allclose(spread, sd, rtol=0.07)
    assert np.abs((draws[..., None] == counts).mean(axis=1) - chances[GAPS]).max() < 0.04
    mean = weights @ rates
    sd = np.sqrt(weights @ (rates - mean) ** 2)
    np.testing.assert_allclose(
        (model.smoothed["mean"] - mean) / sd, 0, atol=0.15 if groups else 0.05
    )
    np.testing.assert_allclose(model.smoothed["sd"], sd, rtol=0.12)


@pytest.mark.parametrize("nugget", [False, True])
@pytest.mark.parametrize("typical", [0.4, 3000])
@pytest.mark.slow
def test_with_totals_the_gradient_is_the_evidences_own(typical, nugget):
    data, w = cases.counted(10, typical)
    model = cases.fit_counts(
        data, w, data.u < 0.5, nugget=nugget, totals=cases.totals(data)
    )._recipe.model()
    latent, places = LatentModel(model), model.layout.hyper_places

    def evidence(theta):
        found = propagate(Approximation(latent, theta, integrated(model, theta)), slack=1e-4)
        value, slope = model.prior.evaluate(found.theta)
        return found.height + value + np.log(found.root.diagonal()).sum(), found.gradient + slope

    theta = model.layout.join(t=0.3, log_sigma2=-0.7)
    steps = 0.02 * np.eye(len(theta))[places]
    slopes = [(evidence(theta + step)[0] - evidence(theta - step)[0]) / 0.04 for step in steps]
    np.testing.assert_allclose(evidence(theta)[1][places], slopes, rtol=0.01, atol=0.03)


HIDING = {
    "suppressed": (8, lambda d: d["count"].between(1, 9), (1, 9)),
    "mostly zeros": (0.3, lambda d: d.u < 0.3, None),
    "millions": (1e6, lambda d: d.u < 0.3, None),
    "top-coded": (3000, lambda d: d["count"] >= 5000, (5000, None)),
    "all banded": (30, lambda d: d.u < 2, ("count // 20 * 20", "count // 20 * 20 + 19")),
    "together": (
        20,
        lambda d: (d.u < 0.1) | ~d["count"].between(10, 59),
        (
            "np.select([u < 0.1, count < 10], [np.nan, 0], 60)",
            "np.where((u >= 0.1) & (count < 10), 9, np.nan)",
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("with_totals", [False, True])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("kind", HIDING)
def test_every_kind_of_gap_is_covered_and_drawn_as_its_table_says(kind, family, with_totals):
    typical, hide, bounds = HIDING[kind]
    data, w = cases.counted(16, typical, family)
    totals, hidden = cases.totals(data, 32) if with_totals else None, hide(data)
    model = cases.fit_counts(data, w, hidden, family=family, bounds=bounds, totals=totals)
    imputed, smoothed, draws = model.imputed, model.smoothed, model.impute(200, seed=0)
    errors = (model.posterior["mean"] - [-3, 0.3, 0.6, 0.25]) / model.posterior["sd"]
    assert model.converged and errors.abs().max() < 3.5
    assert data["count"].between(imputed["lower"], imputed["upper"])[hidden].mean() > 0.88
    assert data.rate.between(smoothed["lower"], smoothed["upper"]).mean() > 0.88
    assert (draws == draws.round()).all(axis=None) and (draws >= 0).all(axis=None)
    assert draws[~hidden].eq(data["count"][~hidden], axis=0).all(axis=None)
    lower, upper = model._recipe.problem.limits
    assert draws.ge(lower, axis=0).all(axis=None) and draws.le(upper, axis=0).all(axis=None)
    for table, own in ((imputed, draws), (smoothed, model.smooth(200, seed=0))):
        varies = table["sd"] > 0
        assert ((own.mean(axis=1) - table["mean"]) / table["sd"])[varies].std() < 0.11
        assert ((own.var(axis=1) / table["sd"] ** 2)[varies].mean()) ** 0.5 == pytest.approx(
            1, abs=0.07
        )
    if with_totals:
        assert draws.groupby(totals[0]).sum().eq(totals[1], axis=0).all(axis=None)
        np.testing.assert_allclose(imputed["mean"].groupby(totals[0]).sum(), totals[1], rtol=1e-10)


def test_large_counts_give_the_normal_fit_of_their_log_rates():
    data, w = cases.counted(12, 1e7)
    found = cases.fit_counts(data, w, data.u < 0.3)
    expected = VB_Error_MAR(np.log(data["count"] / data["size"]).mask(data.u < 0.3), data.x, w)
    errors = (found.posterior - expected.posterior).div(expected.posterior["sd"], axis=0)
    assert errors.abs().max(axis=None) < 0.15
    ends = np.log(found.imputed[["lower", "upper"]].div(data["size"], axis=0))
    np.testing.assert_allclose(ends, expected.imputed[["lower", "upper"]], atol=0.04)
    jacobian = np.log(data["count"][data.u >= 0.3]).sum()
    assert found.logll == pytest.approx(expected.logll - jacobian, abs=0.05)


def test_counts_without_extra_variation_give_a_poisson_regression():
    data, w = cases.counted(12, 20, sigma=0)
    model = cases.fit_counts(data, w, data.u < 0, priors=Priors(log_sigma2=(-14, 0.1)))
    x, beta = np.column_stack([np.ones(144), data.x]), np.array([-3.0, 0])
    for _ in range(20):
        mean = data["size"].to_numpy() * np.exp(x @ beta)
        beta += np.linalg.solve(x.T * mean @ x, (data["count"].to_numpy() - mean) @ x)
    errors = np.sqrt(np.linalg.inv(x.T * mean @ x).diagonal())
    np.testing.assert_allclose((model.betas[:2, 0] - beta) / errors, 0, atol=0.05)
    np.testing.assert_allclose(model.std_err[:2], errors, rtol=0.03)
    assert model.logll == pytest.approx(stats.poisson.logpmf(data["count"], mean).sum(), abs=0.05)
    assert cases.fit_counts(data, w, data.u < 0).posterior.loc["sigma2", "upper"] < 0.02


def test_totals_inform_the_fit_and_can_fix_a_count():
    data, w = cases.counted(12, 30)
    hidden = (data.index < 100) | (data.index == 143)
    groups = (data.index >= 100) * 99 + data.index // 10 * (data.index < 100)
    free, held = (
        cases.fit_counts(data, w, hidden, totals=each)
        for each in (None, (groups, data["count"].groupby(groups).sum()))
    )
    assert held.std_err[0] < 0.8 * free.std_err[0]
    assert held.imputed.loc[143, ["mean", "sd", "upper"]].tolist() == pytest.approx(
        [data["count"][143], 0, data["count"][143]], abs=1e-6
    )


@pytest.mark.slow
def test_small_groups_of_tiny_counts_leave_the_variance_where_complete_data_put_it():
    ratios = []
    for seed in range(6):
        data, w = cases.counted(16, 1, seed=seed)
        summed = cases.fit_counts(data, w, data.u < 0.7, totals=cases.totals(data, 5))
        ratios.append(summed.sig2.item() / cases.fit_counts(data, w, data.u < 0).sig2.item())
    assert np.exp(np.log(ratios).mean()) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_the_unit_of_exposure_moves_only_the_constant_and_threads_change_nothing():
    data, w = cases.counted(46, 8)
    hidden, options = data["count"].between(1, 9), {"bounds": (1, 9), "totals": data["count"].sum()}
    one, two = (cases.fit_counts(data, w, hidden, n_threads=count, **options) for count in (1, 2))
    assert one.imputed.equals(two.imputed) and one.impute(4, 0).equals(two.impute(4, 0))
    scaled = cases.fit_counts(data.assign(size=data["size"] / 1e5), w, hidden, **options)
    np.testing.assert_allclose(scaled.betas[:, 0] - one.betas[:, 0], [np.log(1e5), 0, 0], atol=1e-4)
    np.testing.assert_allclose(scaled.imputed["mean"], one.imputed["mean"], atol=1e-4)
