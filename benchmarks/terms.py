"""Strata and random terms: do 95% intervals cover the truth, and what does a fit cost?"""

import warnings

import numpy as np
import pandas as pd
from common import describe_machine, header, layout, row, run_parts, timed
from joblib import Parallel, delayed

from pysal_semvb import Panel, Random, VB_Error_MAR, VB_Lag_MAR, datasets

NORMAL = {"beta": [1, 1], "lam": 0.5, "missing": 0.25}
# Counts of about 9, of which those under 10 are suppressed.
RARE = {"family": "poisson", "beta": [-4.7, 0.3], "lam": 0.5, "sigma2": 0.1, "missing": 0}
POISSON, STRATA = {"family": "poisson", "exposure": "exposure"}, {"unit": "unit"}
SHORT = {"w": 324, "periods": 3, "phi": 0.5, "effects": 0.0}
GROUPS, SLOPES = Random("group", sd=0.7), Random(spatial=True, slope="x1", sd=0.4)
BY_STRATUM, BY_UNIT = Random("unit", "stratum", sd=0.2), Random("unit", sd=0.5)
RANDOM_EFFECTS = {"panel": Panel("unit", "period", effects="random")}
# For each design: what is simulated, how that is fitted, and any band of suppressed counts.
DESIGNS = {
    "Strata": (NORMAL | {"strata": 6}, STRATA, None),
    "Strata and groups": (NORMAL | {"strata": 6, "groups": 25, "random": GROUPS}, STRATA, None),
    "Strata and slopes by group": (
        NORMAL
        | {"strata": 6, "groups": 25, "random": [GROUPS, Random("group", slope="x1", sd=0.4)]},
        STRATA,
        None,
    ),
    "Strata and spatial slopes": (NORMAL | {"strata": 6, "random": SLOPES}, STRATA, None),
    "Groups in a lag model": (
        NORMAL | {"w": 625, "groups": 25, "random": GROUPS, "process": "lag"},
        {},
        None,
    ),
    "CAR": (NORMAL | {"w": 625, "lam": 0.9, "structure": "car"}, {"structure": "car"}, None),
    "Counts, unit by stratum": (
        RARE | {"strata": 4, "periods": 2, "random": BY_STRATUM},
        STRATA | POISSON,
        (1, 9),
    ),
    "The same, with the units' totals": (
        RARE | {"strata": 4, "periods": 2, "random": BY_STRATUM},
        STRATA | POISSON | {"totals": "unit"},
        (1, 9),
    ),
    "Counts, an AR(1) by unit": (
        RARE
        | {
            "strata": 1,
            "periods": 8,
            "phi": 0.6,
            "random": Random("unit", serial="period", sd=0.3),
        },
        STRATA | POISSON,
        (1, 9),
    ),
    "Counts, BYM": (
        RARE | {"w": 625, "lam": 0.9, "sigma2": 0.4, "nugget": 0.05, "structure": "car"},
        POISSON | {"structure": "car", "nugget": True},
        (1, 9),
    ),
    "3 periods of counts, random effects": (
        RARE | SHORT | {"random": BY_UNIT},
        POISSON | RANDOM_EFFECTS,
        (1, 9),
    ),
    "The same, with zeros hidden too": (
        RARE | SHORT | {"random": BY_UNIT},
        POISSON | RANDOM_EFFECTS,
        (0, 9),
    ),
    "The same, in a lag model": (
        RARE | SHORT | {"random": BY_UNIT, "process": "lag", "beta": [-2.35, 0.3]},
        POISSON | RANDOM_EFFECTS,
        (0, 9),
    ),
    "Lag, 49 units by 10 periods, two-way effects": (
        NORMAL | {"w": 49, "periods": 10, "phi": 0.5, "process": "lag"},
        {"panel": Panel("unit", "period", period_effects=True)},
        None,
    ),
}


def make(design, options, band, seed):
    """Return a table, its weights and the fit's options."""
    table, w = datasets.simulate(**({"w": 100} | design), seed=seed)
    options = dict(options)
    if "panel" not in options:
        options["random"] = _with_default_priors(design.get("random", []))
    if band:
        table["y"], options["bounds"] = table["y"].mask(table["y"].between(*band)), band
    if "totals" in options:
        options["totals"] = "unit", table.groupby("unit")["y_true"].sum()
    return table, w, options


