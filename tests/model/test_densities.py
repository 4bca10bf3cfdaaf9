import cases
import numpy as np
import oracles
import pytest
from scipy import integrate, stats

from pysal_semvb import Priors
from pysal_semvb.closed_form._marginal import MarginalLikelihood
from pysal_semvb.model._joint import JointDensity
from pysal_semvb.parameters._densities import NormalLogit, Uniform

WEIGHTS = {"rook": cases.rook(6).full()[0], "knn": cases.nearest(36)}
WEIGHTS["binary"] = 1.0 * (WEIGHTS["rook"] > 0)
STATED = Priors(beta=([1, 2, 3], 2), log_sigma2=(0.5, 0.7), logit_lambda=(1, 2), psi=(0.1, 3))


def random_theta(model, seed=1):
    return 0.4 * np.random.default_rng(seed).normal(size=model.layout.size)


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize("missing", [0, 0.5])
@pytest.mark.parametrize("lag", [False, True])
def test_marginal_likelihood_and_its_gradient(kind, missing, lag):
    case = cases.make_case(WEIGHTS[kind], lam=0.2, missing=missing, lag=lag)
    model = case.model()
    likelihood = MarginalLikelihood(model.outcome, 1e-8, lambda: None)

    def dense(theta):
        *beta, lam, sigma2 = model.parameters.natural(theta)
        x = oracles.reduced(case.x, case.w, lam, lag)
        return oracles.log_likelihood(case.y, x, case.w, beta, lam, sigma2)

    thetas = np.array([random_theta(model, seed) for seed in range(3)])
    for theta, value, gradient in zip(thetas, *likelihood.evaluate(thetas), strict=True):
        assert value + model.log_jacobian == pytest.approx(dense(theta), abs=1e-6)
        np.testing.assert_allclose(gradient, oracles.finite_gradient(dense, theta), atol=1e-4)


@pytest.mark.parametrize("kind", WEIGHTS)
@pytest.mark.parametrize(("psi_y", "fixed"), [(None, None), (0.5, None), (0.5, -0.7)])
@pytest.mark.parametrize("lag", [False, True])
def test_joint_density_and_its_gradients(kind, psi_y, fixed, lag):
    case = cases.make_case(WEIGHTS[kind], lam=0.2, psi_y=psi_y, lag=lag)
    model = case.model(STATED, fixed)
    density, size = JointDensity(model, 1e-9), model.layout.size
    density.log_determinant.cover(-1, 1)

    def dense(point):
        values, y = model.parameters.natural(point[:size]), case.y.copy()
        y[model.missing_rows] = model.scale.to_response(point[size:])
        x = oracles.reduced(case.x, case.w, values[3], lag)
        total = oracles.log_likelihood(y, x, case.w, values[:3], *values[3:5])
        if psi_y is not None:
            total += oracles.selection_log_likelihood(np.isnan(case.y), y, case.x_miss, values[5:])
        return total + 36 * np.log(model.scale.sd) + model.prior.evaluate(point[:size])[0]

    point = np.r_[random_theta(model), np.cos(np.arange(model.outcome.n_missing))]
    value, *gradients = density.evaluate(point[:size], point[size:])
    assert value == pytest.approx(dense(point), abs=1e-6)
    np.testing.assert_allclose(
        np.concatenate(gradients), oracles.finite_gradient(dense, point), atol=1e-4
    )
    if fixed is not None:
        assert model.parameters.natural(point[:size])[-1] == pytest.approx(fixed)


def log_volume(function, theta):
    return np.linalg.slogdet(oracles.finite_gradient(function, theta))[1]


