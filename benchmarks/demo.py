"""Hide most of the 1980 election's turnout, fit both models, and score their imputations."""

from functools import partial

import numpy as np
from common import hide_turnout, timed

from pysal_semvb import VB_Error_MAR, VB_Error_MNAR, datasets

gdf, w = datasets.load_elect80()
for mechanism, estimator, options in [
    ("MAR", VB_Error_MAR, {}),
    ("MNAR", VB_Error_MNAR, {"x_miss": ["z_college"]}),
]:
    y = hide_turnout(gdf, mechanism)
    names = {"name_ds": "elect80", "name_w": "e80_queen"}
    fit = partial(estimator, y, gdf.filter(like="z_"), w, seed=0, **names, **options)
    # The first of two like fits compiles the routines, or loads them if they are compiled.
    (first, _), (seconds, model) = (timed(lambda _, fit=fit: fit(), 1) for _ in range(2))
    imputed, truth = model.imputed[model.missing], gdf["log_turnout"][model.missing]
    print(model.summary)
    print(
        f"{mechanism}: {model.missing.mean():.0%} hidden, fitted in {seconds:.2f} s, "
        f"after {max(first - seconds, 0):.1f} s to compile or load the routines.\n"
        f"Imputation RMSE {np.sqrt(np.mean((imputed['mean'] - truth) ** 2)):.4f} "
        f"(the response's sd is {truth.std():.4f}); "
        f"95% intervals cover {truth.between(imputed['lower'], imputed['upper']).mean():.1%}.\n"
    )
