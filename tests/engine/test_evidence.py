"""EP's likelihood against quadrature, and every gradient against finite differences."""

from dataclasses import replace
from itertools import product

import cases
import numpy as np
import oracles
import pytest

from pysal_semvb import Priors

OPTIONS = list(product([False, True], [False, True], [False, True], [None, "free", "fixed"]))


def build(lag, nugget, bounds, selection, priors=cases.FLAT):
    case = cases.make_case(cases.nearest(24), gaps=[0, 1, 9], psi_y=selection and 1.0, lag=lag)
    if bounds:
        case = cases.censored(case, [1], lower=case.truth + 0.5)
        case = cases.censored(case, [9], np.floor(case.truth), np.ceil(case.truth))
    if nugget:
        case = replace(case, nugget=cases.noisy(case, 1, 0.7).nugget)
    model = case.model(priors, fixed=0.8 if selection == "fixed" else None)
    theta = np.r_[0.2, -0.1, 0.1, 0.9, -0.3, [-0.5] * nugget, 0.3, 0.4, 1.3][: model.layout.size]
    return case, model, cases.evidence_of(model), theta


def dense_likelihood(case, values):
    nugget, seen = case.nugget is not False, ~np.isnan(case.y)
    variances = (values[4], values[5] * case.nugget) if nugget else values[4]
    x = oracles.reduced(case.x, case.w, values[3], case.lag)
    given, psi = (case.y, x, case.w, values[:3], values[3], variances), values[5 + nugget :]
    bounds = case.bounds or np.outer([-np.inf, np.inf], np.ones(len(seen)))
    known = oracles.boxed_conditional(*given, bounds, case.x_miss, psi if len(psi) else None)[0]
    height = oracles.log_likelihood(*given) + np.log(known)
    if len(psi):
        height += oracles.selection_log_likelihood(False, case.y[seen], case.x_miss[seen], psi)
    return height


@pytest.mark.parametrize(("lag", "nugget", "bounds", "selection"), OPTIONS)
def test_the_likelihood_is_the_dense_one_and_its_gradient_is_exact(lag, nugget, bounds, selection):
    case, model, evidence, theta = build(lag, nugget, bounds, selection)
    (found,) = evidence.likelihoods(theta[None])
    expected = dense_likelihood(case, model.parameters.natural(theta))
    # Only several sites on linked gaps leave EP an error.
    limit = 1e-6 if model.is_gaussian else 0.01
    assert found.settled and found.height + model.log_jacobian == pytest.approx(expected, abs=limit)
    slopes = oracles.finite_gradient(
        lambda at: evidence.likelihoods(at[None])[0].height, theta, 1e-4
    )
    np.testing.assert_allclose(found.gradient, slopes, atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize(("lag", "nugget", "bounds", "selection"), OPTIONS)
def test_the_hyperparameters_gradient_is_exact_under_any_priors(lag, nugget, bounds, selection):
    stated = Priors(
        beta=(1, 2), log_sigma2=(0.5, 0.3), logit_lambda=(1, 1), log_nugget=(0, 0.2), psi=(0.3, 1)
    )
    _, model, evidence, _ = build(lag, nugget, bounds, selection, stated if bounds else Priors())
    point = np.array([0.7, -0.2, 0.4, 1.1])[: len(model.layout.hyperparameters)]

    def evaluate(at):
        return cases.node_at(evidence, at)

    slopes = oracles.finite_gradient(lambda at: evaluate(at).height, point, 1e-4)
    np.testing.assert_allclose(evaluate(point).gradient, slopes, atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize("log_kappa", [-41.0, -7.0, 12.0, 21.0])
@pytest.mark.parametrize("selection", [None, "free"])
def test_the_gradient_holds_where_one_variance_dwarfs_the_other(log_kappa, selection):
    case, model, evidence, theta = build(False, True, True, selection)
    theta[4:6] = -max(log_kappa, 0), log_kappa

    def dense(point):
        return dense_likelihood(case, model.parameters.natural(point))

    (found,) = evidence.likelihoods(theta[None])
    assert found.height + model.log_jacobian == pytest.approx(dense(theta), abs=0.01)
    np.testing.assert_allclose(found.gradient, oracles.finite_gradient(dense, theta), atol=0.03)
