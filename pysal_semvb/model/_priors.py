"""Priors as users state them, and as a density of theta."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..inputs._messages import listing
from ._parameters import Affine

Normal = tuple[Any, Any]
# Standard deviations of the default priors, on centred and scaled data.
CONSTANT_SD, SLOPE_SD, LOG_SIGMA2_SD, PSI_SD = 2.5, 100.0, 100.0, 10.0


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Independent normal priors, in the units of the user's data.

    Each is a pair ``(mean, sd)``. Whatever is left out keeps its default, which follows the data's
    units: on centred and scaled data, N(0, 2.5²) for the constant, N(0, 100²) for slopes and
    log sigma-square, N(0, 10²) for selection coefficients, and a uniform lambda.

    Parameters
    ----------
    beta : tuple or dict, optional
        For the coefficients: a pair of numbers, a pair of arrays with the constant first, or a
        dict from rows of ``posterior`` to pairs.
    log_sigma2 : tuple, optional
        For the logarithm of the error variance.
    logit_lambda : tuple, optional
        For ``log((1 + r * lambda) / (1 - r * lambda))``, where r is W's spectral radius.
    psi : tuple or dict, optional
        For the selection coefficients under MNAR, in the same forms as `beta`.

    Examples
    --------
    >>> priors = Priors(beta={"rooms": (2.0, 0.5)}, logit_lambda=(0, 2))
    """

    beta: Normal | Mapping[str, Normal] | None = None
    log_sigma2: Normal | None = None
    logit_lambda: Normal | None = None
    psi: Normal | Mapping[str, Normal] | None = None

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


class Prior:
    """The prior density of theta: each row of `scores` is standard normal, and t may be uniform."""

    def __init__(
        self,
        priors: Priors,
        names: Sequence[str],
        constants: Array,
        standard: Affine,
        natural: Affine,
    ) -> None:
        self.k = k = len(constants)
        sds = np.full(len(names), PSI_SD)
        sds[:k], sds[k], sds[k + 1] = (
            np.where(constants, CONSTANT_SD, SLOPE_SD),
            np.inf,
            LOG_SIGMA2_SD,
        )
        matrix, shift = standard.matrix / sds[:, None], standard.shift / sds
        places = {
            "beta": range(k),
            "logit_lambda": range(k, k + 1),
            "log_sigma2": range(k + 1, k + 2),
            "psi": range(k + 2, len(names)),
        }
        for field, rows in places.items():
            for row, mean, sd in _stated_rows(field, getattr(priors, field), rows, names):
                if row == k:  # The logit is twice atanh.
                    mean, sd = mean / 2, sd / 2
                matrix[row], shift[row] = natural.matrix[row] / sd, (natural.shift[row] - mean) / sd
        self.uniform_lambda = priors.logit_lambda is None
        self.scores = Affine(matrix, shift)
        used = np.flatnonzero(matrix.any(axis=1))
        columns = np.flatnonzero(matrix.any(axis=0))
        self._log_scale = np.linalg.slogdet(matrix[np.ix_(used, columns)])[1]
        self._log_scale -= len(used) * np.log(2 * np.pi) / 2
        shift[~matrix.any(axis=1)] = 0

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Return the log density and its gradient, for one theta or a stack."""
        scores = self.scores(theta)
        value, gradient = (
            self._log_scale - np.vecdot(scores, scores) / 2,
            -scores @ self.scores.matrix,
        )
        if self.uniform_lambda:
            t = theta[..., self.k]
            value = value + np.log(2) - 2 * np.logaddexp(t, -t)
            gradient[..., self.k] -= 2 * np.tanh(t)
        return value, gradient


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
