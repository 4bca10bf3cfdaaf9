"""Standardised rates and leave-one-out: are they right, and what do they cost?"""

import warnings

import pandas as pd
from common import describe_machine, header, row, run_parts, timed
from joblib import Parallel, delayed
from terms import BY_STRATUM, POISSON, RARE, STRATA, covers, make

from pysal_semvb import (
    Random,
    SemvbWarning,
    VB_Error_MAR,
    cross_predict,
    cross_validate,
    datasets,
)

STANDARD = pd.Series([0.4, 0.3, 0.2, 0.1], pd.RangeIndex(4, name="stratum"))
TRENDS = Random(spatial=True, slope="period", sd=0.08)
# What is asked of `rates`: the groups, and what they are relative to.
QUESTIONS = {
    "Each unit's rate": (["unit"], None),
    "Each unit's rate in each period": (["unit", "period"], None),
    "The map's rate in each period": (["period"], None),
    "Each unit's ratio to the whole table": (["unit"], "all"),
    "Each unit's ratio to its first period": (["unit", "period"], {"period": 0}),
    "The map's ratio to its first period": (["period"], {"period": 0}),
}


def true_rates(table, by):
    sums = table.assign(cases=table["rate_true"] * table["exposure"], all=0)
    sums = sums.groupby([*by, "stratum"])[["cases", "exposure"]].sum()
    return (sums["cases"] / sums["exposure"]).mul(STANDARD, level="stratum").groupby(by).sum()


def replicate(seed):
    design = RARE | {"w": 64, "strata": 4, "periods": 3, "random": [BY_STRATUM, TRENDS]}
    table, w, options = make(design, POISSON | STRATA, (1, 9), seed)
    model, found = VB_Error_MAR.from_formula("y ~ x1 + period", table, w, **options), {}
    for name, (by, relative_to) in QUESTIONS.items():
        rates, truth = (
            model.rates(by, standard=STANDARD, relative_to=relative_to),
            true_rates(table, by),
        )
        if relative_to == "all":
            truth /= true_rates(table, ["all"]).item()
        elif relative_to:
            truth /= truth.groupby("unit" if "unit" in by else lambda _: 0).transform("first")
        # The first period's ratio to itself is no test.
        found[name] = covers(rates, truth)[rates["sd"] > 1e-12 * rates["mean"]].mean()
    return found


def calibration(options):
    found = pd.DataFrame(Parallel(options.jobs)(map(delayed(replicate), range(options.replicates))))
    header(f"Standardised rates of {options.replicates} tables", "Quantity", "Covered")
    for name, share in found.mean().items():
        row(name, f"{100 * share:.1f}")


def speed(_):
    describe_machine()
    w = datasets.load_elect80()[1]
    header(f"{w.n:,} counties, with counts of 1 to 9 suppressed", "Rows", "Work", "Seconds", "Fits")
    warnings.simplefilter("ignore", SemvbWarning)
    for strata, more in [(None, {}), (12, STRATA)]:
        table, w, options = make(RARE | {"w": w, "strata": strata}, POISSON | more, (1, 9), 0)
        formula, standard = ("y ~ x1 + C(stratum)", "stratum") if strata else ("y ~ x1", None)

        def fit(_, formula=formula, table=table, w=w, options=options):
            return VB_Error_MAR.from_formula(formula, table, w, **options)

        base, model = timed(fit, 5)
        row(f"{len(table):,}", "The fit", f"{base:.2f}", 1)
        for name, work in {
            "rates": lambda own, standard=standard: own.rates(standard=standard),
            'cross_predict, "loo"': lambda own: cross_predict(own, "loo"),
            'cross_validate, "loo"': lambda own: cross_validate(own, "loo"),
            "cross_validate, five folds": lambda own: cross_validate(own, 5),
        }.items():
            seconds = timed(
                lambda _, work=work, model=model: work(model), 1 if "five" in name else 3
            )[0]
            row(f"{len(table):,}", name, f"{seconds:.2f}", f"{seconds / base:.1f}")


if __name__ == "__main__":
    run_parts(__doc__, calibration, speed)
