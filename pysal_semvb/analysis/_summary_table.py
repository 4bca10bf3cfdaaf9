"""Several models side by side, for a paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._warnings import ConvergenceWarning, emit
from ..inputs._description import layout_cells, observations, ratio_words, scale_name
from ..inputs._messages import check_choice, check_count, check_flag, listing
from ..inputs._problem import Problem
from ..inputs.columns._design import distinct_names
from ..report._dummies import dummies_left_out
from ..report._text_table import TextTable
from ..report._wording import process_title
from ..results._impacts import impact_names
from ..results._state import Findings, findings_of_each
from ._estimate_text import estimate_cells
from ._stars import LEGEND, stars_of_impacts, stars_of_parameters

# The parts of the table, in order. Two of them may each have a row of one name.
COEFFICIENTS, PROCESS, SELECTION, IMPACTS, DUMMIES, STATISTICS = range(6)
# The parts whose exponentials are ratios, in a model of a logarithm.
MULTIPLYING = (COEFFICIENTS, IMPACTS)
# Responses agree to this share if one went through a file.
SAME_VALUES = 1e-6


def summary_table(
    models: Mapping[Any, Any],
    *,
    uncertainty: str = "interval",
    dummies: Any = True,
    decimals: int | None = None,
    ratios: bool = False,
    stars: bool = False,
) -> pd.DataFrame:
    """Set several models side by side: their estimates, impacts and fit statistics.

    AIC and BIC count every estimated parameter, sigma-square and the spatial one included, so they
    compare error and lag models fairly. A model's own ``aic`` and ``schwarz`` count as spreg does.

    Parameters
    ----------
    models : dict
        From names to fitted models of this package.
    uncertainty : {"interval", "se"}, default "interval"
        What stands below each estimate: its interval, or its standard error or posterior sd.
    dummies : bool or list of str, default True
        Whether to show the rows of categorical variables, with their lags, interactions and
        impacts; or the names of those to show. Each of the others gets a row of "yes" or "no".
    decimals : int, optional
        By default, each row has enough to give its standard errors two digits.
    ratios : bool, default False
        Whether to show the exponentials of the coefficients and the impacts: rate ratios for
        Poisson counts, odds ratios for binomial ones, and ratios of medians under
        ``transform="log"``. Any other model is refused. The estimate is that of the posterior
        median, or of the maximum, and a standard error is the ratio times its logarithm's. An error
        model's constant becomes the baseline, where all covariates are zero. A lag model's effects
        are its impacts, and not its coefficients. Spatial parameters, variances and selection
        coefficients stay as they are. Rows below the estimates say what each model shows.
    stars : bool, default False
        Whether to add one, two or three stars where the summary's probability is under 0.05, 0.01
        or 0.001. An impact gets them if its 95%, 99% or 99.9% interval leaves out zero. With
        `ratios`, they test a ratio of one. Fixed values get none; nor do variances, a random term's
        lambda, which is positive by its prior, and a learned curve's shape.

    Returns
    -------
    pandas.DataFrame
        Text, with a column for each name. Rows are (term, statistic). If the likelihoods are not
        all of the same data, the row ``Criteria compare within`` has a letter for each set that is.
        Its ``to_latex`` escapes all names, for a document that loads booktabs, and its ``to_csv``
        writes nothing that a spreadsheet would run.

    Examples
    --------
    >>> from pysal_semvb import VB_Error_MAR, VB_Lag_MAR, datasets, summary_table
    >>> gdf, w = datasets.load_boston()
    >>> data = gdf["median"], gdf[["RM", "LSTAT"]], w
    >>> table = summary_table({"Error": VB_Error_MAR(*data), "Lag": VB_Lag_MAR(*data)})
    >>> table.loc[("Parameters", "value")].tolist()
    ['5', '5']
    """
    findings = findings_of_each(models)
    check_choice("uncertainty", uncertainty, ("interval", "se"))
    if decimals is not None:
        check_count("decimals, unless it is None,", decimals, least=0)
    check_flag("stars", stars)
    if check_flag("ratios", ratios):
        _check_ratios(findings)
    if failed := [name for name, each in findings.items() if not each.fit.converged]:
        message = f"These fits did not converge, so do not report them: {listing(failed)}."
        emit([ConvergenceWarning(message)])

    estimates = [_estimates(each, ratios=ratios, stars=stars) for each in findings.values()]
    problems = [each.recipe.problem for each in findings.values()]
    variables = [each["variable"].dropna() for each in estimates]
    left_out = dummies_left_out([*zip(problems, variables, strict=True)], dummies)
    pairs = [*zip(estimates, left_out, strict=True)]
    shown = [each[~each["variable"].isin(own)] for each, own in pairs]

    keys = _in_order([list(each.index) for each in shown])
    aligned = [each.reindex(keys) for each in shown]
    rows = {}
    for place, key in enumerate(keys):
        term = pd.concat([each.iloc[[place]] for each in aligned])
        as_ratio = ratios and key[0] in MULTIPLYING
        rows[key] = estimate_cells(term, uncertainty, decimals, as_ratio=as_ratio)
    held = [_sets_of_dummies(*pair) for pair in pairs]
    for label in dict.fromkeys(label for own in held for label in own):
        rows[DUMMIES, label] = {"value": ["yes" if label in own else "no" for own in held]}
    notes = _ratio_notes(list(findings.values()), uncertainty) if ratios else {}
    if stars:
        notes[LEGEND[0]] = [LEGEND[1]] * len(findings)
    for label, cells in (notes | _statistics(list(findings.values()), uncertainty)).items():
        rows[STATISTICS, label] = {"value": cells}

    # Our own labels are named first, so that a clash renames the user's.
    keys = sorted(rows, key=lambda key: key[0] not in (PROCESS, STATISTICS))
    terms = dict(zip(keys, distinct_names([name for _, name in keys], (), []), strict=True))
    table = {(terms[key], label): cells for key in rows for label, cells in rows[key].items()}
    index = pd.MultiIndex.from_tuples(table, names=["term", "statistic"])
    return TextTable(list(table.values()), index, pd.Index(list(models), tupleize_cols=False))


def _check_ratios(findings: Mapping[Any, Findings]) -> None:
    if plain := [name for name, each in findings.items() if not ratio_words(each.recipe.problem)]:
        raise ValueError(
            'ratios=True needs family="poisson" or "binomial", or transform="log", and these '
            f"models have none of them: {listing(plain)}. Give them a table of their own. If a "
            'response is a logarithm, fit the response itself with transform="log".'
        )


def _estimates(fitted: Findings, *, ratios: bool, stars: bool) -> pd.DataFrame:
    """Return a model's estimates by (part, name), with the `variable` that each belongs to."""
    table, layout = fitted.estimates.table, fitted.layout
    parts = np.full(len(table), PROCESS)
    parts[layout.beta], parts[layout.psi.start :] = COEFFICIENTS, SELECTION
    table = table.assign(
        variable=table.index.where(parts != PROCESS),
        stars=stars_of_parameters(fitted) if stars else 0,
    )
    tables = [table.set_axis(pd.MultiIndex.from_arrays([parts, table.index]))]
    if fitted.impacts is not None and len(impacts := fitted.impacts.table):
        index = pd.MultiIndex.from_product([[IMPACTS], impact_names(impacts.index)])
        impacts = impacts.assign(
            variable=impacts.index.get_level_values(0),
            stars=stars_of_impacts(fitted) if stars else 0,
        )
        tables.append(impacts.set_axis(index))
    table = pd.concat(tables)
    # The exponential of a median is the ratio's median, but that of a mean is not its mean.
    by_median = table.index.isin(MULTIPLYING, 0) & ratios & fitted.recipe.settings.is_bayesian
    return table.assign(point=np.where(by_median, table["median"], table["mean"]))


