"""Calibration with a nugget: alone, with relative variances, with bounds and under MNAR."""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import fit, header, row, simulated, with_noise
from joblib import Parallel, delayed
from scipy.special import expit

NUGGET = 2.0
# The sd of the log relative variances, and why values are absent.
DESIGNS = {
    "Equal variances": (0.0, "random"),
    "Relative variances": (1.2, "random"),
    "Top-coded": (0.0, "top"),
    "MNAR": (0.0, "selection"),
}
SIZES = ["smallest fifth", "middle", "largest fifth"]


def draw(spread, cause, seed, kind="rook", n=900, share=0.3):
    """Return data with a nugget, and the mechanism to fit."""
    data, w = simulated(
        kind, n, "MAR", share * (cause == "random"), seed, beta=[1, 1, 0.5], lam=0.9
    )
    truth = {**data.attrs["truth"], "nugget": NUGGET}
    data = with_noise(data, NUGGET, spread, seed)
    if cause == "top":
        data["lower"], data["upper"] = data["y"].quantile(1 - share), np.inf
        data["y"] = data["y"].mask(data["y"] > data["lower"])
    if cause == "selection":
        chance = expit(-1.7 + 0.5 * data["x1"] + 0.5 * data["y"])
        data["y"] = data["y"].mask(np.random.default_rng([seed, 6]).random(len(data)) < chance)
        truth["psi_y"] = 0.5
    data.attrs["truth"] = truth
    return data, w, "MNAR" if cause == "selection" else "MAR"


def by_size(data, model):
    inside = data["y_true"].between(model.imputed["lower"], model.imputed["upper"])
    sizes = pd.qcut((1 / data["relative"]).rank(method="first"), [0, 0.2, 0.8, 1], SIZES)
    return inside[model.missing].groupby(sizes[model.missing], observed=False).mean()


def replicate(spread, cause, seed):
    data, w, mechanism = draw(spread, cause, seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = fit(data, w, mechanism, seed=seed)
    truth = pd.Series(data.attrs["truth"])
    table, imputed, smoothed = model.posterior.loc[truth.index], model.imputed, model.smoothed
    outcome = {
        **truth.between(table["lower"], table["upper"]),
        "missing values": data["y_true"]
        .between(imputed["lower"], imputed["upper"])[model.missing]
        .mean(),
        "smoothed": data["z"].between(smoothed["lower"], smoothed["upper"]).mean(),
        "warned": bool(caught),
        "failed": not model.converged,
    }
    if not spread:
        return outcome, None
    with warnings.catch_warnings(action="ignore"):
        fits = {each: fit(data, w, mechanism, seed=seed, nugget=each) for each in (False, True)}
    fits = {"No nugget": fits[False], "One variance": fits[True], "Relative variances": model}
    return outcome, pd.DataFrame({name: by_size(data, each) for name, each in fits.items()}).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    rates, sizes = {}, []
    for name, design in DESIGNS.items():
        count = options.replicates
        found = Parallel(options.jobs)(delayed(replicate)(*design, seed) for seed in range(count))
        rates[f"{name} ({count})"] = pd.DataFrame([each[0] for each in found]).mean()
        sizes += [each[1] for each in found if each[1] is not None]
    tables = {
        "Coverage": pd.concat(rates, axis=1),
        "Coverage of the gaps by size": pd.concat(sizes).groupby(level=0, sort=False).mean(),
    }
    for title, table in tables.items():
        header(title, "", *table)
        for label, values in table.iterrows():
            row(label, *("" if np.isnan(value) else f"{value:.1%}" for value in values))


if __name__ == "__main__":
    main()
