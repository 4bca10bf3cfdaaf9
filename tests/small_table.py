"""A 12 by 12 grid with a normal response `y`, and counts `n` of about a dozen."""

import cases
import numpy as np
import pandas as pd

from pysal_semvb import VB_Error_MAR

W = cases.rook(12)


def table(seed=0):
    rng = np.random.default_rng(seed)
    u = np.linalg.solve(np.eye(144) - 0.5 * W.full()[0], rng.normal(size=144))
    data = pd.DataFrame({"x": rng.normal(size=144), "pop": rng.integers(500, 6000, 144), "u": u})
    n = rng.poisson(data["pop"] * np.exp(-5.5 + 0.3 * data.x + 0.3 * u))
    return data.assign(y=data.x + u, n=n, zone=np.arange(144) // 12, chance=rng.random(144))


def fit(data, formula="y ~ x", **options):
    return VB_Error_MAR.from_formula(formula, data, W, **options)


def fit_counts(data, hidden=False, formula="n ~ x", **options):
    data = data.assign(n=data.n.mask(np.broadcast_to(hidden, len(data))))
    return fit(data, formula, **{"family": "poisson", "exposure": "pop"} | options)


def words(model):
    """The summary, without its line breaks."""
    return " ".join(model.summary.split())