def _ratio_notes(findings: list[Findings], uncertainty: str) -> dict[str, list[str]]:
    """Return the rows that say what each model's estimates are, in a table of ratios."""
    columns = []
    for fitted in findings:
        problem, layout = fitted.recipe.problem, fitted.layout
        words = ratio_words(problem)
        assert words is not None
        has_impacts = fitted.impacts is not None and len(fitted.impacts.table) > 0
        columns.append(
            {
                "Coefficients shown as": words.effect,
                "Constant shown as": words.constant * bool(problem.design.constants.any()),
                "Impacts shown as": words.effect * has_impacts,
                "Selection shown as": "log-odds" * bool(layout.names[layout.psi]),
                "Ratios' standard errors": "delta method" * (uncertainty == "se"),
            }
        )
    rows = {label: [each[label] for each in columns] for label in columns[0]}
    return {label: cells for label, cells in rows.items() if any(cells)}


def _sets_of_dummies(estimates: pd.DataFrame, left_out: dict[str, str]) -> list[str]:
    """Return the variables whose dummies a model has, in its outcome or its selection equation."""
    return [
        left_out[name] + ", in selection" * (part == SELECTION)
        for (part, _), name in estimates["variable"].items()
        if name in left_out
    ]


def _in_order(lists: list[list[tuple[int, str]]]) -> list[tuple[int, str]]:
    """Merge the models' rows. One that earlier models lack goes before the next that they have."""
    merged: list[tuple[int, str]] = []
    for keys in lists:
        place = len(merged)
        for key in reversed(keys):
            if key in merged:
                place = merged.index(key)
            else:
                merged.insert(place, key)
    return sorted(merged, key=lambda key: key[0])


