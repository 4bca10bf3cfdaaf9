"""Do impute_frame and pool cover the truth, when y and two covariates all have gaps?

Beside them: filling in means, dropping the rows, and chained equations that ignore space.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import header, layout, row
from joblib import Parallel, delayed
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import expit

from pysal_semvb import ML_Error_MAR, ML_Lag_MAR, impute_frame, pool

TRUTH = pd.Series({"CONSTANT": 1.0, "x1": 1.0, "x2": 0.5, "spatial": 0.7})
ESTIMATORS = {"Error": ML_Error_MAR, "Lag": ML_Lag_MAR}
SIZE, PLAIN_SWEEPS = 10, 10


def draw(process, n, seed, kind="rook"):
    """Return a table with a fifth of each column missing, its weights, and the whole table."""
    rng = np.random.default_rng(seed)
    w, _ = layout(kind, n, rng)

    def spread(lam, values):
        return spsolve(sparse.eye_array(n, format="csc") - lam * w.tocsc(), values)

    x1 = spread(0.5, rng.standard_normal(n))
    x2 = 0.4 * x1 + spread(0.3, rng.standard_normal(n))
    trend, errors = TRUTH.iloc[:3].to_numpy() @ [np.ones(n), x1, x2], rng.standard_normal(n)
    lam = TRUTH["spatial"]
    y = spread(lam, trend + errors) if process == "Lag" else trend + spread(lam, errors)
    whole = pd.DataFrame({"y": y, "x1": x1, "x2": x2})
    data = whole.mask(rng.random((n, 3)) < 0.2)
    # x1 goes missing more often where y is seen to be high.
    score = ((data["y"] - data["y"].mean()) / data["y"].std()).fillna(0)
    return data.assign(x1=np.where(rng.random(n) < expit(-1.6 + score), np.nan, x1)), w, whole


def without_space(data, rng):
    """Return one imputation by chained Bayesian regressions."""
    gaps, values = data.isna().to_numpy(), data.fillna(data.mean()).to_numpy(copy=True)
    for column in np.tile(range(3), PLAIN_SWEEPS):
        x, gap = np.c_[np.ones(len(data)), np.delete(values, column, axis=1)], gaps[:, column]
        beta, (squares,), *_ = np.linalg.lstsq(x[~gap], values[~gap, column])
        sigma2 = squares / rng.chisquare((~gap).sum() - 3)
        beta = rng.multivariate_normal(beta, sigma2 * np.linalg.inv(x[~gap].T @ x[~gap]))
        values[gap, column] = rng.normal(x[gap] @ beta, np.sqrt(sigma2))
    return pd.DataFrame(values, columns=data.columns)


def replicate(process, kind, n, seed):
    (data, w, whole), rng = draw(process, n, seed, kind), np.random.default_rng([seed, 1])
    options = {"spat_impacts": None} if process == "Lag" else {}

    def fit(table, weights=w):
        table = table.to_numpy()
        return ESTIMATORS[process](table[:, 0], table[:, 1:], weights, **options)

    def alone(model):
        return model.betas[:, 0] + np.outer([0, -1.96, 1.96], model.std_err)

    def pooled(tables):
        return pool([fit(each) for each in tables])[["estimate", "lower", "upper"]].to_numpy().T

    with warnings.catch_warnings(record=True, action="always") as caught:
        copies = impute_frame(data, w, SIZE, seed=seed)
    kept = np.flatnonzero(data.notna().all(axis=1))
    cut = w[kept][:, kept]
    cut = sparse.diags_array(1 / np.maximum(cut.sum(axis=1), 1e-9)) @ cut
    with warnings.catch_warnings(action="ignore"):
        results = {
            "No gaps": alone(fit(whole)),
            "impute_frame": pooled(copies),
            "Chained, not spatial": pooled(without_space(data, rng) for _ in range(SIZE)),
            "Means filled in": alone(fit(data.fillna(data.mean()))),
            "Rows dropped": alone(fit(data.iloc[kept], cut)),
        }
    truth = TRUTH.to_numpy()
    scores = {
        name: [estimate - truth, (lower <= truth) & (truth <= upper)]
        for name, (estimate, lower, upper) in results.items()
    }
    return scores, bool(caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--kind", choices=["rook", "knn"], default="rook")
    parser.add_argument("--n", type=int, default=400)
    options = parser.parse_args()
    for process in ESTIMATORS:
        jobs = (
            delayed(replicate)(process, options.kind, options.n, seed)
            for seed in range(options.replicates)
        )
        scores, warned = zip(*Parallel(options.jobs)(jobs), strict=True)
        title = f"{process} model: coverage (bias). impute_frame warned {sum(warned)} times"
        header(title, "Method", *TRUTH.index)
        for name in scores[0]:
            bias, covered = np.mean([each[name] for each in scores], axis=0)
            row(name, *(f"{c:.1%} ({b:+.3f})" for c, b in zip(covered, bias, strict=True)))


if __name__ == "__main__":
    main()