@pytest.mark.parametrize("lag", [False, True])
def test_stated_priors_are_normal_in_the_users_units(lag):
    model = cases.make_case(WEIGHTS["rook"], psi_y=0.5, lag=lag).model(STATED)

    def transformed(theta):
        values = model.parameters.natural(theta)
        values[3:5] = np.log((1 + values[3]) / (1 - values[3])), np.log(values[4])
        return values

    theta = random_theta(model)
    normal = stats.norm([1, 2, 3, 1, 0.5, 0.1, 0.1, 0.1], [2, 2, 2, 2, 0.7, 3, 3, 3])
    expected = normal.logpdf(transformed(theta)).sum() + log_volume(transformed, theta)
    assert model.prior.evaluate(theta)[0] == pytest.approx(expected, abs=1e-4)


def test_default_priors_are_those_documented_for_centred_and_scaled_data():
    case = cases.make_case(WEIGHTS["rook"], psi_y=0.5)
    model = case.model(Priors())
    centre, spread = case.x[:, 1:].mean(axis=0), case.x[:, 1:].std(axis=0)
    y_centre, y_spread = np.nanmean(case.y), np.nanstd(case.y)

    def standardised(theta):
        b0, b1, b2, lam, sigma2, p0, p1, py = model.parameters.natural(theta)
        beta = np.r_[b0 + centre @ [b1, b2] - y_centre, spread * [b1, b2]] / y_spread
        psi = [p0 + p1 * centre[0] + py * y_centre, p1 * spread[0], py * y_spread]
        return np.r_[beta, np.log(sigma2 / y_spread**2), psi, lam]

    theta = random_theta(model)
    normal = stats.norm(0, [2.5, 100, 100, 100, 10, 10, 10])
    expected = normal.logpdf(standardised(theta)[:-1]).sum() + np.log(1 / 2)
    value, gradient = model.prior.evaluate(theta)
    assert value == pytest.approx(expected + log_volume(standardised, theta), abs=1e-4)
    slopes = oracles.finite_gradient(lambda point: model.prior.evaluate(point)[0], theta)
    np.testing.assert_allclose(gradient, slopes, atol=1e-7)


def test_the_prior_of_lambda_integrates_to_one():
    for prior in (Uniform(), NormalLogit(1.0, 0.7)):
        mass = integrate.quad(lambda t, own=prior: np.exp(own.rest(t)[0]), -8, 8)[0]
        assert mass == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("bad", [(0, 0), (0, -1), (np.nan, 1), 3, (1, 2, 3), {"a": "wide"}])
def test_malformed_priors_are_refused(bad):
    with pytest.raises(ValueError, match=r"prior for beta must be \(mean, sd\)"):
        Priors(beta=bad)


def test_priors_must_fit_the_model(houses):
    with pytest.raises(ValueError, match=r"names 'room'.*'rooms'"):
        cases.fit_houses(*houses, priors=Priors(beta={"room": (0, 1)}))
    with pytest.raises(ValueError, match="one for each of 'CONSTANT'"):
        cases.fit_houses(*houses, priors=Priors(beta=([0, 0], 1)))
    with pytest.raises(TypeError, match="Priors object"):
        cases.fit_houses(*houses, priors={"beta": (0, 1)})


@pytest.mark.parametrize("method", ["hvb", "exact"])
def test_tight_priors_win_even_far_from_the_data(houses, method):
    priors = Priors(beta={"rooms": (5, 1e-3)}, log_sigma2=(3, 1e-3), logit_lambda=(-1, 1e-3))
    mean = cases.fit_houses(*houses, priors=priors, method=method).posterior["mean"]
    np.testing.assert_allclose(
        mean[["rooms", "sigma2", "lambda"]], [5, np.exp(3), np.tanh(-0.5)], rtol=1e-3
    )


def test_the_papers_priors_crush_coefficients_in_dollars(houses):
    df, w = houses
    assert cases.fit_houses(df, w, priors=Priors.paper()).betas[1, 0] == pytest.approx(2, abs=0.2)
    dollars = df.assign(price=1e6 * df.price)
    assert (
        abs(cases.fit_houses(dollars, w, priors=Priors.paper(), method="exact").betas[1, 0]) < 1e3
    )
