"""LeSage and Pace's average impacts of each covariate, with their intervals."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._types import Array
from ..inputs._design_matrix import Design
from ..model._multipliers import Multipliers, power_averages
from ..terms._process_kind import ERROR, LAG, ProcessKind
from ._solution import COLUMNS, Solution

EFFECTS = ["direct", "indirect", "total"]
# They leave a Monte Carlo error of 0.007 sd in a median, and 0.015 sd in an end of a 95% interval.
DRAWS = 30_000


@dataclass(frozen=True)
class Impacts:
    """The table, and spreg's direct, indirect and total multipliers for each kind asked for."""

    table: pd.DataFrame
    multipliers: dict[str, tuple[float, float, float]] = field(default_factory=dict)


def impacts_of(solution: Solution) -> Impacts | None:
    """Return the impacts, unless they are not wanted or are just the coefficients."""
    return BY_PROCESS[solution.problem.process](solution)


def _of_error_model(solution: Solution) -> Impacts | None:
    """Each impact is a fixed sum of coefficients, so it is summarised as a coefficient is."""
    design, parameters = solution.problem.design, solution.model.parameters
    if not design.lags.orders:
        return None
    direct, total = power_averages(solution.problem.whole.weights.matrix, design.lags.orders)
    families = design.columns_by_covariate()
    rows = np.zeros((len(families), len(EFFECTS), len(COLUMNS)))
    for effect, multipliers in enumerate((direct, total - direct, total)):
        places = [j for j, own in enumerate(families) if multipliers[: len(own)].any()]
        sums = np.eye(len(parameters.layout.names))
        for own in (families[j] for j in places):
            sums[own[0], own] = multipliers[: len(own)]
        table = solution.summarise(parameters.combined(sums))[0]
        rows[places, effect] = table.iloc[[families[j][0] for j in places]]
    return Impacts(_table(design, rows))


def _of_lag_model(solution: Solution) -> Impacts | None:
    model, design, settings = solution.model, solution.problem.design, solution.settings
    if not (kinds := settings.impact_kinds):
        return None
    # A seed of its own, so that the impacts depend on the posterior alone.
    thetas = solution.fit.posterior.draw(DRAWS, np.random.default_rng(0))
    values = np.vstack([solution.estimates.mean, model.parameters.natural(thetas)]).T
    multipliers = Multipliers(model.process.space, design.lags.orders, settings.epsilon)
    exact, total = multipliers(values[model.layout.t] * model.process.radius)
    if not multipliers.accurate:
        solution.fit.fail("the impacts could not be interpolated in rho. Use a larger epsilon.")
    exact, total = (
        each * model.process.radius ** np.arange(len(each))[:, None] for each in (exact, total)
    )
    by_kind = {kind: np.eye(len(exact), 1) if kind == "simple" else exact for kind in kinds}
    direct = by_kind["simple"] if kinds == ("simple",) else exact

    levels, rows = [(1 - settings.level) / 2, 0.5, (1 + settings.level) / 2], []
    for columns in design.columns_by_covariate():
        own, whole = (
            (values[columns] * each[: len(columns)]).sum(axis=0) for each in (direct, total)
        )
        for effect in (own, whole - own, whole):
            below, above, *interval = _quantiles(effect[1:], [ndtr(-1), ndtr(1), *levels])
            moments = effect[1:].mean(), effect[1:].std()
            # A maximum's draws are normal only nearby, and a stray one at rho's pole is no error.
            at_maximum = effect[0], (above - below) / 2
            rows.append([*(moments if settings.is_bayesian else at_maximum), *interval])
    at_estimate = {
        kind: (float(each[0, 0]), float(total[0, 0] - each[0, 0]), float(total[0, 0]))
        for kind, each in by_kind.items()
    }
    return Impacts(_table(design, np.array(rows)), at_estimate)


BY_PROCESS: dict[ProcessKind, Callable[[Solution], Impacts | None]] = {
    ERROR: _of_error_model,
    LAG: _of_lag_model,
}


def _table(design: Design, rows: Array) -> pd.DataFrame:
    names = [design.names[columns[0]] for columns in design.columns_by_covariate()]
    index = pd.MultiIndex.from_product([names, EFFECTS], names=["variable", "effect"])
    return pd.DataFrame(rows.reshape(-1, len(COLUMNS)), index, COLUMNS, float)


def impact_names(index: pd.MultiIndex) -> list[str]:
    """Return a name for each row of impacts, where they stand among parameters."""
    return [f"{variable}, {effect}" for variable, effect in index]


def _quantiles(draws: Array, levels: list[float]) -> Array:
    # A whole sort is vectorised, and several times quicker than `numpy.quantile`'s partitions.
    return np.sort(draws)[(np.array(levels) * len(draws)).astype(int)]
