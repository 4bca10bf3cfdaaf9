"""Small tables with random terms, each with its call and its dense model."""

from functools import cache

import cases
import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from term_oracles import Dense

from pysal_semvb import Panel, Random

ROOK = cases.rook(5).full()[0]
# Two parts of a map, and an island.
BROKEN = block_diag(cases.rook(4).full()[0], 0, cases.rook(2, 4).full()[0])
NEAREST = cases.nearest(25, 3)
GROUP, NESTED = {"by": ["group"]}, {"by": ["group", "half"]}
SLOPES, SHOCKS = {"spatial": True, "slope": "x1"}, {"serial": "period"}
# Each case has its rows, its terms by their default names, and any further options.
CASES = {
    "strata": ("strata", {}, {}),
    "nested groups": ("strata", {"group:half": NESTED, "period": {"by": ["period"]}}, {}),
    "slopes by group": ("strata", {"x1|group": GROUP | {"slope": "x1"}}, {}),
    "spatial slopes": ("strata", {"x1|spatial": SLOPES}, {"w": NEAREST}),
    "an AR(1) by unit": ("strata", {"unit:ar1(period)": {"by": ["unit"]} | SHOCKS}, {}),
    "a map for each half": ("strata", {"half:spatial": {"by": ["half"], "spatial": True}}, {}),
    "space by time": ("strata", {"spatial:ar1(period)": {"spatial": True} | SHOCKS}, {}),
    "estimates": ("strata", {"group": GROUP}, {"se": "se"}),
    "CAR slopes": ("strata", {"x1|spatial": SLOPES}, {"structure": "car", "w": BROKEN}),
    "CAR": ("units", {}, {"structure": "car", "w": cases.rook(10).full()[0]}),
    "one row each": ("units", {"group": GROUP}, {"w": cases.nearest(100, 4)}),
    "lag": ("units", {"x1|spatial": SLOPES}, {"w": cases.nearest(100, 4), "lag": True}),
    "random effects": ("panel", {"unit": {"by": ["unit"]}}, {}),
    "CAR panel": ("panel", {"unit": {"by": ["unit"]}}, {"structure": "car"}),
    "lag with a shock": ("panel", {"unit": {"by": ["unit"]}, "ar1(period)": SHOCKS}, {"lag": True}),
}
PERIODS = 8


def _rows(kind, count, rng):
    if kind == "strata":  # Unit 3 has no rows.
        unit, period = (
            rng.choice(np.delete(np.arange(count), 3), 260),
            rng.integers(PERIODS, size=260),
        )
    else:
        period, unit = np.divmod(np.arange(count * (PERIODS if kind == "panel" else 1)), count)
    table = pd.DataFrame({"unit": unit, "period": 2000 + period, "x1": rng.normal(3, 2, len(unit))})
    labels = {
        "group": rng.choice([*"abcdefghijkl"], len(unit)),
        "half": rng.integers(2, size=len(unit)),
    }
    return (
        table.assign(**labels).sample(frac=1, random_state=0)
        if kind != "units"
        else table.assign(**labels)
    )


@cache
def make(name):
    """Return a table with its true y, the weights, the call's options and the dense model."""
    (kind, terms, further), rng = CASES[name], np.random.default_rng(0)
    options = {key: further[key] for key in ("se", "structure") if key in further}
    w, is_lag = further.get("w", ROOK), further.get("lag", False)
    table = _rows(kind, len(w), rng)
    centres = {"x1": table["x1"].mean()}
    dense = Dense(w, terms, options.get("structure", "sar"), is_lag, kind == "panel", centres)
    truth = {"CONSTANT": 1.0, "x1": 0.5, "rho" if is_lag else "lambda": 0.6, "sigma2": 1.0}
    for term in terms:
        truth |= {f"lambda[{term}]": 0.6, f"phi[{term}]": 0.5, f"sigma2[{term}]": 1.0}
    listed = [
        Random(*own.get("by", []), **{k: own[k] for k in own if k != "by"})
        for own in terms.values()
    ]
    if kind == "panel":
        options["panel"], listed = Panel("unit", "period", "random", serial=False), listed[1:]
    elif kind == "strata":
        options["unit"], truth["nugget"] = "unit", 0.3 * ("se" not in options)
    mean, covariance = dense.moments(truth, table)
    y = rng.multivariate_normal(mean, covariance, method="eigh")
    if "se" in options:
        table["se"] = rng.uniform(0.3, 0.8, len(y))
    table = table.assign(true=y, y=(y + table.get("se", 0) * rng.normal(size=len(y))))
    table["y"] = table["y"].mask(rng.random(len(y)) < 0.15)
    return table, w, options | {"random": listed}, dense
