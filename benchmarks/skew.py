"""Transforms: MNAR on real responses, the learned curve's calibration, and what things cost."""

import argparse
import tracemalloc
import warnings
from functools import partial

import geopandas
import libpysal
import numpy as np
import pandas as pd
from common import STRONG, describe_machine, fit, header, row, simulated, timed
from joblib import Parallel, delayed
from scipy.optimize import brentq
from scipy.special import expit
from scipy.stats import skew

from pysal_semvb import IdentificationWarning, VB_Error_MAR, VB_Error_MNAR, datasets

MISSING = 0.3
CALLS = {
    "MAR": VB_Error_MAR,
    "plain": VB_Error_MNAR,
    "robust": partial(VB_Error_MNAR, x_miss=[], transform="flexible"),
}
# Each design's map from a normal response to the recorded one, its size, and further options.
SHAPES = {
    "normal": lambda z: z,
    "lognormal": lambda z: np.exp(z / 3),
    "heavy tails": lambda z: np.sinh((z - 1) / 2),
    "left-skewed": lambda z: -np.exp(-z / 5),
}
DESIGNS = {
    "Normal": ("normal", 900, {}),
    "Lognormal": ("lognormal", 900, {}),
    "Heavy tails": ("heavy tails", 900, {}),
    "Left-skewed": ("left-skewed", 900, {}),
    "Lognormal, 100 units": ("lognormal", 100, {}),
    "Lognormal, lag": ("lognormal", 900, {"rho": 0.5, "beta": [0.5, 1, 0.5]}),
    "Lognormal, a tenth top-coded": ("lognormal", 900, {"top": 0.1}),
    "The same, by its log": ("lognormal", 900, {"top": 0.1, "transform": "log"}),
    "Normal, a tenth top-coded": ("normal", 900, {"top": 0.1}),
    "Normal, MNAR": ("normal", 900, {"psi_y": 0.7}),
    "Lognormal, MNAR": ("lognormal", 900, {"psi_y": 0.7}),
}


def example(name, neighbours=None):
    gdf = geopandas.read_file(libpysal.examples.get_path(name))
    if neighbours is None:
        w = libpysal.weights.Queen.from_dataframe(gdf, use_index=False)
    else:
        w = libpysal.weights.KNN.from_dataframe(gdf, k=neighbours)
    w.transform = "r"
    return gdf, w


def responses():
    """Return complete responses, each with its covariates and weights."""
    (houses, near), (georgia, counties) = example("baltim.shp", 6), example("G_utm.shp")
    (boston, tracts), (election, states) = datasets.load_boston(), datasets.load_elect80()
    homes, (homicides, around) = (
        houses[["NROOM", "NBATH", "AGE", "LOTSZ", "SQFT"]],
        example("stl_hom.shp"),
    )
    voters = election[["pc_college", "pc_homeownership"]]
    return {
        "House prices, Baltimore": (houses["PRICE"], homes, near),
        "Their logarithms": (np.log(houses["PRICE"]), homes, near),
        "Crime, Boston": (boston["CRIM"], boston[["RM", "LSTAT", "DIS"]], tracts),
        "Lower status, Boston": (boston["LSTAT"], boston[["RM", "AGE", "DIS"]], tracts),
        "Graduates, Georgia": (
            georgia["PctBach"],
            georgia[["PctRural", "PctFB", "PctPov"]],
            counties,
        ),
        "Homicide rates, St Louis": (homicides["HR8893"], homicides[["RDAC90", "PE87"]], around),
        "Turnout, US counties": (
            election["pc_turnout"],
            election.filter(regex="^z_[a-z]+$"),
            states,
        ),
        "Income, US counties": (election["pc_income"], voters, states),
    }


def hidden(strength, values, rng):
    """Return which units are hidden, with this many log-odds for each sd of the values."""
    scores = strength * ((values - values.mean()) / values.std()).to_numpy()
    constant = brentq(lambda each: expit(each + scores).mean() - MISSING, -20, 20)
    return rng.random(len(scores)) < expit(constant + scores)


