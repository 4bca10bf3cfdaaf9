"""Priors as users state them, and as a density of theta."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from .._types import Array
from ..inputs._messages import listing
from ..inputs._problem import Problem
from ._links import SLOPE, lambda_slope, to_lambda
from ._parameters import Affine, Parameters

Normal = tuple[Any, Any]
# Standard deviations of the default priors, on centred and scaled data.
SLOPE_SD, LOG_SIGMA2_SD, PSI_SD, SHAPE_SD = 100.0, 100.0, 10.0, 1.0
# For counts that is the constant's, about the pooled rate.
COUNT_CONSTANT_SD = 2.5


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Independent normal priors, in the units of the user's data.

    Each is a pair ``(mean, sd)``. Whatever is left out keeps its default, which follows the data's
    units: on centred and scaled data, N(0, 2.5²) for an error model's constant, N(0, 100²) for
    other coefficients and log sigma-square, N(0, 10²) for selection coefficients, and a uniform
    lambda or rho. A dummy that separates the selection model gets N(0, 2.5²) for its log-odds,
    with a warning.

    With counts or `se`, sigma and a nugget's standard deviation are each exponential instead. Their
    mean is one for counts, and otherwise the standard deviation of the observed y. For counts, the
    constant is N(0, 2.5²) about the pooled rate, on the link's scale. With a `transform`, all
    priors are for the model of the transformed response.

    Parameters
    ----------
    beta : tuple or dict, optional
        For the coefficients: a pair of numbers, a pair of arrays with the constant first, or a
        dict from rows of ``posterior`` to pairs.
    log_sigma2 : tuple, optional
        For the logarithm of the error variance.
    logit_lambda : tuple, optional
        For ``log((1 + r * lambda) / (1 - r * lambda))``, where r is W's spectral radius. In a
        lag model it is for rho.
    log_nugget : tuple, optional
        For the logarithm of the nugget's variance. By default the nugget's standard deviation,
        over that of the errors, is half-Cauchy with scale one.
    psi : tuple or dict, optional
        For the selection coefficients under MNAR, in the same forms as `beta`.
    logit_phi : tuple, optional
        For ``log((1 + phi) / (1 - phi))`` in a panel. By default phi is uniform.
    skew, log_tail : tuple, optional
        For the shape of ``transform="flexible"``. Each is N(0, 1) by default, and both at zero
        leave y as it is.

    Examples
    --------
    >>> priors = Priors(beta={"rooms": (2.0, 0.5)}, logit_lambda=(0, 2))
    """

    beta: Normal | Mapping[str, Normal] | None = None
    log_sigma2: Normal | None = None
    logit_lambda: Normal | None = None
    log_nugget: Normal | None = None
    psi: Normal | Mapping[str, Normal] | None = None
    logit_phi: Normal | None = None
    skew: Normal | None = None
    log_tail: Normal | None = None

    def __post_init__(self) -> None:
        for field, stated in vars(self).items():
            if stated is not None:
                for pair in stated.values() if isinstance(stated, Mapping) else [stated]:
                    _check_pair(field, pair)

    @classmethod
    def paper(cls) -> "Priors":
        """Return the source paper's priors: N(0, 10⁴) on every raw, transformed parameter.

        They ignore the data's units, and so shrink large coefficients, as when y is in dollars.

        Returns
        -------
        Priors
        """
        wide = (0.0, 100.0)
        return cls(beta=wide, log_sigma2=wide, logit_lambda=wide, psi=wide)


def _check_pair(field: str, pair: Any) -> None:
    message = f"The prior for {field} must be (mean, sd), finite and with sd above 0, not {pair!r}."
    try:
        mean, sd = (np.asarray(part, dtype=float) for part in pair)
    except (TypeError, ValueError) as error:
        raise ValueError(message) from error
    if not (np.isfinite(mean).all() and np.isfinite(sd).all() and (sd > 0).all()):
        raise ValueError(message)


def shape_prior(priors: Priors) -> Array:
    """Return the (2, 2) means and sds of a curve's skew and log tail."""
    pairs = [(0.0, SHAPE_SD) if each is None else each for each in (priors.skew, priors.log_tail)]
    return np.array([[np.mean(part) for part in pair] for pair in pairs], float).T


def default_sds(problem: Problem, constant_sd: float) -> dict[str, Array | float]:
    """Return the default priors' standard deviations on centred and scaled data, by part."""
    slopes = SLOPE_SD / problem.spreads_within
    sds: dict[str, Array | float] = {
        "beta": np.where(problem.design.constants, constant_sd, slopes),
        "t": np.inf,
        "serial": np.inf,
        "log_kappa": np.inf,
        "log_sigma2": LOG_SIGMA2_SD,
        "skew": SHAPE_SD,
        "log_tail": SHAPE_SD,
    }
    if problem.counts is not None:
        slopes = np.minimum(slopes, problem.counts.widest_prior)
        sds["beta"] = np.where(problem.design.constants, COUNT_CONSTANT_SD, slopes)
    if problem.mechanism is not None:
        sds["psi"] = np.minimum(PSI_SD, np.r_[problem.mechanism.widest_prior, np.inf])
    return sds