def _with_default_priors(terms):
    """A term's `sd` is the truth in a simulation, and must not reach the fit's prior."""
    terms = terms if isinstance(terms, list) else [terms]
    return [
        Random(*own.by, spatial=own.spatial, serial=own.serial, slope=own.slope) for own in terms
    ]


def covers(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).astype(float)


def replicate(name, seed):
    table, w, options = make(*DESIGNS[name], seed)
    estimator = VB_Lag_MAR if "rho" in table.attrs["truth"] else VB_Error_MAR
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = estimator.from_formula("y ~ x1", table, w, **options)
    found = covers(model.posterior, pd.Series(table.attrs["truth"])[model.posterior.index])
    values = covers(model.imputed, table["y_true"])[model.missing]
    if "rate_true" in table:
        values = covers(model.smoothed, table["rate_true"])
    return {
        **found.rename({"rho": "lambda"})[["x1", "lambda", "sigma2"]],
        "others": found.iloc[list(found.index).index("sigma2") + 1 :].mean(),
        "values": values.mean(),
        "rejected": (model.residual_checks["prob"] < 0.05).mean(),
        "warned": bool(caught),
        "failed": not model.converged,
    }


def calibration(options):
    columns = ["x1", "lambda", "sigma2", "others", "values", "rejected", "warned", "failed"]
    header(f"{options.replicates} tables of each design", "Design", *columns)
    for name in (name for name in DESIGNS if any(each in name for each in options.only or [""])):
        jobs = (delayed(replicate)(name, seed) for seed in range(options.replicates))
        means = pd.DataFrame(Parallel(options.jobs)(jobs)).mean()
        row(name, *(f"{100 * means[key]:.1f}" for key in columns))


def _row_of(name, formula, table, w, options, base=None, repeats=3):
    """Print a fit's time and error, and the first beside the `base` one's. Return that time."""
    with warnings.catch_warnings(action="ignore"):
        seconds, model = timed(
            lambda _: VB_Error_MAR.from_formula(formula, table, w, **options), repeats
        )
    error = np.sqrt(((model.imputed["mean"] - table["y_true"])[model.missing] ** 2).mean())
    row(
        name,
        f"{len(table):,}",
        f"{seconds:.2f}",
        f"{seconds / (base or seconds):.3g}",
        f"{error:.4f}",
    )
    return seconds


def speed(_):
    describe_machine()
    w, columns = datasets.load_elect80()[1], ("Model", "Rows", "Fit, s", "Ratio", "RMSE")
    header(f"{w.n:,} counties, with counts of 1 to 9 suppressed", *columns)
    base = None
    for name, strata, term, more in [
        ("No strata", None, [], {}),
        ("12 strata", 12, [], STRATA),
        ("12 strata, and a term for county by stratum", 12, BY_STRATUM, STRATA),
        ("12 strata, and each county's total", 12, [], STRATA | {"totals": "unit"}),
    ]:
        data = make(RARE | {"w": w, "strata": strata, "random": term}, POISSON | more, (1, 9), 0)
        seconds = _row_of(name, "y ~ x1" + " + C(stratum)" * bool(strata), *data, base)
        base = base or seconds

    header("The same counties by 10 years, simulated from the panel's own model", *columns)
    design = RARE | {"w": w, "periods": 10, "phi": 0.9, "sigma2": 0.02, "effects": 0.0}
    table, w, counts = make(design, POISSON, (1, 9), 0)
    panel = counts | {"panel": Panel("unit", "period", effects=False)}
    base = _row_of("Panel", "y ~ x1", table, w, panel, repeats=1)
    for name, term in [
        ("An AR(1) for each county", Random("unit", serial="period")),
        ("A spatial slope for each county", Random(spatial=True, slope="period")),
    ]:
        _row_of(name, "y ~ x1 + period", table, w, counts | STRATA | {"random": term}, base)

    header("12 strata with each unit's total, on maps of three sizes", *columns)
    base = None
    for n in (1000, 4000, 16_000):
        design = RARE | {"w": layout("knn", n, np.random.default_rng(0))[0], "strata": 12}
        data = make(design, POISSON | STRATA | {"totals": "unit"}, (1, 9), 0)
        seconds = _row_of(f"{n:,} totals", "y ~ x1", *data, base, repeats=1)
        base = base or seconds


if __name__ == "__main__":
    run_parts(__doc__, calibration, speed, only="words in the names of some designs")
