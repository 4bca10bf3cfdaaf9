"""Counts and survey estimates: do 95% intervals cover the truth, and how long does a fit take?"""

import argparse
import resource
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from common import describe_machine, header, row, simulated, timed
from joblib import Parallel, delayed
from scipy.special import expit

from pysal_semvb import VB_Error_MAR, VB_Error_MNAR, VB_Lag_MAR

# `typical` is the median expected count, and `group` the number of units under one total.
COUNTS = {
    "Poisson, half suppressed": {},
    "Binomial, half suppressed": {"family": "binomial"},
    "Poisson, mostly zeros": {"typical": 0.25, "band": (1, 2)},
    "Binomial, mostly zeros": {"family": "binomial", "typical": 0.25, "band": (1, 2)},
    "Poisson, 18 totals": {"group": 50},
    "Binomial, 18 totals": {"family": "binomial", "group": 50},
    "Poisson, 225 totals": {"group": 4},
    "Poisson, large and missing, 90 totals": {"typical": 500, "band": None, "group": 10},
    "Poisson, mostly zeros and missing, 180 totals": {"typical": 0.25, "band": None, "group": 5},
    "Poisson, lag": {"process": "lag"},
    "Poisson, nugget": {"nugget": 0.1},
}
ESTIMATES = {
    "se": {},
    "se, lag": {"process": "lag"},
    "se, nugget, bands": {"nugget": 0.5, "bounded": "bands"},
    "se, a tenth top-coded": {"bounded": "top"},
    "se, MNAR": {"mechanism": "MNAR", "psi_y": 1.0},
}
N, DRAWS = 900, 99


def counted(n, seed, family="poisson", typical=8, band=(1, 9), group=None, kind="rook", **design):
    """Return counts with a band suppressed or else a third hidden, and the options of their fit."""
    level = (-6.0 if family == "poisson" else -2.0) * (0.3 if design.get("process") else 1)
    data, w = simulated(kind, n, "MAR", 0, seed, beta=[level, 0.3], lam=0.7, sigma2=0.25, **design)
    rng = np.random.default_rng([seed, 2])
    data["rate"] = (np.exp if family == "poisson" else expit)(data["y_true"])
    sizes = typical / data["rate"].median() * np.exp(0.8 * rng.standard_normal(len(data)))
    data["size"] = np.ceil(sizes).astype(int)
    if family == "poisson":
        data["y_true"] = rng.poisson(data["size"] * data["rate"])
    else:
        data["y_true"] = rng.binomial(data["size"], data["rate"])
    hidden = data["y_true"].between(*band) if band else rng.random(len(data)) < 1 / 3
    data["y"] = data["y_true"].mask(hidden)
    options = {"family": family, "exposure": "size", "bounds": band}
    if group:
        data["group"] = np.arange(len(data)) // group
        options["totals"] = ("group", data.groupby("group")["y_true"].sum())
    return data, w, options


def estimated(n, seed, mechanism="MAR", bounded=None, kind="rook", **design):
    """Return estimates of which 30% are hidden, with errors about as large as the process's."""
    data, w = simulated(kind, n, mechanism, 0.3, seed, beta=[1, 1], lam=0.7, **design)
    rng = np.random.default_rng([seed, 3])
    data["se"], data["rate"] = 0.7 * np.exp(0.5 * rng.standard_normal(len(data))), data["y_true"]
    data["y"] += data["se"] * rng.standard_normal(len(data))
    options = {"se": "se"}
    if bounded == "bands":
        band = np.floor(data["y_true"]).where(rng.random(len(data)) < 0.5)
        options["bounds"] = (band, band + 1)
    elif bounded == "top":
        # It is the estimate that is cut off, while the model bounds the true value.
        limit = data["y"].quantile(0.9)
        options["bounds"] = (np.where(data["y"] > limit, limit, np.nan), None)
        data["y"] = data["y"].mask(data["y"] > limit)
    return data, w, options


def fit(data, w, options):
    truth = data.attrs["truth"]
    kind = VB_Lag_MAR if "rho" in truth else VB_Error_MNAR if "psi_y" in truth else VB_Error_MAR
    return kind.from_formula("y ~ x1", data, w, nugget="nugget" in truth, **options)