def masked(name, y, x, w, strength, seed):
    """Hide a share of a response by its own values, and make every call."""
    gaps, results = hidden(strength, y, np.random.default_rng([seed, 1 + strength])), []
    for call, estimator in CALLS.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = estimator(y.mask(gaps), x, w)
        table, psi_y = model.imputed[gaps], model.posterior.iloc[-1]
        claims = call != "MAR" and not psi_y["lower"] < 0 < psi_y["upper"]
        warned = any(each.category is IdentificationWarning for each in caught)
        results.append(
            {
                "name": name,
                "strength": strength,
                "call": call,
                "claims": claims,
                "silent": claims and not warned,
                "warned": warned,
                "covered": y[gaps].between(table["lower"], table["upper"]).mean(),
                "bias": (table["mean"] - y[gaps]).mean() / y.std(),
                "failed": not model.converged,
            }
        )
    return results


def real(options):
    data = responses()
    masks = {0: options.masks, -1: options.masks // 2, 1: options.masks // 2}
    jobs = (
        delayed(masked)(name, *data[name], strength, seed)
        for name in data
        for strength, count in masks.items()
        for seed in range(count)
    )
    fits = pd.DataFrame([each for found in Parallel(options.jobs)(jobs) for each in found])
    random, selected = fits[fits["strength"] == 0], fits[fits["strength"] != 0]
    shown = [("plain", "claims"), ("plain", "silent"), ("plain", "covered")]
    shown += [("robust", "claims"), ("robust", "covered")]
    header(f"{options.masks} random masks", "Response", "Units", "Skewness", *map(" ".join, shown))
    for name, own in [*random.groupby("name", sort=False), ("All", random)]:
        y, means = data.get(name, [None])[0], own.drop(columns="name").groupby("call").mean()
        about = ("", "") if y is None else (f"{len(y):,}", f"{skew(y):.1f}")
        row(name, *about, *(f"{means.loc[each]:.0%}" for each in shown))
    biases = selected.pivot_table("bias", "name", ["strength", "call"], sort=False)
    header(
        "Bias under selection, in sd", "Response", *(f"{call} {sign:+}" for sign, call in biases)
    )
    for name, *values in [*biases.itertuples()]:
        row(name, *(f"{value:+.2f}" for value in values))
    row("Mean size", *(f"{value:.2f}" for value in biases.abs().mean()))
    means = (
        selected.assign(error=selected["bias"].abs()).drop(columns="name").groupby("call").mean()
    )
    print(f"\nUnder selection, by fit:\n{means[['error', 'claims', 'warned', 'covered']].round(3)}")
    print(f"Failed: {fits['failed'].sum()} of {len(fits)}")


def wrongly_left_out(y, x, w, seed):
    """Hide a share by one covariate alone. Return whether the robust call claims, and warns."""
    column = x.iloc[:, seed // 2 % x.shape[1]]
    gaps = hidden((-1) ** seed, column, np.random.default_rng([seed, 3]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        psi_y = CALLS["robust"](y.mask(gaps), x, w).posterior.iloc[-1]
    warned = any(each.category is IdentificationWarning for each in caught)
    return {"units": len(y), "claims": not psi_y["lower"] < 0 < psi_y["upper"], "warned": warned}


def covariates(options):
    jobs = (
        delayed(wrongly_left_out)(*data, seed)
        for data in responses().values()
        for seed in range(options.masks // 2)
    )
    fits = pd.DataFrame(Parallel(options.jobs)(jobs))
    header("Absence follows a covariate", "Units", "Masks", "False claims", "Without a warning")
    for units, own in fits.groupby("units"):
        row(f"{units:,}", len(own), own["claims"].sum(), (own["claims"] & ~own["warned"]).sum())


def replicate(shape, n, design, seed):
    design = {"beta": [1, 1, 0.5], **({} if "rho" in design else {"lam": 0.7}), **design}
    top, mechanism = design.pop("top", 0), "MNAR" if "psi_y" in design else "MAR"
    transform = design.pop("transform", "flexible")
    data, w = simulated("rook", n, mechanism, MISSING, seed, **design)
    truth, data[["y", "y_true"]] = data.attrs["truth"], SHAPES[shape](data[["y", "y_true"]])
    if top:
        limit = data["y_true"].quantile(1 - top)
        data["lower"], data["upper"] = np.where(data["y"] > limit, limit, np.nan), np.nan
        data["y"] = data["y"].mask(data["y"] > limit)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = fit(data, w, mechanism, transform=transform)
    table, gaps, y = model.posterior, model.missing, data["y_true"]
    name = "rho" if "rho" in truth else "lambda"
    known = {"spatial": (name, truth[name])}
    if shape == "normal":
        known |= {"slope": ("x1", 1.0), "skew": ("skew", 0.0), "tail": ("tail", 1.0)}
    imputed, (lower, upper) = (
        model.imputed[gaps],
        np.quantile(model.impute(199, seed).sum(), [0.025, 0.975], method="weibull"),
    )
    return {
        **{
            key: table.loc[own, "lower"] < value < table.loc[own, "upper"]
            for key, (own, value) in known.items()
        },
        "gaps": y[gaps].between(imputed["lower"], imputed["upper"]).mean(),
        "above": (y[gaps] > imputed["upper"]).mean(),
        "total": lower < y.sum() < upper,
        "error": (imputed["mean"] - y[gaps]).mean() / y.std(),
        "warned": bool(caught),
        "failed": not model.converged,
    }


def calibration(options):
    columns = ["spatial", "slope", "skew", "tail", "gaps", "above", "total", "warned", "failed"]
    header(f"{options.replicates} maps of each design", "Design", *columns, "Bias, sd")
    for name, design in DESIGNS.items():
        jobs = (delayed(replicate)(*design, seed) for seed in range(options.replicates))
        means = pd.DataFrame(Parallel(options.jobs)(jobs)).mean()
        cells = (f"{100 * means[key]:.1f}" if key in means else "" for key in columns)
        row(name, *cells, f"{means['error']:+.3f}")


def speed(options):
    describe_machine()
    columns = "log", "flexible", "aggregate", "exceedance", "aggregate's peak, MB"
    header("In fits without a transform", "Units", "Missing", "Mechanism", "Seconds", *columns)
    warnings.simplefilter("ignore")
    for n, missing in [(100, 0.3), (3000, 0.3), (3000, 0.75), (100_000, 0.3), (100_000, 0.75)]:
        for mechanism in ("MAR", "MNAR"):
            data, w = simulated("knn", n, mechanism, missing, **STRONG)
            skewed, repeats = data.assign(y=np.exp(data["y"] / 4)), 5 if n < 10_000 else 1

            def seconds(work, repeats=repeats):
                return timed(lambda _: work(), repeats)

            plain = seconds(partial(fit, data, w, mechanism))[0]
            log, model = seconds(partial(fit, skewed, w, mechanism, transform="log"))
            flexible = seconds(partial(fit, skewed, w, mechanism, transform="flexible"))[0]
            totals = partial(model.aggregate, np.arange(n) % 50)
            times = log, flexible, seconds(totals)[0], seconds(partial(model.exceedance, 1.5))[0]
            tracemalloc.start()
            totals()
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            ratios = (f"{each / plain:.1f}" for each in times)
            row(f"{n:,}", f"{missing:.0%}", mechanism, f"{plain:.2f}", *ratios, f"{peak:.0f}")


def main():
    parts = {"real": real, "covariates": covariates, "calibration": calibration, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--masks", type=int, default=40)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
