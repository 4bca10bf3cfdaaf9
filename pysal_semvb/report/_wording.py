"""What a summary says about a fit."""

import numpy as np
import pandas as pd

from .._types import Array
from ..inputs._description import option_words, scale_name, term_words
from ..inputs._messages import listing
from ..inputs._problem import Problem
from ..methods._settings import Settings
from ..record._fit import Fit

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


def title(problem: Problem, settings: Settings, with_lags: str) -> str:
    """Return the title, built as spreg builds its own."""
    if not settings.is_bayesian:
        kind, ending = "ML", "MAR"
    else:
        kind = "BAYESIAN" if settings.method in ("exact", "hmc") else "VB"
        ending = f"{settings.kind} (METHOD = {settings.method})"
    design, words = problem.design, option_words(problem)
    parts = with_lags * bool(design.lags.orders) + " - REGIMES" * (design.n_regimes > 1)
    process = f"SPATIAL {problem.process.word.upper()}{parts}"
    return f"{kind}{words.before} {process}{words.after} - {ending}"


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
        *option_words(problem).counts,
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


def shown_intervals(table: pd.DataFrame, settings: Settings) -> tuple[str, pd.DataFrame]:
    """Return a heading, and the columns of a table of estimates that the summary shows."""
    kind, point = ("CREDIBLE", "Median") if settings.is_bayesian else ("CONFIDENCE", "Estimate")
    columns = table[["lower", "median", "upper"]].set_axis(["Lower", point, "Upper"], axis=1)
    return f"{settings.level * 100:g}% {kind} INTERVALS", columns


def shown_terms(table: pd.DataFrame, problem: Problem) -> pd.DataFrame:
    """Return each random term's number of values, and its sd with the interval, by its words."""
    rows = {
        term_words(each, in_odds=place >= len(problem.random)): [
            len(problem.levels_of(each.name)[0]),
            *table.loc[each.parameter_names[-1], ["median", "lower", "upper"]] ** 0.5,
        ]
        for place, each in enumerate(problem.all_terms)
    }
    return pd.DataFrame(rows.values(), list(rows), ["Levels", "S.D.", "Lower", "Upper"])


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


def lag_legend(problem: Problem, settings: Settings) -> list[str]:
    """Return what a reader must know of a lag model's impacts."""
    lines = []
    if settings.impact_kinds and problem.covariate_names:
        lines.append("A lag model's coefficients are not its effects: the impacts are.")
    if settings.impact_kinds == ("simple",):
        lines.append(
            'With spat_impacts="simple", a direct impact is the coefficient, and what returns '
            "through the neighbours counts as indirect."
        )
    return lines


def common_factor_notes(problem: Problem) -> list[str]:
    """Say if the common-factor test could reject a true error model."""
    note = (
        "The common-factor test is for the lagged covariates. The error model would lag "
        "{} too, so the test may reject it even where it holds."
    )
    return [note.format(" and ".join(unlagged))] if (unlagged := _unlagged(problem)) else []


def _unlagged(problem: Problem) -> list[str]:
    """Name what keeps a Durbin model from containing the error model."""
    design, w = problem.design, problem.weights.matrix
    # A covariate that is its own lag, as a period's dummy is, meets the restriction in any case.
    names = [
        name
        for place, name in enumerate(problem.covariate_names)
        if place not in design.lags.covariates
        and not np.allclose(w @ (x := design.unsplit[:, 1 + place]), x)
    ]
    found, sums = [listing(names)] * bool(names), w.sum(axis=1)
    if design.constants.any() and not np.allclose(sums, sums[0]):
        found.append("the constant, as the rows of W have unequal sums,")
    return found + ["the regimes"] * (design.n_regimes > 1)


def notes(problem: Problem, fit: Fit) -> list[str]:
    """Return what may call for action: what the fit found, and then how the input was taken."""
    return [*fit.notes, *option_words(problem).notes, *problem.notes]


def legend(problem: Problem, settings: Settings, fit: Fit, far_from_normal: list[str]) -> list[str]:
    """Return the sentences that only say how to read the tables."""
    lines, words = [], option_words(problem)
    if settings.is_bayesian:
        lines.append("Estimates are posterior means and sds; z and p are normal approximations.")
    if far_from_normal:
        lines.append(
            f"The posterior is far from normal for {listing(far_from_normal, 20)}, so Probability "
            "is twice its smaller tail."
        )
    lines += words.legend
    if problem.design.n_regimes > 1 and (settings.impact_kinds or problem.design.lags.orders):
        lines.append("A regime's impacts are those of its coefficients on the whole map.")
    if words.shared_by_rivals:
        lines.append(
            f"Compare the criteria only between fits with {' and '.join(words.shared_by_rivals)}."
        )
    for reference in ("exact", "default"):
        if fit.diagnostics.get(f"shift_from_{reference}"):
            lines.append(
                f"This Gaussian's medians are up to "
                f"{fit.diagnostics[f'shift_from_{reference}']:.2f} sd from the {reference} "
                "posterior, and its worst ratio of widths is "
                f"{fit.diagnostics[f'width_ratio_to_{reference}']:.2f}."
            )
    scaling = "row-standardised" if problem.weights.row_standardised else "not row-standardised"
    bound = 1 / problem.weights.radius
    return [
        *lines,
        f"W is {scaling}; {problem.process.parameter} lies in ({-bound:.4g}, {bound:.4g}).",
        f"Rows were matched to W by {problem.matched_by}.",
    ]
