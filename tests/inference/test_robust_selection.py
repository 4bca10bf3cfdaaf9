"""What an MNAR fit says of its own evidence, and of imputations that no observation is like."""

import re
import warnings
from dataclasses import replace

import cases
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from pysal_semvb import (
    IdentificationWarning,
    InputWarning,
    Priors,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MAR,
    VB_Lag_MNAR,
    cross_validate,
)

ROBUST = {"x_miss": [], "transform": "flexible"}


def mean_of_gaps(model):
    return model.imputed["mean"][model.missing].mean()


def shown(model, label):
    return float(re.search(rf"\n *{label} +(\S+)\n", model.summary)[1])


@pytest.mark.parametrize(
    ("mnar", "mar", "options"),
    [
        (VB_Error_MNAR, VB_Error_MAR, {}),
        (VB_Lag_MNAR, VB_Lag_MAR, {"nugget": True, "priors": Priors(psi=(0, 2), beta=(0, 9))}),
        (VB_Error_MNAR, VB_Error_MAR, {"transform": "flexible"}),
    ],
)
def test_the_summary_sets_the_gaps_mean_beside_mars_and_the_observed_one(mnar, mar, options):
    case = cases.make_case(cases.rook(12), psi_y=0.7, lag=mnar is VB_Lag_MNAR, lam=0.4)
    data = case.y, case.x[:, 1:], case.w
    model, at_random = mnar(*data, x_miss=["var_1"], **options), mar(*data, **options)
    expected = mean_of_gaps(model), mean_of_gaps(at_random), np.nanmean(case.y)
    model.imputed["mean"] = 0
    found = [shown(model, label) for label in ("Gaps, this fit", "Gaps, under MAR", "Observed")]
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert found[0] > found[1] > found[2] and "under MAR" not in at_random.summary


def test_the_gaps_mean_leaves_out_those_that_were_censored():
    case = cases.make_case(cases.rook(12), psi_y=0.7)
    censored = case.y > 5
    model = cases.censored(case, censored, lower=5.0).fit(psi_y=0.7)
    expected = model.imputed["mean"][model.missing & ~censored].mean()
    assert shown(model, "Gaps, this fit") == pytest.approx(expected, abs=1e-5)


@pytest.fixture(scope="module")
def skewed():
    """A complete response with skewed errors."""
    case, rng = cases.make_case(cases.rook(20), lam=0.4, sd=0.3), np.random.default_rng(1)
    return np.exp(case.truth / 4 + rng.normal(0, 0.4, 400)), case.x[:, 1:], case.w


def test_false_selection_is_put_down_to_shape_and_the_robust_fit_is_quoted(skewed):
    truth, x, w = skewed
    y = np.where(np.random.default_rng(2).random(400) < 0.3, np.nan, truth)
    with pytest.warns(UserWarning) as caught:
        plain = VB_Error_MNAR(y, x, w)
    robust = VB_Error_MNAR(y, x, w, **ROBUST)
    (message,) = (str(each.message) for each in caught if each.category is IdentificationWarning)
    lower, upper = robust.posterior.iloc[-1][["lower", "upper"]]
    assert plain.posterior.iloc[-1]["upper"] < 0 and lower < 0 < upper
    assert re.search(r'shape.*leave out of x_miss.*and then to pass transform="flexible"', message)
    assert f"no clear selection (psi_y from {lower:.3g} to {upper:.3g})" in message
    assert f"at {mean_of_gaps(robust):.4g}, against {mean_of_gaps(plain):.4g} here" in message
    assert message in " ".join(plain.summary.split())
    assert mean_of_gaps(robust) == pytest.approx(truth[plain.missing].mean(), rel=0.1)
    # Refits repeat the doubt, but make no further fits of their own.
    with warnings.catch_warnings(record=True, action="always") as caught:
        cross_validate(plain, 2)
    assert caught and not any("Refitted" in str(each.message) for each in caught)


