"""The one table from a method's name to its algorithm, and the one way to run it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..inference._checks import check_boundary, check_selection
from ..inference._fit import Fit, Run, Tuning
from ..inference.default._marginal import fit_marginal_vb
from ..inference.default._sampled import fit_augmented_vb
from ..inference.paper._hybrid_vb import fit_hybrid_mar, fit_hybrid_mnar
from ..inference.paper._joint_vb import fit_joint_vb
from ..inference.reference._exact import fit_exact
from ..inference.reference._maximum_likelihood import fit_maximum_likelihood
from ..inference.reference._nuts import fit_nuts
from ..inputs._messages import check_between, check_choice, check_count
from ..inputs._problem import Problem
from ..linalg._threads import single_threaded_blas
from ..model._model import Model
from ..model._priors import Priors
from ..report._progress import progress_bar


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
        "hvb": Method(fit_marginal_vb, STOPPING),
        "hvb-nob": Method(partial(fit_hybrid_mar, blocks=False), FACTORS),
        "hvb-g": Method(partial(fit_hybrid_mar, blocks=True), BLOCKS),
        "jvb": Method(fit_joint_vb, FACTORS),
        "exact": Method(fit_exact),
        "hmc": Method(fit_nuts, STOPPING),
    },
    "MNAR": {
        "hvb": Method(fit_augmented_vb, (*STOPPING, "n_sweeps")),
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


@dataclass(frozen=True)
class Settings:
    """Everything about a fit but its data, checked when built."""

    family: str
    method: str
    tuning: Tuning
    priors: Priors
    epsilon: float
    level: float

    def __post_init__(self) -> None:
        methods = METHODS[self.family]
        check_choice(f"Under {self.family}, method", self.method, list(methods))
        keywords = methods[self.method].keywords
        for name, value in vars(self.tuning).items():
            if value is None:
                continue
            if name not in keywords:
                raise ValueError(
                    f"method={self.method!r} does not use {name} under {self.family}. Leave it "
                    f"out; this method's tuning keywords are: {', '.join(keywords) or 'none'}."
                )
            check_between(name, value, 0) if name == "tol" else check_count(name, value)
        if not isinstance(self.priors, Priors):
            raise TypeError(f"priors must be a Priors object, not {type(self.priors).__name__}.")
        check_between("epsilon", self.epsilon, 0, 1)
        check_between("level", self.level, 0, 1)


def run_method(
    problem: Problem, settings: Settings, rng: np.random.Generator, progress: bool | None
) -> tuple[Model, Fit]:
    """Fit and check a problem. Warnings are left in the fit, for the caller to raise."""
    with single_threaded_blas(), progress_bar(progress, f"Fitting ({settings.method})") as tick:
        model = Model(problem, settings.priors)
        run = Run(settings.tuning, settings.epsilon, rng, tick)
        fit = METHODS[settings.family][settings.method].algorithm(model, run)
        check_boundary(model, fit)
        check_selection(model, fit)
    return model, fit
