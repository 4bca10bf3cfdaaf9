"""Priors as users state them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._messages import listing

MeanAndSd = tuple[Any, Any]


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Independent normal priors, in the units of the user's data.

    Each is a pair ``(mean, sd)``. Whatever is left out keeps its default, which follows the data's
    units: on centred and scaled data, N(0, 2.5²) for an error model's constant, N(0, 100²) for
    other coefficients and log sigma-square, N(0, 10²) for selection coefficients, and a uniform
    lambda or rho. A dummy that separates the selection model gets N(0, 2.5²) for its log-odds,
    with a warning.

    With counts, `se`, `unit` or random terms, every standard deviation is exponential instead. Its
    mean is one for counts, and otherwise the standard deviation of the observed y; `Random` can set
    its own. A random term's lambda is uniform from 0 to 1, and its phi from -1 to 1. For counts,
    the constant is N(0, 2.5²) about the pooled rate, on the link's scale. With a `transform`, all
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

    beta: MeanAndSd | Mapping[str, MeanAndSd] | None = None
    log_sigma2: MeanAndSd | None = None
    logit_lambda: MeanAndSd | None = None
    log_nugget: MeanAndSd | None = None
    psi: MeanAndSd | Mapping[str, MeanAndSd] | None = None
    logit_phi: MeanAndSd | None = None
    skew: MeanAndSd | None = None
    log_tail: MeanAndSd | None = None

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


def stated_for(priors: Priors, field: str, names: Sequence[str]) -> dict[int, tuple[float, float]]:
    """Return the mean and sd that a field gives each of some parameters, by their places."""
    if (stated := getattr(priors, field)) is None or not names:
        return {}
    if isinstance(stated, Mapping):
        if unknown := [name for name in stated if name not in names]:
            raise ValueError(
                f"The prior for {field} names {listing(unknown)}, but the parameters are "
                f"{listing(list(names), 20)}."
            )
        return {names.index(name): (float(mean), float(sd)) for name, (mean, sd) in stated.items()}
    means, sds = (np.ravel(part).astype(float) for part in stated)
    if not {len(means), len(sds)} <= {1, len(names)}:
        raise ValueError(
            f"The prior for {field} needs one mean and sd, or one for each of "
            f"{listing(list(names), 20)}."
        )
    return dict(
        enumerate(zip(np.resize(means, len(names)), np.resize(sds, len(names)), strict=True))
    )
