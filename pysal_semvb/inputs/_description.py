"""A problem's options in words. Summaries, tables and plots read these, and not the options."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array
from ._messages import listing
from ._problem import Problem
from ._random_terms import RandomTerm

# What a title calls each transform, and what a sentence does.
TRANSFORMS = {
    "log": ("LOG", "logarithm"),
    "sqrt": ("SQUARE ROOT", "square root"),
    "logit": ("LOGIT", "logit"),
    "flexible": ("FLEXIBLE", "learned curve"),
}
# Up to this many periods, free effects bias a censored panel's slopes. At ten they hardly do.
SHORT_PANEL = 5


class Words(NamedTuple):
    """Parts of the title, `before` and `after` the process, and labelled `counts`.

    `notes` may call for action, and the `legend` says how to read the tables. Likelihoods compare
    only if their models have what is `shared_by_rivals`.
    """

    before: str = ""
    after: str = ""
    counts: Sequence[tuple[str, int]] = ()
    notes: Sequence[str] = ()
    legend: Sequence[str] = ()
    shared_by_rivals: Sequence[str] = ()


def option_words(problem: Problem) -> Words:
    """Return those of all the problem's options together, in reading order."""
    parts = [
        of(problem)
        for of in (
            _terms,
            _panel,
            _strata,
            _omitted,
            _bounds,
            _counts,
            _nugget,
            _se,
            _transform,
            _selection,
        )
    ]
    return Words(
        "".join(each.before for each in parts),
        "".join(each.after for each in parts),
        [count for each in parts for count in each.counts],
        [note for each in parts for note in each.notes],
        [line for each in parts for line in each.legend],
        [part for each in parts for part in each.shared_by_rivals],
    )


def scale_name(problem: Problem) -> str | None:
    """Return the link or the transform on whose scale the model is, if it has one."""
    if problem.counts is not None:
        return problem.counts.link
    return None if problem.transform is None else TRANSFORMS[problem.transform][1]


class RatioWords(NamedTuple):
    """What the exponential of an `effect` is, and that of the `constant`."""

    effect: str
    constant: str


def ratio_words(problem: Problem) -> RatioWords | None:
    """Return them if the model is of a logarithm, so that its effects multiply."""
    if problem.counts is not None:
        of = "rate" if problem.counts.family == "poisson" else "odds"
        effect = f"{of} ratios"
    elif problem.transform == "log":
        of, effect = "median", "ratios of medians"
    else:
        return None
    # A lag model's level depends on the neighbours' too.
    return RatioWords(effect, "exp(constant)" if problem.process.lags_y else f"baseline {of}")


def process_name(problem: Problem) -> str:
    """Return what the coefficients act on."""
    scale = scale_name(problem)
    return problem.name_y if scale is None else f"the {scale} of {problem.name_y}"


def smoothed_title(problem: Problem) -> str:
    """Return what a map calls the smoothed values."""
    if problem.counts is None:
        return "Values without the noise"
    return "Smoothed probabilities" if _is_binary(problem) else "Smoothed rates"


def _is_binary(problem: Problem) -> bool:
    counts = problem.counts
    return counts is not None and counts.family == "binomial" and not counts.was_given


def map_label(problem: Problem) -> str:
    """Return what a map's key calls the values, which are in the units of `smoothed`."""
    is_rate = problem.counts is not None and problem.counts.was_given
    return problem.name_y + " per unit of exposure" * is_rate


def layout_cells(problem: Problem) -> dict[str, str]:
    """Return what a table of models says of the rows and the terms. A plain model's are blank."""
    cells, is_random = problem.panel, any(each.is_unit_effects for each in problem.random)
    effects = "" if cells is None else "yes" if cells.effects else "no"
    return {
        "Structure": "CAR" * (problem.structure == "car"),
        "Unit effects": "random" if is_random else effects,
        "Period effects": "yes" * problem.has_period_effects,
        "Spatial selection": "yes" * bool(problem.selection_terms),
        "Units": str(len(problem.unit_labels)) if cells or problem.strata else "",
        "Periods": "" if cells is None else str(cells.n_periods),
    }


