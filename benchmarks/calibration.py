"""Do 95% intervals cover the truth 95% of the time? Beside it, what dropping the rows costs."""

import argparse
import contextlib
import io
import warnings

import libpysal
import numpy as np
import pandas as pd
import spreg
from common import censored, covariates, fit, header, row, simulated
from joblib import Parallel, delayed
from scipy import sparse

COMMON = {"kind": "rook", "n": 900, "beta": [1, 1, 0.5], "lam": 0.8}
DESIGNS = {
    "MAR": {"mechanism": "MAR", "missing": 0.75},
    "MNAR, weak": {"mechanism": "MNAR", "missing": 0.75, "psi_y": -0.1},
    "MNAR, strong": {"mechanism": "MNAR", "missing": 0.5, "psi_y": 1.5},
    "10% top-coded": {"share": 0.1},
    "50% top-coded": {"share": 0.5},
    "50% suppressed": {"share": 0.5, "limits": "unit"},
    "50% top-coded, 100 units": {"share": 0.5, "n": 100},
    "Lag, MAR": {"mechanism": "MAR", "missing": 0.75, "process": "lag"},
    "Lag, MNAR": {"mechanism": "MNAR", "missing": 0.5, "psi_y": 0.5, "process": "lag"},
}
DRAWS_FOR_TOTAL = 200
PARAMETERS = ["CONSTANT", "x1", "x2", "lambda", "sigma2", "psi_CONSTANT", "psi_x1", "psi_y"]
IMPACTS = ["x1, direct", "x1, indirect", "x1, total"]


def impacts(w, rho, slope):
    """Return x1's three impacts under row-standardised weights, by dense algebra."""
    effects = slope * np.linalg.inv(np.eye(w.shape[0]) - rho * w.toarray())
    direct, total = effects.diagonal().mean(), effects.sum(axis=1).mean()
    return pd.Series([direct, total - direct, total], IMPACTS)


def drop_rows(data, w):
    """Return estimates and standard errors from the observed rows and their cut weights."""
    seen = np.flatnonzero(data["y"].notna())
    cut = libpysal.weights.WSP(sparse.csr_matrix(w[seen][:, seen])).to_W(silence_warnings=True)
    cut.transform = "r"
    y, x = data[["y"]].to_numpy()[seen], covariates(data).to_numpy()[seen]
    names = list(data.attrs["truth"])[:5]
    if "rho" not in names:
        model = spreg.ML_Error(y, x, cut)
        errors = np.r_[model.std_err, np.sqrt(model.vm1[1, 1])]
        return pd.Series([*model.betas[:, 0], *model.sig2[0]], names), pd.Series(errors, names)
    model = spreg.ML_Lag(y, x, cut, spat_diag=False)
    estimates = pd.Series([*model.betas[:, 0], model.sig2], names)
    effects = impacts(cut.sparse, estimates["rho"], estimates["x1"])
    return pd.concat([estimates, effects]), pd.Series(np.sqrt(np.diag(model.vm1)), names)


def replicate(design, seed):
    data, w = (censored if "share" in design else simulated)(seed=seed, **COMMON | design)
    truth = pd.Series(data.attrs["truth"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = fit(data, w, design.get("mechanism", "MAR"), seed=seed)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        estimate, error = drop_rows(data, w)
    table = model.posterior
    if "rho" in truth:
        table = pd.concat([table, model.impacts.loc["x1"].rename(index="x1, {}".format)])
        truth = pd.concat([truth, impacts(w, truth["rho"], truth["x1"])])
    dropped = estimate - truth[estimate.index]
    parameters = {
        "bias": table["mean"] - truth,
        "covered": truth.between(table["lower"], table["upper"]),
        "dropped bias": dropped,
        "dropped covered": (dropped[error.index].abs() < 1.96 * error).astype(float),
    }
    inside = data["y_true"].between(model.imputed["lower"], model.imputed["upper"])
    totals = model.impute(DRAWS_FOR_TOTAL, seed).sum()
    # With these plotting positions a further draw falls between the two 95% of the time.
    low, high = np.quantile(totals, [0.025, 0.975], method="weibull")
    outcome = {
        "total covered": low <= data["y_true"].sum() <= high,
        "covered": inside[model.missing].mean(),
        "failed": not model.converged,
        "warned": bool(caught),
    }
    return pd.DataFrame(parameters).loc[table.index], outcome


def cell(means, parameter, prefix=""):
    """Return a coverage in per cent, where there is an interval, and the bias."""
    if parameter not in means.index:
        return ""
    covered, bias = means.loc[parameter, [f"{prefix}covered", f"{prefix}bias"]]
    return f"{bias:+.2f}" if np.isnan(covered) else f"{100 * covered:.1f} ({bias:+.2f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=DESIGNS, action="append")
    options = parser.parse_args()
    means, shares = {}, ["covered", "total covered", "warned", "failed"]
    header("Coverage (bias)", "Design", *PARAMETERS, "Gaps", "Their total", "Warned", "Failed")
    for name in options.only or DESIGNS:
        jobs = (delayed(replicate)(DESIGNS[name], seed) for seed in range(options.replicates))
        tables, outcomes = zip(*Parallel(options.jobs)(jobs), strict=True)
        means[name] = pd.concat(tables).groupby(level=0).mean().rename({"rho": "lambda"})
        row(
            name,
            *(cell(means[name], each) for each in PARAMETERS),
            *(f"{100 * each:.1f}" for each in pd.DataFrame(outcomes)[shares].mean()),
        )
    header("With the rows dropped", "Design", *PARAMETERS[:5])
    for name, own in means.items():
        row(name, *(cell(own, each, "dropped ") for each in PARAMETERS[:5]))
    header("Impacts", "Design", *IMPACTS, *(f"{each}, rows dropped" for each in IMPACTS))
    for name, own in means.items():
        if IMPACTS[0] in own.index:
            row(name, *(cell(own, each, prefix) for prefix in ("", "dropped ") for each in IMPACTS))


if __name__ == "__main__":
    main()
