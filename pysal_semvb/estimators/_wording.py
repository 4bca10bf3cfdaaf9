"""What a summary says about a fit."""

import numpy as np
import pandas as pd

from .._types import Array
from ..inference._fit import Fit
from ..inputs._messages import listing
from ..inputs._problem import Problem
from ._methods import Settings

DIAGNOSTICS = {
    "blocks": "Blocks",
    "largest_block": "Largest block",
    "sweeps": "Sweeps",
    "r_hat": "Largest R-hat",
    "ess": "Smallest ESS",
    "divergences": "Divergences",
    "nodes": "Nodes",
    "integration_error": "Integration error",
}
# What a title calls each transform, and what a sentence does.
TRANSFORMS = {
    "log": ("LOG", "logarithm"),
    "sqrt": ("SQUARE ROOT", "square root"),
    "logit": ("LOGIT", "logit"),
    "flexible": ("FLEXIBLE", "learned curve"),
}
# Up to this many periods, free effects bias a censored panel's slopes. At ten they were unbiased.
SHORT_PANEL = 5


def title(problem: Problem, settings: Settings, with_lags: str) -> str:
    """Return the title, built as spreg builds its own."""
    if not settings.is_bayesian:
        kind, ending = "ML", "MAR"
    else:
        kind = "BAYESIAN" if settings.method in ("exact", "hmc") else "VB"
        ending = f"{settings.kind} (METHOD = {settings.method})"
    parts = with_lags * bool(problem.design.lags.orders) + " - REGIMES" * (
        problem.design.n_regimes > 1
    )
    if problem.panel is not None:
        parts += " - PANEL" + " WITH UNIT EFFECTS" * problem.panel.effects
    parts += " - NUGGET" * (problem.nugget is not None)
    parts += " - SAMPLING ERRORS" * (problem.se is not None)
    parts += f" - {TRANSFORMS[problem.transform][0]}" if problem.transform else ""
    kind += "" if problem.counts is None else f" {problem.counts.family.upper()}"
    return f"{kind} SPATIAL {problem.process.word.upper()}{parts} - {ending}"


def statistics(
    problem: Problem,
    settings: Settings,
    fit: Fit,
    r_squared: dict[str, float],
    variances: Array,
    criteria: dict[str, float],
) -> list[tuple[str, float | int | str]]:
    """Return the labelled values above the first table, in reading order."""
    n_missing, (sigma2, *nugget) = int(np.isnan(problem.response).sum()), variances.tolist()
    items: list[tuple[str, float | int | str]] = [
        ("Observed responses", len(problem.y) - n_missing),
        ("Missing responses", n_missing),
        *_panel_counts(problem),
        *_omitted_counts(problem),
        *_bounded_counts(problem),
        *(
            [("Known totals", len(totals.sums))]
            if (totals := problem.counts and problem.counts.totals)
            else []
        ),
        *((label, f"{value:.4f}") for label, value in r_squared.items() if np.isfinite(value)),
        ("Converged", "yes" if fit.converged else "NO"),
        ("Sigma-square" if settings.is_bayesian else "Sigma-square ML", sigma2),
        ("S.E of regression", float(np.sqrt(sigma2))),
    ]
    for variance in nugget:
        items += [("Nugget variance", variance), ("S.D. of the nugget", variance**0.5)]
    items += [(label, value) for label, value in criteria.items() if np.isfinite(value)]
    if len(fit.path) > 1:
        items.append(("Iterations", len(fit.path)))
    if fit.acceptance is not None:
        items.append(("Acceptance rate", f"{fit.acceptance:.3f}"))
    for key, value in fit.diagnostics.items():
        if key in DIAGNOSTICS:
            items.append((DIAGNOSTICS[key], value if isinstance(value, int) else f"{value:.3f}"))
    return items


def _panel_counts(problem: Problem) -> list[tuple[str, int]]:
    if (cells := problem.panel) is None:
        return []
    counts = [("Units", len(cells.ids)), ("Periods", cells.n_periods)]
    return counts + [("Absent rows", len(cells.absent))] * bool(len(cells.absent))


