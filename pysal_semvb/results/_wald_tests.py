"""Wald's tests on the coefficients: of a common factor, and Chow's of equal regimes."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._types import Array
from ..inputs._design_matrix import Design


class ChiSquare(NamedTuple):
    """A test, with its degrees of freedom."""

    name: str
    df: int
    statistic: float
    prob: float


class Chow(NamedTuple):
    """As spreg's: the `joint` statistic and p-value, and a row of `regi` for each variable."""

    joint: tuple[float, float]
    regi: Array


def chow_tests(design: Design, betas: Array, vm: Array) -> list[ChiSquare]:
    """Test that all regimes share each variable's coefficient, and last that they share all."""
    contrasts = design.regime_contrasts(len(betas))
    pairs = [*contrasts.items()]
    pairs += [("Global test", np.vstack([*contrasts.values()]))] if contrasts else []
    return [_wald(name, rows @ betas, rows, vm) for name, rows in pairs]


def common_factor_test(design: Design, betas: Array, vm: Array) -> ChiSquare | None:
    """Test that each first lag's coefficient is -rho times its covariate's. Rho comes last."""
    if design.lags.orders != 1:
        return None
    own, lag = np.transpose([pair for pair in design.columns_by_covariate() if len(pair) == 2])
    rho, rows, slopes = betas[-1], np.arange(len(own)), np.zeros((len(own), len(betas)))
    slopes[rows, own], slopes[rows, lag], slopes[:, -1] = rho, 1, betas[own]
    return _wald("Common Factor Hypothesis Test", betas[lag] + rho * betas[own], slopes, vm)


def _wald(name: str, excess: Array, slopes: Array, vm: Array) -> ChiSquare:
    """Test that r functions of k estimates are zero, from their values and (r, k) slopes."""
    sds = np.sqrt(np.vecdot(slopes @ vm, slopes))
    slopes, excess = slopes / sds[:, None], excess / sds
    statistic = float(excess @ np.linalg.solve(slopes @ vm @ slopes.T, excess))
    return ChiSquare(name, len(excess), statistic, float(chdtrc(len(excess), statistic)))
