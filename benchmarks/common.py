"""Data and timing shared by the benchmarks."""

import os
import platform
import shutil
import subprocess
import tempfile
import time
from argparse import ArgumentParser
from contextlib import contextmanager
from importlib.metadata import version
from math import isqrt
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.special import expit

from pysal_semvb import VB_Error_MAR, VB_Error_MNAR, VB_Lag_MAR, VB_Lag_MNAR, datasets

ROOT = Path(__file__).parents[1]
# A share that is top-coded, and the design. Clusters of gaps come from a strong spatial pattern.
TOP_CODED = {
    "scattered": (0.3, {}),
    "clustered": (0.3, {"beta": [1, 0.7, 0.4], "lam": 0.9}),
    "clustered, half": (0.5, {"beta": [1, 0.7, 0.4], "lam": 0.9}),
}
# Designs in which psi_y is weakly identified.
WEAK = {f"psi_y = {each}": {"beta": [1, 1, 0.1], "lam": 0.3, "psi_y": each} for each in (0, 1.5)}
STRONG = {"beta": [1, 1, 0.5], "psi_y": 1.5}


def layout(kind, n, rng):
    """Return row-standardised weights, "rook" or "knn", and the units' places in a unit square."""
    if kind == "rook":
        side = isqrt(n)
        path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
        links = sparse.csr_array(sparse.kronsum(path, path))
        points = np.column_stack(np.divmod(np.arange(side**2), side)) / side
    else:
        points = rng.random((n, 2))
        nearest = KDTree(points).query(points, 7)[1][:, 1:]
        links = sparse.csr_array((np.ones(6 * n), nearest.ravel(), 6 * np.arange(n + 1)), (n, n))
    return sparse.csr_array(sparse.diags_array(1 / links.sum(axis=1)) @ links), points


def simulated(kind, n, mechanism, missing, seed=0, **design):
    """Return the paper's design, with the share `missing` of its responses hidden."""
    rng = np.random.default_rng(seed)
    w, _ = layout(kind, n, rng)
    gdf, _ = datasets.simulate(w, mechanism=mechanism, missing=missing, seed=rng, **design)
    return gdf, w


def censored(kind, n, share, limits="top", seed=0, **design):
    """Return data with about `share` of the responses beyond a known limit.

    The limit is one "top" code, or a floor that differs by "unit", as for a suppressed rate.
    """
    data, w = simulated(kind, n, "MAR", 0, seed, **design)
    y = data["y_true"]
    if limits == "top":
        data["lower"], data["upper"] = y.quantile(1 - share), np.inf
        return data.assign(y=y.mask(y > data["lower"])), w
    log_size = np.random.default_rng([seed, 1]).normal(0, y.std(), len(y))
    data["lower"], data["upper"] = -np.inf, (y + log_size).quantile(share) - log_size
    return data.assign(y=y.mask(y < data["upper"])), w


def with_noise(data, variance, spread, seed):
    """Add a nugget, whose relative variances have logarithms with this sd."""
    rng = np.random.default_rng([seed, 5])
    relative = np.exp(spread * rng.standard_normal(len(data)))
    noise = rng.normal(0, np.sqrt(variance * relative))
    data = data.assign(y=data["y"] + noise, y_true=data["y_true"] + noise, z=data["y_true"])
    return data.assign(relative=relative)


def on_map(w, rng, lam=0.9):
    """Return a draw of a spatial autoregression whose shocks have variance one."""
    values = shocks = rng.standard_normal(w.shape[0])
    for _ in range(int(np.log(1e-6) / np.log(lam))):
        values = shocks + lam * (w @ values)
    return values


def hide(odds, share, rng):
    """Return which rows are hidden, with a constant added to their log-odds to give this share."""
    odds = np.asarray(odds)
    constant = brentq(lambda each: expit(each + odds).mean() - share, -100, 100)
    return rng.random(len(odds)) < expit(constant + odds)


def in_holes(w, share, rng, count=6):
    """Return which units lie in holes around so many of them, which together hold this share."""
    centres = rng.choice(w.shape[0], count, replace=False)
    steps = dijkstra(w, directed=False, indices=centres, unweighted=True, min_only=True)
    ranks = (steps + rng.random(len(steps))).argsort().argsort()
    return ranks < share * len(ranks)


def hide_turnout(gdf, mechanism):
    """Mask log turnout as the paper does: 75% at random, or about 80% by a logistic model."""
    rng, y = np.random.default_rng(0), gdf["log_turnout"]
    if mechanism == "MAR":
        return y.mask(rng.permutation(len(y)) < 2330)
    return y.mask(rng.random(len(y)) < expit(1.4 + 0.5 * gdf["z_college"] - 0.1 * y))


def election(mechanism):
    """Return the masked election data, named as simulated data are."""
    gdf, w = datasets.load_elect80()
    data = gdf.filter(like="z_").set_axis([f"x{i}" for i in range(1, 8)], axis=1)
    return data.assign(y=hide_turnout(gdf, mechanism), y_true=gdf["log_turnout"]), w


def covariates(data):
    return data.filter(regex=r"^x\d")


def fit(data, w, mechanism, lag=None, **options):
    """Fit by the default method, and unless told by the process that made the data."""
    lag = "rho" in data.attrs.get("truth", ()) if lag is None else lag
    mar, mnar = (VB_Lag_MAR, VB_Lag_MNAR) if lag else (VB_Error_MAR, VB_Error_MNAR)
    if "lower" in data:
        options["bounds"] = (data["lower"], data["upper"])
    if "relative" in data:
        options.setdefault("nugget", data["relative"])
    if mechanism == "MAR":
        return mar(data["y"], covariates(data), w, **options)
    return mnar(data["y"], covariates(data), w, x_miss=["x1"], **options)


def timed(work, repeats):
    """Return the median seconds of `work(repeat)`, and its last result."""
    seconds = []
    for repeat in range(repeats):
        result = None  # Free the last result first, so that peak memory is that of one run.
        start = time.perf_counter()
        result = work(repeat)
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


@contextmanager
def released(commit):
    """Lend a folder that holds the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "pysal_semvb"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        yield folder


def from_r(script, package):
    """Return what an R script prints, or say that R or the package is absent and return None."""
    asked = f'quit(status = !nzchar(system.file(package = "{package}")))'
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", asked]).returncode:
        print(f"Skipped: this needs R with {package} (Debian's r-cran-{package.lower()}).")
        return None
    command = ["Rscript", "-e", script]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def describe_machine():
    info, processor = Path("/proc/cpuinfo"), platform.processor()
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(": ")[2] if names else processor
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "spreg"))
    print(f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}")


def run_parts(description, *parts, **flags):
    """Run the parts of a study that the command line names. Each is given its options."""
    by_name = {each.__name__: each for each in parts}
    parser = ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    for name, text in flags.items():
        parser.add_argument(f"--{name}", action="append", help=text)
    options = parser.parse_args()
    for name in options.parts or by_name:
        by_name[name](options)
