"""Totals, rates and ratios by group: exact means, with the spread of joint draws."""

import threading
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from .._progress import progress_bar
from .._types import Array
from ..inputs.requests._groups import Groups
from ..inputs.requests._rates import RateGroups
from ..linalg._tally import Tally
from ._joint_draws import JointDraws

# Totals rest on this many values in all, within limits. The fewest draws give an sd to 2.2%, and
# the end of a 95% interval to 0.08 sd; the most give them to 0.7% and 0.03 sd.
VALUES, FEWEST_DRAWS, MOST_DRAWS = 1.2e7, 999, 9999
# A rate is reliable if its median exceeds the width of the interval of this level.
RELIABILITY = 0.95
COLUMNS = ["mean", "sd", "lower", "upper"]


def _n_draws(draws: JointDraws) -> int:
    model = draws.solution.model
    return int(np.clip(VALUES / (model.n * model.family.cost), FEWEST_DRAWS, MOST_DRAWS))


def _stream_sums(
    draws: JointDraws, shares: sparse.csr_array, take: Callable[[Array], None]
) -> None:
    """Hand over the (draws, groups) sums a few at a time, perhaps from several threads."""
    with progress_bar(None, "Aggregating") as tick:

        def summed(_: Array | slice, __: Array, values: Array) -> None:
            take((shares @ values.T).T)
            tick()

        # A seed of its own, so that the results depend on the posterior alone.
        draws.stream(_n_draws(draws), np.random.default_rng(0), summed)


def total_table(draws: JointDraws, groups: Groups, table: pd.DataFrame) -> pd.DataFrame:
    """Return the exact means, with the spread of the draws wherever a member is uncertain."""
    mean, lower = np.where(
        groups.empty, np.nan, (groups.shares @ table[["mean", "lower"]].values).T
    )
    level, widest = draws.solution.settings.level, abs(groups.shares) @ table["sd"].to_numpy()
    found = np.array([mean, np.where(np.isnan(mean), np.nan, 0), mean, mean])
    varies = np.isfinite(lower) & (widest != 0)
    if varies.any():
        tally = Tally(np.where(np.isnan(mean), lower, mean)[varies], _n_draws(draws), level)
        _stream_sums(draws, groups.shares[varies], tally.add)
        found[1:, varies] = tally.result()
        # No sum varies more than its members together, though a far draw can make it seem to.
        found[1, varies] = np.minimum(found[1], widest)[varies]
    return pd.DataFrame(found.T, groups.labels, COLUMNS)


def rate_table(
    draws: JointDraws, groups: RateGroups, table: pd.DataFrame, per: float
) -> pd.DataFrame:
    """Return the groups' rates or ratios, given the rows' `table` of smoothed rates."""
    size, level, reference = _n_draws(draws), draws.solution.settings.level, groups.reference
    own, (exact, widest, lower) = (
        slice(len(groups.labels)),
        (groups.shares @ table[["mean", "sd", "lower"]].values).T,
    )

    def wanted(rates: Array) -> Array:
        return per * rates if reference is None else rates[..., own] / rates[..., reference]

    centres = wanted(np.where(np.isnan(exact), lower, exact))
    tallies = {each: Tally(centres, size, each) for each in {level, RELIABILITY}}
    of_rates, sums, lock = np.zeros(len(exact)), np.zeros((3, len(centres))), threading.Lock()

    def take(rates: Array) -> None:
        values = wanted(rates)
        for tally in tallies.values():
            tally.add(values)
        parts = [each.sum(axis=0) / size for each in (values, np.log(values), values > 1)]
        with lock:
            of_rates[:] += rates.sum(axis=0) / size
            sums[:] += parts

    _stream_sums(draws, groups.shares, take)
    (sd, *ends), (_, low, high) = tallies[level].result(), tallies[RELIABILITY].result()
    # The exact means correct the draws' error: all of it for a rate, and most of it for a ratio.
    mean, is_open = (
        wanted(exact) + (sums[0] - wanted(of_rates)) * (reference is not None),
        np.isnan(wanted(1 + widest)),
    )
    found = pd.DataFrame(
        np.transpose([mean, np.where(is_open, np.nan, sd), *ends]), groups.labels, COLUMNS
    )
    found["reliable"] = _median(sums[1], low, high) > high - low
    return (
        found if reference is None else found.assign(prob=np.where(np.isnan(low), np.nan, sums[2]))
    )


def _median(mean_log: Array, low: Array, high: Array) -> Array:
    """Return it without keeping the draws, by Cornish and Fisher's expansion on the log scale."""
    skew = np.log(low * high) - 2 * mean_log
    return np.exp(mean_log - skew / (2 * ndtri((1 + RELIABILITY) / 2) ** 2 - 2))
