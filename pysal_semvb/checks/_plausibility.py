"""Checks imputations against the values that were observed."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._types import Array
from .._warnings import IdentificationWarning, InputWarning
from ..inputs._messages import Remarks, brief, listing
from ..inputs._problem import Problem
from ..model._model import Model
from ..record._fit import Fit

# How far beyond the observed range an imputation lies, as a share of that range on the model's
# scale: before a note, and before a warning. Sound fits under strong selection reach a half.
BEYOND, FAR_BEYOND = 0.25, 1.0
# An impossible value gets only a note if it is off by less than this many sd of the observed ones.
SLIGHT = 0.1
# Intervals that leave the possible values are noted once they are this share of all.
MANY_INTERVALS = 0.1
# A tail is clearly long if the curve is flatter there than at the median with this probability,
# which so many draws tell well enough.
CLEARLY_LONG, SHAPE_DRAWS = 0.99, 2000


def implausible(
    problem: Problem, model: Model, imputed: pd.DataFrame, rows: Array, labels: pd.Index
) -> Remarks:
    """Remark on those `rows` of `imputed`, with these `labels`, that no observation is like."""
    table = imputed[rows].set_axis(labels)
    remarks, observed, bounded = Remarks(), problem.y[~problem.missing], problem.bounded[rows]
    if problem.counts is not None or not len(table):
        return remarks
    mean, ends = table["mean"].to_numpy(), np.array([observed.min(), observed.max()])
    seen = f"{problem.name_y!r} is observed from {brief(ends[0])} to {brief(ends[1])}"
    causes = "Look for extreme covariates in those rows"
    causes += "." if problem.mechanism is None else ", and compare the MAR fit in the summary."

    def stated(rows: Array) -> str:
        worst = mean[rows][np.abs(mean[rows] - ends.mean()).argmax()]
        where = listing(table.index[rows])
        return f"{seen}, but is put as far out as {brief(worst)}, in rows {where}."

    # Responses that all keep to zero, or to zero and one, are most likely bound to.
    least = 0 if ends[0] >= 0 else -np.inf
    most = 1 if ends[0] >= 0 and ends[1] <= 1 else np.inf
    fixed = 'transform="log" or "sqrt"' if most > 1 else 'transform="logit"'
    mend = f"If it cannot be {'negative' if most > 1 else 'outside 0 to 1'}, use {fixed}."
    impossible = (mean < least) | (mean > most)
    if problem.transform in (None, "flexible"):
        beyond = np.maximum(least - mean, mean - most) > SLIGHT * observed.std()
        if (beyond & ~bounded).any():
            remarks.warnings.append(InputWarning(f"{stated(impossible)} {mend}"))
            return remarks
        crossing = (table["lower"] < least) | (table["upper"] > most)
        if impossible.any():  # Bounds may mean to put a value there, as a Tobit's do.
            remarks.notes.append(f"{stated(impossible)} {mend}")
        elif crossing.mean() >= MANY_INTERVALS:
            remarks.notes.append(
                f"{seen}, but {crossing.sum()} intervals, and so some draws, go beyond "
                f"{'zero' if most > 1 else '0 or 1'}. {mend}"
            )
    # Censoring cuts the observed range short, so the bounded gaps extend it.
    values, known = (
        model.scale.through(each)[0]
        for each in (mean, np.r_[ends, imputed["mean"][problem.bounded].dropna()])
    )
    excess = np.maximum(values - known.max(), known.min() - values) / np.ptp(known)
    if (excess > FAR_BEYOND).any():
        remarks.warnings.append(InputWarning(f"{stated(excess > FAR_BEYOND)} {causes}"))
    elif (excess > BEYOND).any():
        remarks.notes.append(f"{stated(excess > BEYOND)} {causes}")
    return remarks


def open_moments(tables: Mapping[str, pd.DataFrame | None]) -> list[str]:
    """Say which rows of some tables, by their names, have an interval but lack a moment."""
    found = []
    for name, table in tables.items():
        if table is not None and (rows := table["sd"].isna() & table["lower"].notna()).any():
            means = table["mean"][rows].isna().sum()
            also = f", and so is the mean in {means} of them" * bool(means)
            found.append(f"The sd of {name} is NaN in rows {listing(table.index[rows])}{also}.")
    cause = (
        "Those values have a long upper tail, so that such a moment would rest on parameters that "
        "are very unlikely. Use the intervals, from lower to upper, which do not."
    )
    return [" ".join([*found, cause])] if found else []


def unseen_tails(problem: Problem, model: Model, fit: Fit) -> Remarks:
    """Remark on gaps that are censored beyond the values from which a curve was learned."""
    remarks, shape = Remarks(), model.layout.places(model.scale.shape)
    if not len(shape):
        return remarks
    (curve,) = model.scale.curves
    (lower, upper), ends = problem.limits, np.array([curve.least, curve.most])
    if not (beyond := np.array([upper <= ends[0], lower >= ends[1]])).any():
        return remarks
    # A seed of its own, so that the check does not vary with the fit's.
    thetas = fit.posterior.draw(SHAPE_DRAWS, np.random.default_rng(0))
    slopes = [curve.shaped(*each).with_slopes(ends)[1] for each in thetas[:, shape]]
    chances = np.mean(np.less(slopes, 1), axis=0)  # The slope at the median is one.
    mends = "Try a fixed transform of your own.", 'If y is about lognormal, use transform="log".'
    for rows, chance, mend in zip(beyond, chances, mends, strict=True):
        if not rows.any():
            continue
        where = f"Rows {listing(problem.index[rows])} are censored beyond every observed value"
        if chance < CLEARLY_LONG:
            remarks.notes.append(f"{where}, so their imputations take that tail for a short one.")
            continue
        remarks.warnings.append(
            IdentificationWarning(
                f"{where}, in a long tail whose bend the curve cannot learn. Their imputations, "
                f"intervals and totals are likely to stay too near the limit. {mend}"
            )
        )
    return remarks
