"""The probability that a table shows beside each estimate."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._types import Array
from ..parameters._maps import Parameters
from ..record._posterior import Chains, Posterior

# A marginal is far from normal if one of these quantiles misses the normal one by over this many
# sd, times one plus the probit.
PROBITS, FAR_FROM_NORMAL = np.array([-2.5, -1, 0, 1, 2.5]), 0.1
# Quantiles are trusted out to this probit, or as far as leaves a few draws of a chain beyond them.
REACH, DRAWS_BEYOND, N_LEVELS, STRIDE = 4.0, 5, 65, 8
# Half of the last digit that a summary prints.
VISIBLE = 5e-6


def z_table(estimates: pd.DataFrame) -> pd.DataFrame:
    """Return rows of estimates as spreg's `output`, with normal z and p."""
    mean, sd = estimates["mean"].to_numpy(), estimates["sd"].to_numpy()
    z = mean / np.where(sd > 0, sd, np.nan)
    columns = {"coefficients": mean, "std_err": sd, "zt_stat": z, "prob": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame({"var_names": list(estimates.index), **columns})


def with_posterior_tails(
    tests: pd.DataFrame, posterior: Posterior, parameters: Parameters
) -> tuple[pd.DataFrame, list[str]]:
    """Replace p where a marginal is far from normal. Return the table, and those rows' names."""
    mean, sd, normal = tests[["coefficients", "std_err", "prob"]].to_numpy().T
    found = parameters.link(posterior.quantiles(parameters, ndtr(PROBITS)))
    misses = np.abs(found - mean - PROBITS[:, None] * sd) / (1 + np.abs(PROBITS[:, None]))
    far = (misses.max(axis=0) > FAR_FROM_NORMAL * sd) & (sd > 0)
    far[parameters.layout.unsigned] = False
    if not far.any():
        return tests, []
    reach = REACH
    if isinstance(posterior, Chains):
        reach = float(np.clip(-ndtri(min(DRAWS_BEYOND / len(posterior.pooled), 0.5)), 1, REACH))
    probits, tails = np.linspace(-reach, reach, N_LEVELS), normal.copy()
    # Lambda's link keeps its sign, and before the link its tails are nearer a straight line.
    coarse = posterior.quantiles(parameters, ndtr(probits[::STRIDE]))[:, far]
    # Quantiles are dear, so the finer levels are taken only next to some parameter's zero.
    crossed = np.repeat((np.diff(np.sign(coarse), axis=0) != 0).any(axis=1), STRIDE)
    probits = probits[(np.arange(N_LEVELS) % STRIDE == 0) | np.r_[crossed, True]]
    quantiles = posterior.quantiles(parameters, ndtr(probits))[:, far] if crossed.any() else coarse
    tails[far] = [2 * ndtr(-abs(_probit_of_zero(each, probits))) for each in quantiles.T]
    changed = np.abs(tails - normal) > VISIBLE
    return tests.assign(prob=np.where(changed, tails, normal)), [*tests["var_names"][changed]]


def _probit_of_zero(quantiles: Array, probits: Array) -> float:
    """Interpolate, or carry on beyond an end at the mean rate between there and the median."""
    if quantiles[0] <= 0 <= quantiles[-1]:
        return float(np.interp(0, quantiles, probits))
    median, end = quantiles[np.abs(probits).argmin()], 0 if quantiles[0] > 0 else -1
    return float(probits[end] * median / (median - quantiles[end]))
