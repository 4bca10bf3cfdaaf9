"""Hide most of the 1980 election's turnout, fit both models, and score their imputations."""

import time

import numpy as np
from common import hide_turnout

from pysal_semvb import VB_Error_MAR, VB_Error_MNAR, datasets

gdf, w = datasets.load_elect80()
for mechanism, estimator, options in [
    ("MAR", VB_Error_MAR, {}),
    ("MNAR", VB_Error_MNAR, {"x_miss": ["z_college"]}),
]:
    y = hide_turnout(gdf, mechanism)
    start = time.perf_counter()
    model = estimator(
        y, gdf.filter(like="z_"), w, name_ds="elect80", name_w="e80_queen", seed=0, **options
    )
    seconds = time.perf_counter() - start
    imputed, truth = model.imputed[model.missing], gdf["log_turnout"][model.missing]
    print(model.summary)
    print(
        f"{mechanism}: {model.missing.mean():.0%} hidden, fitted in {seconds:.2f} s. "
        f"Imputation RMSE {np.sqrt(np.mean((imputed['mean'] - truth) ** 2)):.4f} "
        f"(the response's sd is {truth.std():.4f}); "
        f"95% intervals cover {truth.between(imputed['lower'], imputed['upper']).mean():.1%}.\n"
    )