class Prior:
    """The prior density of theta. Each row of `scores` is standard normal, or empty.

    Where the likelihood outlasts a variance of zero, the default for each sd is `exponential`. Each
    row of `log_variances` is then one of those variances, on the scale where that sd's mean is one.
    """

    def __init__(
        self,
        priors: Priors,
        defaults: Mapping[str, Array | float],
        by_default: Parameters,
        as_stated: Parameters,
        *,
        exponential: bool = False,
    ) -> None:
        layout, standard, natural = by_default.layout, by_default.linear, as_stated.linear
        self._t, names = layout.t, layout.names
        places = {name: range(len(names))[place] for name, place in layout.places.items()}
        sds = np.concatenate([np.resize(defaults[name], len(places[name])) for name in places])
        sds[layout.log_sigma2] = np.inf if exponential else sds[layout.log_sigma2]
        matrix, shift = standard.matrix / sds[:, None], standard.shift / sds
        self._shear, self.psi_y_stated = by_default.shear / sds, False
        for field in (name for name in places if name not in ("t", "serial")):
            rows = places[field]
            field = "log_nugget" if field == "log_kappa" else field
            for row, mean, sd in _stated_rows(field, getattr(priors, field), rows, names):
                matrix[row], shift[row] = natural.matrix[row] / sd, (natural.shift[row] - mean) / sd
                self._shear[row] = as_stated.shear[row] / sd
                self.psi_y_stated |= row == layout.psi_y
        self._cauchy = layout.log_kappa if priors.log_nugget is None and not exponential else None
        stated = zip(layout.variances, (priors.log_sigma2, priors.log_nugget), strict=False)
        variances = [row for row, own in stated if exponential and own is None]
        self.exponential_sigma = layout.log_sigma2 in variances
        shifts = np.full(len(variances), standard.shift[layout.log_sigma2])
        self.log_variances = Affine(natural.matrix[variances], shifts)
        # The entries that are probits of a correlation, each with any stated prior of its logit.
        self._probits = {
            places[name][0]: _stated_rows(field, getattr(priors, field), places[name], names)
            for name, field in (("t", "logit_lambda"), ("serial", "logit_phi"))
            if name in places
        }
        used = np.flatnonzero(natural.matrix.any(axis=1) & matrix.any(axis=1))
        self.scores = Affine(
            *(np.where(np.isin(range(len(names)), used), part.T, 0).T for part in (matrix, shift))
        )
        self._log_scale = np.linalg.slogdet(matrix[np.ix_(used, used)])[1]
        self._log_scale -= len(used) * np.log(2 * np.pi) / 2

    def scores_at(self, theta: Array) -> Array:
        """Return `scores`, with the part of the coefficients' that follows lambda."""
        return self.scores(theta) + to_lambda(theta[..., self._t, None]) * self._shear

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Return the log density and its gradient, for one theta or a stack."""
        scores = self.scores_at(theta)
        gradient = -scores @ self.scores.matrix
        value = np.zeros(theta.shape[:-1])
        for place, stated in self._probits.items():
            density, gradient[..., place] = _probit_density(theta[..., place], stated)
            value = value + density
        gradient[..., self._t] -= scores @ self._shear * lambda_slope(theta[..., self._t])
        if self._cauchy is not None:
            half = theta[..., self._cauchy] / 2
            value = value - np.logaddexp(half, -half) - np.log(np.pi)
            gradient[..., self._cauchy] -= np.tanh(half) / 2
        halves = self.log_variances(theta) / 2
        value = value + (halves - np.exp(halves) - np.log(2)).sum(axis=-1)
        gradient += (1 - np.exp(halves)) / 2 @ self.log_variances.matrix
        return value + self._log_scale - np.vecdot(scores, scores) / 2, gradient


def _probit_density(t: Array, stated: list[tuple[int, float, float]]) -> tuple[Array, Array]:
    value, slope = -((SLOPE * t) ** 2) - np.log(2), -2 * SLOPE**2 * t  # Uniform.
    if not stated:
        return value, slope
    ((_, mean, sd),) = stated
    up, down = log_ndtr(np.sqrt(2) * SLOPE * t), log_ndtr(-np.sqrt(2) * SLOPE * t)
    rise, fall = np.exp(value - up), np.exp(value - down)
    score = (up - down - mean) / sd
    value = value - up - down - score**2 / 2 - np.log(sd * np.sqrt(2 * np.pi))
    return value, slope - rise + fall - score * (rise + fall) / sd


def _stated_rows(
    field: str, stated: Any, rows: range, names: Sequence[str]
) -> list[tuple[int, float, float]]:
    """Return the row, mean and sd of each parameter that the user gave a prior."""
    if stated is None or not rows:
        return []
    own = {names[row]: row for row in rows}
    if isinstance(stated, Mapping):
        unknown = [name for name in stated if name not in own]
        if unknown:
            raise ValueError(
                f"The prior for {field} names {listing(unknown)}, but the parameters are "
                f"{listing(list(own), 20)}."
            )
        return [(own[name], float(mean), float(sd)) for name, (mean, sd) in stated.items()]
    means, sds = (np.ravel(part).astype(float) for part in stated)
    if not {len(means), len(sds)} <= {1, len(rows)}:
        raise ValueError(
            f"The prior for {field} needs one mean and sd, or one for each of "
            f"{listing(list(own), 20)}."
        )
    return list(zip(rows, np.resize(means, len(rows)), np.resize(sds, len(rows)), strict=True))