def _omitted_counts(problem: Problem) -> list[tuple[str, int]]:
    rows, lost = len(problem.set_aside), int(np.isfinite(problem.set_aside).sum())
    return [("Rows omitted for x", rows), ("Observed but omitted", lost)] if rows else []


def _bounded_counts(problem: Problem) -> list[tuple[str, int]]:
    below, above = np.isfinite(problem.limits)
    kinds = {
        "Gaps bounded below": below & ~above,
        "Gaps bounded above": above & ~below,
        "Gaps with two bounds": below & above,
        "Gaps without bounds": np.isnan(problem.response) & ~below & ~above,
    }
    counts = [(label, int(rows.sum())) for label, rows in kinds.items()]
    return counts if problem.bounded.any() else []


def scale_name(problem: Problem) -> str | None:
    """Return the link or the transform on whose scale the model is, if it has one."""
    if problem.counts is not None:
        return problem.counts.link
    return None if problem.transform is None else TRANSFORMS[problem.transform][1]


def process_name(problem: Problem) -> str:
    """Return what the coefficients act on."""
    scale = scale_name(problem)
    return problem.name_y if scale is None else f"the {scale} of {problem.name_y}"


def shown_intervals(table: pd.DataFrame, settings: Settings) -> tuple[str, pd.DataFrame]:
    """Return a heading, and the columns of a table of estimates that the summary shows."""
    kind, point = ("CREDIBLE", "Median") if settings.is_bayesian else ("CONFIDENCE", "Estimate")
    columns = table[["lower", "median", "upper"]].set_axis(["Lower", point, "Upper"], axis=1)
    return f"{settings.level * 100:g}% {kind} INTERVALS", columns


def shown_impacts(
    table: pd.DataFrame, problem: Problem, settings: Settings
) -> tuple[str, pd.DataFrame]:
    """Return `shown_intervals` of the impacts."""
    table = table if settings.is_bayesian else table.assign(median=table["mean"])
    heading, table = shown_intervals(table, settings)
    name, scale = process_title(problem).upper(), scale_name(problem)
    scale = "" if scale is None else f" ON THE {scale.upper()}"
    return f"SPATIAL {name} MODEL IMPACTS{scale}, {heading}", table


def process_title(problem: Problem) -> str:
    """Return the field's name for the process, with any spatial lags of x."""
    return problem.process.with_lags if problem.design.lags.orders else problem.process.word


def lag_notes(problem: Problem, settings: Settings, *, tested: bool) -> list[str]:
    """Return what a reader must know of a lag model's impacts, and of a `tested` common factor."""
    design, lines = problem.design, []
    if settings.impact_kinds and problem.covariate_names:
        lines.append(
            "A lag model's coefficients are not its effects on the response: the impacts are."
        )
    if settings.impact_kinds == ("simple",):
        lines.append(
            'With spat_impacts="simple", a direct impact is the coefficient, and what returns '
            "through the neighbours counts as indirect."
        )
    # A covariate that is its own lag, as a period's dummy is, meets the restriction in any case.
    untested = [
        name
        for place, name in enumerate(problem.covariate_names if tested else ())
        if place not in design.lags.covariates
        and not np.allclose(problem.weights.matrix @ (x := design.unsplit[:, 1 + place]), x)
    ]
    if untested:
        lines.append(
            "The common-factor test is for the lagged covariates. The error model would lag "
            f"{listing(untested)} too, so the test may reject it even where it holds."
        )
    return lines


