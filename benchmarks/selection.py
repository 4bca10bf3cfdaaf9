"""The plain MNAR call on small maps: its coverage, and how often each warning and note appears."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from common import covariates, header, layout, row, simulated
from joblib import Parallel, delayed
from scipy.special import expit
from scipy.stats import kstest

from pysal_semvb import Priors, VB_Error_MNAR

MESSAGES = {
    "Warning: either sign": ("warnings", "either sign"),
    "Warning: MAR excluded by shape alone": ("warnings", "shape alone"),
    "Warning: a threshold": ("warnings", "a threshold"),
    "Warning: holes": ("warnings", "form holes"),
    "Warning: the prior sets an end": ("warnings", "The prior sets"),
    "Note: either sign": ("summary", "the data allow MAR"),
    "Note: MAR excluded": ("summary", "Note: The data exclude MAR"),
}
# Each population's share of the replicates.
POPULATIONS = {"The model holds": 1, "Skewed errors, MAR": 0.25, "Top-coded": 0.125}
# Even about psi_y = 0, so that second peaks are as common as under the default prior.
PROPER = Priors(
    beta=([0, 1, 0.5], 0.3),
    logit_lambda=(1, 0.4),
    log_sigma2=(0, 0.3),
    psi=([-1.2, 0, 0, 0], [0.3, 0.5, 0.5, 1.5]),
)


def draw(population, seed):
    """Return a map of 150 to 600 units with 15 to 40% missing, and its weights."""
    rng = np.random.default_rng([seed, 1])
    kind, n, share = rng.choice(["rook", "knn"]), rng.integers(169, 601), rng.uniform(0.15, 0.4)
    design = {"beta": [1, 1, 0.5], "lam": rng.uniform(0.2, 0.7), "psi_y": rng.uniform(0, 1.5)}
    n = rng.integers(150, 601) if kind == "knn" else n
    if population == "Skewed errors, MAR":
        design |= {"psi_y": 0.0, "sigma2": 0.5}
    data, w = simulated(kind, n, "MNAR", share, seed, **design)
    if population == "Skewed errors, MAR":
        noise = (rng.exponential(size=len(data)) - 1) * np.sqrt(0.5)
        data[["y", "y_true"]] += noise[:, None]
    if population == "Top-coded":
        data["y"] = data["y_true"].mask(data["y_true"] > data["y_true"].quantile(1 - share))
    return data, w


def replicate(population, seed):
    data, w = draw(population, seed)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = VB_Error_MNAR(data["y"], covariates(data), w, seed=seed)
    seconds, table, gaps = time.perf_counter() - start, model.posterior, model.missing
    texts = {
        "warnings": " ".join(str(each.message) for each in caught),
        "summary": " ".join(model.summary.split()),
    }
    truth = pd.Series({"psi_x2": 0.0, **data.attrs["truth"]})[table.index]
    inside = data["y_true"].between(model.imputed["lower"], model.imputed["upper"])
    return {
        **truth.between(table["lower"], table["upper"]),
        "missing values": inside[gaps].mean(),
        **{label: phrase in texts[place] for label, (place, phrase) in MESSAGES.items()},
        "Any warning": bool(caught),
        "Failed": not model.converged,
        "gaps' error": (model.imputed["mean"] - data["y_true"])[gaps].mean(),
        "seconds": seconds,
    }


def rank_from_prior(seed):
    """Simulate from `PROPER`, fit with it, and return each true value's posterior probability."""
    rng = np.random.default_rng([seed, 2])
    w, _ = layout(rng.choice(["rook", "knn"]), rng.integers(169, 401), rng)
    beta, psi = rng.normal(*PROPER.beta), rng.normal(*PROPER.psi)
    lam, sigma2 = np.tanh(rng.normal(*PROPER.logit_lambda) / 2), rng.lognormal(*PROPER.log_sigma2)
    x = np.column_stack([np.ones(w.shape[0]), rng.normal(size=(w.shape[0], 2))])
    errors = rng.normal(0, np.sqrt(sigma2), len(x))
    y = x @ beta + np.linalg.solve(np.eye(len(x)) - lam * w.toarray(), errors)
    gaps = rng.random(len(x)) < expit(np.column_stack([x, y]) @ psi)
    data = pd.DataFrame({"y": np.where(gaps, np.nan, y), "x1": x[:, 1], "x2": x[:, 2]})
    with warnings.catch_warnings(action="ignore"):
        model = VB_Error_MNAR(data["y"], covariates(data), w, priors=PROPER, seed=seed)
    ranks = (model.sample(20_000, seed) < np.r_[beta, lam, sigma2, psi]).mean()
    return {**ranks, "failed": not model.converged}


