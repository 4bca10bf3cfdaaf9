"""What to try where a residual check fails."""

import pandas as pd

from ..checks._check_results import CORRELATION, ERRORS, NORMALITY, NUGGET, SERIAL, TERMS, UNEQUAL
from ..checks._outliers import Outliers
from ..checks._spreads import Spread
from ..inputs._description import remedies
from ..inputs._messages import listing
from ..inputs._problem import Problem

# With four or five checks, a sound model gets advice about once in twenty-five fits.
CLEAR_FAILURE = 0.01
# Advice names no more variables than this, and no more rows than the second number.
MOST_NAMED, MOST_ROWS = 3, 10


def advice(
    checks: pd.DataFrame, spreads: dict[str | None, Spread], outliers: Outliers, problem: Problem
) -> list[str]:
    """Return what to try, for each residual check that clearly fails, and the fit has not tried."""
    shown, sizes = list(checks.index[checks["prob"] < CLEAR_FAILURE]), checks["statistic"].abs()
    wild = _outlier_notes(outliers, problem) if NORMALITY in shown else []
    if wild and outliers.explain_shape:  # They would distort the other checks too.
        return wild
    # A nugget shows as leftover correlation too.
    if {CORRELATION, NUGGET} <= set(shown) and sizes[NUGGET] > sizes[CORRELATION]:
        shown.remove(CORRELATION)
    parameter, left = problem.process.parameter, remedies(problem)
    durbin = "" if problem.design.lags.orders else "slx_lags=1 or "
    # The faults that move the estimates come before those that only bend some intervals.
    texts = {
        SERIAL: "The residuals are correlated in time, so standard errors and intervals are wrong, "
        "and imputations worse than they could be. Use Panel(..., serial=True).",
        CORRELATION: f"The residuals have a spatial pattern that this W and one {parameter} do not "
        "describe. Try other weights, or covariates for a trend.",
        ERRORS: "The errors are spatially correlated, which a lag model does not allow for, so rho "
        f"and the indirect impacts may be far off. Try {durbin}the error model, and compare them.",
        NUGGET: f"The responses seem to have noise of their own, which pulls {parameter} down. Try "
        "nugget=True, and compare the two models.",
        NORMALITY: left.shape,
        UNEQUAL: _unequal_variances(
            spreads, left.scales, [own.covariate for own in problem.nugget_x]
        ),
        TERMS: "The values of a random term, or the units' errors, are not normal, so unusual ones "
        "are smoothed too much. See random_effects, and try covariates that set those apart.",
    }
    return wild + [text for name, text in texts.items() if name in shown]


def _outlier_notes(outliers: Outliers, problem: Problem) -> list[str]:
    if not len(outliers.rows):
        return []
    note = (
        f"{problem.name_y!r} lies far from what the covariates and the neighbours predict in "
        f"rows {listing(problem.index[outliers.rows], MOST_ROWS)}, by up to "
        f"{outliers.sizes[0]:.0f} sd of the other residuals. A few such values can decide "
        f"{problem.process.parameter} and the intervals. Check them, and make any wrong ones NaN."
    )
    return [note]


def _unequal_variances(
    spreads: dict[str | None, Spread], scales: list[str], in_nugget_x: list[str]
) -> str:
    """Name the variables that the residuals' spread follows, with the least covered one first."""
    clear = [name for name, each in spreads.items() if each.prob < CLEAR_FAILURE]
    names = sorted(clear, key=lambda name: spreads[name].covered)[:MOST_NAMED]
    findings = []
    for name in names:
        (z, _, covered), shown = spreads[name], "the fitted value" if name is None else repr(name)
        findings.append(f"{covered:.0%} where {shown} is {'high' if z > 0 else 'low'}")
    # One covariate at a time, since the others may follow it.
    new = sorted(
        (name for name in clear if name not in (None, *in_nugget_x)),
        key=lambda name: -abs(spreads[name].z),
    )
    own = (
        f"nugget_x={[*in_nugget_x, new[0]]}"
        if new
        else "other covariates in nugget_x, such as logarithms"
    )
    mend = ", or ".join([*scales * (None in clear), own])
    return (
        f"The residuals' variances are unequal, so 95% intervals cover about "
        f"{'; '.join(findings)}. See plot_residuals, against that variable. Try {mend}."
    )
