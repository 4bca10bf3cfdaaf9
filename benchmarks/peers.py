"""The default beside other packages, on complete data that they can fit.

A fifth of the rows are held out. Peers are fitted to the rest, and we take the held-out rows as
gaps. Times include the predictions, and leave out starting R and reading the data. R's packages
are skipped with a message where they are absent.
"""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import libpysal
import numpy as np
import pandas as pd
import spreg
from common import describe_machine, from_r, header, layout, on_map, row, run_parts, timed
from scipy import sparse

from pysal_semvb import Panel, Random, VB_Error_MAR, datasets

HELD_OUT, YEARS = 0.2, 10
COLUMNS = "Package", "Model", "Time, s", "Times as long", "Held-out error"
POISSON = {"family": "poisson", "exposure": "exposure"}
# It prints the seconds, and then a prediction for each held-out row.
R_SCRIPT = """
suppressMessages(library({package}))
table <- read.csv("{folder}/table.csv"); links <- read.csv("{folder}/links.csv")
table$unit <- factor(table$unit); neighbours <- split(links$to + 1, links$from)
fitted_rows <- table[!is.na(table$y), ]; held_out <- table[is.na(table$y), ]
seconds <- system.time({{
  model <- {call}
  predicted <- predict(model, held_out, type = "response"{more})
}})[["elapsed"]]
cat(seconds, predicted)
"""
BAM = """bam(
  y ~ x1 + offset(log(exposure)) + s(unit, bs = "mrf", k = 300, xt = list(nb = neighbours)),
  poisson, fitted_rows, method = "fREML", discrete = TRUE, nthreads = 2, drop.unused.levels = FALSE
)"""
GLMER = "glmer(y ~ x1 + year + offset(log(exposure)) + (year || unit), fitted_rows, poisson)"


def counties():
    """Return the weights of the election's counties, without the islands that mgcv refuses."""
    links = sparse.csr_array(datasets.load_elect80()[1].sparse)
    linked = np.flatnonzero(links.sum(axis=1))
    return links[linked][:, linked]


def hold_out(table):
    hidden = np.random.default_rng(1).random(len(table)) < HELD_OUT
    return table.assign(y=table["y_true"].mask(hidden))


def in_r(package, call, table, w, more=""):
    """Return R's seconds and predictions, or None."""
    with tempfile.TemporaryDirectory() as folder:
        folder = Path(folder).as_posix()
        table.to_csv(f"{folder}/table.csv")
        links = pd.DataFrame(np.transpose(w.nonzero()), columns=["from", "to"])
        links.to_csv(f"{folder}/links.csv")
        printed = from_r(
            R_SCRIPT.format(package=package, folder=folder, call=call, more=more), package
        )
    values = np.array((printed or "").split(), float)
    return (values[0], values[1:]) if printed else None


def ours(formula, table, w, **options):
    def predict(_):
        model = VB_Error_MAR.from_formula(formula, table, w, **options)
        return model.imputed["mean"][model.missing].to_numpy()

    predict(0)  # Loads the compiled code.
    return timed(predict, 5)


def of_roots(predicted, truth):
    """Return the RMSE of twice the counts' roots. Poisson noise alone makes it about one."""
    return 2 * np.sqrt(np.mean((np.sqrt(predicted) - np.sqrt(truth)) ** 2))


def rmse(predicted, truth):
    return np.sqrt(np.mean((predicted - truth) ** 2))


def report(title, table, results, error):
    header(title, *COLUMNS)
    truth, base = table["y_true"][table["y"].isna()].to_numpy(), next(iter(results.values()))[0]
    for names, result in results.items():
        if result:
            seconds, predicted = result
            cells = f"{seconds:.3g}", f"{seconds / base:.3g}", f"{error(predicted, truth):.3f}"
            row(*names, *cells)


def counts_by_year(w, years, seed=0):
    """Return counts of about 50, whose level and trend vary over the map."""
    rng, n = np.random.default_rng(seed), w.shape[0]
    unit, year = np.indices((n, years)).reshape(2, -1)
    x, year = rng.standard_normal(n)[unit], year - (years - 1) / 2
    level, trend = 0.15 * on_map(w, rng, 0.9)[unit], 0.015 * on_map(w, rng, 0.8)[unit]
    exposure = np.ceil(rng.lognormal(10.2, 1.3, n))[unit]
    counts = rng.poisson(exposure * np.exp(-6.3 + 0.2 * x + level + (trend - 0.02) * year))
    columns = {"unit": unit, "year": year, "x1": x, "exposure": exposure, "y_true": counts}
    return hold_out(pd.DataFrame(columns))


def mgcv(_):
    w = counties()
    table = counts_by_year(w, 1)
    results = {
        ("pysal_semvb", "Spatial errors"): ours("y ~ x1", table, w, **POISSON),
        ("mgcv", "`bam`, a Markov random field of rank 300"): in_r("mgcv", BAM, table, w),
    }
    report(f"Counts in {len(table):,} counties", table, results, of_roots)


def lme4(_):
    w = counties()
    table = counts_by_year(w, YEARS)
    results = {
        ("pysal_semvb", name): ours("y ~ x1 + year", table, w, unit="unit", random=term, **POISSON)
        for name, term in [
            ("Spatial errors, independent slopes", Random("unit", slope="year")),
            ("Spatial errors, spatial slopes", Random(spatial=True, slope="year")),
        ]
    }
    glmer = in_r("lme4", GLMER, table, w, ", allow.new.levels = TRUE")
    results["lme4", "`glmer`, independent levels and slopes"] = glmer
    report(f"The same counties by {YEARS} years", table, results, of_roots)


def in_spreg(estimator, table, w):
    """Fit all but the last period, and predict that from the slope and each unit's mean error."""
    known, last = table[table["y"].notna()], table[table["y"].isna()]
    full = libpysal.weights.WSP(sparse.csr_matrix(w)).to_W(silence_warnings=True)

    def predict(_):
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            model = estimator(known[["y"]].to_numpy(), known[["x1"]].to_numpy(), full, name_x=["x"])
        slope = model.betas[model.name_x.index("x"), 0]
        levels = (known["y"] - slope * known["x1"]).groupby(known["unit"]).mean()
        return (slope * last["x1"] + last["unit"].map(levels)).to_numpy()

    return timed(predict, 1)


def spreg_panels(_):
    """Hold out the last period, since spreg needs a balanced panel."""
    w = layout("knn", 900, np.random.default_rng(0))[0]
    # spreg's random effects fail on complex eigenvalues, so these rows sum to one in a symmetric W.
    w += w.T
    for _ in range(2000):
        scale = sparse.diags_array(w.sum(axis=1) ** -0.5)
        w = scale @ w @ scale
    design = {"periods": YEARS, "missing": 0, "beta": [1, 1], "lam": 0.5, "seed": 0}
    table = datasets.simulate(w, **design)[0].sort_values(["period", "unit"])
    table["y"] = table["y"].mask(table["period"] == table["period"].max())
    for effects, estimator in [(True, spreg.ML_ErrorFE), ("random", spreg.ML_ErrorRE)]:
        panel, name = Panel("unit", "period", effects=effects), estimator.__name__
        results = {
            ("pysal_semvb", f"`effects={effects!r}`"): ours("y ~ x1", table, w, panel=panel),
            ("spreg", f"`{name}`"): in_spreg(estimator, table, w),
        }
        report(f"{w.shape[0]:,} units by {YEARS} periods", table, results, rmse)


if __name__ == "__main__":
    describe_machine()
    run_parts(__doc__, mgcv, lme4, spreg_panels)
