"""The command ``python -m pysal_semvb compile``, which fills the cache of compiled routines."""

import sys
import time
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from typing import Any

from tqdm import tqdm

from . import SemvbWarning, VB_Error_MAR, VB_Error_MNAR, datasets
from .linalg._compiled import expect_compiling, is_kept

NOT_KEPT = "The routines could not be kept. Set NUMBA_CACHE_DIR to a writable folder with room."


def _use(estimator: Any, table: Any, w: Any, **options: Any) -> None:
    """Fit a small model, and ask it for all that has routines of its own."""
    model = estimator.from_formula("y ~ x1", table, w, seed=0, **options)
    model.impute(2, seed=0)
    model.exceedance(1)


def small_fits() -> dict[str, Callable[[], None]]:
    """Return fits that between them call every routine."""
    normal, w = datasets.simulate(100, missing=0.3, beta=[1, 1], seed=0)
    counts, _ = datasets.simulate(w, missing=0, family="poisson", beta=[-4.7, 0.3], seed=0)
    counts["y"] = counts["y"].mask(counts["y"] < 10)
    suppressed = {"family": "poisson", "exposure": "exposure", "bounds": (0, 9)}
    at_random = partial(_use, VB_Error_MAR, normal, w)
    return {
        "gaps at random": at_random,
        "bounds": partial(at_random, bounds=(0, None), nugget=True),
        "transforms": partial(at_random, transform="flexible"),
        "selection": partial(_use, VB_Error_MNAR, normal, w, spatial_selection=True),
        "counts": partial(_use, VB_Error_MAR, counts, w, **suppressed),
        "totals": partial(
            _use, VB_Error_MAR, counts, w, **suppressed, totals=counts["y_true"].sum()
        ),
    }


def main() -> None:
    """Run the command that the command line names."""
    parser = ArgumentParser(prog="python -m pysal_semvb")
    text = "compile every numerical routine now, so that no fit has to wait for that"
    parser.add_argument("command", choices=["compile"], help=text)
    parser.parse_args()
    expect_compiling()
    start, layout = time.perf_counter(), "{desc:<26}{bar} {n}/{total} [{elapsed}]"
    with (
        warnings.catch_warnings(action="ignore", category=SemvbWarning),
        tqdm(small_fits().items(), bar_format=layout, leave=False) as bar,
    ):
        for name, fit in bar:
            if is_kept():
                bar.set_description_str(f"Compiling: {name}")
                fit()
    if not is_kept():
        sys.exit(NOT_KEPT)
    print(f"pysal_semvb's routines are compiled and kept ({time.perf_counter() - start:.0f} s).")


if __name__ == "__main__":
    main()