def observations(problem: Problem) -> list[Array]:
    """Return what the likelihood is of, in a form that does not depend on the rows' order."""
    totals = problem.counts and problem.counts.totals
    # With unit effects, a likelihood is of the contrasts within units.
    forms = [problem.mechanism is None, problem.counts is None, problem.has_effects]
    forms.append(problem.has_period_effects)
    # A zero has no density under a square root.
    forms.append(problem.transform == "sqrt" and bool((problem.y == 0).any()))
    values = [problem.y, *problem.limits, totals.sums if totals else np.empty(0)]
    return [np.array(forms), *(np.sort(each[np.isfinite(each)]) for each in values)]


def legend_of_means(problem: Problem) -> list[str]:
    """Return what a reader must know of the gaps' means under selection."""
    note = "The gaps' means are of those without bounds, on which selection acts."
    return [note] if problem.bounded.any() else []


class Remedies(NamedTuple):
    """What the options leave to try where a residual check fails.

    `shape` says that the residuals are not normal. `scales` might even out variances that follow
    the fitted value.
    """

    shape: str
    scales: list[str]


def remedies(problem: Problem) -> Remedies:
    """Return those that the fit has not tried."""
    if problem.counts is not None:
        own = "" if problem.nugget is not None else ", or nugget=True"
        shape = (
            f"The residuals of the {problem.counts.link} are not normal, so unusual units are "
            f"smoothed too much. See plot_residuals. Try covariates that set them apart{own}."
        )
        return Remedies(shape, [])
    scales = [] if problem.transform == "flexible" else ['transform="flexible"']
    is_weighted = problem.origin.typical_variance is not None or problem.se is not None
    by_size = "" if is_weighted else " or, if small units are noisier, nugget=1 / size"
    shape = (
        "The residuals are not normal, so some intervals will be too narrow. See plot_residuals. "
        f"Try {(scales or ['other covariates'])[0]}{by_size}."
    )
    return Remedies(shape, scales)


def term_words(term: RandomTerm, *, in_odds: bool = False) -> str:
    """Return what a random term is, with the name that its parameters bear."""
    names = [*map(str, term.groups.labels.names)] if term.groups else []
    names += ["unit"] * (term.by_unit and not term.spatial)
    parts = [f"by {' and '.join(names)}"] * bool(names) + ["over the map"] * term.spatial
    parts += [f"AR(1) in {term.periods.name}"] if term.periods else []
    what = f"Slope of {term.slope.name}" if term.slope else "Log-odds" if in_odds else "Intercept"
    return f"{what}, {', '.join(parts)} [{term.name}]"


def _terms(problem: Problem) -> Words:
    is_car = problem.structure == "car"
    line = "Given its neighbours', a unit's error has the variance sigma2 over their number."
    after = " - CAR" * is_car + " - RANDOM EFFECTS" * bool(problem.random)
    return Words(after=after, legend=[line] * is_car)


def _strata(problem: Problem) -> Words:
    if (strata := problem.strata) is None:
        return Words()
    counts = [("Units", len(strata.ids))]
    if empty := len(strata.ids) - len(np.unique(strata.unit)):
        counts.append(("Units without rows", empty))
    return Words(counts=counts)


def _panel(problem: Problem) -> Words:
    if (cells := problem.panel) is None:
        return Words()
    counts, notes = [("Units", len(cells.ids)), ("Periods", cells.n_periods)], []
    if len(cells.absent):
        counts.append(("Absent rows", len(cells.absent)))
    if cells.effects and problem.bounded.any() and cells.n_periods <= SHORT_PANEL:
        notes.append(
            "With so few periods and bounded gaps, the unit effects can push the coefficients "
            'away from zero, by up to a tenth. Panel(..., effects="random") avoids that.'
        )
    if problem.mechanism is not None and len(cells.absent):
        notes.append(
            "Absent rows count as missing at random. To let them inform the selection model, add "
            "them with their covariates, and NaN for the response."
        )
    kinds = " and ".join(["unit"] * cells.effects + ["period"] * cells.period_effects)
    effects = [f"{kinds} effects"] * bool(kinds)
    after = " WITH ".join([" - PANEL", *effects]).upper()
    legend = ["Phi is the errors' correlation from one period to the next."] * cells.serial
    return Words("", after, counts, notes, legend, effects)


