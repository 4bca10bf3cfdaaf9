"""Time the cases that are hardest for the default, beside version 0.1.0.

Each fit runs in a process of its own, whose peak memory is shown. It needs Linux, and git.
"""

import argparse
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import covariates, describe_machine, header, row, simulated
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

ROOT, RELEASE, PATIENCE = Path(__file__).parents[1], "9519cdb", 360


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


def plain(*design, **options):
    data, w = simulated(*design, **options)
    return data["y"].to_numpy(), covariates(data).to_numpy(), w


# Each case's data, and its class.
CASES = {
    "30 fixed effects, MAR": (lambda: fixed_effects(30), "VB_Error_MAR"),
    "300 fixed effects, MAR": (lambda: fixed_effects(300), "VB_Error_MAR"),
    "300 fixed effects, MNAR": (lambda: fixed_effects(300), "VB_Error_MNAR"),
    "100,000 units, rook, 25% missing": (lambda: plain("rook", 10**5, "MAR", 0.25), "VB_Error_MAR"),
    "100,000 units, knn, 25% missing": (lambda: plain("knn", 10**5, "MAR", 0.25), "VB_Error_MAR"),
    "Clouded image, MAR": (clouded, "VB_Error_MAR"),
    "Clouded image, MNAR": (clouded, "VB_Error_MNAR"),
}
# It runs under either version, so it uses nothing of the benchmarks.
FIT = """
import pickle, statistics, sys, time, warnings
from pathlib import Path
import pysal_semvb, spreg

warnings.simplefilter("ignore")
gdf, w = pysal_semvb.datasets.simulate(seed=0)
pysal_semvb.VB_Error_MAR(gdf["y"], gdf[["x1"]], w)
data, seconds = pickle.loads(Path(sys.argv[1]).read_bytes()), []
while len(seconds) < 5 and sum(seconds) < 5:
    model, start = None, time.perf_counter()
    model = getattr(pysal_semvb, sys.argv[2])(*data, seed=len(seconds))
    seconds.append(time.perf_counter() - start)
peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
print(statistics.median(seconds), int(peak) * 1024 / 1e9, int(model.converged))
"""


def measure(folder, data, estimator):
    """Return the seconds and the peak gigabytes of the package that is in `folder`."""
    command = [sys.executable, "-c", FIT, data, estimator]
    try:
        printed = subprocess.check_output(command, cwd=folder, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        return f"over {PATIENCE}", ""
    seconds, peak, converged = map(float, printed.split())
    return f"{seconds:.3g}{'' if converged else ', not converged'}", f"{peak:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CASES, action="append")
    chosen = parser.parse_args().only or CASES
    describe_machine()
    header("Hard cases", "Case", "Fit, s", "Peak, GB", "0.1.0, s", "Its peak, GB")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "pysal_semvb"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=old, check=True)
        data = Path(old, "data.pickle")
        for name in chosen:
            make, estimator = CASES[name]
            data.write_bytes(pickle.dumps(make()))
            row(name, *measure(ROOT, data, estimator), *measure(old, data, estimator))


if __name__ == "__main__":
    main()
