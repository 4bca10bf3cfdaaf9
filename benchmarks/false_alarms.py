"""How often the checks for agencies' traps and for outliers fire on clean, simulated tables."""

import argparse
import warnings

import numpy as np
import pandas as pd
import small_counts
from common import covariates, header, row, simulated
from joblib import Parallel, delayed

from pysal_semvb import SemvbWarning, VB_Error_MAR

# Words of each remark, and the option without which it cannot be made.
REMARKS = {
    "A contradicted total": ("than the other counts imply", "totals"),
    "No small counts": ("If small counts were suppressed", "family"),
    "A logged exposure": ("of their exposure", "family"),
    "Errors that are dust": ("all but zero", "se"),
    "Outliers": ("lies far from what", None),
}


def normal(seed):
    """Return the same as `small_counts.draw` for a normal response, every other one a survey's."""
    rng = np.random.default_rng(seed)
    data, w = simulated("knn", int(rng.choice([50, 200, 1000])), "MAR", 0.25, seed, beta=[1, 1])
    options = {"se": rng.lognormal(-1, 1, len(data))} if seed % 2 else {}
    y = data["y"] + options.get("se", 0) * rng.normal(size=len(data))
    return None, VB_Error_MAR, (y, covariates(data), w), options


def replicate(draw, seed):
    _, estimator, data, options = draw(seed)
    with warnings.catch_warnings(action="ignore", category=SemvbWarning):
        try:
            summary = " ".join(estimator(*data, **options).summary.split())
        except ValueError as error:
            if not str(error).startswith("Every count"):
                raise
            return {}
    return {
        name: words in summary for name, (words, key) in REMARKS.items() if key in {*options, None}
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=500, help="of counts, and as many normal")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    tasks = [(draw, seed) for draw in (small_counts.draw, normal) for seed in range(options.tables)]
    found = pd.DataFrame(Parallel(options.jobs)(delayed(replicate)(*task) for task in tasks))
    header("Remarks on clean tables", "Remark", "Tables", "Fired")
    for name in REMARKS:
        row(name, found[name].count(), int(found[name].sum()))


if __name__ == "__main__":
    main()
