"""LeSage and Pace's average impacts of each covariate in a lag model, with their intervals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._types import Array
from ..inputs._messages import check_choice
from ..model._multipliers import Multipliers
from ._results import COLUMNS, Solution

EFFECTS = ["direct", "indirect", "total"]
# spreg's "power" is a series for what "full" computes, so here both are exact.
SPREG_KINDS = ["simple", "full", "power"]
# They leave a Monte Carlo error of 0.007 sd in a median, and 0.015 sd in an end of a 95% interval.
DRAWS = 30_000


@dataclass(frozen=True)
class Impacts:
    """The table, and spreg's direct, indirect and total multipliers for each kind asked for."""

    table: pd.DataFrame
    multipliers: dict[str, tuple[float, float, float]]
    accurate: bool


def read_kinds(spat_impacts: Any) -> list[str]:
    """Return the kinds of impact that spreg's `spat_impacts` asks for."""
    given = spat_impacts if isinstance(spat_impacts, list | tuple) else [spat_impacts]
    kinds = [
        check_choice(
            "spat_impacts, unless it is None,",
            kind.lower() if isinstance(kind, str) else kind,
            [*SPREG_KINDS, "all"],
        )
        for kind in given
        if kind is not None and kind is not False
    ]
    return SPREG_KINDS if "all" in kinds else list(dict.fromkeys(kinds))


def impacts_of(solution: Solution, estimate: Array, kinds: list[str]) -> Impacts:
    """Return the impacts. `estimate` holds the parameters in the users' units."""
    model, design, settings = solution.model, solution.problem.design, solution.settings
    # A seed of its own, so that the impacts depend on the posterior alone.
    thetas = solution.fit.posterior.draw(DRAWS, np.random.default_rng(0))
    values = np.vstack([estimate, model.parameters.natural(thetas)]).T
    multipliers = Multipliers(model.outcome, design.lags.orders, settings.epsilon)
    exact, total = multipliers(values[model.layout.t] * model.radius)
    exact, total = (each * model.radius ** np.arange(len(each))[:, None] for each in (exact, total))
    by_kind = {kind: np.eye(len(exact), 1) if kind == "simple" else exact for kind in kinds}
    direct = by_kind["simple"] if kinds == ["simple"] else exact

    families, rows = design.columns_by_covariate(), []
    levels = [(1 - settings.level) / 2, 0.5, (1 + settings.level) / 2]
    for columns in families:
        own, whole = (
            (values[columns] * each[: len(columns)]).sum(axis=0) for each in (direct, total)
        )
        for effect in (own, whole - own, whole):
            below, above, *interval = _quantiles(effect[1:], [ndtr(-1), ndtr(1), *levels])
            moments = effect[1:].mean(), effect[1:].std()
            # A maximum's draws are normal only nearby, and a stray one at rho's pole is no error.
            at_maximum = effect[0], (above - below) / 2
            rows.append([*(at_maximum if settings.kind == "ML" else moments), *interval])
    names = [design.names[columns[0]] for columns in families]
    index = pd.MultiIndex.from_product([names, EFFECTS], names=["variable", "effect"])
    at_estimate = {
        kind: (float(each[0, 0]), float(total[0, 0] - each[0, 0]), float(total[0, 0]))
        for kind, each in by_kind.items()
    }
    return Impacts(pd.DataFrame(rows, index, COLUMNS, float), at_estimate, multipliers.accurate)


def _quantiles(draws: Array, levels: list[float]) -> Array:
    # A whole sort is vectorised, and several times quicker than `numpy.quantile`'s partitions.
    return np.sort(draws)[(np.array(levels) * len(draws)).astype(int)]
