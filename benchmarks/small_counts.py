"""Fit small random models of counts, and set each one's `imputed` beside its own draws."""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import header, layout, row
from joblib import Parallel, delayed
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import expit

from pysal_semvb import SemvbWarning, VB_Error_MAR, VB_Lag_MAR

LEVELS, LIMIT = np.array([0.025, 0.975]), 0.1
# A share of the draws may miss its level by this many of its own standard errors.
SLACK = 3.5


def draw(seed):
    """Return a description, a class and its arguments."""
    rng = np.random.default_rng(seed)
    w = layout(rng.choice(["rook", "knn"]), rng.choice([25, 36, 49, 64]), rng)[0]
    n, typical = w.shape[0], np.exp(rng.uniform(np.log(0.03), np.log(1e5)))
    x, sizes = rng.normal(size=n), np.exp(rng.choice([0.3, 1, 2]) * rng.normal(size=n))
    filter_ = sparse.csc_array(sparse.eye_array(n) - rng.uniform(0, 0.8) * w)
    link = -3 + 0.3 * x + spsolve(filter_, rng.uniform(0.1, 0.7) * rng.normal(size=n))
    exposure = np.ceil(20 * typical * sizes / sizes.mean())
    family = rng.choice(["poisson", "binomial"], p=[0.7, 0.3])
    true = rng.poisson(exposure * np.exp(link))
    if family == "binomial":
        true = rng.binomial(exposure.astype(int), expit(link))
    options = {"family": str(family), "exposure": exposure, "nugget": rng.random() < 0.15}
    bounds = rng.choice(["none", "suppressed", "top-coded"], p=[0.5, 0.35, 0.15])
    hidden = rng.permutation(n) < rng.uniform(0.1, 0.4) * n
    if bounds == "suppressed":
        options["bounds"] = rng.integers(2), max(np.ceil(np.quantile(true, 0.35)), 2)
        hidden = (options["bounds"][0] <= true) & (true <= options["bounds"][1])
    elif bounds == "top-coded":
        options["bounds"] = max(np.ceil(np.quantile(true, 0.8)), 1), None
        hidden = true >= options["bounds"][0]
    totals = rng.choice(["none", "one", "by group"], p=[0.3, 0.3, 0.4])
    if totals != "none":
        group = rng.permutation(n) // (n if totals == "one" else rng.integers(4, 13))
        options["totals"] = group, pd.Series(true).groupby(group).sum()
    design = {"seed": seed, "typical": typical, "bounds": bounds, "totals": totals}
    estimator = VB_Lag_MAR if rng.random() < 0.15 else VB_Error_MAR
    return design, estimator, (np.where(hidden, np.nan, true), x, w), options


def distances(table, draws):
    """Return the largest errors of the means and of the ends, in sd of the draws.

    An end is right if it is any quantile that the draws cannot tell from its own.
    """
    sd = np.maximum(draws.std(axis=1), 1 / np.sqrt(draws.shape[1]))
    of_means = np.abs(table["mean"] - draws.mean(axis=1)) / np.fmax(sd, table["sd"])
    slack = SLACK * np.sqrt(LEVELS.prod() / draws.shape[1])
    least, most = (
        np.quantile(draws, LEVELS + side * slack, axis=1, method="inverted_cdf") for side in (-1, 1)
    )
    ends = table[["lower", "upper"]].to_numpy().T
    # One count is rounding.
    of_ends = np.maximum(np.maximum(least - ends, ends - most) - 1, 0) / sd
    return np.max(of_means.dropna().to_numpy(), initial=0), of_ends.max(initial=0)


def replicate(seed, size):
    design, estimator, data, options = draw(seed)
    with warnings.catch_warnings(action="ignore", category=SemvbWarning):
        try:
            model = estimator(*data, **options)
        except ValueError as error:
            if type(error) is not ValueError:
                raise
            return design | {"refused": str(error)[:60]}
    table, draws = model.imputed[model.missing], model.impute(size, seed=0)[model.missing]
    mean, ends = distances(table, draws.to_numpy())
    found = {"mean": mean, "ends": ends, "failed": not model.converged}
    return design | found | {"open": table["sd"].isna().any()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=20_000)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.models)
    found = Parallel(options.jobs)(delayed(replicate)(seed, options.draws) for seed in seeds)
    fits = pd.DataFrame(found).reindex(columns=[*dict.fromkeys([*pd.DataFrame(found), "refused"])])
    fits["agrees"] = fits[["mean", "ends"]].max(axis=1) <= LIMIT
    columns = ("Refused", "Not converged", "A moment is NaN", "Converged, and disagree")
    header("imputed beside the draws", "Totals", "Models", *columns, "Worst mean", "Worst end")
    for name, own in [*fits.groupby("totals"), ("all", fits)]:
        settled = own[own["failed"].eq(False)]
        counts = [own["refused"].notna(), own["failed"].eq(True), own["open"].eq(True)]
        worst = (f"{settled[column].max():.2f}" for column in ("mean", "ends"))
        row(name, len(own), *(each.sum() for each in (*counts, ~settled["agrees"])), *worst)
    doubtful = fits[~fits["agrees"] | fits["failed"].eq(True)]
    print(f"\nModels that were refused, disagree or did not converge:\n{doubtful.to_string()}")


if __name__ == "__main__":
    main()
