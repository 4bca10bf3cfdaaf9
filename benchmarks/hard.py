"""Time the cases that are hardest for the default, alone or beside an earlier commit.

Each version fits a case in a process of its own, whose peak memory is shown. The two take turns, so
that a busy spell of the machine slows both. It needs Linux, and git.
"""

import argparse
import pickle
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import counts
import nugget
import numpy as np
import panels
from common import (
    ROOT,
    STRONG,
    TOP_CODED,
    WEAK,
    censored,
    covariates,
    describe_machine,
    election,
    header,
    released,
    row,
    simulated,
)
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

from pysal_semvb import Panel

# The versions take turns until they have had this many, or these seconds each.
MOST_TURNS, ENOUGH_SECONDS = 15, 6


def fixed_effects(count):
    """Return 3,600 units in `count` districts, with a dummy for each, and 30% missing."""
    data, w = simulated("rook", 3600, "MNAR", 0.3, beta=[1, 1], psi_y=-0.3)
    rng = np.random.default_rng(1)
    # Every district has gaps and observed units, so that none separates.
    district = np.argsort(np.lexsort([rng.random(3600), data["y"].isna()])) % count
    x = np.c_[data["x1"], district[:, None] == np.arange(1, count)]
    return data["y"].to_numpy() + rng.normal(0, 0.5, count)[district], x, w


def clouded():
    """Return a 300 by 500 image with lambda = 0.99, of which clouds hide 30%."""
    rng = np.random.default_rng(0)
    paths = (sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1]) for side in (500, 300))
    links = sparse.csr_array(sparse.kronsum(*paths))
    w = sparse.csr_array(sparse.diags_array(1 / links.sum(axis=1)) @ links)
    x = np.column_stack(np.divmod(np.arange(150_000), 500)) / 300
    y = x @ [1, 2] + spsolve(
        (sparse.eye_array(150_000) - 0.99 * w).tocsc(), rng.normal(size=150_000)
    )
    cloud = gaussian_filter(rng.standard_normal((300, 500)), 12).ravel()
    return np.where(cloud > np.quantile(cloud, 0.7), np.nan, y), x, w


def arrays(data, w, mechanism, **options):
    """Return a class's name and its arguments, in types that either version reads."""
    if "lower" in data:
        options["bounds"] = data["lower"].to_numpy(), data["upper"].to_numpy()
    if mechanism == "MNAR":
        options["x_miss"] = data[["x1"]].to_numpy()
    return f"VB_Error_{mechanism}", (data["y"].to_numpy(), covariates(data).to_numpy(), w), options


def plain(kind, n, mechanism, missing, **design):
    return arrays(*simulated(kind, n, mechanism, missing, **design), mechanism)


def top_coded(gaps):
    share, design = TOP_CODED[gaps]
    return arrays(*censored("rook", 10**5, share, **design), "MAR")


def threshold():
    data, w = censored("rook", 10**4, 0.3, beta=[1, 1, 0.5], lam=0.5)
    return arrays(data.drop(columns=["lower", "upper"]), w, "MNAR")


