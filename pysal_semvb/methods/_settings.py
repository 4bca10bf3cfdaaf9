"""The one table from a method's name to its algorithm."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..engine._fit import fit_default, fit_exact
from ..inputs._messages import check_between, check_choice, check_count
from ..inputs._priors import Priors
from ..model._model import Model
from ..record._fit import Fit, Run, Tuning
from .paper._hybrid_vb import fit_hybrid_mar, fit_hybrid_mnar
from .paper._joint_vb import fit_joint_vb
from .reference._nuts import fit_nuts
from .reference._profile_likelihood import fit_maximum_likelihood

# The default of a keyword that released programs pass. No imputed sd has Monte Carlo error.
SD_ERROR = 0.03


@dataclass(frozen=True)
class Method:
    """An algorithm, and the tuning keywords that it reads."""

    algorithm: Callable[[Model, Run], Fit]
    keywords: tuple[str, ...] = ()


STOPPING = ("tol", "max_iter")
FACTORS = (*STOPPING, "n_factors")
BLOCKS = (*FACTORS, "n_sweeps", "block_size")
METHODS = {
    "MAR": {
        "hvb": Method(fit_default, STOPPING),
        "hvb-nob": Method(partial(fit_hybrid_mar, blocks=False), FACTORS),
        "hvb-g": Method(partial(fit_hybrid_mar, blocks=True), BLOCKS),
        "jvb": Method(fit_joint_vb, FACTORS),
        "exact": Method(fit_exact),
        "hmc": Method(fit_nuts, STOPPING),
    },
    "MNAR": {
        "hvb": Method(fit_default, (*STOPPING, "n_sweeps")),
        "hvb-nob": Method(partial(fit_hybrid_mnar, blocks=False), (*FACTORS, "n_sweeps")),
        "hvb-allb": Method(partial(fit_hybrid_mnar, blocks=True), BLOCKS),
        "hvb-3b": Method(
            partial(fit_hybrid_mnar, blocks=True, random_scan=True), (*BLOCKS, "n_blocks")
        ),
        "jvb": Method(fit_joint_vb, FACTORS),
        "hmc": Method(fit_nuts, STOPPING),
    },
    "ML": {"ml": Method(fit_maximum_likelihood)},
}
# spreg's ways to compute log|A|, which it reads in any case. Ours is always sparse and exact.
SPREG_METHODS = ("full", "LU", "ord")
# Its "power" is a series for what "full" computes, so here both are exact.
SPREG_IMPACTS = ("simple", "full", "power")


def read_impact_kinds(spat_impacts: Any) -> tuple[str, ...]:
    """Return the kinds of impact that spreg's `spat_impacts` asks for."""
    given = spat_impacts if isinstance(spat_impacts, list | tuple) else [spat_impacts]
    kinds = [
        check_choice(
            "spat_impacts, unless it is None,",
            kind.lower() if isinstance(kind, str) else kind,
            [*SPREG_IMPACTS, "all"],
        )
        for kind in given
        if kind is not None and kind is not False
    ]
    return SPREG_IMPACTS if "all" in kinds else tuple(dict.fromkeys(kinds))


def _is_spreg_method(value: object) -> bool:
    return isinstance(value, str) and value.lower() in map(str.lower, SPREG_METHODS)


def check_spreg_method(method: object, epsilon: object = None) -> None:
    """Accept spreg's `method` for maximum likelihood, but not in `epsilon`'s place."""
    if _is_spreg_method(epsilon):
        raise ValueError(
            f"The seventh argument is epsilon here, not method as in spreg, but it is {epsilon!r}. "
            f"Pass method={epsilon!r}, and the arguments after it, by keyword."
        )
    if not (method in (None, "ml") or _is_spreg_method(method)):
        check_choice("For maximum likelihood, method", method, SPREG_METHODS)


@dataclass(frozen=True)
class Settings:
    """Everything about a fit but its data, checked when built."""

    kind: str
    method: str
    tuning: Tuning
    priors: Priors
    epsilon: float
    level: float
    n_threads: int | None = None
    sd_error: float = SD_ERROR
    impact_kinds: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        methods = METHODS[self.kind]
        if _is_spreg_method(self.method):
            raise ValueError(
                f"method={self.method!r} is spreg's way to compute the log-determinant, which "
                "needs no choice here. Leave it out, or use ML_Error_MAR or ML_Lag_MAR for maximum "
                "likelihood."
            )
        check_choice(f"Under {self.kind}, method", self.method, list(methods))
        keywords = methods[self.method].keywords
        for name, value in vars(self.tuning).items():
            if value is None:
                continue
            if name not in keywords:
                raise ValueError(
                    f"method={self.method!r} does not use {name} under {self.kind}. Leave it "
                    f"out; this method's tuning keywords are: {', '.join(keywords) or 'none'}."
                )
            check_between(name, value, 0) if name == "tol" else check_count(name, value)
        if not isinstance(self.priors, Priors):
            raise TypeError(f"priors must be a Priors object, not {type(self.priors).__name__}.")
        check_between("epsilon", self.epsilon, 0, 1)
        check_between("level", self.level, 0, 1)
        check_between("sd_error", self.sd_error, 0, 1)
        if self.n_threads is not None:
            check_count("n_threads, unless it is None,", self.n_threads)

    @property
    def is_bayesian(self) -> bool:
        """Whether estimates are posterior means, and not a maximum of the likelihood."""
        return self.kind != "ML"

    @property
    def algorithm(self) -> Callable[[Model, Run], Fit]:
        """The function that fits."""
        return METHODS[self.kind][self.method].algorithm
