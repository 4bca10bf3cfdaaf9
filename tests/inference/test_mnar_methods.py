import cases
import numpy as np
import oracles
import pytest

from pysal_semvb import (
    ApproximationWarning,
    ConvergenceWarning,
)

# Shift in sd and error in width; the dense chain's own error is about 0.04.
LIMITS = {"hvb": (0.2, 0.12), "hmc": (0.25, 0.15), "hvb-allb": (0.25, 0.2)}


@pytest.fixture(scope="module")
def case():
    return cases.make_case(cases.rook(18), psi_y=0.5)


@pytest.fixture(scope="module")
def reference(case):
    return oracles.gibbs_mnar(case.y, case.x, case.w, case.x_miss, 15_000)


@pytest.mark.slow
@pytest.mark.parametrize("method", LIMITS)
def test_each_method_reaches_the_dense_chains_posterior(case, reference, method):
    draws, filled = reference
    model = case.fit(method=method, priors=cases.FLAT, **({"tol": 0.04} if method == "hmc" else {}))
    assert model.converged
    assert np.less(cases.distances(model.sample(100_000, seed=0), draws), LIMITS[method]).all()
    imputed, sd = model.imputed[model.missing], filled.std(axis=0)
    assert np.sqrt(np.mean(((imputed["mean"] - filled.mean(axis=0)) / sd) ** 2)) < 0.06
    assert np.sqrt(np.mean((imputed["sd"] / sd - 1) ** 2)) < 0.04
    totals, expected = model.impute(500, seed=0)[model.missing].sum(), filled.sum(axis=1)
    assert abs(totals.mean() - expected.mean()) < 0.3 * expected.std()
    assert totals.std() == pytest.approx(expected.std(), rel=0.2)
    assert method == "hvb" or 0.5 < model.acceptance < 1


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), [("hvb-nob", {}), ("hvb-3b", {"block_size": 25})])
def test_coarser_schemes_work_under_weak_selection(method, options):
    case = cases.make_case(cases.rook(18), psi_y=0.05)
    model, default = case.fit(method=method, psi_y=0.05, **options), case.fit(psi_y=0.05)
    assert model.converged and (model.diagnostics["blocks"] > 3) == bool(options)
    draws = [fit.sample(50_000, 0).iloc[:, :-1] for fit in (model, default)]
    assert np.less(cases.distances(*draws), 0.2).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [("hvb-nob", {}), ("hvb-3b", {"block_size": 4, "n_sweeps": 1, "n_blocks": 1})],
)
def test_a_chain_that_sticks_or_lags_is_never_called_converged(case, method, options):
    with pytest.warns(ConvergenceWarning, match="sticks"):
        model = case.fit(method=method, psi_y=1.5, tol=10, **options)
    assert not model.converged and "sticks" in model.summary
    if options:
        assert (model.diagnostics["largest_block"], model.diagnostics["sweeps"]) == (4, 1)


def test_joint_vb_warns_of_its_bias(case):
    with pytest.warns(ApproximationWarning, match='method="hvb"'):
        model = case.fit(method="jvb")
    default = case.fit()
    assert model.lam < default.lam - default.std_err[-1] and "elbo" in model.trace


def test_psi_y_fixed_at_zero_is_the_mar_model(case):
    fixed, mar = case.fit(psi_y=0), cases.Case(case.y, case.x, case.w, None).fit()
    assert fixed.posterior.iloc[-1].tolist() == [0] * 5 and "(fixed)" in fixed.summary
    assert np.less(
        cases.distances(fixed.sample(50_000, 0).iloc[:, :5], mar.sample(50_000, 0)), 0.05
    ).all()
    np.testing.assert_allclose(fixed.imputed["mean"], mar.imputed["mean"], atol=0.03)
