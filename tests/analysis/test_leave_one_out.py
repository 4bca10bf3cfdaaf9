"""Leaving one out against real refits and dense algebra, and the log score of any folds."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from term_cases import make

from pysal_semvb import (
    ApproximationWarning,
    ML_Error_MAR,
    Panel,
    Priors,
    SemvbWarning,
    VB_Error_MAR,
    VB_Error_MNAR,
    VB_Lag_MAR,
    compare,
    cross_predict,
    cross_validate,
    datasets,
)

NORMAL = {"w": 49, "missing": 0.2, "beta": [1, 2], "lam": 0.6, "seed": 3}
RARE = NORMAL | {"family": "poisson", "beta": [-5, 0.3], "sigma2": 0.15, "missing": 0}
POISSON, SUPPRESSED = {"family": "poisson", "exposure": "exposure"}, {"bounds": (0, 4)}
STRATA = {"w": 16, "strata": 4}
# For each kind: the class, what is simulated, and the fit's options.
KINDS = {
    "plain": (VB_Error_MAR, NORMAL, {}),
    "maximum likelihood": (ML_Error_MAR, NORMAL | {"w": 81}, {}),
    "lag": (VB_Lag_MAR, NORMAL | {"rho": 0.5}, {}),
    "nugget": (VB_Error_MAR, NORMAL, {"nugget": True}),
    "estimates": (VB_Error_MAR, NORMAL, {"se": 0.7}),
    "a learned curve": (VB_Error_MAR, NORMAL, {"transform": "flexible"}),
    "top-coded": (
        VB_Error_MAR,
        NORMAL | {"bounds": (None, 3), "missing": 0},
        {"bounds": (3, None)},
    ),
    "selection": (
        VB_Error_MNAR,
        NORMAL | {"w": 81, "mechanism": "MNAR", "psi_y": 1, "missing": 0.4},
        {"x_miss": []},
    ),
    "panel": (VB_Error_MAR, NORMAL | {"w": 16, "periods": 4}, {"panel": Panel("unit", "period")}),
    "terms": (
        VB_Error_MAR,
        NORMAL | STRATA | {"groups": 4, "random": "group"},
        {"unit": "unit", "random": "group"},
    ),
    "counts": (VB_Error_MAR, RARE, POISSON),
    "a CAR, with a total": (
        VB_Error_MAR,
        RARE | {"bounds": (5, None)},
        POISSON | SUPPRESSED | {"totals": None, "structure": "car"},
    ),
    "binomial strata, with totals": (
        VB_Error_MAR,
        RARE | STRATA | {"family": "binomial", "bounds": (5, None)},
        POISSON | SUPPRESSED | {"family": "binomial", "unit": "unit", "totals": "unit"},
    ),
}


def fitted(kind):
    estimator, design, options = KINDS[kind]
    table, w = datasets.simulate(**design)
    if "totals" in options:
        by, true = options["totals"], table["y_true"]
        options = options | {"totals": (by, true.groupby(table[by]).sum()) if by else true.sum()}
    return estimator.from_formula("y ~ x1", table, w, **options), table


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_it_equals_real_refits(kind):
    # Such small maps leave some parameters vague, which is not in question here.
    with warnings.catch_warnings(action="ignore", category=SemvbWarning):
        model, table = fitted(kind)
        found, refits = (cross_predict(model, folds) for folds in ("loo", np.arange(len(table))))
    assert found.index.equals(refits.index) and (found["fold"] == "refit").mean() < 0.15
    for column in ("mean", "sd"):
        assert root_mean_square((found[column] - refits[column]) / refits["sd"]) < 0.05
    assert root_mean_square(found["log_score"] - refits["log_score"]) < 0.05
    assert root_mean_square(found["tail_prob"] - refits["tail_prob"]) < 0.02


STILL = {"logit_lambda": (np.log(1.6 / 0.4), 1e-3), "log_sigma2": (0, 1e-3)}


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("folds", ["loo", "labels"])
def test_with_known_parameters_the_scores_are_those_of_dense_algebra(folds, transform):
    table, w = datasets.simulate(**(NORMAL | {"w": 25}))
    y = np.exp(table["y"]) if transform else table["y"]
    priors = Priors(beta=([1, 2], 1e-5), **STILL)
    model = VB_Error_MAR(y, table["x1"], w, priors=priors, transform=transform)
    found = cross_predict(model, "loo" if folds == "loo" else np.arange(25))

    filter_, seen = np.eye(25) - 0.6 * w.full()[0], table["y"].notna().to_numpy()
    precision = np.linalg.inv(np.linalg.inv(filter_.T @ filter_)[np.ix_(seen, seen)])
    sd = precision.diagonal() ** -0.5
    scores = precision @ (table["y"] - 1 - 2 * table["x1"])[seen] * sd
    jacobian = -table["y"][seen] if transform else 0
    np.testing.assert_allclose(
        found["log_score"], stats.norm.logpdf(scores) - np.log(sd) + jacobian, atol=0.005
    )
    np.testing.assert_allclose(found["tail_prob"], 2 * stats.norm.sf(np.abs(scores)), atol=0.002)
    upper = np.log(found["upper"]) if transform else found["upper"]
    np.testing.assert_allclose(upper, table["y"][seen] + (1.96 - scores) * sd, atol=0.02)


def test_a_counts_scores_allow_for_the_band_that_is_never_published():
    table, w = datasets.simulate(**RARE)
    y = table["y"].mask(table["y"].between(1, 4))
    priors = Priors(beta=([-5, 0.3], 1e-5), logit_lambda=(0, 1e-3), log_sigma2=(np.log(0.15), 1e-3))
    model = VB_Error_MAR(
        y,
        table["x1"],
        w,
        family="poisson",
        exposure=table["exposure"],
        bounds=(1, 4),
        priors=priors,
    )
    with pytest.warns(ApproximationWarning, match="observed range only"):
        found = cross_predict(model, "loo")
    rows, errors = (
        table.loc[found.index],
        stats.norm.ppf((np.arange(2000) + 0.5) / 2000, scale=0.15**0.5),
    )
    means = (rows["exposure"] * np.exp(-5 + 0.3 * rows["x1"])).to_numpy()[:, None] * np.exp(errors)
    counts = np.r_[0, 5:250]
    chances = stats.poisson.pmf(counts[:, None, None], means).mean(axis=2)
    chances /= chances.sum(axis=0)
    own, below = (
        (chances * each(counts[:, None], rows["y"].to_numpy())).sum(axis=0)
        for each in (np.equal, np.less)
    )
    np.testing.assert_allclose(found["log_score"], np.log(own), atol=0.01)
    np.testing.assert_allclose(
        found["tail_prob"], 1 - 2 * np.abs(below + own / 2 - 0.5), atol=0.005
    )
    np.testing.assert_allclose(found["mean"], counts @ chances, rtol=0.01)


def test_least_squares_is_left_out_as_its_refits_are():
    table, w = datasets.simulate(16, periods=4, missing=0.1, beta=[1, 2], lam=0.3, seed=0)
    model = VB_Error_MAR.from_formula(
        "y ~ x1", table, w, panel=Panel("unit", "period", serial=False, period_effects=True)
    )
    found, rows = cross_validate(model, "loo"), table.dropna(subset="y")
    x = np.c_[
        rows["x1"], pd.get_dummies(rows["unit"]), pd.get_dummies(rows["period"], drop_first=True)
    ].astype(float)
    y, errors = rows["y"].to_numpy(), []
    for row in range(len(y)):
        errors.append(y[row] - x[row] @ np.linalg.lstsq(np.delete(x, row, 0), np.delete(y, row))[0])
    assert found.loc["non-spatial", "rmse"] == pytest.approx(root_mean_square(errors))
    assert found.columns.name == "one row left out" and (found["n"] == len(y)).all()


def test_a_wild_value_has_the_least_tail_and_is_refitted():
    table, w = datasets.simulate(**(NORMAL | {"w": 100, "missing": 0}))
    table.loc[17, "y"] += 12
    found = cross_predict(VB_Error_MAR.from_formula("y ~ x1", table, w), "loo")
    assert found["tail_prob"].idxmin() == 17 and found.loc[17, "tail_prob"] < 1e-8
    assert found.loc[17, "fold"] == "refit" and (found["fold"] == "loo").sum() > 90


def test_a_row_that_alone_fixes_a_coefficient_is_not_scored():
    table, w = datasets.simulate(**(NORMAL | {"missing": 0}))
    model = VB_Error_MAR.from_formula("y ~ x1 + lone", table.assign(lone=table.index == 5), w)
    assert list(cross_predict(model, "loo").index) == [row for row in range(49) if row != 5]


def test_compare_prefers_the_true_terms_by_both_scores():
    table, w, options, _ = make("nested groups")
    models = {
        "plain": VB_Error_MAR.from_formula("y ~ x1", table, w, unit="unit"),
        "true": VB_Error_MAR.from_formula("y ~ x1", table[::-1], w, **options),
    }
    scores = compare(models, "loo")
    for name in ("crps", "log_score"):
        assert scores.loc["plain", f"{name}_diff"] > 3 * scores.loc["plain", f"{name}_diff_se"] > 0
    assert scores.loc["true", "log_score"] == pytest.approx(
        cross_predict(models["true"], "loo")["log_score"].mean()
    )


def test_single_rows_flatter_where_the_gaps_are_a_hole():
    table, w = datasets.simulate(**(NORMAL | {"w": 144, "missing": 0}))
    model = VB_Error_MAR.from_formula(
        "y ~ x1", table.assign(y=table["y"].mask(table.index < 60)), w
    )
    with pytest.warns(ApproximationWarning, match="those of single rows"):
        cross_validate(model, "loo")
