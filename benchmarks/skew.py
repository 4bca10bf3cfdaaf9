"""Transforms: the learned curve's calibration, and what things cost."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import STRONG, describe_machine, fit, header, row, run_parts, simulated, timed
from joblib import Parallel, delayed

MISSING = 0.3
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


if __name__ == "__main__":
    run_parts(__doc__, calibration, speed)
