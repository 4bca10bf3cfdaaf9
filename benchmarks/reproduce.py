"""Reproduce the studies of Wijayawardhana, Gunawan and Suesse, beside their published figures.

Fits use the paper's priors and sampler settings, and stop by the package's own rule. The hybrid
methods also stop at the paper's number of iterations.
"""

import argparse
import time
import warnings
from unittest import mock

import numpy as np
from common import covariates, describe_machine, election, fit, header, row, simulated

from pysal_semvb import ML_Error_MAR, Priors, SemvbWarning
from pysal_semvb.methods.paper import _hybrid_vb, _joint_vb

METHODS = {
    "MAR": ["jvb", "hvb-nob", "hvb-g", "hvb"],
    "MNAR": ["jvb", "hvb-nob", "hvb-allb", "hvb-3b", "hvb"],
}
# Mean (sd) of lambda, sigma² and, under MNAR, psi_y. For the election data, then the sum of squared
# imputation errors, which the paper calls MSE.
PUBLISHED = {
    ("grid", "MAR"): {
        "jvb": ["0.0844 (0.0134)", "2.1509 (0.0443)"],
        "hvb-g": ["0.7971 (0.0131)", "0.9998 (0.0385)"],
    },
    ("grid", "MNAR"): {
        "jvb": ["0.1443 (0.0129)", "2.1769 (0.0441)", "-0.1003 (0.0057)"],
        "hvb-allb": ["0.8128 (0.0100)", "0.9682 (0.0286)", "-0.1098 (0.0090)"],
        "hvb-3b": ["0.8190 (0.0066)", "0.9209 (0.0152)", "-0.1002 (0.0083)"],
    },
    ("election", "MAR"): {
        "ml": ["0.8306 (0.0181)", "0.0089 (0.0006)", ""],
        "jvb": ["0.1916 (0.0282)", "0.0253 (0.0007)", "44.9"],
        "hvb-g": ["0.8346 (0.0182)", "0.0093 (0.0006)", "33.0"],
    },
    ("election", "MNAR"): {
        "jvb": ["0.1634 (0.0259)", "0.0242 (0.0006)", "0.3540 (0.3252)", "46.9"],
        "hvb-allb": ["0.8004 (0.0171)", "0.0109 (0.0008)", "0.3316 (0.3269)", "35.7"],
        "hvb-3b": ["0.6990 (0.0186)", "0.0154 (0.0006)", "0.2286 (0.2354)", "37.6"],
    },
}
PUBLISHED_CONSTANT = {
    ("grid", "MAR"): {"jvb": "-0.0651 (0.0199)", "hvb-g": "-0.0613 (0.0611)"},
    ("grid", "MNAR"): {
        "jvb": "0.0190 (0.0358)",
        "hvb-allb": "-0.0151 (0.0494)",
        "hvb-3b": "-0.0027 (0.0547)",
    },
    ("election", "MAR"): {
        "ml": "-0.5723 (0.0109)",
        "jvb": "-0.5697 (0.0051)",
        "hvb-g": "-0.5696 (0.0091)",
    },
    ("election", "MNAR"): {
        "jvb": "-0.5815 (0.0112)",
        "hvb-allb": "-0.5773 (0.0163)",
        "hvb-3b": "-0.5689 (0.0078)",
    },
}
PUBLISHED_SECONDS = {
    "MAR": {"jvb": 10.46, "hvb-nob": 201.14, "hvb-g": 12.59},
    "MNAR": {"jvb": 13.35, "hvb-nob": 228.29, "hvb-allb": 26.29, "hvb-3b": 15.47},
}


def paper_fit(data, w, mechanism, method, real=False, **options):
    gaps = int(data["y"].isna().sum())
    if method == "hvb-g":
        options |= {"block_size": 500, "n_sweeps": 10 if real else 5}
    elif mechanism == "MNAR" and method.startswith("hvb-"):
        options["n_sweeps"] = 20 if real else 10
        if method != "hvb-nob":
            options["block_size"] = gaps // (4 if gaps <= 1000 else 10)
    if method.startswith("hvb-"):
        options.setdefault("max_iter", 15_000 if real else 10_000)
    if method == "ml":
        return ML_Error_MAR(data["y"], covariates(data), w, seed=0)
    return fit(data, w, mechanism, method=method, priors=Priors.paper(), seed=0, **options)


