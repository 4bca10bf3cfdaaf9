"""A small fit of each kind of model, by name, for the tests that run over all of them."""

from dataclasses import replace

import cases
import numpy as np
import panel_cases

from pysal_semvb import Priors, VB_Error_MNAR, VB_Lag_MAR

STATED = Priors(
    beta=(1, 2), log_sigma2=(0.5, 0.3), logit_lambda=(1, 1), log_nugget=(0, 0.2), psi=(0.3, 1)
)


def _normal(*, lag=False, selects=False, bounds=False, noise=False, bend=False, **options):
    case = cases.make_case(cases.nearest(40), missing=0.3, psi_y=selects or None, lag=lag)
    if noise:
        case = cases.noisy(case, 1, 0.7)
    if bounds:
        case = cases.censored(case, [1, 5], lower=case.truth - 0.5)
        case = cases.censored(case, [9, 20], np.floor(case.truth), np.ceil(case.truth))
    if bend:
        limits = case.bounds and tuple(np.where(np.isinf(b), b, np.exp(b / 6)) for b in case.bounds)
        case = replace(case, y=np.exp(case.y / 6), bounds=limits)
    return lambda **more: case.fit(**options, **more)


def _counts(*, shared=False, **options):
    data, w = cases.counted(7, 5, options.get("family", "poisson"))
    options |= {"totals": cases.totals(data, 14)} if shared else {}
    hidden = data["count"].between(1, 4)
    return lambda **more: cases.fit_counts(data, w, hidden, bounds=(1, 4), **options, **more)


def _panel(estimator=None, design=None, counts=False, **options):
    grid = panel_cases.make_grid(12, 4, **design or {})
    grid = panel_cases.without(grid, [] if grid.lag else [17, 30])
    if counts:
        whole = np.rint(np.exp(1.5 + grid.table["truth"] / 6))
        grid.table["y"] = whole.mask(whole.between(3, 4))
        options |= {"family": "poisson", "bounds": (3, 4)}
    return lambda **more: grid.fit(estimator, **options, **more)


SE = np.linspace(0, 1.5, 40)
KINDS = {
    "error": _normal(),
    "lag": _normal(lag=True),
    "bounds": _normal(bounds=True),
    "nugget": _normal(noise=True),
    "selection": _normal(selects=True),
    "fixed selection": _normal(selects=True, psi_y=0.4),
    "stated priors": _normal(lag=True, selects=True, bounds=True, noise=True, priors=STATED),
    "se": _normal(se=SE),
    "se, nugget and selection": _normal(selects=True, bounds=True, noise=True, se=SE),
    "log": _normal(bend=True, bounds=True, transform="log"),
    "curve": _normal(bend=True, transform="flexible"),
    "curve with all": _normal(
        lag=True, bend=True, selects=True, bounds=True, noise=True, transform="flexible"
    ),
    "curve and se": _normal(bend=True, se=SE / 8, transform="flexible"),
    "poisson": _counts(),
    "binomial lag": _counts(family="binomial", kind=VB_Lag_MAR, nugget=True),
    "totals": _counts(shared=True),
    "totals and nugget": _counts(shared=True, nugget=True),
    "panel": _panel(),
    "lag panel": _panel(design={"lag": True}),
    "pooled panel": _panel(design={"effects": False, "serial": False}, nugget=True),
    "panel with selection": _panel(VB_Error_MNAR, priors=Priors(logit_phi=(1, 1)), nugget=True),
    "panel with a curve": _panel(transform="flexible"),
    "panel of counts": _panel(design={"lag": True}, counts=True),
}
