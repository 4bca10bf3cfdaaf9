"""Panels: do 95% intervals cover the truth, and what does a fit cost?"""

import argparse
import resource
import subprocess
import sys
import time
import warnings
from itertools import product

import numpy as np
import pandas as pd
from common import describe_machine, header, layout, row, timed
from joblib import Parallel, delayed

from pysal_semvb import Panel, VB_Error_MAR, VB_Lag_MAR, datasets

PANEL = Panel("unit", "period")
GAPS = ("random", "dropout", "counts", "counts from zero")
# Units, so that a panel has about 1,000 cells.
UNITS = {3: 324, 10: 100}
# The counts that are suppressed.
BANDS = {"counts": (1, 9), "counts from zero": (0, 9)}


def make(kind, n, periods, process, gaps, seed):
    """Return a long table with the truth in `y_true`, its weights, and the fit's options."""
    rng = np.random.default_rng([seed, 1])
    w = layout(kind, n, rng)[0]
    design = {"beta": [1, 1], "effects": 1.0}
    if gaps in BANDS:
        design = {
            "beta": [2.3 * (0.5 if process == "lag" else 1), 0.3],
            "sigma2": 0.1,
            "effects": 0.5,
        }
    design |= {"periods": periods, "phi": 0.5, "lam": 0.5, "process": process}
    long, _ = datasets.simulate(w, missing=0.2 * (gaps == "random"), seed=seed, **design)
    if gaps == "dropout":
        # Two units in five leave for good, at some period after their first.
        leaves = np.where(rng.random(n) < 0.4, rng.integers(1, periods, n), periods)
        long["y"] = long["y"].mask(long["period"] >= leaves[long["unit"]])
    if gaps in BANDS:
        long["rate"] = np.exp(long["y_true"])
        long["y_true"] = rng.poisson(long["rate"])
        long["y"] = long["y_true"].mask(long["y_true"].between(*BANDS[gaps]))
    return long, w, {"family": "poisson", "bounds": BANDS[gaps]} if gaps in BANDS else {}


def replicate(periods, process, gaps, seed):
    long, w, options = make("rook", UNITS[periods], periods, process, gaps, seed)
    estimator = VB_Lag_MAR if process == "lag" else VB_Error_MAR
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = estimator.from_formula("y ~ x1", long, w, panel=PANEL, **options)

    def covers(table, truth):
        """A unit that is never observed has no interval, and is left out."""
        inside = (table["lower"] <= truth) & (truth <= table["upper"])
        return inside.astype(float).where(table["mean"].notna())

    table, first = model.posterior, long["period"] == 0
    truth = pd.Series(long.attrs["truth"])[table.index]
    values = covers(model.imputed, long["y_true"])[model.missing]
    return {
        **covers(table, truth).rename({"rho": "lambda"}),
        "effects": covers(model.unit_effects, long["effect"][first]).mean(),
        "values": (covers(model.smoothed, long["rate"]) if options else values).mean(),
        "hidden": model.missing.mean(),
        "warned": bool(caught),
        "failed": not model.converged,
    }


def calibration(options):
    columns = ["hidden", "x1", "lambda", "sigma2", "phi", "effects", "values", "warned", "failed"]
    header(f"{options.replicates} panels of each design", "Periods", "Process", "Gaps", *columns)
    for gaps, periods, process in product(options.gaps or GAPS, UNITS, ("error", "lag")):
        jobs = (
            delayed(replicate)(periods, process, gaps, seed) for seed in range(options.replicates)
        )
        means = pd.DataFrame(Parallel(options.jobs)(jobs)).mean()
        row(periods, process, gaps, *(f"{100 * means[key]:.1f}" for key in columns))


def time_one(kind, gaps):
    """Time one panel in a process of its own, so that the peak memory is that fit's."""
    for n in (100, 3025):  # The small one loads the compiled code.
        long, w, options = make(kind, n, 10, "error", gaps, 0)
        one = make(kind, n, 2, "error", "random", 0)[0].iloc[:n]
        plain = timed(lambda _, one=one, w=w: VB_Error_MAR.from_formula("y ~ x1", one, w), 7)[0]
        start = time.perf_counter()
        model = VB_Error_MAR.from_formula("y ~ x1", long, w, panel=PANEL, **options)
        seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    cells = (
        f"{model.missing.mean():.0%}",
        f"{plain:.3f}",
        f"{seconds:.1f}",
        f"{seconds / plain:.0f}",
    )
    row(kind, gaps, *cells, f"{peak:.2f}", model.diagnostics["sweeps"])


def speed(options):
    describe_machine()
    columns = "Hidden", "One period, s", "Panel, s", "Ratio", "Peak, GB", "Sweeps"
    header("3,025 units by 10 periods", "W", "Gaps", *columns)
    for gaps, kind in product(("random", "counts"), ("knn", "rook")):
        subprocess.run([sys.executable, __file__, "--one", kind, gaps], check=True)
    long, w, counts = make("rook", 99_856, 10, "error", "counts", 0)
    start = time.perf_counter()
    try:
        VB_Error_MAR.from_formula("y ~ x1", long, w, panel=PANEL, **counts)
    except ValueError as error:
        print(f"\n100,000 units by 10, after {time.perf_counter() - start:.1f} s: {error}")


def main():
    parts = {"calibration": calibration, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--gaps", choices=GAPS, action="append")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        time_one(*options.one)
        return
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
