"""Calibration with a nugget, and what nugget_x does for house sales in Lucas County."""

import warnings
from io import StringIO
from itertools import product

import libpysal
import numpy as np
import pandas as pd
from common import fit, from_r, header, row, run_parts, simulated, with_noise
from joblib import Parallel, delayed
from scipy.special import expit

from pysal_semvb import VB_Error_MAR, cross_predict

NUGGET = 2.0
# The sd of the log relative variances, and why values are absent.
DESIGNS = {
    "Equal variances": (0.0, "random"),
    "Relative variances": (1.2, "random"),
    "Top-coded": (0.0, "top"),
    "MNAR": (0.0, "selection"),
}
SIZES = ["smallest fifth", "middle", "largest fifth"]
PRICES = "np.log(price) ~ age + np.log(TLA) + np.log(lotsize) + rooms + C(syear)"
MEANS = {"yes": f"{PRICES} + np.log(avalue)", "no": PRICES}
NOISES = {
    "nugget=True": {"nugget": True},
    "nugget_x: the assessed value": {"nugget_x": "np.log(avalue)"},
    "nugget_x: that, and age": {"nugget_x": ["np.log(avalue)", "age"]},
}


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


def calibration(options):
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


def lucas(options):
    """Hide 30% of the sales in spData's `house`, which R reads from Debian's r-cran-spdata."""
    script = 'data(house, package="spData"); write.csv(cbind(house@data, house@coords), stdout())'
    if (text := from_r(script, "spData")) is None:
        return
    sales = pd.read_csv(StringIO(text), index_col=0).reset_index(drop=True)
    w = libpysal.weights.KNN(sales[["long", "lat"]].to_numpy(), 8, silence_warnings=True)
    w.transform = "r"
    hidden = np.random.default_rng(0).permutation(len(sales)) < 0.3 * len(sales)
    header(
        "Log prices",
        "Assessed value in x",
        "Noise",
        "50% intervals",
        "95% intervals",
        "Log score",
        "RMSE",
    )
    for (mean, formula), (name, noise) in product(MEANS.items(), NOISES.items()):
        model = VB_Error_MAR.from_formula(formula, sales, w, level=0.5, **noise)
        found = cross_predict(model, hidden).query("fold")
        shares = (f"{(found['tail_prob'] > each).mean():.1%}" for each in (0.5, 0.05))
        rmse = ((found["observed"] - found["mean"]) ** 2).mean() ** 0.5
        row(mean, name, *shares, f"{found['log_score'].mean():.3f}", f"{rmse:.3f}")


if __name__ == "__main__":
    run_parts(__doc__, calibration, lucas)