def small_studies():
    columns = ("Worst shift, sd", "Widths", "Imputed shift, sd", "Imputed width", "Converged")
    header("n = 625, against NUTS", "Study", "Method", *columns)
    for mechanism in METHODS:
        for missing in (0.25, 0.75):
            data, w = simulated("rook", 625, mechanism, missing)
            nuts = paper_fit(data, w, mechanism, "hmc")
            gaps = nuts.imputed[nuts.missing]
            for method in (name for name in METHODS[mechanism] if name != "hvb-g"):
                model = paper_fit(data, w, mechanism, method)
                shift = (model.posterior["mean"] - nuts.posterior["mean"]) / nuts.posterior["sd"]
                widths, own = (
                    model.posterior["sd"] / nuts.posterior["sd"],
                    model.imputed[nuts.missing],
                )
                row(
                    f"{mechanism}, {missing:.0%}",
                    method,
                    f"{shift.abs().max():.2f}",
                    f"{widths.min():.2f} to {widths.max():.2f}",
                    f"{np.sqrt(np.mean(((own['mean'] - gaps['mean']) / gaps['sd']) ** 2)):.2f}",
                    f"{(own['sd'] / gaps['sd']).mean():.2f}",
                    "yes" if model.converged else "no",
                )


def tables():
    for (source, mechanism), published in PUBLISHED.items():
        real = source == "election"
        data, w = election(mechanism) if real else simulated("rook", 10**4, mechanism, 0.75)
        columns = ["Constant" if real else "Constant less its truth", "lambda", "sigma2"]
        columns += ["psi_y"] * (mechanism == "MNAR") + ["Squared error"] * real
        header(f"{source}, {mechanism}", "Method", *columns, "Converged")
        for method in [*published, "hvb"]:
            model = paper_fit(data, w, mechanism, method, real)
            truth = 0 if real else data.attrs["truth"]["CONSTANT"]
            estimates = [
                (model.betas[0, 0] - truth, model.std_err[0]),
                (model.lam, model.std_err[-1]),
                (model.sig2.item(), np.sqrt(model.vm1[1, 1])),
            ]
            if mechanism == "MNAR":
                estimates.append(tuple(model.posterior.iloc[-1, :2]))
            cells = [f"{mean:.4f} ({sd:.4f})" for mean, sd in estimates]
            cells += [f"{((model.imputed['mean'] - data['y_true']) ** 2).sum():.1f}"] * real
            row(method, *cells, "yes" if model.converged else "no")
            if method in published:
                row(
                    "*published*",
                    PUBLISHED_CONSTANT[source, mechanism][method],
                    *published[method],
                    "",
                )


def iteration_times(count=300):
    header(
        "One iteration at n = 10,000, 75% missing",
        "Model",
        "Method",
        "Ours, ms",
        "Published, s",
        "Ratio",
    )
    optimise, seconds = _joint_vb.optimise, []

    def timed_loop(*arguments, **options):
        start = time.perf_counter()
        optimum = optimise(*arguments, **options)
        seconds.append((time.perf_counter() - start) / len(optimum.means))
        return optimum

    for mechanism, published in PUBLISHED_SECONDS.items():
        data, w = simulated("rook", 10**4, mechanism, 0.75)
        for method, theirs in published.items():
            with mock.patch.object(
                _joint_vb if method == "jvb" else _hybrid_vb, "optimise", timed_loop
            ):
                for _ in range(3):
                    paper_fit(data, w, mechanism, method, max_iter=count)
            ours = np.median(seconds[-3:])
            row(mechanism, method, f"{1000 * ours:.1f}", theirs, f"{theirs / ours:,.0f}")


if __name__ == "__main__":
    parts = {"small": small_studies, "tables": tables, "times": iteration_times}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    chosen = parser.parse_args().only or parts
    describe_machine()
    # The tables show each fit's bias and convergence, which is what the warnings would say.
    warnings.simplefilter("ignore", SemvbWarning)
    for part in chosen:
        parts[part]()