def of_counts(name, n):
    make, design = counts.SPEED[name]
    design = design | ({"group": n // design["group"]} if "group" in design else {})
    data, w, options = make(n, 0, kind="knn", **design)
    options |= {key: data[options[key]] for key in ("exposure", "se") if key in options}
    options |= {"totals": (data["group"], options["totals"][1])} if "totals" in options else {}
    return "VB_Error_MAR", (data["y"], data[["x1"]], w), options | {"nugget": "nugget" in design}


def of_panel(kind, n, gaps):
    long, w, options = panels.make(kind, n, 10, "error", gaps, 0)
    options["panel"] = Panel(long["unit"].to_numpy(), long["period"].to_numpy())
    return "VB_Error_MAR", (long["y"].to_numpy(), long[["x1"]].to_numpy(), w), options


CASES = {
    "A nugget with bounds, 10,000 units": lambda: arrays(
        *nugget.draw(0.0, "top", 0, n=10**4), nugget=True
    ),
    "A nugget under MNAR, election": lambda: arrays(*election("MNAR"), "MNAR", nugget=True),
    "A hard threshold, 10,000 units": threshold,
    **{
        f"Weak identification, {n} units, {truth}": partial(
            plain, "rook", n, "MNAR", 0.25, **design
        )
        for n in (144, 900)
        for truth, design in WEAK.items()
    },
    "Strong selection, 100,000 units": lambda: plain("rook", 10**5, "MNAR", 0.5, **STRONG),
    "Clouded image, MNAR": lambda: ("VB_Error_MNAR", clouded(), {}),
    "Clouded image, MAR": lambda: ("VB_Error_MAR", clouded(), {}),
    "Strong selection, 10,000 units": lambda: plain("rook", 10**4, "MNAR", 0.5, **STRONG),
    "Bounds, 100,000 units, scattered": lambda: top_coded("scattered"),
    "Bounds, 100,000 units, clustered": lambda: top_coded("clustered"),
    "Election, MAR": lambda: arrays(*election("MAR"), "MAR"),
    "Election, MNAR": lambda: arrays(*election("MNAR"), "MNAR"),
    **{
        f"MAR, 100,000 units, {kind}, {share:.0%} missing": partial(
            plain, kind, 10**5, "MAR", share
        )
        for kind in ("rook", "knn")
        for share in (0.25, 0.75)
    },
    "MNAR, 100,000 units, rook, 75% missing": lambda: plain("rook", 10**5, "MNAR", 0.75),
    "300 fixed effects, MAR": lambda: ("VB_Error_MAR", fixed_effects(300), {}),
    "300 fixed effects, MNAR": lambda: ("VB_Error_MNAR", fixed_effects(300), {}),
    **{f"{name}, 3,000 units": partial(of_counts, name, 3000) for name in counts.SPEED},
    "Poisson, half suppressed, 100,000 units": partial(
        of_counts, "Poisson, half suppressed", 10**5
    ),
    **{
        f"Panel, {n:,} {kind} units by 10, gaps: {gaps}": partial(of_panel, kind, n, gaps)
        for kind, n in (("rook", 100), ("knn", 3025))
        for gaps in ("random", "counts")
    },
}
MILLION = {
    f"{mechanism}, a million units, {kind}": partial(plain, kind, 10**6, mechanism, 0.75)
    for mechanism in ("MAR", "MNAR")
    for kind in ("rook", "knn")
}
# It runs under either version, so it uses nothing of the benchmarks. The small fits load the code.
FIT = """
import pickle, sys, time, warnings
from pathlib import Path
import pysal_semvb, spreg

warnings.simplefilter("ignore")
gdf, w = pysal_semvb.datasets.simulate(missing=0.2, seed=0)
small, lower = (gdf["y"], gdf[["x1"]], w), gdf["y_true"].where(gdf.index < 50) - 1
pysal_semvb.VB_Error_MAR(*small)
pysal_semvb.VB_Error_MNAR(*small, psi_y=0, bounds=(lower, None), max_iter=3)
name, data, options = pickle.loads(Path(sys.argv[1]).read_bytes())
if "family" in options:
    counts = gdf["y"].abs().round(), *small[1:]
    totals = counts[0].sum() + counts[0].isna().sum() if "totals" in options else None
    pysal_semvb.VB_Error_MAR(*counts, family="poisson", totals=totals, max_iter=3)
print(flush=True)
for line in sys.stdin:
    model, start = None, time.perf_counter()
    model = getattr(pysal_semvb, name)(*data, **options, seed=0)
    seconds = time.perf_counter() - start
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    print(seconds, int(peak) * 1024 / 1e9, int(model.converged), flush=True)
"""


def measure(folders, data):
    """Return the least seconds, the peak GB and the convergence of the package in each folder."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with ExitStack() as stack:
        command, turns = [sys.executable, "-c", FIT, data], []
        workers = [
            stack.enter_context(subprocess.Popen(command, cwd=at, **pipes)) for at in folders
        ]
        for worker in workers:
            worker.stdout.readline()

        def fit(worker):
            worker.stdin.write("\n")
            return [float(each) for each in worker.stdout.readline().split()]

        while len(turns) < MOST_TURNS and sum(
            own[0] for turn in turns for own in turn
        ) < ENOUGH_SECONDS * len(folders):
            turns.append([fit(worker) for worker in workers])
    seconds, peaks, converged = np.transpose(turns)
    return seconds.min(axis=1), peaks[:, 0], converged.all(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true", help="add n = 1,000,000")
    parser.add_argument("--only", action="append", help="cases whose names hold this text")
    parser.add_argument("--beside", metavar="COMMIT", help="take turns with that commit")
    options = parser.parse_args()
    describe_machine()
    others = [f"{options.beside}, s", "Its peak, GB", "Times faster"] * bool(options.beside)
    header("Hard cases", "Case", "Fit, s", "Peak, GB", *others)
    with released(options.beside or "HEAD") as old:
        data = Path(old, "data.pickle")
        for name, make in (CASES | MILLION if options.million else CASES).items():
            if any(text in name for text in options.only or [""]):
                data.write_bytes(pickle.dumps(make()))
                seconds, peaks, converged = measure([ROOT, old] if others else [ROOT], data)
                cells = [
                    cell
                    for own, peak, settled in zip(seconds, peaks, converged, strict=True)
                    for cell in (f"{own:.3g}{'' if settled else ', not converged'}", f"{peak:.2f}")
                ]
                row(name, *cells, *(f"{each / seconds[0]:.2f}" for each in seconds[1:]))


if __name__ == "__main__":
    main()