def notes(problem: Problem, settings: Settings, fit: Fit, far_from_normal: list[str]) -> list[str]:
    """Return the sentences below the tables."""
    lines = []
    if settings.is_bayesian:
        lines.append(
            "Coefficients are posterior means and Std.Error posterior standard deviations; "
            "z and p are normal approximations."
        )
    if problem.design.n_regimes > 1 and (settings.impact_kinds or problem.design.lags.orders):
        lines.append(
            "A regime's impacts are those that its coefficients would have on the whole map."
        )
    if problem.counts is not None:
        ratio = "rates" if problem.counts.family == "poisson" else "odds"
        lines.append(
            f"Coefficients, any impacts and the variances are on the scale of the "
            f"{problem.counts.link}, so the exponential of an effect is a ratio of {ratio}. "
            "Imputed counts are estimates, and a provider's terms may forbid publishing them."
        )
    lines += _transform_notes(problem) + _panel_notes(problem)
    if problem.se is not None:
        lines.append("The variances are those of the true values, without the sampling errors.")
    if problem.se is not None and problem.bounded.any():
        lines.append(
            "Bounds are on the true values. If it was the estimates that were cut off, and their "
            "errors are large, the variance and the gaps are overstated."
        )
    if far_from_normal:
        lines.append(
            f"The posterior of {listing(far_from_normal, 20)} is far from normal, so there "
            "Probability is twice the posterior's smaller tail beyond zero, and z is a poor guide."
        )
    if problem.mechanism is not None:
        lines.append(
            "The log likelihood and the criteria include the selection equation, so compare them "
            "only with those of other MNAR fits."
        )
    for reference in ("exact", "default"):
        if fit.diagnostics.get(f"shift_from_{reference}"):
            lines.append(
                f"This is a Gaussian. Largest distance from the {reference} posterior: "
                f"{fit.diagnostics[f'shift_from_{reference}']:.2f} sd in a median; worst ratio of "
                f"widths {fit.diagnostics[f'width_ratio_to_{reference}']:.2f}."
            )
    omitted = problem.design.omitted
    if omitted.any():
        lines.append(
            f"Rows with gaps in x stay in W, but their responses are neither used nor imputed: "
            f"{listing(problem.index[omitted])}. This assumes that those gaps do not depend on the "
            "response, given x."
        )
    if problem.nugget is not None and (unknown := np.isinf(problem.nugget) & ~omitted).any():
        rows = listing(problem.index[unknown])
        lines.append(f"Gaps with no relative variance get no imputation: {rows}.")
    scaling = "row-standardised" if problem.weights.row_standardised else "not row-standardised"
    bound = 1 / problem.weights.radius
    lines.append(
        f"W is {scaling}; {problem.process.parameter} lies in ({-bound:.4g}, {bound:.4g})."
    )
    lines.append(f"Rows were matched to W by {problem.matched_by}.")
    return lines + [f"Note: {note}" for note in (*problem.notes, *fit.notes)]


def _panel_notes(problem: Problem) -> list[str]:
    if (cells := problem.panel) is None:
        return []
    lines = [
        "Each unit's errors are an AR(1) in time with the parameter phi, and sigma-square is the "
        "variance of its shocks."
    ] * cells.serial
    lines += [
        "The unit effects are in unit_effects. They are integrated out, so the criteria do not "
        "count them, and compare only with those of other fits that have them."
    ] * cells.effects
    if cells.effects and problem.bounded.any() and cells.n_periods <= SHORT_PANEL:
        lines.append(
            "With so few periods and bounded gaps, the unit effects can push the coefficients a "
            "few per cent away from zero. Compare Panel(..., effects=False)."
        )
    if problem.mechanism is not None and len(cells.absent):
        lines.append(
            "Absent rows count as missing at random. To let them inform the selection model, add "
            "them with their covariates, and NaN for the response."
        )
    return lines


def _transform_notes(problem: Problem) -> list[str]:
    if problem.curve is None:
        return []
    lines = [
        f"The parameters and any impacts are for {process_name(problem)}. Imputations, "
        "predictions, the R-squared and the log likelihood are in its own units."
    ]
    if problem.curve.is_learned:
        lines.append(
            f"The curve's slope is one at the median, {problem.curve.median:.6g}, so effects are "
            "in those units there. A normal response has skew 0 and tail 1; a long right tail has "
            "a larger skew, and heavy tails a smaller tail."
        )
    if problem.transform == "sqrt" and (problem.y == 0).any():
        lines.append(
            "The square root has no slope at zero, so the log likelihood, and any se, take a zero "
            f"for a value of up to {problem.curve.least:.6g}."
        )
    return lines