def calibrate_from_prior(options):
    """Under the right posterior, those probabilities are uniform (Talts and others 2018)."""
    jobs = (delayed(rank_from_prior)(seed) for seed in range(options.replicates))
    ranks = pd.DataFrame(Parallel(options.jobs)(jobs))
    failed = ranks.pop("failed").sum()
    header(f"Truths from the prior: {len(ranks)} fits, {failed} failed", "", *ranks)
    for level in (0.5, 0.95):
        inside = ((ranks - 0.5).abs() < level / 2).mean()
        row(f"In the {level:.0%} interval", *(f"{value:.1%}" for value in inside))
    row("Uniformity, p", *(f"{kstest(ranks[name], 'uniform').pvalue:.2f}" for name in ranks))


def beside_nuts(seed):
    """Return psi_y's truth, its interval by both methods, and their worst gap in any end, in sd."""
    data, w = draw("The model holds", seed)
    with warnings.catch_warnings(action="ignore"):
        ours, nuts = (
            VB_Error_MNAR(data["y"], covariates(data), w, method=method, seed=seed)
            for method in ("hvb", "hmc")
        )
    ends = [model.posterior[["lower", "upper"]] for model in (ours, nuts)]
    gap = (ends[0] - ends[1]).abs().div(nuts.posterior["sd"], axis=0).max(axis=None)
    shown = ["{:.2f} to {:.2f}".format(*each.iloc[-1]) for each in ends]
    return f"{data.attrs['truth']['psi_y']:.2f}", *shown, f"{gap:.2f}", nuts.converged


def cover_fixed_truths(options):
    results = {
        name: pd.DataFrame(
            Parallel(options.jobs)(
                delayed(replicate)(name, seed) for seed in range(int(share * options.replicates))
            )
        )
        for name, share in POPULATIONS.items()
    }
    sound = results["The model holds"]
    covered = sound.loc[:, :"missing values"].mean()
    header(f"Coverage over {len(sound)} fits", *covered.index)
    row(*(f"{value:.1%}" for value in covered))
    titles = [f"{name} ({len(each)})" for name, each in results.items()]
    header("How often", "", *titles, "Error of the gaps' mean")
    for label in [*MESSAGES, "Any warning", "Failed"]:
        errors = sound.loc[sound[label], "gaps' error"]
        size = f"{np.sqrt(np.mean(errors**2)):.2f}" if len(errors) else ""
        row(label, *(f"{each[label].mean():.1%}" for each in results.values()), size)
    quiet = sound.loc[~sound["Any warning"], "gaps' error"]
    print(f"\nError of the gaps' mean without a warning: {np.sqrt(np.mean(quiet**2)):.2f}")
    for name, each in results.items():
        wrong = ~each["psi_y"] & ~each["Any warning"]
        print(
            f"{name}: psi_y is missed in {1 - each['psi_y'].mean():.1%}, with no warning in "
            f"{wrong.mean():.1%}. Median {each['seconds'].median():.1f} s, most "
            f"{each['seconds'].max():.1f} s."
        )

    missed = sound.index[~sound["psi_y"]][: options.nuts]
    header("The first misses", "psi_y", "Default", "NUTS", "Worst end, sd", "NUTS converged")
    for cells in Parallel(options.jobs)(map(delayed(beside_nuts), missed)):
        row(*cells)


def main():
    parts = {"coverage": cover_fixed_truths, "prior": calibrate_from_prior}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=320)
    parser.add_argument("--nuts", type=int, default=8, help="misses to fit again by NUTS")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=parts, action="append")
    options = parser.parse_args()
    for name in options.only or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
