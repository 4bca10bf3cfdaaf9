"""Estimates with known standard errors, beside dense algebra."""

from dataclasses import replace
from itertools import product

import cases
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, softmax

from pysal_semvb import (
    InputWarning,
    ML_Error_MAR,
    ML_Lag_MAR,
    Priors,
    VB_Error_MAR,
    cross_predict,
    sensitivity,
)


def surveyed(side=7, spread=0.6, **options):
    """A case whose observed values have sampling errors, some of them none."""
    case, rng = (
        cases.make_case(cases.rook(side), **{"missing": 0.25, **options}),
        np.random.default_rng(3),
    )
    se = np.exp(spread * rng.normal(size=side**2)) * (np.arange(side**2) % 10 > 0) * 0.7
    se[np.isnan(case.y)] = np.nan
    return replace(case, y=case.y + se * rng.normal(size=side**2)), se


def dense(case, se, lam, sigma2, nugget):
    """Return the design, the true values' covariance, and that of the estimates."""
    inverse, seen = np.linalg.inv(np.eye(len(se)) - lam * case.w), ~np.isnan(case.y)
    true = sigma2 * inverse @ inverse.T + nugget * np.eye(len(se))
    return (
        inverse @ case.x if case.lag else case.x,
        true,
        true[seen][:, seen] + np.diag(se[seen] ** 2),
    )


@pytest.mark.parametrize(("lag", "nugget"), [(False, False), (True, False), (False, True)])
@pytest.mark.slow
def test_the_posterior_and_the_true_values_are_the_dense_ones(lag, nugget):
    case, se = surveyed(lag=lag)
    seen, rows, logs = ~np.isnan(case.y), [], []
    y, sds = case.y[seen], (np.arange(16) + 0.5) * 0.16
    for lam, sigma, noise in product(np.linspace(-0.975, 0.975, 40), sds, sds if nugget else [0]):
        x, true, own = dense(case, se, lam, sigma**2, noise**2)
        precision = np.linalg.inv(own)
        spread = np.linalg.inv(x[seen].T @ precision @ x[seen] + np.eye(3) / 25)
        beta, gain = spread @ x[seen].T @ precision @ y, true[:, seen] @ precision
        deviance = (
            y @ precision @ (y - x[seen] @ beta)
            + np.linalg.slogdet(own)[1]
            - np.linalg.slogdet(spread)[1]
        )
        logs.append(-deviance / 2 - (sigma + noise) / y.std())
        left = x - gain @ x[seen]
        variances = (
            true.diagonal() - np.vecdot(gain, true[:, seen]) + np.vecdot(left @ spread, left)
        )
        fixed = [lam, sigma**2, noise**2][: 2 + nugget]
        rows.append(
            [
                np.r_[beta, fixed, left @ beta + gain @ y],
                np.r_[spread.diagonal(), 0 * np.array(fixed), variances],
            ]
        )
    weights, (means, variances) = softmax(logs), np.swapaxes(rows, 0, 1)
    mean = weights @ means
    sd = np.sqrt(np.maximum(weights @ (variances + (means - mean) ** 2), 0))

    model = case.fit(se=se, nugget=nugget, priors=Priors(beta=(0, 5)))
    found = pd.concat([model.posterior, model.smoothed])
    assert (np.abs(found["mean"] - mean) <= 0.04 * sd + 1e-6).all()
    np.testing.assert_allclose(found["sd"], sd, rtol=0.04, atol=1e-6)
    pd.testing.assert_frame_equal(model.imputed[~seen].iloc[:, :4], model.smoothed[~seen])
    np.testing.assert_array_equal(model.imputed["mean"][seen], y)
    draws = model.smooth(2000, seed=0)
    assert (np.abs(draws.mean(axis=1) - mean[-49:]) <= 0.1 * sd[-49:] + 1e-6).all()
    np.testing.assert_allclose(draws.std(axis=1), sd[-49:], rtol=0.08, atol=1e-6)
    pd.testing.assert_frame_equal(model.impute(2000, seed=0)[~seen], draws[~seen])


