"""Time the default method beside its peers, as ratios within one run.

Times are medians, and include the imputations. Where peak memory is shown, the case ran in a
process of its own.
"""

import argparse
import contextlib
import io
import multiprocessing
import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import cvxopt
import libpysal
import nugget
import numpy as np
import pandas as pd
import spreg
from common import (
    STRONG,
    covariates,
    describe_machine,
    election,
    fit,
    header,
    row,
    simulated,
    timed,
)
from cvxopt import cholmod
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pysal_semvb import impute_frame

NUGGET_CASES = [
    ("election", 3107, "random", 0.75),
    ("rook", 10**5, "random", 0.25),
    ("election", 3107, "selection", 0.8),
    *(("rook", 10**4, cause, 0.3) for cause in ("top", "selection")),
]


def load(kind, n, mechanism, missing):
    return election(mechanism) if kind == "election" else simulated(kind, n, mechanism, missing)


def time_default(data, w, mechanism, repeats, **options):
    fit(*simulated("rook", 625, mechanism, 0.5), mechanism)  # Imports are not part of a fit.
    return timed(lambda seed: fit(data, w, mechanism, seed=seed, **options), repeats)


def peak_gb():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def time_factorisation(data, w):
    """One numeric CHOLMOD factorisation of M_uu, with neighbours kept close in memory."""
    order = reverse_cuthill_mckee((w + w.T).tocsr(), symmetric_mode=True)
    gaps = order[data["y"].isna().to_numpy()[order]]
    columns = (sparse.eye_array(len(data), format="csr") - 0.8 * w).tocsc()[:, gaps]
    upper = sparse.triu(columns.T @ columns, format="csc").sorted_indices().tocoo()
    parts = (upper.data, upper.row.astype(np.int64), upper.col.astype(np.int64))
    matrix = cvxopt.spmatrix(*map(cvxopt.matrix, parts))
    factor = cholmod.symbolic(matrix, uplo="U")
    return timed(lambda _: cholmod.numeric(matrix, factor), 7)[0]


def against_factorisation(kind, n, mechanism, missing):
    data, w = load(kind, n, mechanism, missing)
    seconds, model = time_default(data, w, mechanism, 3)
    peak = peak_gb()
    truth = pd.Series(data.attrs["truth"])
    error = ((model.posterior["mean"] - truth) / model.posterior["sd"]).abs().max()
    unit = time_factorisation(data, w)
    verdict = f"{error:.1f}" if model.converged else "not converged"
    return (
        f"{seconds:.3g}",
        f"{1000 * unit:.3g}",
        f"{seconds / unit:.0f}",
        f"{peak:.2f}",
        verdict,
    )


def against_spreg(kind, n, lag=False):
    data, w = load(kind, n, "MAR", 0.75)
    full = (
        w
        if kind == "election"
        else libpysal.weights.WSP(sparse.csr_matrix(w)).to_W(silence_warnings=True)
    )
    y, x = data[["y_true"]].to_numpy(), covariates(data).to_numpy()
    estimator, cases = spreg.ML_Lag if lag else spreg.ML_Error, ("MAR", "MNAR")
    masked, runs = [load(kind, n, each, 0.75) for each in cases], []
    # They take turns, so that all see the same machine.
    for _ in range(3 if n < 10**4 else 1):
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            runs.append([timed(lambda _: estimator(y, x, full, method="LU"), 1)[0]])
        for own, each in zip(masked, cases, strict=True):
            runs[-1].append(time_default(*own, each, 5, lag=lag)[0])
    peer, *ours = np.median(runs, axis=0)
    return f"{peer:.3g}", *(cell for own in ours for cell in (f"{own:.3g}", f"{peer / own:.0f}"))


def cost_of_process(kind, mechanism, process):
    data, w = simulated(kind, 10**5, mechanism, 0.75, process=process)
    return time_default(data, w, mechanism, 1)[0], peak_gb()


def against_error(*case):
    """Return the lag fit's time and memory over the error fit's. They take turns."""
    runs = [[isolated(cost_of_process, *case, each) for each in ("lag", "error")] for _ in range(3)]
    return (f"{ratio:.2f}" for ratio in np.divide(*np.median(runs, axis=0)))


def against_nuts(kind, n, strong=False):
    data, w = simulated(kind, n, "MNAR", 0.5, **STRONG) if strong else load(kind, n, "MNAR", 0.75)
    own = time_default(data, w, "MNAR", 5)[0]
    seconds, model = timed(lambda _: fit(data, w, "MNAR", method="hmc", tol=0.05, seed=0), 1)
    # The default fit that starts NUTS is left out. It stops only between rounds, so it is also
    # credited for whatever it drew beyond 400.
    peer, ess = seconds - own, model.diagnostics["ess"]
    return f"{own:.3g}", f"{peer:.3g}", ess, f"{peer / own:.0f}", f"{peer * 400 / ess / own:.0f}"


