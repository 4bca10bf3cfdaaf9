import warnings
from functools import cache

import cases
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pysal_semvb import ML_Error_MAR, SemvbWarning, VB_Error_MAR, VB_Error_MNAR

CASE = cases.make_case(cases.nearest(120), psi_y=0.3)
scales = st.integers(-6, 9).map(lambda power: 10.0**power)
offsets = st.floats(-1e3, 1e3)


@given(order=st.permutations(range(120)), mnar=st.booleans())
@pytest.mark.slow
def test_permuting_units_permutes_the_results(order, mnar):
    def fit(rows):
        case = cases.Case(
            CASE.y[rows], CASE.x[rows], CASE.w[np.ix_(rows, rows)], 0.3 if mnar else None
        )
        return case.fit(**({"psi_y": 0.3} if mnar else {}))

    plain, permuted = fit(np.arange(120)), fit(order)
    np.testing.assert_allclose((permuted.betas - plain.betas)[:, 0] / plain.std_err, 0, atol=0.06)
    np.testing.assert_allclose(
        permuted.imputed[["mean", "sd"]], plain.imputed.loc[order, ["mean", "sd"]], atol=0.08
    )


@cache
def plain_fit(fit):
    return fit(CASE.y, CASE.x[:, 1:])


def assert_affine(fit, y_scale, y_offset, x_scale, x_offset, tolerance):
    """Refit in other units, undo the change on the draws or estimates, and compare."""
    plain = plain_fit(fit)
    moved = fit(y_scale * (CASE.y + y_offset), x_scale * (CASE.x[:, 1:] + x_offset))
    slopes = moved.betas[1:3, 0] * x_scale / y_scale
    constant = moved.betas[0, 0] / y_scale - y_offset + slopes.sum() * x_offset
    np.testing.assert_allclose(
        (np.r_[constant, slopes, moved.lam] - plain.betas[:, 0]) / plain.std_err, 0, atol=tolerance
    )
    np.testing.assert_allclose(
        moved.std_err[1:3] * x_scale / abs(y_scale), plain.std_err[1:3], rtol=tolerance
    )
    np.testing.assert_allclose(moved.sig2 / y_scale**2, plain.sig2, rtol=tolerance)
    np.testing.assert_allclose(
        moved.imputed["mean"] / y_scale - y_offset, plain.imputed["mean"], atol=tolerance
    )
    np.testing.assert_allclose(
        moved.imputed["sd"] / abs(y_scale), plain.imputed["sd"], rtol=tolerance
    )
    if hasattr(plain, "psi"):
        np.testing.assert_allclose(
            moved.psi[1:, 0] * [x_scale, y_scale], plain.psi[1:, 0], atol=tolerance
        )


def fitter(estimator, **options):
    def fit(y, x):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SemvbWarning)
            return estimator(y, x, CASE.w, seed=0, **options)

    return fit


@given(
    scales,
    offsets,
    scales,
    offsets,
    st.sampled_from(
        [fitter(VB_Error_MAR), fitter(ML_Error_MAR), fitter(VB_Error_MNAR, x_miss=[0])]
    ),
)
def test_units_do_not_matter(y_scale, y_offset, x_scale, x_offset, fit):
    assert_affine(fit, y_scale, y_offset, x_scale, x_offset, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "method"),
    [(VB_Error_MAR, name) for name in ("exact", "hvb-nob", "hvb-g", "jvb", "hmc")]
    + [(VB_Error_MNAR, name) for name in ("hvb-nob", "hvb-allb", "hvb-3b", "jvb", "hmc")],
)
def test_units_do_not_matter_to_any_method(estimator, method):
    options = {} if method == "exact" else {"max_iter": 150 if method == "hmc" else 300}
    if estimator is VB_Error_MNAR:
        options |= {"x_miss": [0], **({"n_sweeps": 5} if method.startswith("hvb") else {})}
    # NUTS amplifies rounding, so its two runs agree only within Monte Carlo error.
    assert_affine(
        fitter(estimator, method=method, **options),
        1e6,
        1e3,
        1e-6,
        2e3,
        0.4 if method == "hmc" else 0.01,
    )


@pytest.mark.slow
@settings(max_examples=60)
@given(
    n=st.integers(3, 25),
    density=st.floats(0.02, 1),
    hidden=st.floats(0, 0.8),
    standardise=st.booleans(),
    seed=st.integers(0, 10**6),
    estimator=st.sampled_from([VB_Error_MAR, ML_Error_MAR, VB_Error_MNAR]),
)
def test_any_mask_on_any_graph_gives_finite_results_or_a_refusal(
    n, density, hidden, standardise, seed, estimator
):
    rng = np.random.default_rng(seed)
    w = (rng.random((n, n)) < density) * (1 - np.eye(n))
    w = w / np.maximum(w.sum(axis=1, keepdims=True), 1) if standardise else w
    y = np.where(rng.random(n) < hidden, np.nan, rng.normal(size=n))
    options = {"max_iter": 15} if estimator is VB_Error_MNAR else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SemvbWarning)
        try:
            model = estimator(y, rng.normal(size=n), w, seed=0, **options)
        except ValueError as error:
            assert any(
                cause in str(error)
                for cause in ("Too few", "no observed", "no missing", "links no")
            )
            return
    assert np.isfinite(model.betas).all() and np.isfinite(model.vm).all() and model.sig2 > 0
    assert np.isfinite(model.imputed.to_numpy(float)).all() and np.isfinite(model.impute(2)).all(
        axis=None
    )