@pytest.mark.parametrize(("lag", "nugget"), [(False, False), (True, False), (False, True)])
@pytest.mark.slow
def test_maximum_likelihood_is_the_dense_maximum(lag, nugget):
    case, se = surveyed(20, lag=lag, lam=0.93, sd=0.7)  # The data can then tell a nugget.
    case, seen = cases.noisy(case, 1.5 * nugget), ~np.isnan(case.y)

    def cost(theta):
        x, _, own = dense(case, se, theta[3], theta[4], theta[5] if nugget else 0)
        return -stats.multivariate_normal.logpdf(
            case.y[seen],
            x[seen] @ theta[:3],
            stats.Covariance.from_cholesky(np.linalg.cholesky(own)),
        )

    model = (ML_Lag_MAR if lag else ML_Error_MAR)(
        case.y, case.x[:, 1:], case.w, se=se, nugget=nugget
    )
    table = model._estimates.table
    limits = np.column_stack([table["mean"] - table["sd"], table["mean"] + table["sd"]])
    limits[3, 1] = min(limits[3, 1], 0.99)
    limits[4:, 0] = np.maximum(limits[4:, 0], 1e-3)
    best = optimize.minimize(cost, table["mean"] + 0.2 * table["sd"], bounds=limits, tol=1e-12)
    np.testing.assert_allclose((table["mean"] - best.x) / table["sd"], 0, atol=0.01)
    assert model.logll == pytest.approx(-best.fun, abs=1e-3)
    steps = np.diag(0.02 * table["sd"])
    sides = [
        [
            cost(best.x + a + b)
            - cost(best.x + a - b)
            - cost(best.x - a + b)
            + cost(best.x - a - b)
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(np.linalg.inv(np.array(sides) / 0.04**2).diagonal(), 1, rtol=0.03)
    assert model.smoothed["sd"][seen].le(se[seen] + 1e-3).all()


def test_exact_estimates_give_the_plain_fit():
    case = cases.make_case(cases.rook(10))
    found, plain = (ML_Error_MAR(case.y, case.x[:, 1:], case.w, se=se) for se in (0, None))
    np.testing.assert_allclose(found.betas, plain.betas, atol=1e-4)
    np.testing.assert_allclose(found.imputed["mean"], plain.imputed["mean"], atol=1e-4)
    assert found.smoothed[~found.missing].equals(found.imputed[~found.missing].iloc[:, :4])


def test_bounds_and_selection_act_on_the_true_values():
    """With theta all but known, weighing dense draws of the true values gives their posterior."""
    case, se = surveyed(5, psi_y=0.3)
    case = cases.censored(case, [12], lower=case.truth[12] - 0.5)
    seen, psi = ~np.isnan(case.y), np.array([-1.5, 0.5, 0.3])
    known = {"log_sigma2": (0, 1e-3), "logit_lambda": (np.log(3), 1e-3), "log_nugget": (-1, 1e-3)}
    priors = Priors(beta=([3, 1, -2], 1e-3), psi=(psi, 1e-3), **known)
    model = case.fit(se=se, nugget=True, priors=priors)

    x, true, own = dense(case, se, 0.5, 1.0, np.exp(-1))
    gain, trend = true[:, seen] @ np.linalg.inv(own), x @ [3, 1, -2]
    centre, spread = trend + gain @ (case.y - trend)[seen], true - gain @ true[seen]
    draws = np.random.default_rng(0).multivariate_normal(centre, spread, 200_000)
    sign = np.where(seen | (np.arange(25) == 12), -1, 1)
    weights = expit(sign * (case.x_miss @ psi[:2] + psi[2] * draws)).prod(axis=1)
    weights *= draws[:, 12] > case.bounds[0][12]
    mean = np.average(draws, 0, weights)
    sd = np.sqrt(np.average((draws - mean) ** 2, 0, weights))
    own = model.smooth(4000, seed=0)
    for found, spread, error in (
        (model.smoothed["mean"], model.smoothed["sd"], 0.02),
        (own.mean(axis=1), own.std(axis=1), 0.06),
    ):
        assert (np.abs(found - mean) <= error * sd + 1e-6).all()
        np.testing.assert_allclose(spread, sd, rtol=error, atol=1e-6)
    assert "Bounds are on the true values" in model.summary


def test_forecasts_of_hidden_estimates_include_their_errors_and_refits_keep_them():
    case, se = surveyed(16, spread=1.0)
    model = case.fit(se=se)
    table = cross_predict(model, 4)
    assert (table["sd"] > se[table.index]).all()
    assert ((table["observed"] - table["mean"]) / table["sd"]).std() == pytest.approx(1, abs=0.12)
    refit = sensitivity(model, [0]).table.set_index("parameter")
    np.testing.assert_allclose(refit["mean"][:5], model.posterior["mean"], atol=0.02)
    total = model.impute(1000, seed=0).mean()
    assert refit.loc["mean_y", "sd"] == pytest.approx(total.std(), rel=0.1)


def test_a_prediction_is_of_the_true_value():
    case, se = surveyed(12)
    case.y[132:] = np.nan
    model = VB_Error_MAR(case.y[:132], case.x[:132, 1:], cases.rook(11, 12), se=se[:132])
    found, expected = model.predict(case.x[132:, 1:], case.w), case.fit(se=se).imputed[132:]
    np.testing.assert_allclose(found, expected.iloc[:, :4], atol=0.12)


def test_errors_that_grow_with_the_estimates_warn_and_the_remedy_works():
    rng, case = np.random.default_rng(0), cases.make_case(cases.rook(30), missing=0)
    size = rng.integers(15, 80, 900)
    share = rng.binomial(size, expit(-2 + (case.y - case.x @ [3, 1, -2]) / 3)) / size
    se = np.sqrt((share + 0.01) * (1 - share) / size)
    with pytest.warns(InputWarning) as caught:
        biased = VB_Error_MAR(share + rng.uniform(0, 1e-4, 900), None, case.w, se=se)
    (message,) = (str(each.message) for each in caught)
    drift = 1 - biased.smoothed["mean"].mean() / share.mean()
    assert "grow with the estimates" in message and drift > 0.05
    assert float(message.partition("%")[0].split()[-1]) == pytest.approx(100 * drift, abs=2)
    remedy = eval(
        message.partition("se=")[2].partition(", with")[0], {"np": np, "se": se, "size": size}
    )
    mended = VB_Error_MAR(biased.y, None, case.w, se=remedy)
    assert mended.smoothed["mean"].mean() == pytest.approx(share.mean(), rel=0.01)
    data = pd.DataFrame({"y": biased.y[:, 0], "error": se, "n": size})
    pooled = VB_Error_MAR.from_formula("y ~ 1", data, case.w, se="pooled_se(error, n)")
    np.testing.assert_allclose(pooled.smoothed, mended.smoothed)


@pytest.mark.parametrize(
    ("value", "message"),
    [(-0.1, "negative"), (np.nan, "missing or infinite"), (np.inf, "missing or infinite")],
)
def test_a_bad_error_names_its_row(value, message):
    case, se = surveyed()
    row, gap = np.flatnonzero(se > 0)[3], np.isnan(se)
    with pytest.raises(ValueError, match=rf"se is {message} in rows {row}\b"):
        case.fit(se=np.where(np.arange(49) == row, value, se))
    assert case.fit(se=np.where(gap, value, se)).imputed.equals(case.fit(se=se).imputed)


def test_other_methods_refuse_se_and_smooth_needs_noise(base):
    case, se = surveyed()
    with pytest.raises(ValueError, match=r'cannot use se.*method="hvb"'):
        case.fit(se=se, method="hmc")
    with pytest.raises(ValueError, match="nugget=True, se or family"):
        base.smooth(2)


@pytest.mark.parametrize("psi_y", [None, 0.8])
def test_smooth_draws_what_a_nugget_leaves(psi_y):
    model = cases.noisy(cases.make_case(cases.rook(12), psi_y=psi_y), 1.0).fit(
        **({} if psi_y is None else {"psi_y": psi_y})
    )
    draws, table = model.smooth(1500, seed=0), model.smoothed
    assert ((draws.mean(axis=1) - table["mean"]) / table["sd"]).abs().max() < 0.12
    assert (draws.std(axis=1) / table["sd"]).mean() == pytest.approx(1, abs=0.03)
