"""Do the residual checks keep their size and find their faults? Do folds="gaps" tell the truth?"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import censored, fit, header, layout, row, simulated, with_noise
from joblib import Parallel, delayed
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from pysal_semvb import cross_validate

BETA = [1, 1, 0.5]


def process(kind, n, missing, seed, errors=None, lam=0.7):
    """Return MAR data whose errors come from `errors(rng, w)`."""
    data, w = simulated(kind, n, "MAR", missing, seed, beta=BETA, lam=lam)
    if errors is not None:
        shocks = errors(np.random.default_rng([seed, 3]), w)
        field = spsolve(sparse.csc_array(sparse.eye_array(len(data)) - lam * w), shocks)
        data["y"] += 1 + data["x1"] + data["x2"] / 2 + field - data["y_true"]
    return data, w


def heavy_tails(rng, w):
    return rng.standard_t(4, w.shape[0])


def wider_pattern(rng, w):
    """Errors that follow their second neighbours, which W does not link."""
    filter_ = sparse.csc_array(sparse.eye_array(w.shape[0]) - 0.6 * w @ w)
    return spsolve(filter_, rng.normal(size=w.shape[0]))


def lagged(n, seed):
    return simulated("rook", n, "MAR", 0.3, seed, beta=BETA, rho=0.7)


def unequal(seed):
    """Data with further noise, whose variance doubles with each sd of x1."""
    data, w = process("rook", 900, 0.3, seed)
    noise = np.random.default_rng([seed, 4]).normal(0, np.sqrt(0.5 * 2 ** data["x1"]))
    return data.assign(y=data["y"] + noise), w


def noisy(seed):
    data, w = process("rook", 900, 0.3, seed, lam=0.9)
    return with_noise(data, 2.0, 0, seed), w


# How to make the data, and the mechanism and options of the fit.
CASES = {
    "Correct, 100 units": (lambda seed: process("rook", 100, 0.3, seed), "MAR", {}),
    "Correct, 900 units": (lambda seed: process("knn", 900, 0.3, seed), "MAR", {}),
    "Correct, 75% missing": (lambda seed: process("rook", 900, 0.75, seed), "MAR", {}),
    "Correct, 10,000 units": (lambda seed: process("rook", 10_000, 0.3, seed), "MAR", {}),
    "Correct, with a nugget": (noisy, "MAR", {"nugget": True}),
    "Correct, top-coded": (
        lambda seed: censored("rook", 900, 0.3, seed=seed, beta=BETA),
        "MAR",
        {},
    ),
    "Correct, MNAR": (
        lambda seed: simulated("rook", 900, "MNAR", 0.3, seed, beta=BETA, psi_y=1.0),
        "MNAR",
        {"psi_y": 1.0},
    ),
    "Correct, lag, 100 units": (lambda seed: lagged(100, seed), "MAR", {}),
    "Correct, lag, 900 units": (lambda seed: lagged(900, seed), "MAR", {}),
    "Error data, lag model": (lambda seed: process("rook", 900, 0.3, seed), "MAR", {"lag": True}),
    "Errors from t(4)": (lambda seed: process("rook", 900, 0.3, seed, heavy_tails), "MAR", {}),
    "A wider pattern": (lambda seed: process("rook", 900, 0.3, seed, wider_pattern), "MAR", {}),
    "A nugget left out": (noisy, "MAR", {"nugget": False}),
    "Noise that grows with x1": (unequal, "MAR", {}),
}
# The radius of the holes on a unit square, the share that they cover, and the share of lone gaps.
HOLES = {"small": (0.04, 0.25, 0), "large": (0.12, 0.25, 0), "mixed": (0.1, 0.15, 0.1)}


def rejections(name, seed):
    make, mechanism, options = CASES[name]
    with warnings.catch_warnings(action="ignore"):
        return fit(*make(seed), mechanism, seed=seed, **options).residual_checks["prob"] < 0.05


def errors_in_holes(kind, holes, seed):
    """Return the true mean squared error in the gaps, and what the two kinds of fold report."""
    (radius, share, lone), rng = HOLES[holes], np.random.default_rng([seed, 4])
    data, w = simulated(kind, 4900, "MAR", 0, seed, beta=BETA, lam=0.98)
    points = layout(kind, 4900, np.random.default_rng(seed))[1]
    centres = rng.random((round(-np.log1p(-share) / (np.pi * radius**2)), 2))
    gaps = (KDTree(centres).query(points)[0] < radius) | (rng.random(len(points)) < lone)
    with warnings.catch_warnings(action="ignore"):
        model = fit(data.assign(y=data["y_true"].mask(gaps)), w, "MAR", seed=seed)
        reported = [cross_validate(model, folds)["rmse"].iloc[0] ** 2 for folds in (5, "gaps")]
    return ((model.imputed["mean"] - data["y_true"])[gaps] ** 2).mean(), *reported


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--maps", type=int, default=8)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=[*CASES, "holes"], action="append")
    options = parser.parse_args()
    chosen = options.only or [*CASES, "holes"]
    run = Parallel(options.jobs)
    checks = ["Normality", "Spatial correlation", "Nugget", "Spatial error", "Unequal variances"]
    header(f"Rejections at 5%, in {options.replicates} fits", "Data", *checks)
    for name in filter(chosen.__contains__, CASES):
        rates = pd.DataFrame(run(delayed(rejections)(name, i) for i in range(options.replicates)))
        row(name, *(f"{rates[check].mean():.1%}" if check in rates else "" for check in checks))
    if "holes" not in chosen:
        return
    columns = ("True RMSE", "Random folds", 'folds="gaps"', "Its ratio to the truth, by map")
    header(f"Errors in holes, over {options.maps} maps", "W", "Holes", *columns)
    for kind in ("rook", "knn"):
        for holes in HOLES:
            found = np.array(
                run(delayed(errors_in_holes)(kind, holes, i) for i in range(options.maps))
            )
            ratios = np.sqrt(found[:, 2] / found[:, 0])
            cells = (f"{value:.2f}" for value in np.sqrt(found.mean(axis=0)))
            row(kind, holes, *cells, f"{ratios.min():.2f} to {ratios.max():.2f}")


if __name__ == "__main__":
    main()
