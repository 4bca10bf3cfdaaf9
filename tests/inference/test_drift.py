"""Chains that have not settled are reported, and chains that have are not."""

import warnings

import numpy as np
import pytest
from cases import make_case, rook

from pysal_semvb import ConvergenceWarning, VB_Error_MNAR
from pysal_semvb.inference import _sweep_moments
from pysal_semvb.inference._drift import HOPELESS, MATTERS, Drift


def autoregressions(memory, start_sd, seed, scales=1.0):
    """Watch 32 chains of 50 units for 40 sweeps. Their stationary sd is `scales`."""
    rng, drift = np.random.default_rng(seed), Drift(32)
    state = rng.normal(0, start_sd, (32, 50))
    for _ in range(40):
        state = memory * state + rng.normal(0, np.sqrt(1 - memory**2), state.shape)
        for chains in (slice(0, 16), slice(16, 32)):
            drift.add(chains, (scales * state)[chains] ** 2)
    return drift


@pytest.mark.parametrize("memory", [0.0, 0.9, 0.99])
def test_settled_chains_pass_however_slow_or_unlike_each_other(memory):
    scales = np.geomspace(0.01, 100, 32)[:, None]
    assert not any(autoregressions(memory, 1, seed, scales).exceeds(MATTERS) for seed in range(50))


@pytest.mark.parametrize("start_sd", [0.0, 5.0])
def test_chains_that_spread_or_gather_are_caught(start_sd):
    assert autoregressions(0.98, start_sd, seed=0).exceeds(HOPELESS)
    assert not autoregressions(0.1, start_sd, seed=0).exceeds(MATTERS)


def fit_around_a_hole(lam, psi_y):
    row, column = np.divmod(np.arange(900), 30)
    case = make_case(rook(30), lam=lam, gaps=np.flatnonzero(np.hypot(row, column) < 18))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = VB_Error_MNAR(case.y, case.x[:, 1:], case.w, psi_y=psi_y, seed=0)
    return model, [str(each.message) for each in caught if each.category is ConvergenceWarning]


def test_a_hole_whose_values_keep_spreading_fails_the_fit():
    model, (message,) = fit_around_a_hole(0.99, psi_y=0.5)
    assert not model.converged and "still drifting" in message and "VB_Error_MAR" in message
    assert "still drifting" in " ".join(model.summary.split())
    gaps = model.imputed[model.missing]
    assert ((gaps["lower"] < gaps["mean"]) & (gaps["mean"] < gaps["upper"])).all()


@pytest.mark.slow
def test_the_draws_that_such_a_fit_is_spared_would_not_have_settled_it(monkeypatch):
    short, _ = fit_around_a_hole(0.99, psi_y=0.5)
    monkeypatch.setattr(_sweep_moments, "HOPELESS", np.inf)
    longer, _ = fit_around_a_hole(0.99, psi_y=0.5)
    assert not longer.converged
    assert longer.imputed["sd"].mean() > 1.1 * short.imputed["sd"].mean()


def test_the_same_hole_is_no_trouble_under_mild_selection_and_correlation():
    model, messages = fit_around_a_hole(0.5, psi_y=0.05)
    assert model.converged and not messages


def test_a_prediction_from_drifting_draws_says_so(monkeypatch):
    case = make_case(rook(10), psi_y=0.3)
    old, new = slice(90), slice(90, None)
    w = rook(9, 10)
    model = VB_Error_MNAR(case.y[old], case.x[old, 1:], w, psi_y=0.3, seed=0)
    monkeypatch.setattr(Drift, "exceeds", lambda *_: True)
    with pytest.warns(ConvergenceWarning, match="still drifting"):
        model.predict(case.x[new, 1:], case.w, align="position")
