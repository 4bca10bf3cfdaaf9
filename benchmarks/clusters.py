"""MNAR where gaps cluster: calibration with and without the term, false alarms, and cost."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import (
    describe_machine,
    election,
    fit,
    header,
    hide,
    in_holes,
    layout,
    on_map,
    row,
    run_parts,
    simulated,
    timed,
    with_noise,
)
from joblib import Parallel, delayed

from pysal_semvb import Panel, datasets

UNITS, MISSING = 900, 0.3
BETA = [1, 1, 0.5]
# The sd of the shocks of the log-odds' spatial term, and psi_y. Holes follow no such model.
KINDS = {
    "Clustered, no selection": (0.8, 0.0),
    "Clustered, and selection": (0.8, 0.7),
    "Selection alone": (0.0, 0.7),
    "Whole holes": (None, 0.0),
}
CALLS = {"plain": {}, "term": {"spatial_selection": True}}


def draw(clustering, psi_y, seed, n=UNITS, share=MISSING, **design):
    """Return data with gaps of one kind. Even seeds have a grid, and odd ones knn weights."""
    rng = np.random.default_rng([seed, 33])
    w, _ = layout(("rook", "knn")[seed % 2], n, rng)
    data, _ = datasets.simulate(w, mechanism="MAR", missing=0, seed=rng, beta=BETA, **design)
    if clustering is None:
        return data.assign(y=data["y"].mask(in_holes(w, share, rng))), w
    odds = clustering * on_map(w, rng) + psi_y * data["y"] + 0.3 * data["x1"]
    return data.assign(y=data["y"].mask(hide(odds, share, rng))), w


def fitted(data, w, **options):
    """Return the model, whether it warned at all, and whether of clusters or holes."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = fit(data, w, "MNAR", **options)
    texts = [str(each.message) for each in caught]
    return model, bool(texts), any("Pass spatial_selection=True" in each for each in texts)


def replicate(clustering, psi_y, seed):
    (data, w), found = draw(clustering, psi_y, seed), []
    for call, options in CALLS.items():
        model, warned, named = fitted(data, w, **options)
        own, table = model.posterior.loc["psi_y"], model.imputed[model.missing]
        truth = data["y_true"][model.missing]
        found.append(
            {
                "call": call,
                "psi_y covered": own["lower"] < psi_y < own["upper"],
                "gaps covered": truth.between(table["lower"], table["upper"]).mean(),
                "names the term": named,
                "warned": warned,
                "a residual check fails": (model.residual_checks["prob"] < 0.01).any(),
                "failed": not model.converged,
                "psi_y's median": own["median"],
                "error of the gaps' mean": abs((table["mean"] - truth).mean())
                / data["y_true"].std(),
            }
        )
    return found


def calibration(options):
    for place, (kind, design) in enumerate(KINDS.items()):
        jobs = (delayed(replicate)(*design, seed) for seed in range(options.replicates))
        fits = pd.DataFrame([each for own in Parallel(options.jobs)(jobs) for each in own])
        if not place:
            header(f"{options.replicates} maps of {UNITS} units", "Gaps", *fits)
        for call, *shares, psi_y, error in fits.groupby("call").mean().itertuples():
            row(kind, call, *(f"{each:.1%}" for each in shares), f"{psi_y:.2f}", f"{error:.2f}")


def long_table(seed, keyword):
    """Return 100 units by 6 strata or periods, with gaps that follow y alone."""
    rng = np.random.default_rng([seed, 34])
    w, (unit, level) = layout("rook", 100, rng)[0], np.divmod(np.arange(600), 6)
    data = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x1", "x2"])
    if keyword == "unit":
        errors, options = on_map(w, rng, 0.7)[unit] + rng.normal(size=600), {"unit": unit}
    else:
        errors = np.column_stack([on_map(w, rng, 0.7) for _ in range(6)]).ravel()
        options = {"panel": Panel(unit, level, effects=False)}
    y = data @ BETA[1:] + errors
    return data.assign(y=y.mask(hide(0.7 * y, MISSING, rng))), w, options


UNCLUSTERED = {
    "At random": lambda seed: (*draw(0, 0, seed), {}),
    "Selection": lambda seed: (*draw(0, 0.7, seed), {}),
    "Strong selection, half missing": lambda seed: (*draw(0, 2, seed, share=0.5), {}),
    "Selection, 100 units": lambda seed: (*draw(0, 0.7, seed, n=100), {}),
    "1% missing": lambda seed: (*draw(0, 0.7, seed, share=0.01), {"psi_y": 0.7}),
    "Lag model": lambda seed: (*draw(0, 0.5, seed, rho=0.6), {}),
    "Strata": partial(long_table, keyword="unit"),
    "Panel": partial(long_table, keyword="panel"),
}


def alarm(design, seed):
    data, w, options = UNCLUSTERED[design](seed)
    return fitted(data, w, **options)[2]


def alarms(options):
    header("The check on gaps that do not cluster", "Design", "Fits", "Alarms")
    for design in UNCLUSTERED:
        jobs = (delayed(alarm)(design, seed) for seed in range(options.replicates))
        row(design, options.replicates, sum(Parallel(options.jobs)(jobs)))


def speed(options):
    describe_machine()
    warnings.simplefilter("ignore")
    header("spatial_selection", "Data", "Plain, s", "With the term, s", "Ratio", "Nodes")
    maps = {
        "Election, 80% missing": lambda: election("MNAR"),
        "3,000 knn units, 30% in clusters": lambda: draw(0.8, 0.7, 1, 3000),
        "100,000 knn units, 30% in clusters": lambda: draw(0.8, 0.7, 1, 100_000),
        "100,000 rook units, 30% in clusters": lambda: draw(0.8, 0.7, 0, 100_000),
    }
    for name, make in maps.items():
        _beside(name, *make(), "MNAR", {}, CALLS["term"])
    header("nugget_x", "Data", "Plain nugget, s", "With nugget_x, s", "Ratio", "Nodes")
    _beside("Election", *election("MAR"), "MAR", {"nugget": True}, {"nugget_x": ["x1"]})
    data, w = simulated("knn", 100_000, "MAR", MISSING, beta=BETA, lam=0.9)
    data = with_noise(data, 2.0, 1.0, 0)
    following = {"nugget_x": np.log(data.pop("relative"))}
    _beside("100,000 knn units", data, w, "MAR", {"nugget": True}, following)


def _beside(name, data, w, mechanism, plain, other):
    repeats = 5 if len(data) < 10_000 else 1
    (before, _), (after, model) = (
        timed(lambda _, own=own: fit(data, w, mechanism, **own), repeats) for own in (plain, other)
    )
    row(name, f"{before:.2f}", f"{after:.2f}", f"{after / before:.1f}", model.diagnostics["nodes"])


if __name__ == "__main__":
    run_parts(__doc__, calibration, alarms, speed)