@pytest.mark.slow
def test_the_refit_gains_the_term_if_its_own_gaps_cluster(skewed):
    truth, x, w = skewed
    # A covariate explains these clusters, so only a selection model without it is left with them.
    north = np.arange(400) // 20 / 19
    y = np.where(np.random.default_rng(2).random(400) < expit(6 * north - 4), np.nan, truth)
    with pytest.warns(UserWarning) as caught:
        VB_Error_MNAR(y, np.c_[x, north], w)
    (message,) = (str(each.message) for each in caught if each.category is IdentificationWarning)
    assert "The gaps cluster" not in message
    assert 'transform="flexible" and spatial_selection=True, the model finds no clear' in message


@pytest.mark.filterwarnings("ignore:.*If it cannot be negative")
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_the_robust_call_takes_out_most_of_the_bias_of_true_selection(skewed, sign):
    truth, x, w = skewed
    scores = (np.log(truth) - np.log(truth).mean()) / np.log(truth).std()
    biases = []
    for seed in range(2, 6):
        gaps = np.random.default_rng(seed).random(400) < expit(sign * 1.5 * scores - 1)
        y = np.where(gaps, np.nan, truth)
        fits = VB_Error_MNAR(y, x, w, **ROBUST), VB_Error_MAR(y, x, w, transform="flexible")
        biases.append([abs(mean_of_gaps(each) - truth[gaps].mean()) for each in fits])
    robust, at_random = np.mean(biases, axis=0)
    assert robust < at_random / 2 and "The data exclude MAR" in fits[0].summary


def test_a_covariate_that_was_wrongly_left_out_of_the_selection_model_is_named():
    case = cases.make_case(cases.rook(30), missing=0)
    y = np.where(np.random.default_rng(1).random(900) < expit(case.x[:, 1] - 1), np.nan, case.y)
    with pytest.warns(IdentificationWarning, match="absence follows 'var_1'.*Put back in x_miss"):
        VB_Error_MNAR(y, case.x[:, 1:], case.w, **ROBUST)
    mended = VB_Error_MNAR(y, case.x[:, 1:], case.w, x_miss=["var_1"]).posterior.iloc[-1]
    assert mended["lower"] < 0 < mended["upper"]


@pytest.mark.slow
def test_the_verdict_on_a_left_out_covariate_does_not_hang_on_a_draw_of_the_gaps(monkeypatch):
    """Here var_2 has no part in absence, but one draw in eight would find that it has."""
    case, generator = cases.make_case(cases.rook(18), psi_y=0.5), np.random.default_rng
    for seed in range(24):
        # In place of the check's own seed of zero.
        monkeypatch.setattr(np.random, "default_rng", lambda own, new=seed: generator(own or new))
        assert "no effect of 'var_2' on absence" in " ".join(case.fit().summary.split())


def test_negative_imputations_of_a_positive_response_are_named_and_the_advice_mends_them(skewed):
    truth, x, w = skewed
    y = pd.Series(truth, [f"r{row}" for row in range(400)]).mask(truth < np.quantile(truth, 0.2))
    with pytest.warns(InputWarning, match=r"far out as -\d.*in rows 'r\d+'.*negative.*\"log\""):
        VB_Error_MNAR(y, x, w, psi_y=-3)
    with pytest.warns(InputWarning, match='outside 0 to 1, use transform="logit"'):
        VB_Error_MNAR(y / 100, x, w, psi_y=-300)
    assert VB_Error_MNAR(y, x, w, psi_y=-3, transform="log").imputed["lower"].min() > 0
    # A bound may be meant to put a value there.
    bounded = VB_Error_MAR(y, x, w, bounds=(None, y.min()))
    assert "If it cannot be negative" in " ".join(bounded.summary.split())


@pytest.mark.parametrize(("value", "warns"), [(11, False), (30, True)])
def test_imputations_and_predictions_far_beyond_all_observations_are_named(value, warns):
    case = cases.make_case(cases.rook(10), gaps=[5])
    x = case.x.copy()
    x[5, 1:] = value, 0
    with warnings.catch_warnings(record=True, action="always") as caught:
        summary = " ".join(replace(case, x=x).fit().summary.split())
    assert len(caught) == warns and "in rows 5. Look for extreme covariates" in summary
    new = pd.DataFrame({"var_1": np.r_[30, np.zeros(9)], "var_2": 0}, list("abcdefghij"))
    with pytest.warns(InputWarning, match="far out as .* in rows 'a'"):
        case.fit().predict(new, cases.rook(11, 10), align="position")
