"""Suppressed counts for every county: what follows a fit, and a table by age, sex and year."""

import time
import warnings

import numpy as np
import pandas as pd
from common import describe_machine, header, on_map, row, run_parts, timed
from scipy import sparse
from speed import isolated, peak_gb

from pysal_semvb import Random, SemvbWarning, VB_Error_MAR, datasets

AGES, SEXES, YEARS = 6, 2, 10
SUPPRESSED = {"family": "poisson", "exposure": "people", "bounds": (1, 9)}
TERMS = [Random("unit", "age"), Random(spatial=True, slope="year")]


def deaths(ages, sexes, years, log_rate=-6.3):
    """Return a simulated table for the election's counties, with counts of 1 to 9 hidden."""
    w, rng = datasets.load_elect80()[1], np.random.default_rng(0)
    links, ids = sparse.csr_array(w.sparse), pd.Index(w.id_order)
    unit, age, sex, year = np.indices((w.n, ages, sexes, years)).reshape(4, -1)
    size, x = rng.lognormal(10.2, 1.3, w.n)[unit], rng.standard_normal(w.n)[unit]
    people = np.ceil(size / ages / sexes * rng.uniform(0.7, 1.3, len(unit)))
    eta = log_rate + 0.2 * x + 0.5 * (age - age.mean()) + 0.3 * sex
    eta += 0.12 * on_map(links, rng, 0.8)[unit]
    eta += (0.012 * on_map(links, rng, 0.8)[unit] - 0.02) * (year - year.mean())
    eta += 0.15 * (ages > 1) * rng.standard_normal((w.n, ages))[unit, age]
    counts = pd.Series(rng.poisson(people * np.exp(eta)))
    table = pd.DataFrame({"unit": ids[unit], "age": age, "sex": sex, "year": year, "x": x})
    hidden = counts.mask(counts.between(1, 9))
    return table.assign(state=table["unit"].str[:2], people=people, deaths=hidden), w


def alone(table, w):
    return VB_Error_MAR.from_formula("deaths ~ x", table.set_index("unit"), w, **SUPPRESSED)


def after_the_fit(_):
    table, w = deaths(1, 1, 1, log_rate=-8.1)
    works = {
        "The fit": lambda _: alone(table, w),
        "`summary`": lambda model: model.summary,
        "`impute`, 20 draws": lambda model: model.impute(20),
        "`impute`, 1,000 draws": lambda model: model.impute(1000),
        "`aggregate` by state": lambda model: model.aggregate("state"),
        "`rates` for every county": lambda model: model.rates(),
        "`to_arviz`": lambda model: model.to_arviz(),
    }

    def one_round():
        model = alone(table, w)
        return [timed(lambda _, work=work: work(model), 1)[0] for work in works.values()]

    # The first round loads code.
    seconds = np.median([one_round() for _ in range(4)][1:], axis=0)
    title = f"{w.n:,} counties, {table['deaths'].isna().mean():.0%} suppressed"
    header(title, "Work", "Time, s", "Fits")
    for name, own in zip(works, seconds, strict=True):
        row(name, f"{own:.2f}", f"{own / seconds[0]:.1f}")


def _whole(ages, sexes, years, threads):
    """Return the rows, the seconds of the counties alone and of the table, and the peak GB."""
    counties, (table, w) = deaths(1, 1, 1, log_rate=-8.1), deaths(ages, sexes, years)
    formula = "deaths ~ x + C(age) + year" + " + sex" * (sexes > 1)
    base = timed(lambda _: alone(*counties), 7)[0]
    with warnings.catch_warnings(action="error", category=SemvbWarning):
        start = time.perf_counter()
        VB_Error_MAR.from_formula(
            formula, table, w, unit="unit", random=TERMS, n_threads=threads, **SUPPRESSED
        )
    return len(table), base, time.perf_counter() - start, peak_gb()


def table(_):
    columns = "Rows", "Threads", "Fit, s", "Fits of the counties alone", "Peak, GB"
    header("A term for county by age, and spatial slopes", "Table", *columns)
    for ages, sexes, years, threads in [
        (AGES, 1, 2, 2),
        (AGES, SEXES, YEARS, 2),
        (AGES, SEXES, YEARS, 1),
    ]:
        rows, base, seconds, peak = isolated(_whole, ages, sexes, years, threads)
        cells = f"{rows:,}", threads, f"{seconds:.1f}", f"{seconds / base:.0f}", f"{peak:.2f}"
        row(f"{ages * sexes} strata by {years} years", *cells)


if __name__ == "__main__":
    describe_machine()
    run_parts(__doc__, after_the_fit, table)
