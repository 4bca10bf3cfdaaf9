"""Does the default agree with a far tighter run of itself, on small maps with every option?"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import header, layout, row
from joblib import Parallel, delayed
from scipy.special import expit, ndtr

import pysal_semvb

TIGHT = {"tol": 0.001, "max_iter": 1000}
# Agreement: of every median in sd, and of every width as a share.
SHIFT, WIDTH = 0.1, 0.1
DRAWS = 100_000


def draw(seed):
    """Return a random design's description, its class, and the arguments of its fit."""
    rng = np.random.default_rng([seed, 19])
    w, _ = layout(
        rng.choice(["rook", "knn"]), int(np.exp(rng.uniform(np.log(36), np.log(601)))), rng
    )
    n, lag, lam = w.shape[0], rng.random() < 0.4, rng.choice([0, 0.3, 0.6, 0.8, 0.95])
    # Plain MAR has a closed form, so each design has at least one of the three.
    noisy, bounded, selected = np.unravel_index(rng.integers(1, 8), (2, 2, 2))
    x, a = rng.normal(size=(n, 2)), np.eye(n) - lam * w.toarray()
    trend, errors = 1 + x @ [1, 0.5], rng.normal(size=n)
    y = np.linalg.solve(a, trend + errors) if lag else trend + np.linalg.solve(a, errors)
    options, nugget = {}, rng.choice([0, 0.5, 2]) * noisy
    if noisy:
        relative = np.exp(rng.choice([0, 1]) * rng.normal(size=n))
        options["nugget"], y = relative, y + rng.normal(0, np.sqrt(nugget * relative))
    odds = rng.uniform(-2.2, -0.7) + np.zeros(n)
    if selected:
        psi_y = rng.choice([0, 0.5, -1.5]) / y.std()
        odds += 0.5 * x[:, 0] + psi_y * (y - y.mean())
        options["x_miss"] = x[:, : rng.integers(1, 3)]
        options |= {"psi_y": psi_y} if rng.random() < 0.2 else {}
    gaps = rng.permutation(n) < 3
    gaps |= rng.random(n) < expit(odds)
    if bounded:
        limit, width = np.quantile(y, rng.uniform(0.65, 0.9)), rng.choice([np.inf, y.std()])
        over = (y > limit) & ~gaps
        lower = limit + (0 if np.isinf(width) else width * ((y - limit) // width))
        options["bounds"] = np.where(over, lower, -np.inf), np.where(over, lower + width, np.inf)
        gaps |= over
    if rng.random() < 0.2:
        options["priors"] = pysal_semvb.Priors(
            beta=(0, 3), log_sigma2=(0, 1), log_nugget=(-1, 1.5) if noisy else None
        )
    if not lag and rng.random() < 0.2:
        x, options["missing_x"] = np.where(rng.random((n, 2)) < 0.03, np.nan, x), "omit"
    name = f"VB_{'Lag' if lag else 'Error'}_{'MNAR' if selected else 'MAR'}"
    kind = " and ".join(
        np.array(["nugget", "bounds", "selection"])[[noisy, bounded, selected] == np.ones(3)]
    )
    design = {"seed": seed, "kind": kind, "class": name, "n": n, "lambda": lam, "nugget": nugget}
    return design, getattr(pysal_semvb, name), (np.where(gaps, np.nan, y), x, w), options


def replicate(seed):
    design, estimator, data, options = draw(seed)
    with warnings.catch_warnings(action="ignore", category=pysal_semvb.SemvbWarning):
        start = time.perf_counter()
        model = estimator(*data, **options)
        seconds = time.perf_counter() - start
        tight = estimator(*data, **options, **TIGHT)
    own, true = (
        np.quantile(each.sample(DRAWS, seed=0), ndtr([-1, 0, 1]), axis=0) for each in (model, tight)
    )
    free = true[2] > true[0]
    widths = (true[2] - true[0])[free]
    gaps = tight.imputed["sd"] > 0
    found, wanted = model.imputed[gaps], tight.imputed[gaps]
    shifts = np.r_[
        2 * (own[1] - true[1])[free] / widths, (found["mean"] - wanted["mean"]) / wanted["sd"]
    ]
    ratios = np.r_[(own[2] - own[0])[free] / widths, found["sd"] / wanted["sd"]]
    return design | {
        "shift": np.abs(shifts).max(),
        "width": np.abs(ratios - 1).max(),
        "converged": model.converged,
        "tight converged": tight.converged,
        "nodes": model.diagnostics["nodes"],
        "tight nodes": tight.diagnostics["nodes"],
        "seconds": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.maps)
    fits = pd.DataFrame(Parallel(options.jobs)(delayed(replicate)(seed) for seed in seeds))
    fits["agrees"] = (fits["shift"] < SHIFT) & (fits["width"] < WIDTH)
    columns = ("Maps", "Agree", "Not converged", "Worst shift, sd", "Worst width", "Median nodes")
    header("The default beside a tighter run", "Options", *columns, "Slowest, s")
    for kind, own in [*fits.groupby("kind"), ("all", fits)]:
        row(
            kind,
            len(own),
            own["agrees"].sum(),
            (~own["converged"]).sum(),
            f"{own['shift'].max():.2f}",
            f"{own['width'].max():.0%}",
            f"{own['nodes'].median():.0f}",
            f"{own['seconds'].max():.1f}",
        )
    doubtful = fits[~(fits["agrees"] & fits["converged"] & fits["tight converged"])]
    print(f"\nMaps that disagree, or on which a run did not converge:\n{doubtful.to_string()}")


if __name__ == "__main__":
    main()