def against_plain(kind, n, cause, share):
    """Time a fit with a nugget in turn with the fit without one, on the same data."""
    if kind == "election":
        mechanism = "MAR" if cause == "random" else "MNAR"
        data, w = election(mechanism)
    else:
        data, w, mechanism = nugget.draw(0.0, cause, 0, kind, n, share)
    time_default(*load("rook", 625, mechanism, 0.5), mechanism, 1)
    with warnings.catch_warnings(action="ignore"):
        runs = [
            [timed(partial(fit_seeded, data, w, mechanism, each), 1)[0] for each in (False, True)]
            for _ in range(3)
        ]
    plain, own = np.median(runs, axis=0)
    return f"{plain:.3g}", f"{own:.3g}", f"{own / plain:.1f}"


def fit_seeded(data, w, mechanism, with_nugget, seed):
    return fit(data, w, mechanism, seed=seed, nugget=with_nugget)


def against_one_fit(share):
    """Time 20 imputations of three of the election's columns in turn with one MAR fit."""
    data, w = election("MAR")
    table, gappy = covariates(data).assign(y=data["y_true"]), ["y", "x1", "x2"]
    table[gappy] = table[gappy].mask(np.random.default_rng(0).random((len(table), 3)) < share)
    runs = [
        [
            timed(lambda seed: impute_frame(table, w, 20, seed=seed), 1)[0],
            time_default(data.assign(y=table["y"]), w, "MAR", 7)[0],
        ]
        for _ in range(3 if share < 0.5 else 1)
    ]
    own, peer = np.median(runs, axis=0)
    return f"{own:.3g}", f"{peer:.3g}", f"{own / peer:.0f}"


def draws_against_factorisation(n):
    """Time `impute` beside one factorisation of the whole of M, which a nugget needs."""
    data, w, mechanism = nugget.draw(0.0, "random", 0, n=n)
    model = fit(data, w, mechanism)
    seconds = timed(lambda seed: model.impute(1000, seed), 3)[0]
    unit = time_factorisation(data.assign(y=np.nan), w)
    return f"{seconds:.3g}", f"{1000 * unit:.3g}", f"{seconds / unit:.0f}"


def isolated(function, *arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pysal_semvb", "spreg"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def scaling(sizes, mechanisms=("MAR", "MNAR")):
    columns = ("Fit, s", "Factorisation, ms", "Ratio", "Peak, GB", "Worst error, sd")
    for mechanism in mechanisms:
        header(f"{mechanism} beside one factorisation of M_uu", "W", "n", "Missing", *columns)
        for kind in ("rook", "knn"):
            for n, missing in sizes:
                row(
                    kind,
                    f"{n:,}",
                    f"{missing:.0%}",
                    *isolated(against_factorisation, kind, n, mechanism, missing),
                )


def main():
    parts = ["spreg", "nuts", "scaling", "nugget", "lag", "frame", "draws"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    options = parser.parse_args()
    parts = options.only or parts
    describe_machine()
    peers = [("election", 3107), ("rook", 10**4), ("knn", 10**4)]
    if "spreg" in parts:
        title = 'Beside spreg.ML_Error(method="LU") on the complete data'
        header(title, "Data", "n", "spreg, s", "MAR, s", "Times faster", "MNAR, s", "Times faster")
        for case in peers[:2]:
            row(*case, *against_spreg(*case))
    if "nuts" in parts:
        title = "MNAR beside NUTS, run until its smallest ESS is at least 400"
        header(
            title,
            "Selection",
            "Data",
            "n",
            "Default, s",
            "NUTS, s",
            "ESS",
            "Times faster",
            "Per 400 ESS",
        )
        for case in peers:
            row("weak", *case, *against_nuts(*case))
        for case in product(("rook", "knn"), (2500, 10**4)):
            row("strong", *case, *against_nuts(*case, strong=True))
    if "scaling" in parts:
        scaling([(10**5, 0.75)])
    if "nugget" in parts:
        header("With a nugget", "Data", "n", "Gaps", "Missing", "Plain, s", "Nugget, s", "Ratio")
        for case in NUGGET_CASES:
            row(*case, *against_plain(*case))
    if "lag" in parts:
        title = 'Lag models with their impacts, beside spreg.ML_Lag(method="LU")'
        header(title, "Data", "n", "spreg, s", "MAR, s", "Times faster", "MNAR, s", "Times faster")
        row(*peers[0], *against_spreg(*peers[0], lag=True))
        header("Lag beside error, 100,000 units", "W", "Mechanism", "Time", "Peak memory")
        for case in product(("rook", "knn"), ("MAR", "MNAR")):
            row(*case, *against_error(*case))
    if "frame" in parts:
        header(
            "impute_frame on the election data", "Missing", "20 copies, s", "MAR fit, s", "Ratio"
        )
        for share in (0.2, 0.5):
            row(f"{share:.0%}", *against_one_fit(share))
    if "draws" in parts:
        header("1,000 draws with a nugget", "n", "Draws, s", "Factorisation, ms", "Ratio")
        for n in (3000, 30_000):
            row(f"{n:,}", *draws_against_factorisation(n))


if __name__ == "__main__":
    main()