def share_inside(draws, truth):
    """Return how far each truth lies within the central 95% of its draws, with ties shared out.

    An interval of whole numbers holds more than 95%, and this takes that excess out.
    """
    below, tied = (np.sum(each, axis=0) for each in (draws < truth, draws == truth))
    start, stop = below / (len(draws) + 1), (below + tied + 1) / (len(draws) + 1)
    return np.maximum(np.minimum(stop, 0.975) - np.maximum(start, 0.025), 0) / (stop - start)


def replicate(name, seed):
    make, design = (counted, COUNTS[name]) if name in COUNTS else (estimated, ESTIMATES[name])
    data, w, options = make(N, seed, **design)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = fit(data, w, options)
    table, truth, gaps = model.posterior, pd.Series(data.attrs["truth"]), model.missing
    covered = truth.between(table["lower"], table["upper"]).rename({"rho": "lambda"})
    draws, hidden = model.impute(DRAWS, seed).to_numpy()[gaps].T, data["y_true"].to_numpy()[gaps]
    return {
        **covered.to_dict(),
        "smoothed": data["rate"].between(*(model.smoothed[e] for e in ("lower", "upper"))).mean(),
        "intervals": data["y_true"]
        .between(*(model.imputed[e] for e in ("lower", "upper")))[gaps]
        .mean(),
        "draws": share_inside(draws, hidden).mean(),
        "total": share_inside(draws.sum(axis=1), hidden.sum()),
        "hidden": gaps.mean(),
        "advised": (model.residual_checks["prob"] < 0.01).any(),
        "warned": bool(caught),
        "failed": not model.converged,
    }


def calibration(names, replicates):
    columns = {
        **{"hidden": "Hidden", "CONSTANT": "Constant", "x1": "Slope", "lambda": "λ or ρ"},  # noqa: RUF001
        **{"sigma2": "σ²", "nugget": "Nugget", "psi_y": "ψ_y", "smoothed": "`smoothed`"},
        **{"intervals": "Gaps", "draws": "Gaps, ties shared", "total": "Their total"},
        **{"advised": "Advice", "warned": "Warned", "failed": "Failed"},
    }
    header(f"Per cent of {replicates} maps of {N} units", "Design", *columns.values())
    for name in names:
        found = Parallel(-1)(delayed(replicate)(name, seed) for seed in range(replicates))
        means = pd.DataFrame(found).astype(float).mean().reindex(list(columns))
        row(name, *("" if np.isnan(mean) else f"{100 * mean:.1f}" for mean in means))


SPEED = {
    "Poisson, half suppressed": (counted, {}),
    "Binomial, half suppressed": (counted, {"family": "binomial"}),
    "Poisson, a third missing": (counted, {"typical": 500, "band": None}),
    "Poisson, 50 totals": (counted, {"group": 50}),
    "Poisson, nugget": (counted, {"nugget": 0.1}),
    "se": (estimated, {}),
}


def time_one(name, n):
    """Print a row. It runs in a process of its own, so that the peak memory is this fit's."""
    (make, design), repeats = SPEED[name], 5 if n < 10_000 else 1
    design = design | ({"group": n // design["group"]} if "group" in design else {})
    fit(*make(400, 0, **design))
    data, w, options = make(n, 0, kind="knn", **design)
    normal = data["y_true"] if make is estimated else np.log(data["rate"])
    normal = normal.mask(data["y"].isna())
    plain = timed(lambda _: VB_Error_MAR(normal, data[["x1"]], w), max(repeats, 3))[0]
    seconds, model = timed(lambda _: fit(data, w, options), repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    assert model.converged
    row(name, f"{n:,}", f"{plain:.2f}", f"{seconds:.2f}", f"{seconds / plain:.1f}", f"{peak:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["calibration", "speed"], nargs="?")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--only", action="append", help="the name of a design")
    parser.add_argument("--units", type=int, help="time one design here, on this many units")
    options = parser.parse_args()
    if options.units:
        time_one(options.only[0], options.units)
        return
    describe_machine()
    if options.part != "speed":
        calibration(options.only or [*COUNTS, *ESTIMATES], options.replicates)
    if options.part != "calibration":
        header("Seconds", "Design", "Units", "Plain MAR", "This fit", "Ratio", "Peak GB")
        for n in (3000, 100_000):
            for name in options.only or SPEED:
                subprocess.run(
                    [sys.executable, __file__, "--only", name, f"--units={n}"], check=True
                )


if __name__ == "__main__":
    main()