def _omitted(problem: Problem) -> Words:
    if not (rows := problem.design.omitted).any():
        return Words()
    lost = int(np.isfinite(problem.set_aside).sum())
    note = (
        f"Rows with gaps in x stay in W, but their responses are neither used nor imputed: "
        f"{listing(problem.index[rows])}. This assumes that those gaps do not depend on the "
        "response, given x."
    )
    counts = [("Rows omitted for x", int(rows.sum())), ("Observed but omitted", lost)]
    return Words(counts=counts, notes=[note])


def _bounds(problem: Problem) -> Words:
    if not problem.bounded.any():
        return Words()
    below, above = np.isfinite(problem.limits)
    kinds = {
        "Gaps bounded below": below & ~above,
        "Gaps bounded above": above & ~below,
        "Gaps with two bounds": below & above,
        "Gaps without bounds": np.isnan(problem.response) & ~(below | above | problem.lacks_effect),
    }
    return Words(counts=[(label, int(rows.sum())) for label, rows in kinds.items() if rows.any()])


def _counts(problem: Problem) -> Words:
    if (counts := problem.counts) is None:
        return Words()
    is_poisson, notes = counts.family == "poisson", []
    totals = [] if counts.totals is None else [("Known totals", len(counts.totals.sums))]
    named = "one for each row" if counts.name is None else repr(counts.name)
    size = f"The {'exposure is' if is_poisson else 'trials are'} {named}."
    imputed = "Imputed counts are estimates, and a provider's terms may forbid publishing them."
    if _is_binary(problem):
        size = "The response is binary, with one trial for each row."
        imputed = "A gap's imputed mean is the probability that it is one."
    scale = (
        f"Estimates are for the {counts.link}, so exp(effect) is a ratio of "
        f"{'rates' if is_poisson else 'odds'}."
    )
    legend = [size, scale, *[imputed] * bool(problem.missing.any())]
    if _is_binary(problem) and (problem.nugget is not None or np.bincount(problem.unit).max() == 1):
        notes.append(
            "One binary response says little of a variance that is its own, as a nugget is, or "
            "sigma-square with one row for each unit. That variance then leans on its prior, and "
            "the coefficients grow with it. Report their medians and intervals, or probabilities."
        )
    return Words(f" {counts.family.upper()}", "", totals, notes, legend)


def _nugget(problem: Problem) -> Words:
    if problem.nugget is None:
        return Words()
    unknown = problem.index[np.isinf(problem.nugget) & ~problem.design.omitted]
    note = f"Gaps with no relative variance get no imputation: {listing(unknown)}."
    slopes = listing([each.name for each in problem.nugget_x], 20)
    line = f"One unit more of its covariate multiplies the nugget by the exponential of {slopes}."
    legend = [line] * bool(problem.nugget_x)
    return Words(after=" - NUGGET", notes=[note] * bool(len(unknown)), legend=legend)


def _se(problem: Problem) -> Words:
    if problem.se is None:
        return Words()
    note = (
        "Bounds are on the true values. If it was the estimates that were cut off, and their "
        "errors are large, the variance and the gaps are overstated."
    )
    return Words(
        after=" - SAMPLING ERRORS",
        notes=[note] * bool(problem.bounded.any()),
        legend=["The variances are those of the true values, without the sampling errors."],
    )


def _transform(problem: Problem) -> Words:
    if problem.transform is None or (curve := problem.curve) is None:
        return Words()
    legend = [f"Estimates are for {process_name(problem)}; imputations are in its own units."]
    if curve.is_learned:
        legend += [
            f"The curve's slope is one at the median, {curve.median:.6g}.",
            "A normal response has skew 0 and tail 1.",
        ]
    # A zero has no density under the square root.
    has_zeros = problem.transform == "sqrt" and bool((problem.y == 0).any())
    return Words(
        after=f" - {TRANSFORMS[problem.transform][0]}",
        legend=legend,
        shared_by_rivals=["the square root"] * has_zeros,
    )


def _selection(problem: Problem) -> Words:
    return Words(
        after=" - SPATIAL SELECTION" * bool(problem.selection_terms),
        shared_by_rivals=["a selection equation"] * (problem.mechanism is not None),
    )