def _statistics(findings: list[Findings], uncertainty: str) -> dict[str, list[str]]:
    """Return the rows that describe the models and their fit."""
    columns = [_describe(each) for each in findings]
    problems = [each.recipe.problem for each in findings]
    firsts = [next(j for j, x in enumerate(problems) if _same_data(own, x)) for own in problems]
    rows = {label: [each[label] for each in columns] for label in columns[0]}
    if any(firsts):
        letters = np.unique(firsts, return_inverse=True)[1]
        rows["Criteria compare within"] = [chr(ord("A") + letter) for letter in letters]
    if uncertainty == "interval":
        rows["Intervals"] = [f"{100 * each.recipe.settings.level:g}%" for each in findings]
    if not all(each.fit.converged for each in findings):
        rows["Converged"] = ["yes" if each.fit.converged else "NO" for each in findings]
    return {label: cells for label, cells in rows.items() if any(cells)}


def _describe(fitted: Findings) -> dict[str, str]:
    problem, settings = fitted.recipe.problem, fitted.recipe.settings
    log_likelihood, count = fitted.fit.log_likelihood, fitted.layout.size
    missing, lost = int(np.isnan(problem.response).sum()), int(np.isfinite(problem.set_aside).sum())
    return {
        "Response": problem.name_y,
        "Scale": scale_name(problem) or "",
        "Model": f"{process_title(problem)}, {settings.kind}",
        **layout_cells(problem),
        "Observed": str(len(problem.y) - missing),
        "Observed but omitted": str(lost or ""),
        "Missing": str(missing),
        "Pseudo R-squared": "" if np.isnan(fitted.r_squared) else f"{fitted.r_squared:.3f}",
        "Log likelihood": f"{log_likelihood:.1f}",
        "Parameters": str(count),
        "AIC": f"{2 * count - 2 * log_likelihood:.1f}",
        "BIC": f"{count * np.log(problem.informative.sum()) - 2 * log_likelihood:.1f}",
    }


def _same_data(one: Problem, other: Problem) -> bool:
    """Tell whether two likelihoods are of the same observations, in any order of the rows."""
    return all(
        own.shape == theirs.shape and np.allclose(own, theirs, SAME_VALUES, 0)
        for own, theirs in zip(observations(one), observations(other), strict=True)
    )
